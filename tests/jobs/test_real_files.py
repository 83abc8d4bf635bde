"""Solvated inputs as Amber, GROMACS, CHARMM and NAMD give them, against the plain OpenMM script for each."""

import json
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
from models import SYSTEMS, command, particles, plain_energy, run_command
from openmm import app, unit

from omm_ghmc import GHMCError, GHMCWarning, load_profile, load_trajectory
from omm_ghmc.campaign.integration import integrate
from omm_ghmc.jobs.creation import switch_forces
from omm_ghmc.jobs.job import load_job
from omm_ghmc.jobs.preview import preview
from omm_ghmc.jobs.template import write_template
from omm_ghmc.kernels.forces import ForceReader
from omm_ghmc.runs.directory import RunDirectory

PME = {"nonbondedMethod": app.PME, "nonbondedCutoff": 0.6 * unit.nanometer}
BOX = (solvated.SIDE * np.eye(3)).tolist()
PDB = SYSTEMS / "alanine-dipeptide/alanine-dipeptide.pdb"
ALANINE = f'structure = "{PDB}"\n'
VACUUM = '\n[sampling]\ntemperature = "300 K"\nsteps = 99\n[[coordinate]]\ndistance = [0, 3]\nvalues = ["0.3 nm"]'


def job(folder, keys, tail=solvated.TAIL, run=None):
    (folder / "job.toml").write_text(f"[system]\n{keys}\n{tail}")
    return load_job(folder / "job.toml", run)


def energy(call):
    return plain_energy(call.system, call.positions)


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


def selected(folder, keys, text):
    tail = solvated.TAIL.replace('["resSeq 17", "resSeq 18"]', json.dumps([text, [0, 1, 187]]))
    return list(job(folder, keys, tail).coordinate[0].points[0])


def test_both_spellings_select_the_same_atoms(tmp_path):
    keys, oxygens = solvated.gromacs(tmp_path) + '\nindex = "i.ndx"', list(range(2, 188, 3))
    (tmp_path / "i.ndx").write_text("[ System ]\n1 2 3\n[ Two ions ]\n 1\n 2 ; both\n")
    for text in (
        "name OW",
        "name O",
        "resname SOL and name O",
        "resname HOH && !(name HW1 H2)",
        "water and name =~ 'OW'",
    ):
        assert selected(tmp_path, keys, text) == oxygens
    for text in ("not resname SOL", "resname != SOL", "not water", "group 'Two ions'", "resSeq 17 to 18"):
        assert selected(tmp_path, keys, text) == [0, 1]
    assert selected(tmp_path, keys, "(" * 7 + "resSeq 20 and (name OW)" + ")" * 7) == [5]
    with pytest.raises(GHMCError, match="resSeq starts at 17"):
        selected(tmp_path, keys, "resSeq 3")
    with pytest.raises(GHMCError, match="Did you mean 'System'"):
        selected(tmp_path, keys, "group system")


def test_segments_and_chains_are_the_files(tmp_path):
    keys = solvated.charmm_gui(tmp_path)
    for text in ("segname IONS", "chain A", "chainid 0", "not resname TIP3"):
        assert selected(tmp_path, keys, text) == [0, 1]
    assert "0 (NA of NA 17 in IONS)" in (shown := "".join(preview(job(tmp_path, keys), 1).lines))
    assert "Nonbonded: PME, cutoff 0.6 nm" in shown


def test_an_mmcifs_chains_are_the_authors_however_many_labels_it_has(tmp_path):
    keys = "id type_symbol label_atom_id label_alt_id label_comp_id label_asym_id label_seq_id auth_asym_id auth_seq_id"
    header = "".join(f"_atom_site.{key}\n" for key in [*keys.split(), "Cartn_x", "Cartn_y", "Cartn_z"])
    rows = ["C1 A LIG A 1 B 5", "C1 B LIG A 1 B 5", "'C2' . LIG A 1 B 5", "C1 . LIG B 1 A 5", "C1 . ION C . A 9"]
    atoms = "".join(f"{i + 1} C {row} {i} {i * i} 0\n" for i, row in enumerate(rows))
    (tmp_path / "m.cif").write_text(f"data_m\nloop_\n{header}{atoms}")
    (tmp_path / "s.xml").write_text(openmm.XmlSerializer.serialize(particles(*[12] * 4)))
    tail = VACUUM.replace("[0, 3]", '["chain A", "chain B and name C2"]')
    call = job(tmp_path, 'structure = "m.cif"\nsystem = "s.xml"', tail)
    assert list(call.coordinate[0].points) == [(2, 3), (1,)]
    assert "1 (C2 of LIG 5 in chain B)" in "".join(preview(call, 1).lines)
    with pytest.raises(GHMCError, match="Chains: B, A"):
        job(tmp_path, 'structure = "m.cif"\nsystem = "s.xml"', tail.replace("chain A", "chain C"))


def test_a_selection_by_mass_warns_where_the_systems_masses_are_not_the_elements(tmp_path):
    keys = solvated.gromacs(tmp_path)
    assert selected(tmp_path, keys, "mass > 20") == [0, 1]
    with pytest.warns(GHMCWarning, match="would differ for 124 atoms"):
        heavy = selected(tmp_path, keys + '\nhydrogen_mass = "3 amu"\nrigid_water = false', "water and mass > 2")
    assert heavy == list(range(2, 188, 3))


@pytest.mark.parametrize("names", [("BB", "SC1", "SC2", "SC3"), ("OT2", "CB", "CG", "CZ")])
def test_a_side_chain_that_mdtraj_gives_atoms_of_the_main_chain_is_a_warning(tmp_path, names):
    (tmp_path / "m.pdb").write_text(solvated.pdb([(1, "PHE", name) for name in names], np.tri(4, 3), cell=False))
    (tmp_path / "s.xml").write_text(openmm.XmlSerializer.serialize(particles(*[12] * 4)))

    def atoms(text):
        tail = VACUUM.replace("[0, 3]", json.dumps([f"sidechain and index < 2{text}", 3]))
        return job(tmp_path, 'structure = "m.pdb"\nsystem = "s.xml"', tail).coordinate[0].points[0]

    with pytest.warns(GHMCWarning, match="includes PHE1-(BB|OXT)"):
        assert atoms("") == (0, 1)
    assert atoms(" and not name BB BAS H1 H2 H3 OXT") == (1,)


def test_insertion_codes_and_odd_names_select_what_they_spell(tmp_path):
    rows = [(59, " ", "1HB"), (59, " ", "HB"), (59, "A", "C1'"), (59, "B", "C1"), (60, " ", "C1")]
    lines = solvated.pdb([(number, "1PE", name) for number, _, name in rows], np.tri(5, 3), cell=False)
    atoms = zip(lines.split("\n")[:5], rows, strict=True)
    (tmp_path / "m.pdb").write_text("\n".join(f"{line[:21]}A{line[22:26]}{row[1]}{line[27:]}" for line, row in atoms))
    (tmp_path / "s.xml").write_text(openmm.XmlSerializer.serialize(particles(*[12] * 5)))

    def call(text):
        tail = VACUUM.replace("[0, 3]", json.dumps([text, 4]))
        return job(tmp_path, 'structure = "m.pdb"\nsystem = "s.xml"', tail)

    expected = {"resSeq 59": (0, 1), "resSeq 59A": (2,), "residue '59B' 59A": (2, 3), "resSeq 58 to 59": (0, 1, 2, 3)}
    expected |= {"name 1HB": (0,), "name C1'": (2,), "resname 1PE and resSeq != 59 and index < 4": (2, 3)}
    assert {text: call(text).coordinate[0].points[0] for text in expected} == expected
    assert [residue.insertionCode for residue in call("index 0").topology.residues()] == ["", "A", "B", ""]
    for text, message in (("resSeq 60A", "no atom"), ("index 1x", "not a number"), ("resSeq 59A to 60", "List")):
        with pytest.raises(GHMCError, match=message):
            call(text)


def test_init_gives_charmm36_in_gromacs_files_its_force_switch(tmp_path):
    solvated.gromacs(tmp_path)
    lines = (tmp_path / "m.gro").read_text().rstrip().split("\n")
    (tmp_path / "m.gro").write_text("\n".join([*lines[:-1], "3 3 3", ""]))
    (tmp_path / "index.ndx").write_text("[ A ]\n1\n")
    write_template(tmp_path / "m.gro", tmp_path / "other.toml")
    (tmp_path / "m.top").write_text('#include "charmm36-jul2022.ff/forcefield.itp"\n')
    write_template(tmp_path / "m.gro", tmp_path / "job.toml")
    assert "force_switch" not in (tmp_path / "other.toml").read_text()
    assert '"1 nm"\nforce_switch = true\nindex = "index.ndx"' in (tmp_path / "job.toml").read_text()


def test_a_run_of_the_first_release_keeps_its_atoms(tmp_path):
    keys, run = solvated.gromacs(tmp_path), RunDirectory(tmp_path / "run")
    oxygens = solvated.TAIL.replace('"resSeq 17", "resSeq 18"', '"resSeq 20 and name O", "resSeq 21 and name O"')
    integrate(
        job(tmp_path, keys, solvated.TAIL.replace('"resSeq 17", "resSeq 18"', "53, 56")).with_keywords(output=run.path)
    )
    manifest = run.read_manifest()
    manifest.options = manifest.options.but(conventions=1)
    run.write_manifest(manifest)
    assert job(tmp_path, keys, oxygens).coordinate[0].points == ((5,), (8,))
    with pytest.warns(GHMCWarning, match="keeps the atoms that it was begun with"):
        assert job(tmp_path, keys, oxygens, run).coordinate[0].points == ((53,), (56,))


def test_charmm36_is_killed_and_resumes_in_a_process_that_numbers_its_types_otherwise(tmp_path):
    rows = [(n, {"NA": "SOD", "CL": "CLA"}.get(r, r), a) for n, r, a in solvated.labels("HOH", ["O", "H1", "H2"])]
    text = solvated.pdb(rows, solvated.positions(3)).split("\n")
    (tmp_path / "m.pdb").write_text("\n".join([text[0], text[1] + "NA", text[2] + "CL", *text[3:]]))
    files = ["charmm36/water.xml"]  # with charmm36.xml, which takes long to load, in scripts/validate.py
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
    for text, message in (
        ('#include "martini_v3.0.0.itp"', "Martini"),
        ("[ moleculetype ]\nA 1\n[ bonds ]\n1 2 8", ""),
    ):
        (tmp_path / "martini_v3.0.0.itp").touch()
        (tmp_path / "m.top").write_text(text)
        with pytest.raises(GHMCError, match=f"{message}.*XmlSerializer"):
            job(tmp_path, keys)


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


def test_init_takes_a_folder_from_charmm_gui_and_its_job_runs(tmp_path):
    solvated.charmm_gui(tmp_path)
    write_template(tmp_path, tmp_path / "job.toml")
    call = load_job(tmp_path / "job.toml")
    assert call.system.usesPeriodicBoundaryConditions() and call.coordinate[0].points == ((0,), (1,))
    assert "8 windows" in "".join(preview(call, 1).lines)


@pytest.mark.parametrize(
    ("writer", "name"), [(formats.amber, "m.inpcrd"), (formats.gromacs, "m.gro"), (formats.charmm, "m.crd")]
)
def test_init_guesses_a_coordinate_that_can_be_held(tmp_path, writer, name):
    writer(tmp_path)
    write_template(tmp_path / name, tmp_path / "job.toml")
    assert repr(load_job(tmp_path / "job.toml").coordinate[0]) == "Dihedral(0, 1, 2, 3)"


def test_init_takes_the_topology_with_the_structures_name_and_says_when_it_guesses(tmp_path):
    formats.gromacs(tmp_path)
    for name in ("m.a.top", "m.b.top"):
        (tmp_path / name).write_text((tmp_path / "m.top").read_text())
    for name in ("m.b.gro", "other.gro"):
        (tmp_path / name).write_text((tmp_path / "m.gro").read_text())
    write_template(tmp_path / "m.b.gro", tmp_path / "own.toml")
    assert 'topology = "m.b.top"' in (tmp_path / "own.toml").read_text()
    with pytest.warns(GHMCWarning, match="takes m.a.top. If it needs m.b.top or m.top"):
        write_template(tmp_path / "other.gro", tmp_path / "guessed.toml")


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


def test_the_estimate_of_a_short_run_counts_its_scans_and_its_tuning(tmp_path, monkeypatch):
    """With a step of one second, the estimate is a count of force evaluations."""
    monkeypatch.setattr("omm_ghmc.jobs.preview.seconds_per_step", lambda *_: 1.0)
    monkeypatch.setattr("omm_ghmc.kernels.forces.FAST", False)
    evaluate, evaluations = ForceReader.evaluate, []
    monkeypatch.setattr(ForceReader, "evaluate", lambda *given: evaluations.append(1) or evaluate(*given))
    tail = '[sampling]\ntemperature = "300 K"\nsteps = 300\nequilibration_steps = 200\nseed = 1\n'
    tail += '[[coordinate]]\ndihedral = [4, 6, 8, 14]\nvalues = ["-80 deg", "-70 deg"]'
    call = job(tmp_path, f'{ALANINE}forcefield = "amber14-all.xml"\nconstraints = "HBonds"', tail)
    estimate = preview(call, 1).seconds
    evaluations.clear()
    integrate(call.with_keywords(workers=1))
    assert estimate == pytest.approx(len(evaluations), rel=0.25)


def test_the_version_is_shown():
    assert run_command("--version").stdout.startswith("omm-ghmc 0.")
