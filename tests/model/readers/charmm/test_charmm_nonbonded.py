"""Nonbonded terms, exclusions and lone pairs of CHARMM's files against their formulas."""

import numpy as np
import openmm
import pytest
from charmm_files import (
    CHAIN,
    MASSES,
    POSITIONS,
    Files,
    angle,
    coulomb,
    dihedral,
    distance,
    lennard_jones,
    prm_text,
    psf_text,
)

from omm_ghmc import GHMCError

# A bonded chain with charges at its ends, and a free atom of the last one's type.
ATOMS = [("C1", "A", 0.3, 12), CHAIN[1], CHAIN[2], ("C4", "D", -0.2, 12), ("C5", "D", 0, 12)]
PSF = psf_text(ATOMS)
WELLS = "A 0 -0.1 1.0 0 -0.05 0.8\nD 0 -0.4 2.0"
R14, R15, R45 = distance(0, 3), distance(0, 4), distance(3, 4)
CHARGES = coulomb(-0.06, R14)
WELL_14 = lennard_jones(0.02**0.5, 2.8, R14)
WELL_15 = lennard_jones(0.2, 3, R15)


def energy_without_pair_45(files, system):
    """The two atoms of type D are close, and their large term would hide the others."""
    return files.energy(system) - lennard_jones(0.4, 4, R45)


def near(expected):
    return pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("entries", "expected"),
    [
        (f"NONBONDED nbxmod 5 atom cdiel -\neps 1.0 e14fac 0.5\n{WELLS}", 0.5 * CHARGES + WELL_14 + WELL_15),
        (f"NONB NBXMOD 4\n{WELLS}", WELL_15),
        (f"NONB NBXMOD 3 E14FAC 0.5\n{WELLS}", CHARGES + lennard_jones(0.2, 3, R14) + WELL_15),
        (f"NONB GEOM\nNONB ARITHMETIC\n{WELLS}", CHARGES + WELL_14 + WELL_15),
        (f"NONB\n{WELLS}\nNBFIX\nD A -0.7 3.2", CHARGES + lennard_jones(0.7, 3.2, R14) + lennard_jones(0.7, 3.2, R15)),
        (
            f"NONB\n{WELLS}\nNBFI\nA D -9 9\nA D -0.7 3.2 -0.3 2.5",
            CHARGES + lennard_jones(0.3, 2.5, R14) + lennard_jones(0.7, 3.2, R15),
        ),
    ],
)
def test_entries_give_their_formulas_without_a_warning(tmp_path, entries, expected):
    files = Files(tmp_path, PSF, prm_text(entries))
    assert energy_without_pair_45(files, files.system()) == near(expected)


@pytest.mark.parametrize(
    ("entries", "warning", "expected"),
    [
        (
            f"NONBONDED nbxmod 5 -\n GEOM\n{WELLS}",
            "ignores GEOM",
            CHARGES + lennard_jones(0.02**0.5, 2 * 1.6**0.5, R14) + lennard_jones(0.2, 2 * 2**0.5, R15),
        ),
        (
            f"NONB geometric\n{WELLS}\nNBFIX\nA D -0.7 3.2\nNONB\nB 0 -1e-30 0.5",
            "ignores GEOM",
            CHARGES + lennard_jones(0.7, 3.2, R14) + lennard_jones(0.7, 3.2, R15),
        ),
        (f"NONB E14F 0.5\n{WELLS}", "E14FAC", 0.5 * CHARGES + WELL_14 + WELL_15),
        (f"NONB\ncutnb 14 e14fac 0.5\n{WELLS}", "E14FAC", 0.5 * CHARGES + WELL_14 + WELL_15),
        (f"NONB NBXM 4\n{WELLS}", "NBXMOD", WELL_15),
        (
            "NONB\nA 0 -0.1 1.0 0 -0.05\nD 0 -0.4 2.0",
            "Lennard-Jones terms of A",
            CHARGES + lennard_jones(0.02**0.5, 3, R14) + WELL_15,
        ),
        (
            f"NONB\n{WELLS}\nNBFIX\nA D -0.7 3.2 -0.3",
            "the NBFIX A D",
            CHARGES + lennard_jones(0.3, 3.2, R14) + lennard_jones(0.7, 3.2, R15),
        ),
        (
            f"NONB\n{WELLS}\nNBFIX\nA X -0.7 3.2",
            "the NBFIX A D",
            CHARGES + lennard_jones(0.7, 3.2, R14) + lennard_jones(0.7, 3.2, R15),
        ),
    ],
)
def test_what_openmm_misreads_is_corrected(tmp_path, entries, warning, expected):
    files = Files(tmp_path, PSF, prm_text(entries))
    assert energy_without_pair_45(files, files.corrected_system(warning)) == near(expected)


def test_wildcards_in_type_names_match_and_the_last_match_counts(tmp_path):
    files = Files(tmp_path, PSF, prm_text("NONB\n* 0 -0.4 2\nB# 0 0 1\nC* 0 0 1\nA 0 -0.1 1.0 0 -0.05 0.8"))
    with pytest.warns(match="Lennard-Jones terms of D"):
        assert energy_without_pair_45(files, files.system()) == near(CHARGES + WELL_14 + WELL_15)


def test_an_nbfix_outlasts_a_repeated_mass_record(tmp_path):
    again = f"ATOMS\n{MASSES}NONB\nB 0 0 1\nC 0 0 1\n{WELLS}\nEND\n"
    files = Files(tmp_path, PSF, {"m.prm": prm_text("NBFIX\nA D -0.7 3.2"), "again.prm": again})
    expected = CHARGES + lennard_jones(0.7, 3.2, R14) + lennard_jones(0.7, 3.2, R15)
    assert energy_without_pair_45(files, files.corrected_system("the NBFIX A D")) == near(expected)


@pytest.mark.parametrize("nbfix", ["", "NBFIX\nA D -0.7 3.2"])
def test_explicit_exclusions_remove_ordinary_and_1_4_pairs(tmp_path, nbfix):
    psf = psf_text(ATOMS, nnb="       2 !NNB\n4 5\n2 2 2 2 2\n\n")
    files = Files(tmp_path, psf, prm_text(f"NONB\n{WELLS}\n{nbfix}"))
    assert energy_without_pair_45(files, files.corrected_system("ignores exclusions")) == near(0)


def test_a_negative_nbxmod_ignores_explicit_exclusions(tmp_path):
    psf = psf_text(ATOMS, nnb="       2 !NNB\n4 5\n2 2 2 2 2\n\n")
    files = Files(tmp_path, psf, prm_text(f"NONB NBXMOD -5\n{WELLS}"))
    assert energy_without_pair_45(files, files.system()) == near(CHARGES + WELL_14 + WELL_15)


@pytest.mark.parametrize(
    ("entries", "keys", "cause"),
    [
        ("NONB EPS 4.0", {}, "dielectric constant EPS 4"),
        ("NONB RDIEL", {}, "RDIE, a dielectric that grows"),
        ("NONB NBXMOD 0", {}, "NBXMOD 0"),
        ("NONB\nA 1.65 5.0 1.8", {}, "A on line 18 of m.prm.*Slater-Kirkwood"),
        ("NBFIX\nA D 0.7 3.2", {}, "A D on line 18 of m.prm has a positive number"),
        (f"NONB GEOM\n{WELLS}", {"nonbonded_method": "LJPME", "box": ["3 nm"] * 3}, "LJPME cannot take the geometric"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*ignores GEOM")
def test_what_cannot_be_built_is_refused(tmp_path, entries, keys, cause):
    with pytest.raises(GHMCError, match=cause):
        Files(tmp_path, PSF, prm_text(entries), **keys).system()


def with_lone_pair(entry, hosts):
    """The fifth atom is a lone pair of the fourth."""
    atoms = [ATOMS[0], *CHAIN[1:], ("LP1", "D", 0.1, 0)]
    tail = f"       1 {len(hosts.split()) + 1} !NUMLP NUMLPH\n{entry}\n5 {hosts}\n\n"
    return psf_text(atoms, tail=tail)


def placed(system):
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(POSITIONS[:5] / 10)
    context.computeVirtualSites()
    return 10 * context.getState(positions=True).getPositions(asNumpy=True)._value


@pytest.mark.parametrize("sign", [1, -1], ids=["relative", "bisector"])
def test_a_lone_pair_lies_at_its_distance_angle_and_dihedral(tmp_path, sign):
    x = placed(Files(tmp_path, with_lone_pair(f"3 1 F {0.35 * sign} 110 70", "4 3 2"), prm_text("")).system())
    if sign < 0:
        x[2] = (x[2] + x[1]) / 2
    assert [distance(4, 3, x), angle(4, 3, 2, x), dihedral(4, 3, 2, 1, x=x)] == near([0.35, 110, 70])


@pytest.mark.parametrize(("options", "factor"), [("E14FAC 0.5", 0.5), ("NBXMOD 4", 0)])
def test_a_lone_pair_shares_the_1_4_pairs_of_its_host(tmp_path, options, factor):
    files = Files(tmp_path, with_lone_pair("2 1 F 1.64 0 0", "4 3"), prm_text(f"NONB {options}"))
    site = POSITIONS[3] + 1.64 * (POSITIONS[3] - POSITIONS[2]) / distance(2, 3)
    expected = factor * coulomb(0.03, np.linalg.norm(site - POSITIONS[0]))
    assert files.corrected_energy("1-4 pairs of lone pairs") == near(expected)


@pytest.mark.parametrize(
    ("entry", "hosts", "kind"),
    [
        ("2 1 F 0.5 -0.5 0", "4 3", "colinear with a scaled distance"),
        ("1 1 F 0 0 0", "4", "on top of its host"),
        ("3 1 T 0 0 0", "4 3 2", "at the centre of its hosts"),
        ("4 1 F 0 0 0", "4 3 2 1", "at the centre of its hosts"),
    ],
)
def test_other_lone_pairs_are_refused(tmp_path, entry, hosts, kind):
    with pytest.raises(GHMCError, match=f"Lone pair 1 of m.psf is {kind}"):
        Files(tmp_path, with_lone_pair(entry, hosts), prm_text("")).system()
