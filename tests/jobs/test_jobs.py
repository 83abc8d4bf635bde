"""Job files, the files that they name, and the command line."""

import gzip
import shutil
import unicodedata

import formats
import numpy as np
import openmm
import pytest
from models import SYSTEMS, alanine, assert_profile, run_command
from openmm import app, unit

from omm_ghmc import GHMCError, load_profile
from omm_ghmc.campaign.call import SamplingKeywords
from omm_ghmc.campaign.starts import read_inputs
from omm_ghmc.jobs.job import load_job
from omm_ghmc.model.model import Model
from omm_ghmc.model.readers.settings.quantities import parse_quantity

PDB = SYSTEMS / "alanine-dipeptide/alanine-dipeptide.pdb"
CLEAN = (SYSTEMS / "alanine-dipeptide/phi.toml").read_text()
TAIL = CLEAN[CLEAN.index("[sampling]") :]


def write_job(folder, text=CLEAN, encoding="utf-8"):
    if not (folder / PDB.name).exists():
        shutil.copy(PDB, folder)
    (folder / "job.toml").write_bytes(text.encode(encoding))
    return folder / "job.toml"


def meaning(path):
    job = load_job(path)
    inputs = read_inputs(Model(job.topology, job.system), job.topology, job.positions)
    values = [c._convert(v).round(9).tolist() for c, v in zip(job.coordinate, job.values, strict=True)]
    return (
        inputs.system,
        inputs.positions.round(9).tolist(),
        repr(job.coordinate),
        values,
        job.part(SamplingKeywords).by_name(),
    )


EXPECTED = meaning(SYSTEMS / "alanine-dipeptide/phi.toml")


def test_the_example_means_what_it_says():
    assert EXPECTED[0] == openmm.XmlSerializer.serialize(alanine()[1])
    assert EXPECTED[3][0] == pytest.approx(np.radians(np.arange(-180, 180, 15)))


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    (tmp_path / PDB.name).write_bytes(PDB.read_text().replace("\n", line_end).encode(encoding))
    assert meaning(write_job(tmp_path, CLEAN.replace(" deg", "°").replace("\n", line_end), encoding)) == EXPECTED


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"300 K"', '"300K"'),
        ('"300 K"', '" 3e2 Kelvin "'),
        (" deg", " Degrees"),
        ('"-180 deg"', '"−180\u00a0°"'),
        ("HBonds", "hbonds"),
        ("[sampling]\ntemperature", "[Sampling]\nTEMPERATURE"),
        ("[[coordinate]]", "[coordinate]"),
        ("40_000", "4e4"),
        ("[sampling]", '[sampling]\nsteps_per_proposal = "auto"\nequilibration_steps = "Auto"'),
        ('forcefield = ["amber14-all.xml"]', 'force-field = "amber14-all.xml"'),
        ("[4, 6, 8, 14]", '["resname ACE and name C", "resid 1 and name N", "name CA", [14]]'),
    ],
)
def test_other_spellings(tmp_path, old, new):
    assert old in CLEAN
    assert meaning(write_job(tmp_path, CLEAN.replace(old, new))) == EXPECTED


def test_spaces_accents_backslashes_and_compression_in_paths(tmp_path):
    folder = tmp_path / unicodedata.normalize("NFD", "mes données")
    folder.mkdir()
    (folder / "A b.PDB.gz").write_bytes(gzip.compress(PDB.read_bytes()))
    assert meaning(write_job(tmp_path, CLEAN.replace(f'"{PDB.name}"', r"'mes données\A b.PDB.gz'"))) == EXPECTED


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2.5 Å", 0.25),
        ("2.5\u212b", 0.25),
        ("2.5 A", 0.25),
        ("2 fs", 0.002),
        ("5/ps", 5),
        ("5 1/ps", 5),
        ("5 ps⁻¹", 5),
        ("300 Å^2", 3),
    ],
)
def test_quantities(text, value):
    assert parse_quantity(text, "1 nm").value_in_unit_system(unit.md_unit_system) == pytest.approx(value)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("temperature", "temprature", "unknown key 'temprature'. Did you mean 'temperature'"),
        ("count", "cuont", "'count'"),
        ("constraints =", "seed =", r"belongs under \[sampling\]"),
        ("steps = 40_000", "", "'sampling.steps' is missing"),
        ("steps = 40_000", "steps = true", "whole number"),
        ("steps = 40_000", "steps = 1\nSteps = 2", "twice"),
        ('"300 K"', "300", "with a unit"),
        ('"300 K"', "300 K", "in quotes"),
        ('"300 K"', "“300 K”", "straight quotes"),
        ('"300 K"', '"300,5 K"', "ambiguous"),
        ('"300 K"', '"27 °C"', "in K"),
        ('"300 K"', '"300 nm"', "kelvin"),
        ('"180 deg"', "180", "with a unit"),
        ('"180 deg"', '"1 nm"', "radian"),
        ("HBonds", "HBond", "Did you mean 'HBonds'"),
        ("[4, 6, 8, 14]", "[4, 6, 8]", "takes 4 points"),
        ("[4, 6, 8, 14]", '[4, 6, 8, "name XX"]', "matches no atom"),
        ("[4, 6, 8, 14]", '[4, 6, 8, "name ) ("]', "not an mdtraj selection"),
        ("[4, 6, 8, 14]", f'[4, 6, 8, "{"(" * 50}all{")" * 50}"]', "levels"),
        ("[4, 6, 8, 14]", "[" * 5000 + "]" * 5000, "too deeply"),
        ("count = 24", "count = 1_000_000_000", "limit is 10,000"),
        ("[system]", "#" * 10_000_000 + "\n[system]", "larger than the limit"),
        (PDB.name, "absent.pdb", "Cannot read.*absent.pdb"),
        ("amber14-all.xml", "tip3p.xml", "No template found"),
    ],
    ids=lambda value: value[:25],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    with pytest.raises(GHMCError, match=message):
        load_job(write_job(tmp_path, CLEAN.replace(old, new)))


def test_a_legacy_code_page_is_refused_by_line(tmp_path):
    with pytest.raises(GHMCError, match=r"Line \d+ .* Save the file as UTF-8"):
        load_job(write_job(tmp_path, CLEAN.replace(" deg", "°"), "cp1252"))


def start_energy(job):
    context = openmm.Context(job.system, openmm.VerletIntegrator(1), openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(read_inputs(Model(job.topology, job.system), job.topology, job.positions).positions)
    return context.getState(energy=True).getPotentialEnergy()._value


@pytest.mark.parametrize("encoding", ["ascii", "utf-16"])
@pytest.mark.parametrize("writer", [formats.amber, formats.gromacs, formats.charmm])
def test_files_of_other_programs(tmp_path, writer, encoding):
    folder = tmp_path / "mes données"
    folder.mkdir()
    text = f"[system]\n{writer(folder)}\n" + TAIL.replace("4, 6, 8, 14", '"name C1", 1, 2, 3')
    for path in folder.iterdir():
        path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    assert start_energy(load_job(write_job(folder, text))) == pytest.approx(formats.energy(), rel=1e-5)


def test_mmcif_and_serialised_systems(tmp_path):
    topology, system, positions = alanine()
    expected = start_energy(load_job(write_job(tmp_path)))
    with open(tmp_path / "a.cif", "w") as file:
        app.PDBxFile.writeFile(topology, positions * unit.nanometer, file)
    assert start_energy(load_job(write_job(tmp_path, CLEAN.replace(PDB.name, "a.cif")))) == pytest.approx(expected)
    simulation = app.Simulation(
        topology, system, openmm.VerletIntegrator(1), openmm.Platform.getPlatformByName("Reference")
    )
    simulation.context.setPositions(positions)
    simulation.saveState(str(tmp_path / "state.xml"))
    (tmp_path / "system.xml").write_text(openmm.XmlSerializer.serialize(system), encoding="utf-16")
    head = '[system]\nsystem = "system.xml"\nstate = "state.xml"\n'
    assert start_energy(load_job(write_job(tmp_path, head + TAIL))) == pytest.approx(expected)
    with pytest.raises(GHMCError, match="'constraints' would do nothing"):
        load_job(write_job(tmp_path, head + 'constraints = "AllBonds"\n' + TAIL))


def test_run_and_analyze_butane(tmp_path):
    result = run_command("run", SYSTEMS / "butane/butane.toml", "--seed", 1, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert "left" in result.stderr
    assert "No warnings" in result.stdout
    folder = tmp_path / "butane-run"
    profile = load_profile(folder)
    phi = profile.values
    exact = 2.95188 * (1 + np.cos(phi)) - 0.566963 * (1 - np.cos(2 * phi)) + 6.57940 * (1 + np.cos(3 * phi))
    assert_profile(profile, exact, cap=0.25)
    assert np.genfromtxt(folder / "profile.csv", delimiter=",", names=True)["free_energy_kj_per_mol"] == pytest.approx(
        profile.free_energy
    )
    (folder / "report.html").unlink()
    assert run_command("analyze", "butane-run", cwd=tmp_path).stdout == result.stdout
    assert (folder / "report.html").read_text().count("data:image/png") == 4


def test_every_output_gives_sign_unit_and_jacobian_and_keeps_text_as_text(tmp_path):
    name = "=<script>[bold]$x^$,"
    coordinate = f"[[coordinate]]\nname = '{name}'\ndistance = [1, 18]\nvalues = ['5.5 Å', '0.6 nm']"
    job = write_job(tmp_path, CLEAN[: CLEAN.index("[[coordinate]]")] + coordinate)
    result = run_command("run", job, "--seed", 1, "--steps", 500, "--workers", 1, "--output", tmp_path / "run")
    page, header = (
        (tmp_path / "run/report.html").read_text(),
        (tmp_path / "run/profile.csv").read_text().splitlines()[0],
    )
    for text in (result.stdout, page):
        assert "+dF_rigid/dz" in text and "kJ/mol per nm" in text and "F + 2kT ln r" in text
    assert "mean_force_plus_dFrigid_dz_kj_per_mol_per_nm" in header and "free_energy_plus_2kT_ln_r_kj_per_mol" in header
    assert name in result.stdout
    assert "<script>" not in page and "http:" not in page and "https:" not in page
    assert header.startswith("script_bold_x_nm,")


def test_init_writes_a_job_that_check_explains(tmp_path):
    assert run_command("init", PDB, "--output", "my job.toml", cwd=tmp_path).returncode == 0
    assert "exists" in run_command("init", PDB, "--output", "my job.toml", cwd=tmp_path).stderr
    result = run_command("check", "my job.toml", cwd=tmp_path)
    for part in ("8 (CA of ALA 2)", "phi = -75.1", "24 windows round the circle", "Reference", "Estimated run time"):
        assert part in result.stdout
    assert [path.name for path in tmp_path.iterdir()] == ["my job.toml"]


def test_an_expression_in_a_job_file(tmp_path):
    coordinate = '[[coordinate]]\nexpression = "distance(p1,p2) - distance(p3,p2)"\npoints = [1, "name CA", 18]\n'
    job = write_job(
        tmp_path,
        CLEAN[: CLEAN.index("[[coordinate]]")]
        + coordinate
        + 'windows = { start = "-0.1 Å", stop = "0.1 Å", count = 3 }',
    )
    assert run_command("run", job, "--seed", 1, "--steps", 500, "--workers", 1, cwd=tmp_path).returncode == 0
    assert load_profile(tmp_path / "job-run").values == pytest.approx([-0.01, 0, 0.01])


def test_errors_come_without_a_traceback_and_before_any_output(tmp_path):
    for arguments in (["run", write_job(tmp_path, CLEAN.replace("14]", "99]"))], ["analyze", tmp_path]):
        result = run_command(*arguments, cwd=tmp_path)
        assert result.returncode == 1
        assert result.stderr.startswith("Error: ")
    assert not (tmp_path / "job-run").exists()


def job_with_state(folder, keys, side):
    system = openmm.System()
    for _ in formats.POSITIONS:
        system.addParticle(1)
    context = openmm.Context(system, openmm.VerletIntegrator(1), openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(formats.POSITIONS)
    context.setPeriodicBoxVectors(*side * np.eye(3))
    (folder / "state.xml").write_text(openmm.XmlSerializer.serialize(context.getState(positions=True)))
    return load_job(
        write_job(folder, f'[system]\n{keys}\nstate = "state.xml"\n' + TAIL.replace("4, 6, 8, 14", "0, 1, 2, 3"))
    )


@pytest.mark.parametrize(
    ("side", "method", "periodic"), [(3, "", True), (2, "", False), (2, "PME", True), (3, "NoCutoff", False)]
)
@pytest.mark.parametrize("writer", [formats.amber, formats.charmm])
def test_a_states_box_counts_unless_it_is_the_placeholder(tmp_path, writer, side, method, periodic):
    keys = writer(tmp_path).replace('structure = "m.inpcrd"', "") + f'\nnonbonded_method = "{method}"' * bool(method)
    assert job_with_state(tmp_path, keys, side).system.usesPeriodicBoundaryConditions() == periodic


def test_a_state_that_may_or_may_not_have_a_box_is_refused(tmp_path):
    with pytest.raises(GHMCError, match="Say which it is"):
        job_with_state(tmp_path, formats.gromacs(tmp_path).replace('structure = "m.gro"', ""), 2)


@pytest.mark.parametrize(
    ("name", "periodic"), [("not-implicit.xml", True), ("implicit/obc2.xml", False), ("a.xml", False)]
)
def test_implicit_solvent_is_known_by_content_and_not_by_name(tmp_path, name, periodic):
    (tmp_path / "not-implicit.xml").write_text("<ForceField/>")
    (tmp_path / "a.xml").write_text('<ForceField><Include file="implicit/gbn2.xml"/></ForceField>')
    text = CLEAN.replace('"amber14-all.xml"]', f'"amber14-all.xml", "{name}"]\nbox = ["3 nm", "3 nm", "3 nm"]')
    assert load_job(write_job(tmp_path, text)).system.usesPeriodicBoundaryConditions() == periodic


def test_bare_degrees_are_refused_for_a_force_whose_period_is_an_angle(tmp_path):
    force = openmm.CustomTorsionForce("theta")
    force.addTorsion(4, 6, 8, 14)
    (tmp_path / "f.xml").write_text(openmm.XmlSerializer.serialize(force))
    head = CLEAN[: CLEAN.index("dihedral =")] + 'force = "f.xml"\nperiod = "360 deg"\n'
    with pytest.raises(GHMCError, match="If you meant degrees"):
        load_job(write_job(tmp_path, head + "values = [-120, -60]"))
    assert meaning(write_job(tmp_path, head + 'values = ["-90 deg"]'))[3][0] == pytest.approx([-np.pi / 2])
