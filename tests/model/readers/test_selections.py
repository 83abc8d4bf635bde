"""Selections mean what the files say."""

import json

import numpy as np
import openmm
import pytest
import solvated
from jobfiles import VACUUM, job
from models import particles

from omm_ghmc import GHMCError, GHMCWarning
from omm_ghmc.campaign.integration import integrate
from omm_ghmc.campaign.runs.directory import RunDirectory
from omm_ghmc.jobs.preview import preview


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
    with pytest.raises(GHMCError, match="Chain names: B, A"):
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


def test_molecules_that_share_a_residue_number_stay_apart_with_a_serialised_system(tmp_path):
    system = job(tmp_path, solvated.gromacs(tmp_path)).system
    (tmp_path / "s.xml").write_text(openmm.XmlSerializer.serialize(system))
    (tmp_path / "m.gro").write_text((tmp_path / "m.gro").read_text().replace("   20SOL", "   19SOL"))
    call = job(tmp_path, 'structure = "m.gro"\nsystem = "s.xml"', VACUUM.replace("[0, 3]", '["resid 2", "resid 3"]'))
    assert list(call.coordinate[0].points) == [(2, 3, 4), (5, 6, 7)]
