"""Solvated inputs as Amber, GROMACS, CHARMM and NAMD give them, against the plain OpenMM script for each."""

import os
import signal
import struct
import subprocess
import time
import warnings

import formats
import numpy as np
import openmm
import pytest
import solvated
from jobfiles import ALANINE, PDB, VACUUM, energy, job
from models import command, particles, plain_energy, simulate
from openmm import app, unit

from omm_ghmc import GHMCError, load_profile, load_trajectory
from omm_ghmc.campaign.integration import integrate
from omm_ghmc.campaign.starts import read_starts
from omm_ghmc.jobs.preview import preview
from omm_ghmc.jobs.template import write_template
from omm_ghmc.model.readers.force_switch import switch_forces

PME = {"nonbondedMethod": app.PME, "nonbondedCutoff": 0.6 * unit.nanometer}
BOX = (solvated.SIDE * np.eye(3)).tolist()


def plain_amber(folder):
    system = app.AmberPrmtopFile(str(folder / "m.prmtop")).createSystem(**PME)
    return system, app.PDBFile(str(folder / "m.pdb")).positions


def plain_gromacs(folder, **keywords):
    gro = app.GromacsGroFile(str(folder / "m.gro"))
    top = app.GromacsTopFile(str(folder / "m.top"), gro.getPeriodicBoxVectors(), **keywords)
    return top.createSystem(**PME), gro.positions


def plain_charmm(folder):
    psf = app.CharmmPsfFile(str(folder / "openmm/step3_input.psf"), periodicBoxVectors=BOX * unit.nanometer)
    parameters = app.CharmmParameterSet(str(folder / "toppar/water.prm"), str(folder / "toppar/ions.prm"))
    return psf.createSystem(parameters, **PME), app.PDBFile(str(folder / "openmm/step3_input.pdb")).positions


@pytest.mark.parametrize(
    ("writer", "plain", "water"),
    [
        (solvated.amber, plain_amber, "WAT"),
        (solvated.gromacs, plain_gromacs, "SOL"),
        (solvated.charmm_gui, plain_charmm, "TIP3"),
    ],
)
def test_a_solvated_profile_runs_with_the_plain_scripts_energy_and_the_files_names(tmp_path, writer, plain, water):
    call = job(tmp_path, writer(tmp_path))
    assert energy(call) == pytest.approx(plain_energy(*plain(tmp_path)), rel=1e-9)
    assert call.coordinate[0].points == ((0,), (1,))
    profile = integrate(call.with_keywords(output=tmp_path / "run")).profile
    assert np.isfinite(profile.free_energy).all() and profile.statistics.acceptance > 0.4
    residue = load_trajectory(tmp_path / "run")[0].topology.residue(2)
    assert (residue.name, residue.atom(0).name, residue.resSeq) == ("HOH", "O", 19)
    line = [line for line in (tmp_path / "run/topology.pdb").read_text().split("\n") if line[6:11] == "    5"][0]
    assert (line[17:21].strip(), int(line[22:26]), line[72:76].strip()) == (water, 19, "SOLV" * (water == "TIP3"))


def test_charmm36_is_killed_and_resumes_in_a_process_that_numbers_its_types_otherwise(tmp_path):
    rows = [(n, {"NA": "SOD", "CL": "CLA"}.get(r, r), a) for n, r, a in solvated.labels("HOH", ["O", "H1", "H2"])]
    text = solvated.pdb(rows, solvated.positions(3)).split("\n")
    (tmp_path / "m.pdb").write_text("\n".join([text[0], text[1] + "NA", text[2] + "CL", *text[3:]]))
    files = ["charmm36/water.xml"]  # with charmm36.xml, which takes long to load, in scripts/validation/validate.py
    tail = solvated.TAIL.replace("steps = 60\ne", "steps = 1500\ne")
    call, pdb = job(tmp_path, f'structure = "m.pdb"\nforcefield = {files}', tail), app.PDBFile(str(tmp_path / "m.pdb"))
    assert energy(call) == pytest.approx(
        plain_energy(app.ForceField(*files).createSystem(pdb.topology, **PME), pdb.positions)
    )
    arguments = command("run", "job.toml", "--workers", 1)
    first = subprocess.Popen(arguments, cwd=tmp_path, env=os.environ | {"PYTHONHASHSEED": "1"})
    while not list(tmp_path.glob("job-run/windows/*/walker-0-samples.npy")):
        assert first.poll() is None
        time.sleep(0.02)
    first.send_signal(signal.SIGKILL)
    first.wait()
    assert subprocess.run(arguments, cwd=tmp_path, env=os.environ | {"PYTHONHASHSEED": "2"}).returncode == 0
    assert not any("incomplete" in warning for warning in load_profile(tmp_path / "job-run").warnings)


def test_a_droplet_or_a_crystal_must_be_meant(tmp_path):
    keys = solvated.charmm_gui(tmp_path).replace('box = "openmm/sysinfo.dat"', "")
    with pytest.raises(GHMCError, match="62 molecules of solvent, but no periodic box"):
        job(tmp_path, keys, VACUUM)
    assert not job(tmp_path, keys + 'nonbonded_method = "NoCutoff"', VACUUM).system.usesPeriodicBoundaryConditions()
    (tmp_path / "c.pdb").write_text(
        "CRYST1   20.000   25.000   30.000  90.00 100.00  90.00 P 1 21 1\n" + PDB.read_text()
    )
    keys = 'structure = "c.pdb"\nforcefield = "amber14-all.xml"\n'
    with pytest.raises(GHMCError, match="as a crystal structure has"):
        job(tmp_path, keys, VACUUM)
    assert job(tmp_path, keys + 'nonbonded_method = "PME"', VACUUM).system.usesPeriodicBoundaryConditions()


def test_gromacs_defines_a_serialised_system_with_a_gro_and_martini(tmp_path):
    keys = solvated.gromacs(tmp_path)
    system, positions = plain_gromacs(tmp_path, defines={"BIG": ""})
    assert energy(job(tmp_path, keys + '\ndefines = ["-DBIG"]')) == pytest.approx(plain_energy(system, positions))
    assert energy(job(tmp_path, keys)) != pytest.approx(plain_energy(system, positions))
    (tmp_path / "s.xml").write_text(openmm.XmlSerializer.serialize(system))
    tail = solvated.TAIL.replace('nonbonded_cutoff = "0.6 nm"', "").replace("resSeq 18", "name CL")
    assert job(tmp_path, 'system = "s.xml"\nstructure = "m.gro"', tail).coordinate[0].points == ((0,), (1,))
    (tmp_path / "martini_v3.0.0.itp").touch()
    (tmp_path / "m.top").write_text('#include "martini_v3.0.0.itp"')
    with pytest.raises(GHMCError, match="Martini.*XmlSerializer"):
        job(tmp_path, keys)


@pytest.mark.parametrize("decimals", [2, 5, 6, 9])
def test_a_gro_file_of_any_precision(tmp_path, decimals):
    keys, x = formats.gromacs(tmp_path), np.round(formats.POSITIONS - 10.0123456789, decimals)
    lines = (tmp_path / "m.gro").read_text().split("\n")
    for i, place in enumerate(x, 2):
        lines[i] = lines[i][:20] + "".join(f"{value:{decimals + 5}.{decimals}f}" for value in [*place, 1, 2, 3])
    (tmp_path / "m.gro").write_text("\n".join(lines))
    assert np.array(job(tmp_path, keys, VACUUM).positions._value) == pytest.approx(x, abs=1e-12)


def test_every_frame_of_a_gro_file_is_a_start_with_its_own_box(tmp_path):
    keys, text = solvated.gromacs(tmp_path), (tmp_path / "m.gro").read_text()
    later = text.replace("NA    1   0.098", "NA    1   0.100").replace(" 1.3 1.3 1.3", " 1.31 1.31 1.31")
    (tmp_path / "pull.gro").write_text(text + later + "\n")
    tail = solvated.TAIL.replace("seed = 1", 'starts = ["pull.gro"]')
    starts = read_starts(job(tmp_path, keys, tail).starts, 188)
    assert [(x[0, 0], box[0, 0]) for x, box in starts] == [(0.098, 1.3), (0.1, 1.31)]
    (tmp_path / "pull.gro").write_text(text + later[:500])
    with pytest.raises(GHMCError, match="pull.gro"):
        job(tmp_path, keys, tail)


def test_namd_files_and_box_angles(tmp_path):
    keys = solvated.charmm_gui(tmp_path)
    expected, x = energy(job(tmp_path, keys)), np.array(job(tmp_path, keys).positions)
    turned = np.array([[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]])
    (tmp_path / "m.coor").write_bytes(struct.pack("<i", len(x)) + (10 * x @ turned).tobytes())
    (tmp_path / "m.xsc").write_text("# NAMD\n#$LABELS\n500 " + " ".join(map(str, 13 * turned.ravel())) + " 0 0 0\n")
    namd = keys.replace("openmm/step3_input.pdb", "m.coor").replace("openmm/sysinfo.dat", "m.xsc")
    assert energy(job(tmp_path, namd)) == pytest.approx(expected, rel=1e-6)
    lengths = keys.replace(
        '"openmm/sysinfo.dat"', '["2 nm", "2 nm", "3 nm"]\nbox_angles = ["90 deg", "90 deg", "60 deg"]'
    )
    assert np.abs(job(tmp_path, lengths).system.getDefaultPeriodicBoxVectors()[1]._value) == pytest.approx(
        [1, 3**0.5, 0]
    )


@pytest.mark.parametrize("end", ["target", "lower", "upper"])
def test_a_restraint_beyond_half_the_box_is_refused(tmp_path, end):
    table = f'[[restraint]]\ndistance = [2, 5]\nstiffness = "9 kJ/mol/nm^2"\n{end} = "0.7 nm"'
    with pytest.raises(GHMCError, match="cannot be restrained at 0.7 nm: half the periodic box is 0.65"):
        preview(job(tmp_path, solvated.gromacs(tmp_path), solvated.TAIL + table), 1)
    call = job(tmp_path, 'structure = "m.gro"\ntopology = "m.top"', solvated.TAIL + table)
    with pytest.raises(GHMCError, match="cannot be restrained"):
        simulate((call.topology, call.system, call.positions), timestep=0.001, restraints=call.restraints).step(1)


@pytest.mark.parametrize("constraints", [app.HBonds, app.HAngles])
def test_a_serialised_system_gives_the_bonds_that_its_structure_lacks(tmp_path, constraints):
    pdb = app.PDBFile(str(PDB))
    system = app.ForceField("amber14-all.xml").createSystem(pdb.topology, constraints=constraints)
    (tmp_path / "built.xml").write_text(openmm.XmlSerializer.serialize(system))
    atoms = [line for line in PDB.read_text().split("\n") if line.startswith(("ATOM", "HETATM"))]
    (tmp_path / "m.pdb").write_text("\n".join(atoms).replace("ALA", "LIG"))
    write_template(tmp_path / "m.pdb", tmp_path / "job.toml")
    assert 'system = "built.xml"' in (tmp_path / "job.toml").read_text()
    tail = '[sampling]\ntemperature = "300 K"\nsteps = 99\ntrajectory_interval = 48\ntimestep = "1 fs"\n'
    tail += '[[coordinate]]\ndihedral = [4, 6, 8, 14]\nvalues = ["170 deg", "175 deg"]'
    call = job(tmp_path, 'structure = "m.pdb"\nsystem = "built.xml"', tail).with_keywords(output=tmp_path / "run")
    assert "Jumps: the torsion of atoms 6 (N of LIG 2), 8 (CA of LIG 2), 14" in "".join(preview(call, 1).lines)
    with warnings.catch_warnings(action="ignore"):
        integrate(call)
    found = load_trajectory(tmp_path / "run", 0)[0].topology
    assert {frozenset((a.index, b.index)) for a, b in found.bonds} == {
        frozenset((a.index, b.index)) for a, b in pdb.topology.bonds()
    }


def test_any_option_of_create_system_passes_through(tmp_path):
    pdb, files = app.PDBFile(str(PDB)), ["amber14-all.xml", "implicit/obc2.xml"]
    keys = f"{ALANINE}forcefield = {files}\nsolute-dielectric = 2\nremoveCMMotion = false\n"
    keys += 'implicit_solvent_salt_conc = "150 mM"'
    kappa = 367.434915 * np.sqrt(0.15 / (78.5 * 300))
    plain = app.ForceField(*files).createSystem(pdb.topology, soluteDielectric=2, implicitSolventKappa=kappa)
    call = job(tmp_path, keys, VACUUM)
    assert energy(call) == pytest.approx(plain_energy(plain, pdb.positions), rel=1e-8)
    assert call.system.getNumForces() == plain.getNumForces() - 1
    with pytest.raises(GHMCError, match="unknown key 'hydrogen_mas'.*Did you mean 'hydrogen_mass'"):
        job(tmp_path, keys + '\nhydrogen_mas = "3 amu"', VACUUM)
    with pytest.raises(GHMCError, match="with a unit"):
        job(tmp_path, keys.replace('"150 mM"', "150"), VACUUM)


def test_amoebas_options(tmp_path):
    (tmp_path / "w.pdb").write_text(
        solvated.pdb(solvated.labels("HOH", ["O", "H1", "H2"])[2:8], solvated.positions(3)[2:8], cell=False).replace(
            "HOH A", "HOH B"
        )
    )
    keys = 'structure = "w.pdb"\nforcefield = "amoeba2018.xml"\npolarization = "direct"\n'
    keys += "mutual_induced_target_epsilon = 1e-6"
    (force,) = (f for f in job(tmp_path, keys, VACUUM).system.getForces() if isinstance(f, openmm.AmoebaMultipoleForce))
    assert (force.getPolarizationType(), force.getMutualInducedTargetEpsilon()) == (force.Direct, 1e-6)


@pytest.mark.parametrize("tabulated", [False, True])
def test_the_force_switch_leaves_the_force_inside_and_takes_it_to_zero(tabulated):
    def system(switched):
        made, force = particles(1, 1), openmm.NonbondedForce()
        force.setNonbondedMethod(force.CutoffNonPeriodic)
        force.setCutoffDistance(1.2)
        force.setSwitchingDistance(1.0)
        custom = openmm.CustomNonbondedForce("acoef(type1, type2)/r^12 - bcoef(type1, type2)/r^6;")
        custom.addPerParticleParameter("type")
        for name, power in (("acoef", 12), ("bcoef", 6)):
            custom.addTabulatedFunction(name, openmm.Discrete2DFunction(1, 1, [tabulated * 8 * 0.5**power]))
        for _ in range(2):
            force.addParticle(0, 0.5, 2 * (not tabulated))
            custom.addParticle([0])
        made.addForce(force)
        made.addForce(custom)
        return switch_forces(made) or made if switched else made

    def at(r, switched=True):
        return plain_energy(system(switched), [[0, 0, 0], [r, 0, 0]])

    assert at(0.6) - at(1.0) == pytest.approx(at(0.6, False) - at(1.0, False))
    assert at(1.0 - 1e-9) == pytest.approx(at(1.0 + 1e-9)) and at(1.1) < -1e-3
    assert abs(at(1.199)) < 1e-5
