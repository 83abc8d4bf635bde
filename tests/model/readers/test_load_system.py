"""load_system gives from Python what a job file gives."""

import re
import tomllib
import warnings
from importlib import metadata
from pathlib import Path

import formats
import numpy as np
import openmm
import pytest
import solvated
from jobfiles import PDB, VACUUM, job
from models import SYSTEMS, plain_energy
from openmm import app, unit

import omm_ghmc
from omm_ghmc import Distance, GHMCError, GHMCWarning, load_system, thermodynamic_integration
from omm_ghmc.model.topology import describe

serialise = openmm.XmlSerializer.serialize
BUTANE = {"structure": SYSTEMS / "butane/butane.pdb", "forcefield": SYSTEMS / "butane/butane.xml"}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def in_nm(vectors):
    return np.array([vector.value_in_unit(unit.nanometer) for vector in vectors])


def context_of(system, positions):
    context = openmm.Context(system, openmm.VerletIntegrator(1), openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(positions)
    return context


def assert_same_as_job(loaded, call):
    topology, system, positions = loaded
    assert serialise(system) == serialise(call.system)
    assert describe(topology, len(positions)) == describe(call.topology, len(positions))
    assert np.array_equal(in_nm(positions), in_nm(call.positions))


@pytest.mark.parametrize("writer", [formats.amber, formats.gromacs, formats.charmm])
def test_a_topology_gives_the_jobs_system_and_the_right_energy(tmp_path, writer):
    keys = writer(tmp_path)
    loaded = load_system(**tomllib.loads(keys))
    assert_same_as_job(loaded, job(tmp_path, keys, VACUUM))
    assert plain_energy(*loaded[1:]) == pytest.approx(formats.energy(), rel=1e-5)


def test_a_force_field_gives_the_jobs_system_with_salt_at_its_temperature(tmp_path):
    keys = f'structure = "{PDB}"\nforcefield = ["amber99sb.xml", "implicit/obc2.xml"]\n'
    call = job(tmp_path, keys + 'implicit_solvent_salt_conc = "0.15 M"', VACUUM)
    settings = {"forcefield": ("amber99sb.xml", Path("implicit/obc2.xml")), "implicitSolventSaltConc": 0.15}
    assert_same_as_job(load_system(PDB, temperature="300 K", **settings), call)
    assert serialise(load_system(PDB, **settings)[1]) != serialise(call.system)


@pytest.mark.parametrize(
    "settings",
    [
        {"nonbonded_method": "PME", "nonbonded_cutoff": "5 Å", "constraints": "hbonds", "frozen": "group Ions"},
        {"nonbondedMethod": app.PME, "nonbondedCutoff": 5 * unit.angstrom, "constraints": app.HBonds, "frozen": {0, 1}},
        {"nonbonded_method": None, "nonbonded_cutoff": 0.5, "constraints": app.HBonds, "frozen": np.arange(2)},
    ],
)
def test_texts_constants_quantities_and_numbers_mean_the_same(tmp_path, settings):
    keys = solvated.gromacs(tmp_path) + '\nconstraints = "HBonds"\nfrozen = [0, 1]\nremove_cm_motion = false'
    (tmp_path / "m.ndx").write_text("[ Ions ]\n1 2\n")
    topology, system, _ = load_system(
        Path("m.gro"), topology=tmp_path / "m.top", index=Path("m.ndx"), removeCMMotion=False, **settings
    )
    assert serialise(system) == serialise(job(tmp_path, keys + '\nnonbonded_cutoff = "0.5 nm"', VACUUM).system)
    assert system.getParticleMass(1)._value == 0
    assert [(residue.name, residue.id) for residue in topology.residues()][2] == ("SOL", "19")
    assert in_nm(topology.getPeriodicBoxVectors()) == pytest.approx(solvated.SIDE * np.eye(3))


SLANTED = np.array([[3, 0, 0], [1, np.sqrt(15), 0], [0, 0, 5]])
GAMMA = np.arccos(0.25)


@pytest.mark.parametrize(
    "settings",
    [
        {"box": SLANTED},
        {"box": [openmm.Vec3(*row) for row in 10 * SLANTED] * unit.angstrom},
        {"box": np.array([30, 40, 50]) * unit.angstrom, "box_angles": [90, 90, np.degrees(GAMMA)] * unit.degree},
        {"box": (3, "4 nm", 5 * unit.nanometer, "90 deg", np.pi / 2, GAMMA)},
    ],
)
def test_a_box_in_any_form(settings):
    topology, system, _ = load_system(**BUTANE, **settings)
    assert in_nm(topology.getPeriodicBoxVectors()) == pytest.approx(SLANTED)
    assert in_nm(system.getDefaultPeriodicBoxVectors()) == pytest.approx(SLANTED)


def write_system_and_state(folder):
    """Two particles, whose state has another box and other parameters than their System. Returns its Context."""
    system = openmm.System()
    system.addParticle(10)
    system.addParticle(10)
    bond = openmm.CustomBondForce("k*(r - 0.3)^2")
    bond.addGlobalParameter("k", 1)
    bond.addBond(0, 1)
    bond.setUsesPeriodicBoundaryConditions(True)
    inner = openmm.CustomExternalForce("tilt")
    inner.addGlobalParameter("tilt", 0)
    inner.addParticle(0)
    outer = openmm.CustomCVForce("inner")
    outer.addCollectiveVariable("inner", inner)
    system.addForce(bond)
    system.addForce(outer)
    (folder / "system.xml").write_text(serialise(system))
    context = context_of(system, [[0, 0, 0], [2.6, 0, 0]])
    context.setPeriodicBoxVectors(*3 * np.eye(3))
    context.setParameter("k", 500)
    context.setParameter("tilt", 7)
    save_state(folder, context)
    return context


def save_state(folder, context):
    (folder / "state.xml").write_text(serialise(context.getState(positions=True, parameters=True)))


def test_the_box_and_the_parameters_of_a_state_reach_a_context_and_a_run(tmp_path):
    write_system_and_state(tmp_path)
    topology, system, positions = load_system(system="system.xml", state="state.xml")
    assert plain_energy(system, positions) == pytest.approx(500 * 0.1**2 + 7)
    assert in_nm(topology.getPeriodicBoxVectors()) == pytest.approx(3 * np.eye(3))
    short = {"temperature": 300, "steps": 200, "equilibration_steps": 50, "timestep": 0.002, "seed": 1, "workers": 1}
    profile = thermodynamic_integration(topology, system, positions, Distance(0, 1), [0.4, 0.5], **short)
    assert profile.mean_force[1] - profile.mean_force[0] == pytest.approx(2 * 500 * 0.1, abs=15)


@pytest.mark.parametrize(
    "barostat",
    [
        openmm.MonteCarloBarostat(1, 300),
        openmm.MonteCarloAnisotropicBarostat(openmm.Vec3(1, 1, 1), 300),
        openmm.MonteCarloMembraneBarostat(1, 0, 300, 0, 0),
    ],
    ids=lambda barostat: barostat.getName(),
)
def test_the_parameters_of_a_barostat_are_kept_or_else_named(tmp_path, barostat):
    write_system_and_state(tmp_path)
    system = openmm.XmlSerializer.deserialize((tmp_path / "system.xml").read_text())
    system.addForce(barostat)
    (tmp_path / "npt.xml").write_text(serialise(system))
    saved = context_of(system, np.eye(3)[:2])
    for number, name in enumerate(saved.getParameters()):
        saved.setParameter(name, 10 + number)
    save_state(tmp_path, saved)
    _, system, positions = load_system(system="npt.xml", state="state.xml")
    assert dict(context_of(system, positions).getParameters()) == dict(saved.getParameters())
    with pytest.warns(GHMCWarning, match="left out: .*MonteCarloPressure"):
        load_system(system="system.xml", state="state.xml")


def test_a_state_without_positions_or_of_another_system_is_refused(tmp_path):
    context = write_system_and_state(tmp_path)
    with pytest.raises(GHMCError, match="state.xml has 2 atoms, but the System has 4"):
        load_system(**BUTANE, state="state.xml")
    (tmp_path / "state.xml").write_text(serialise(context.getState()))
    with pytest.raises(GHMCError, match="has no positions"):
        load_system(**BUTANE, state="state.xml")


def assert_speaks_of_python(message):
    assert not re.search(r"\bjob\b|\[system\]|\[sampling\]|\[\[|= (true|false)", message)


def test_corrections_and_refusals_are_the_jobs_in_other_words(tmp_path):
    keys = solvated.amber(tmp_path, sites=5)
    with pytest.warns(GHMCWarning, match="lone pairs.*load_system corrects that") as caught:
        loaded = load_system(**tomllib.loads(keys), nonbonded_cutoff=0.6)
    assert caught[0].filename == __file__
    assert_speaks_of_python(str(caught[0].message))
    with warnings.catch_warnings(action="ignore"):
        assert_same_as_job(loaded, job(tmp_path, keys))
    solvated.amber(tmp_path, water="SOL")
    with pytest.raises(GHMCError, match="no virtual sites"):
        load_system(**tomllib.loads(keys), nonbonded_cutoff=0.6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"structure": None}, "load_system needs a structure or a state"),
        ({"forcefield": None}, "load_system needs a forcefield"),
        ({"forcefield": "absent.xml"}, "the files given to load_system"),
        ({"structure": app.Topology()}, "structure takes a path"),
        ({"seed": 1}, "unknown keyword 'seed'"),
        ({"constrains": app.HBonds}, "Did you mean 'constraints'"),
        ({"constraints": app.PME}, "Unknown constraints 'PME'"),
        ({"rigidWater": True, "rigid_water": False}, "given twice"),
        ({"removeCMMotion": "no"}, "= True or False"),
        ({"nonbonded_cutoff": 1 * unit.kelvin}, "nonbonded_cutoff is given in kelvin"),
        ({"nonbonded_cutoff": float("nan")}, "NaN"),
        ({"temperature": "27 °C"}, "in K"),
        ({"box": 3}, "three lengths"),
        ({"box": [3, 3, 3], "box_angles": [90, 90, 90]}, r"write 90\*degrees"),
        ({"box": SLANTED.T}, "OpenMM's form"),
        ({"frozen": "group A"}, "Give the keyword index"),
        ({"frozen": [4]}, "frozen names atom 4"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mistakes_are_named_as_keywords(settings, message):
    with pytest.raises(GHMCError, match=message) as caught:
        load_system(**BUTANE | settings)
    assert_speaks_of_python(str(caught.value))


def test_the_version_is_that_of_the_installed_package():
    assert omm_ghmc.__version__ == metadata.version("omm_ghmc")
