"""A slow second torsion: crossed by default, and named when it is not."""

import numpy as np
import pytest
from models import (
    DATA,
    KT,
    PSI,
    SYSTEMS,
    alanine,
    assert_profile,
    chain,
    deviation,
    external,
    five_beads,
    integrate,
    particles,
    trimer,
)
from openmm import app, unit

from omm_ghmc import Angle, Dihedral, Distance, Expression, GHMCError, compute_coordinate, load_trajectory
from omm_ghmc.campaign.call import CampaignCall
from omm_ghmc.campaign.resolution import resolve
from omm_ghmc.campaign.runs.directory import RunDirectory
from omm_ghmc.estimators.core.estimates import Series
from omm_ghmc.estimators.profiles.assembly import assemble
from omm_ghmc.geometry.coordinates.label import Label
from omm_ghmc.sampling.statistics import Statistics

FIRST, SECOND, VALUES = Dihedral(0, 1, 2, 3), Dihedral(1, 2, 3, 4), np.linspace(0.6, 3.0, 7)


def exact(first):
    """The density of the rigid chain has the factor √det G of its bonds, which no torsion changes."""
    second = np.linspace(-np.pi, np.pi, 720, endpoint=False)
    weights = np.exp(-(17.5 * (1 - np.cos(2 * second)) + 3 * np.cos(first[:, None] - 0.5) * np.cos(second)) / KT)
    return -KT * np.log(weights.sum(axis=1)), weights @ np.cos(second) / weights.sum(axis=1)


def test_jumps_are_on_by_default_and_give_the_closed_form(tmp_path):
    profile = integrate(five_beads(), FIRST, VALUES, steps=16_000, friction=5, output=tmp_path)
    assert_profile(profile, exact(VALUES)[0], cap=0.25)
    assert profile.notes == ["Jumps turn the torsion of atoms 1, 2, 3, 4 in 7 of 7 windows."]
    assert "Slowest torsions" in (tmp_path / "report.html").read_text()


def test_flattening_gives_the_closed_form_only_with_its_weights(tmp_path):
    keywords = {"steps": 40_000, "friction": 5, "allocation": "even", "trajectory_interval": 50, "output": tmp_path}
    profile = integrate(five_beads(), FIRST, VALUES, jumps="none", **keywords)
    assert_profile(profile, exact(VALUES)[0], cap=0.45)
    assert profile.notes == ["A bias flattens the torsion of atoms 1, 2, 3, 4 in 7 of 7 windows."]
    frames, weights = load_trajectory(tmp_path)
    near_the_passes = np.abs(np.cos(compute_coordinate(SECOND, frames))) < 0.5
    assert weights @ near_the_passes < 0.001 and near_the_passes.mean() > 0.05


def test_a_bias_on_a_listed_coordinate_is_left_out_of_the_mean_force():
    """The free coordinate is the held one's neighbour, so the bias has a force along the held one."""
    system = particles(10)
    external(system, "3e4*((x + 0.5*z)^2 - 0.03)^2 + 30*x*z + 200*y^2")
    z, x = np.linspace(-0.2, 0.2, 5), np.linspace(-1, 1, 4001)
    energies = 3e4 * ((x + 0.5 * z[:, None]) ** 2 - 0.03) ** 2 + 30 * x * z[:, None]
    model, across = (app.Topology(), system, [[0.17, 0, 0]]), Expression("x1 + 0.5*z1", [0])
    profile = integrate(model, Expression("z1", [0]), z, steps=70_000, friction=5, flatten=[across], timestep=0.01)
    assert_profile(profile, -KT * np.log(np.exp(-energies / KT).sum(axis=1)), cap=0.2)
    assert "A bias flattens Expression" in profile.notes[0]


def test_with_both_off_the_culprit_and_its_cure_are_named():
    profile = integrate(five_beads(), FIRST, VALUES, steps=6000, jumps="none", flatten="none")
    assert deviation(profile, exact(VALUES)[0]) > 8
    assert (
        "torsion of atoms 1, 2, 3, 4" in profile.warnings[-1] and "jumps=[Dihedral(1, 2, 3, 4)]" in profile.warnings[-1]
    )


def test_psi_is_right_by_default_and_flagged_without():
    values = np.arange(-180, 180, 20)
    table = np.loadtxt(SYSTEMS / "alanine-dipeptide/psi-reference.csv", delimiter=",", skiprows=1)
    profile = integrate(alanine(), PSI, values * unit.degrees, steps=12_000)
    assert np.std(profile.free_energy - np.interp(values, table[:, 0], table[:, 1])) < 1.0
    without = integrate(alanine(), PSI, values[::2] * unit.degrees, steps=8000, jumps="none", flatten="none")
    assert any("4 (C of ACE 1), 6 (N of ALA 2), 8 (CA of ALA 2)" in warning for warning in without.warnings)


def watched(model, coordinate, value, **keywords):
    call = CampaignCall(*model, coordinate, [value], temperature=300, steps=40_000, **keywords)
    return resolve(call).manifest.watched


def test_candidates_are_few_and_get_the_treatment_that_suits_them():
    assert watched(chain(), FIRST, 1) == watched(trimer(True), Angle(0, 1, 2), 1.5) == []
    assert [(item.atoms[1:3], item.treatment) for item in watched(alanine(), PSI, 1)] == [([6, 8], "jumps")]
    along_a_distance = watched(alanine(), Distance(1, 18), 0.55)
    assert sorted((item.atoms[1:3], item.treatment) for item in along_a_distance) == [
        ([6, 8], "flatten"),
        ([8, 14], "flatten"),
    ]
    pdb = app.PDBFile(str(DATA / "test.pdb"))
    modeller = app.Modeller(pdb.topology, pdb.positions)
    modeller.delete(list(pdb.topology.residues())[35:])
    protein = modeller.topology, app.ForceField("amber14-all.xml").createSystem(modeller.topology), modeller.positions
    assert len(watched(protein, Distance(4, 500), 1.5, platform="Reference")) == 8
    with pytest.raises(GHMCError, match="is held"):
        watched(alanine(), PSI, 1, flatten=[PSI])


def test_a_free_torsion_gets_neither_jumps_nor_sweeps(tmp_path):
    for coordinate, value in ((FIRST, 1.0), (Distance(0, 4), 0.42)):
        output = tmp_path / coordinate.name
        profile = integrate(five_beads(barrier=0), coordinate, [value], steps=10_000, output=output)
        run = RunDirectory(output)
        manifest = run.read_manifest()
        assert manifest.watched and profile.notes == [] and profile.statistics.jumps == 0
        assert not any(w.survey["sweeps"] for w in run.window(manifest, manifest.windows[0]).read_progress().walkers)


def test_no_bias_is_learnt_across_an_inversion(tmp_path):
    improper = Dihedral(6, 14, 10, 8)
    integrate(alanine(), PSI, [1.0], steps=3000, jumps="none", flatten=[improper], output=tmp_path)
    assert np.ptp(np.sign(compute_coordinate(improper, load_trajectory(tmp_path)[0]))) == 0
    assert RunDirectory(tmp_path).read_manifest().windows[0].flattening["0"]["bias"] is None


def test_too_small_an_effective_sample_size_is_a_warning():
    weights = np.where(np.arange(2000) % 100, 1e-4, 1.0)
    series = Series(np.ones(2000), np.column_stack([weights] * 3), Statistics(1, 1))
    assert "effective sample size" in assemble([Label("z", "nm", None, False)], [([0.0], [series])], 300).warnings[0]
