"""Structures whose atoms are not in the topology's order, and the names that mdtraj gets."""

import formats
import mdtraj
import numpy as np
import openmm
import pytest
import solvated
from jobfiles import job

from omm_ghmc import GHMCError, GHMCWarning, load_trajectory
from omm_ghmc.campaign.integration import integrate
from omm_ghmc.campaign.resolution import resolve
from omm_ghmc.jobs.template import write_template

TAIL = """
[sampling]
temperature = "300 K"
steps = 200
{}
[[coordinate]]
dihedral = [0, 1, 2, 3]
values = ["100 deg", "120 deg"]
"""


def butane(path, names=(0, 1, 2, 3), places=(0, 1, 2, 3)):
    rows = [(1, "BUT", formats.NAMES[i]) for i in names]
    path.write_text(solvated.pdb(rows, formats.POSITIONS[list(places)], cell=False))


@pytest.mark.parametrize("writer", [formats.amber, formats.gromacs, formats.charmm])
def test_another_order_is_refused_and_other_names_are_not(tmp_path, writer):
    keys = 'structure = "m.pdb"\n' + writer(tmp_path).partition("\n")[2]
    butane(tmp_path / "m.pdb", (0, 2, 1, 3), (0, 2, 1, 3))
    with pytest.raises(GHMCError, match="another order.*atom 1 is C3 of BUT there, but C2"):
        job(tmp_path, keys, TAIL.format(""))
    butane(tmp_path / "m.pdb", names=(3, 2, 1, 0))
    assert resolve(job(tmp_path, keys, TAIL.format(""))).manifest.notes == []


def test_ions_that_changed_places_are_refused_though_no_bond_shows_it(tmp_path):
    keys = solvated.gromacs(tmp_path)
    lines = (tmp_path / "m.gro").read_text().split("\n")
    (tmp_path / "other.gro").write_text("\n".join([*lines[:2], lines[3], lines[2], *lines[4:]]))
    with pytest.raises(GHMCError, match="atom 0 is CL of CL there, but NA of NA"):
        job(tmp_path, keys.replace("m.gro", "other.gro"), solvated.TAIL)
    with pytest.raises(GHMCError, match="other.gro lists the atoms in another order"):
        job(tmp_path, keys, solvated.TAIL.replace("seed = 1", 'starts = ["other.gro"]'))


def test_without_names_the_broken_bond_is_a_warning_of_the_result(tmp_path):
    keys = formats.amber(tmp_path).replace("m.inpcrd", "m.pdb")
    butane(tmp_path / "m.pdb", places=(0, 2, 1, 3))
    with pytest.warns(GHMCWarning, match="does not fit the System"):
        profile = integrate(job(tmp_path, keys, TAIL.format("")).with_keywords(output=tmp_path / "run")).profile
    assert "is 0.262 nm long, not 0.15" in profile.warnings[0]


def test_starts_in_another_order_are_refused_in_whatever_folders(tmp_path):
    keys, tail = formats.amber(tmp_path), TAIL.format('starts = ["pull-*/s.pdb"]')
    for name in ("pull-1", "pull-2"):
        (tmp_path / name).mkdir()
        butane(tmp_path / name / "s.pdb")
    assert len(resolve(job(tmp_path, keys, tail)).starts.values) == 2
    butane(tmp_path / "pull-2/s.pdb", (0, 2, 1, 3), (0, 2, 1, 3))
    with pytest.raises(GHMCError, match="In start 2 of 2, the bond between .* System's order"):
        resolve(job(tmp_path, keys, tail))


def test_a_molecule_across_the_boxs_face_is_not_broken(tmp_path):
    call = job(tmp_path, solvated.gromacs(tmp_path), solvated.TAIL)
    positions = np.array(call.positions._value)
    positions[3] += solvated.SIDE
    assert resolve(call.with_keywords(starts=[positions])).manifest.notes == []


@pytest.mark.parametrize("serialised", [False, True])
def test_frames_have_the_names_that_mdtraj_gives_the_users_file(tmp_path, serialised):
    keys, tail = solvated.gromacs(tmp_path), solvated.TAIL
    if serialised:
        (tmp_path / "s.xml").write_text(openmm.XmlSerializer.serialize(job(tmp_path, keys, tail).system))
        keys, tail = 'structure = "m.gro"\nsystem = "s.xml"', tail.replace('nonbonded_cutoff = "0.6 nm"', "")
    integrate(job(tmp_path, keys, tail).with_keywords(output=tmp_path / "run"))
    ours, theirs = load_trajectory(tmp_path / "run")[0].topology, mdtraj.load(tmp_path / "m.gro").topology
    assert list(map(str, ours.atoms)) == list(map(str, theirs.atoms))
    assert " OW  SOL" in (tmp_path / "run/topology.pdb").read_text()


def test_init_takes_par_files_and_a_missing_one_is_named_as_the_cause(tmp_path):
    keys = formats.charmm(tmp_path)
    text = (tmp_path / "m.prm").read_text()
    (tmp_path / "m.prm").rename(tmp_path / "m.par")
    write_template(tmp_path / "m.crd", tmp_path / "new.toml")
    assert 'forcefield = ["m.par"]' in (tmp_path / "new.toml").read_text()
    (tmp_path / "m.prm").write_text(text.replace("CT CT 200 1.5\n", ""))
    with pytest.raises(GHMCError, match="No file under forcefield has bond parameters"):
        job(tmp_path, keys, TAIL.format(""))


def test_implicit_solvent_on_top_of_water_is_a_warning(tmp_path):
    rows = solvated.labels("HOH", ["O", "H1", "H2"])[2:]
    (tmp_path / "m.pdb").write_text(solvated.pdb(rows, solvated.positions(3)[2:], cell=False).replace("HOH A", "HOH B"))
    keys = 'structure = "m.pdb"\nforcefield = ["amber14/tip3p.xml", "implicit/obc2.xml"]'
    with pytest.warns(GHMCWarning, match="62 waters, and the job adds implicit solvent"):
        job(tmp_path, keys, TAIL.format(""))
