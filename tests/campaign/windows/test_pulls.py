"""Slow growth with a hidden barrier, with the other options, after a kill, and from an earlier release."""

import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from models import (
    KT,
    assert_profile,
    deviation,
    external,
    five_beads,
    pair,
    pair_energy,
    particles,
    periodic,
    trimer,
    trimer_free_energy,
)
from openmm import app

from omm_ghmc import (
    Angle,
    Dihedral,
    Displacement,
    Distance,
    Expression,
    GHMCError,
    Restraint,
    load_profile,
    slow_growth,
)
from omm_ghmc.campaign.runs.directory import RunDirectory
from omm_ghmc.campaign.windows.pulls import Puller

TESTS = Path(__file__).parents[2]
FIRST, VALUES = Dihedral(0, 1, 2, 3), np.linspace(0.6, 3.0, 7)
ANGLES = np.radians(np.arange(30, 151, 20))


def grow(model, coordinate, values, **keywords):
    return slow_growth(*model, coordinate, values, **{"temperature": 300, "seed": 1, "friction": 5} | keywords)


@pytest.fixture
def no_report(monkeypatch):
    """Drawing it would take longer than the run."""
    monkeypatch.setattr("omm_ghmc.campaign.integration.write_results", lambda results: None)


def crowded_beads():
    """Ten idle particles make the chain count as solvated, so that it gets no jumps."""
    topology, system, positions = five_beads()
    for _ in range(10):
        system.addParticle(20)
    return topology, system, np.vstack([positions, np.outer(np.arange(1, 11), [1, 1, 1])])


def exact_beads():
    second = np.linspace(-np.pi, np.pi, 720, endpoint=False)
    energies = 17.5 * (1 - np.cos(2 * second)) + 3 * np.cos(VALUES[:, None] - 0.5) * np.cos(second)
    return -KT * np.log(np.exp(-energies / KT).sum(axis=1))


def test_a_slow_torsion_in_solvent_is_flattened(tmp_path):
    profile = grow(crowded_beads(), FIRST, VALUES, steps=600, pulls=40, output=tmp_path)
    assert_profile(profile, exact_beads(), cap=0.8)
    assert profile.notes == ["A bias flattens the torsion of atoms 1, 2, 3, 4 in all pulls."]
    assert "Slowest torsions" in (tmp_path / "report.html").read_text()


def test_a_job_array_with_more_pulls_is_told_that_the_run_keeps_its_chains(tmp_path):
    keywords = {"steps": 50, "timestep": 0.005, "equilibration_steps": 50, "output": tmp_path}
    grow(pair(), Distance(0, 1), [0.3, 0.35], pulls=2, window=0, **keywords)
    with pytest.raises(GHMCError, match="no window 7: .* from 0 to 3"):
        grow(pair(), Distance(0, 1), [0.3, 0.35], pulls=4, window=7, **keywords)


def test_the_tasks_of_a_job_array_agree_on_one_bias(tmp_path):
    keywords = {"steps": 100, "pulls": 2, "timestep": 0.005, "equilibration_steps": 200, "output": tmp_path}
    profiles = [grow(crowded_beads(), FIRST, [0.6, 0.8], window=window, **keywords) for window in (3, 0, 1, 2)]
    assert [np.isfinite(profile.free_energy).all() for profile in profiles] == [False, False, False, True]
    assert "Fewer than two pulls" in repr(profiles[0])
    biases = [window.flattening["0"]["bias"] for window in RunDirectory(tmp_path).read_manifest().windows]
    assert min(biases[0]) < -20 and biases == biases[:1] * 4


def test_a_slow_torsion_jumps_without_solvent():
    profile = grow(five_beads(), FIRST, VALUES, steps=600, pulls=30)
    assert_profile(profile, exact_beads(), cap=0.6)
    assert profile.notes == ["Jumps turn the torsion of atoms 1, 2, 3, 4 in all pulls."]


def test_without_a_cure_the_slow_torsion_is_named():
    profile = grow(crowded_beads(), FIRST, VALUES, steps=600, pulls=12, flatten="none")
    assert deviation(profile, exact_beads()) > 8
    (warning,) = profile.warnings
    assert "torsion of atoms 1, 2, 3, 4" in warning and "flatten=[Dihedral(1, 2, 3, 4)]" in warning


@pytest.mark.parametrize("masses", [{"sampling_masses": [5, 20, 9]}, {"sampling_hydrogen_mass": 8}])
def test_the_mean_force_and_the_fixman_term_are_those_of_the_systems_masses(masses):
    keywords = {"steps": 72, "pulls": 200, "timestep": 0.01, "steps_per_proposal": 4}
    profile = grow(trimer(rigid=True), Angle(0, 1, 2), ANGLES, **keywords, **masses)
    assert_profile(profile, trimer_free_energy(ANGLES, rigid=True), cap=0.35)
    fixman = KT / 2 * np.log([schur_complement(angle) for angle in ANGLES])
    assert profile.fixman_term - profile.fixman_term[0] == pytest.approx(fixman - fixman[0], abs=1e-6)


def schur_complement(angle):
    """Z of the rigid trimer's angle, from Wilson's G matrix, up to a constant factor."""
    first, middle, last = 1 / np.array([30, 2, 20])
    cosine, sine = np.cos(angle), np.sin(angle)
    gram = np.array(
        [
            [first + middle, middle * cosine, -middle * sine],
            [middle * cosine, last + middle, -middle * sine],
            [-middle * sine, -middle * sine, first + last + 2 * middle * (1 - cosine)],
        ]
    )
    return np.linalg.det(gram) / np.linalg.det(gram[:2, :2])


def test_a_restraint_and_a_further_constraint_enter_the_profile():
    """With y held at 0.1, V = 300 x z + 200 y z + 500 x², so F = 20 z - 45 z²."""
    system = particles(10)
    external(system, "300*x*z + 200*y*z")
    x, y, z = (Expression(f"{axis}1", [0]) for axis in "xyz")
    values = np.linspace(-0.3, 0.3, 5)
    keywords = {"constraints": [(y, 0.1)], "restraints": [Restraint(x, 1000, target=0)], "timestep": 0.02}
    profile = grow((app.Topology(), system, [[0, 0.1, 0]]), z, values, steps=200, pulls=60, **keywords)
    assert_profile(profile, 20 * values - 45 * values**2, cap=0.2)


def test_at_constant_pressure_the_profile_holds_and_a_box_that_cannot_shrink_is_flagged():
    topology, system, positions = pair()
    model, values = (topology, periodic(system, 3, 3, 3), positions), np.linspace(0.3, 0.45, 4)
    keywords = {"steps": 96, "pulls": 32, "timestep": 0.01, "steps_per_proposal": 24, "equilibration_steps": 200}
    profile = grow(model, Distance(0, 1), values, pressure=1, **keywords)
    assert_profile(profile, pair_energy(values) - 2 * KT * np.log(values), cap=0.1)
    assert profile.statistics.volume_accepted > 50
    system.setDefaultPeriodicBoxVectors(*np.eye(3))
    squeezed = grow(model, Distance(0, 1), values, pressure=500, **keywords)
    assert "of the volume moves were rejected" in squeezed.warnings[-1]


def test_a_tube_that_cuts_into_the_bound_state_is_flagged():
    """The well does not act across the tube, so a harmonic one feels the mean force √(2 k kT / π) everywhere."""
    system = particles(0, 10)
    external(system, "-15*exp(-z^2/0.02)", atoms=[1])
    tube = [Restraint(Displacement(0, 1, axis), 1000, target=0) for axis in "xy"]
    keywords = {"steps": 400, "pulls": 16, "timestep": 0.02, "restraints": tube}
    model = app.Topology(), system, np.array([[0, 0, 0], [0, 0, 0.1]])
    profile = grow(model, Displacement(0, 1, "z"), np.linspace(-0.2, 0.7, 19), **keywords)
    assert profile._binding_geometry.wall_forces.mean() == pytest.approx((2000 * KT / np.pi) ** 0.5, rel=0.15)
    with pytest.warns(UserWarning, match="cuts into the bound state"):
        profile.binding_free_energy((-0.2, 0.2))


KILLED = """
import os, signal, sys, time
from models import pair
from omm_ghmc import Distance, slow_growth
from omm_ghmc.campaign.windows.pulls import Puller

pull, finished = Puller._pull, []
time.monotonic = lambda: 10.0 * len(finished) + 3600 * bool(finished)  # a long run, with ten seconds for a pull

def pull_or_die(self, downwards):
    if len(finished) == 13:
        os.kill(os.getpid(), signal.SIGKILL)
    finished.append(pull(self, downwards))
    return finished[-1]

Puller._pull = pull_or_die
slow_growth(*pair(), Distance(0, 1), [0.3, 0.4], temperature=300, seed=1, friction=5, steps=100, pulls=20,
            output=sys.argv[1])
"""


def test_finished_pulls_survive_a_kill_and_are_not_repeated(tmp_path, monkeypatch, no_report):
    killed = subprocess.run([sys.executable, "-c", KILLED, tmp_path], cwd=TESTS, timeout=600)
    assert killed.returncode == -signal.SIGKILL
    assert np.isfinite(load_profile(tmp_path).work).sum() == 13
    arguments = pair(), Distance(0, 1), [0.3, 0.4]
    unbroken = grow(*arguments, steps=100, pulls=20)
    pull, begun = Puller._pull, []
    monkeypatch.setattr(Puller, "_pull", lambda self, downwards: begun.append(1) or pull(self, downwards))
    resumed = grow(*arguments, steps=100, pulls=20, output=tmp_path)
    assert len(begun) == 40 - 13
    assert np.array_equal(resumed.work, unbroken.work)
    assert np.array_equal(resumed.free_energy, unbroken.free_energy)


def test_a_run_of_format_2_opens_and_extends_as_it_was_made_and_says_what_it_lacks(tmp_path, no_report):
    folder = shutil.copytree(TESTS / "samples/v2-slow-growth", tmp_path / "sample")
    expected = json.loads((folder / "expected.json").read_text())
    stored = load_profile(folder / "run")
    assert stored.free_energy == pytest.approx(expected["free_energy"])
    assert stored.error == pytest.approx(expected["error"])
    assert "neither cross nor record the torsion of atoms 1, 2, 3, 4" in stored.warnings[0]
    assert "Fixman term of the sampling masses" in stored.warnings[1]
    extended = grow(crowded_beads(), FIRST, [0.6, 0.8, 1.0], steps=100, pulls=4, output=folder / "run")
    assert extended.work == pytest.approx(np.array(expected["work_of_four_pulls"]), abs=1e-4)
    assert RunDirectory(folder / "run").read_manifest().options.flatten == "none"
