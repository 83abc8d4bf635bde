"""Bonded terms of CHARMM's files against their formulas."""

import numpy as np
import pytest
from charmm_files import (
    CHAIN,
    MASSES,
    PHI,
    WITHOUT_ENERGY,
    Files,
    angle,
    cosine,
    dihedral,
    distance,
    harmonic,
    prm_text,
    psf_text,
)

from omm_ghmc import GHMCError, GHMCWarning

pytestmark = pytest.mark.filterwarnings("ignore:Replacing dihedral", "ignore:Repeat improper")

DIHEDRAL = psf_text(dihedrals=[(1, 2, 3, 4)])
IMPROPER = psf_text(impropers=[(1, 2, 3, 4)])
ANGLE = psf_text(angles=[(1, 2, 3)])
BEND = 50 * np.radians(angle(0, 1, 2) - 100) ** 2


def stream(entries):
    return f"* more\n*\nset app append\nread para card flex @app\n* title\n*\n{entries}\nEND\nreturn\n"


@pytest.mark.parametrize(
    ("psf", "entries", "expected"),
    [
        (DIHEDRAL, "DIHE\nA B C D 2 1 30\nA B C D 1 3 0", cosine(2, 1, 30) + cosine(1, 3, 0)),
        (DIHEDRAL, "phi\nd c b a 2 1 30\nx b c x 5 2 0", cosine(2, 1, 30)),
        (DIHEDRAL, "DIHE\nX C B X 2 1 30\nX C B X 1 2 0", cosine(2, 1, 30) + cosine(1, 2, 0)),
        (DIHEDRAL, "DIHE\nA B - ! the rest follows\n C D 2.0D0 1 30", cosine(2, 1, 30)),
        (IMPROPER, "IMPH\nA B C D 3 0 -170", harmonic(3, -170)),
        (IMPROPER, "IMPH\nA B C D 3 0 350", harmonic(3, -10)),
        (IMPROPER, "IMPH\nA B C D 3 20", harmonic(3, 20)),
        (IMPROPER, "IMPR\nA B C D 9 0 0\nD C B A 3 0 0\nA X X D 7 0 0", harmonic(3)),
        (IMPROPER, "IMPR\nX B C D 3 0 0\nA X X D 7 0 0", harmonic(3)),
        (ANGLE, "THETAS\nC B A 50 100 20 2.2", BEND + 20 * (distance(0, 2) - 2.2) ** 2),
        (ANGLE, "ANGL\nA B C 9 90 20 2.2\nC B A 50 100", BEND),
        (ANGLE, "UREY\nA B C 50 100\nPRINT OFF\nHBON CUTHB 0.5\nA B -1 2", BEND),
        (psf_text(), "BOND\nB\u00a0A\t100 1.2", 100 * (distance(0, 1) - 1.2) ** 2),
    ],
)
def test_entries_give_their_formulas_without_a_warning(tmp_path, psf, entries, expected):
    assert Files(tmp_path, psf, prm_text(entries)).energy() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("psf", "entries", "warning", "expected"),
    [
        (IMPROPER, "IMPR\nA B C D 10.5 2 180.0", "have a multiplicity", cosine(10.5, 2, 180)),
        (IMPROPER, "IMPR\nX X C D 1.5 3 40", "have a multiplicity", cosine(1.5, 3, 40)),
        (IMPROPER, "IMPR\nA B C D 3 0 -700", "the improper A B C D", harmonic(3, 20)),
        (IMPROPER, "IMPR\nX X C D 7 0 0\nA X X D 3 0 0", "the improper A B C D", harmonic(3)),
        (DIHEDRAL, "DIHE\nA B C D 5 3 0\nA A A A 1 1 0\nD C B A 2 1 30", "the dihedral A B C D", cosine(2, 1, 30)),
        (psf_text(dihedrals=[(1, 2, 3, 4)] * 2), "DIHE\nA B C D 2 1 30", "repeats dihedrals", cosine(2, 1, 30)),
        (
            psf_text([*CHAIN[:3], ("OM", "D", 0, 16)]),
            "BOND\nC D 100 1.2",
            "named OM for lone pairs",
            100 * (distance(2, 3) - 1.2) ** 2,
        ),
    ],
)
def test_what_openmm_misreads_is_corrected(tmp_path, psf, entries, warning, expected):
    assert Files(tmp_path, psf, prm_text(entries)).corrected_energy(warning) == pytest.approx(expected, rel=1e-5)


def test_the_older_format_ranks_an_impropers_outer_atoms_first(tmp_path):
    forcefield = {"m.rtf": MASSES, "m.prm": WITHOUT_ENERGY + "IMPR\nA X X D 3 0 0\nX B C D 7 0 0\nEND\n"}
    assert Files(tmp_path, IMPROPER, forcefield).corrected_energy("the improper") == pytest.approx(harmonic(3))


def test_a_later_file_replaces_all_terms_of_a_dihedral(tmp_path):
    forcefield = {"m.prm": prm_text("DIHE\nA B C D 5 3 0\nA B C D 4 1 0"), "more.str": stream("DIHE\nA B C D 2 1 30")}
    assert Files(tmp_path, DIHEDRAL, forcefield).corrected_energy("the dihedral") == pytest.approx(cosine(2, 1, 30))


def test_files_count_in_their_order_whatever_their_kind(tmp_path):
    forcefield = {"m.prm": prm_text(""), "a.str": stream("ANGL\nA B C 9 90"), "b.prm": "ANGL\nA B C 50 100\nEND\n"}
    assert Files(tmp_path, ANGLE, forcefield).corrected_energy("the angle A B C") == pytest.approx(BEND)


def test_a_stream_file_without_read_commands_is_read_as_parameters(tmp_path):
    forcefield = {"m.prm": prm_text("ANGL\nA B C 9 90"), "a.str": "ANGL\nA B C 50 100\nEND\n"}
    assert Files(tmp_path, ANGLE, forcefield).corrected_energy("the angle A B C") == pytest.approx(BEND)


def test_a_file_that_a_stream_reads_besides_its_own_entries_is_named(tmp_path):
    forcefield = {"m.prm": prm_text(""), "a.str": "stream fixes.str\n" + stream("ANGL\nA B C 50 100")}
    with pytest.warns(GHMCWarning, match="a.str also reads fixes.str.*add it to forcefield"):
        assert Files(tmp_path, ANGLE, forcefield).energy() == pytest.approx(BEND)


def test_an_atom_whose_name_begins_with_d_has_its_bonds(tmp_path):
    files = Files(tmp_path, psf_text([*CHAIN[:3], ("D1", "D", 0, 2)]), prm_text("BOND\nC D 100 1.2"))
    assert files.energy() == pytest.approx(100 * (distance(2, 3) - 1.2) ** 2)


def test_atom_types_by_number(tmp_path):
    atoms = [(name, number, 0, 12) for number, (name, *_) in enumerate(CHAIN, start=1)]
    files = Files(tmp_path, psf_text(atoms, angles=[(1, 2, 3)]), prm_text("ANGL\nA B C 50 100"))
    assert files.energy() == pytest.approx(BEND)


def test_a_cmap_begins_at_minus_180_degrees_and_its_second_angle_runs_fastest(tmp_path):
    def surface(phi, psi):
        return np.sin(np.radians(phi)) + 2 * np.cos(np.radians(psi - 40))

    nodes = np.arange(-180, 180, 15)
    grid = "\n".join(" ".join(f"{surface(phi, psi):.6f}" for psi in nodes) for phi in nodes)
    psf = psf_text([*CHAIN, ("C5", "A", 0, 12)], tail="       1 !NCRTERM\n1 2 3 4 2 3 4 5\n\n")
    files = Files(tmp_path, psf, prm_text(f"CMAP\nA B C D B C D A 24\n! -180\n{grid}"))
    assert files.energy() == pytest.approx(surface(PHI, dihedral(1, 2, 3, 4)), abs=1e-3)


@pytest.mark.parametrize(
    ("psf", "entries", "cause"),
    [
        (ANGLE, "ANGL\nA B C 50 -100", "line 18 of m.prm is negative.*harmonic in the cosine"),
        (ANGLE, "ANGL\nA B C 50 100 20", "Urey-Bradley term on line 18.*no length"),
        (DIHEDRAL, "DIHE\nA B C D 2 1.5 0", "multiplicity of A B C D on line 18 of m.prm is 1.5"),
        (IMPROPER, "IMPR\nA B C D 2 -2 0", "multiplicity of A B C D"),
        (psf_text([*CHAIN[:3], ("C4", "a", 0, 12)]), "BOND\nA C 0 1", "types A and a.*ignore letter case"),
        (
            psf_text(tail="       1 !NCRTERM\n1 2 3 4 1 2 3 4\n\n"),
            "CMAP\nA B C D A B C D 3\n1 2 3 4 5 6 7 8 9",
            "CMAP on line 18 of m.prm has an odd size",
        ),
    ],
)
def test_what_cannot_be_built_is_refused_but_an_older_run_is_only_warned(tmp_path, psf, entries, cause):
    files = Files(tmp_path, psf, prm_text(entries))
    with pytest.raises(GHMCError, match=cause):
        files.system()
    with pytest.warns(GHMCWarning, match=f"{cause}.*keeps the System"):
        assert files.system(conventions=2).getNumParticles() == 4


@pytest.mark.parametrize(
    ("psf", "entries", "cause"),
    [
        (ANGLE, "", "has angle parameters for A B C. Add the file"),
        (ANGLE, "ANGL\nA B C 50,0 100", "line 18 of m.prm: 'A B C 50,0 100'.*3 atom types and at least 2 numbers"),
        (ANGLE, "EQUI\nAB 50 A B", "does not read EQUIvalence groups"),
        (psf_text(bonds=[(1, 5)]), "", "NBOND section of m.psf names atom 5"),
    ],
)
def test_missing_and_damaged_entries_are_named(tmp_path, psf, entries, cause):
    with pytest.raises(GHMCError, match=cause):
        Files(tmp_path, psf, prm_text(entries)).system()
