"""GROMACS's rules for its tables of types. Each energy is the one that GROMACS 2026.3 gives for the same files."""

import warnings

import openmm
import pytest
from openmm import app, unit

from omm_ghmc import GHMCError, GHMCWarning
from omm_ghmc.model.diagnostics.sameness import physical_difference
from omm_ghmc.model.model import Model
from omm_ghmc.model.readers.findings import Findings
from omm_ghmc.model.readers.loading import read_system
from omm_ghmc.model.readers.settings import SystemSection

POSITIONS = [(0, 0.14, 0), (0.05, 0, 0), (0.2, 0, 0.02), (0.27, 0.12, 0.08), (0.42, 0.11, 0.1), (0.1, 0.1, 0.2)]
TORSION = "[ dihedrals ]\n1 2 3 4 "
SITE = "6 A 1 RES S 1 0 0\n[ bonds ]\n6 5 1 0.1 100\n"
AROUND_SITE = (
    SITE + "6 2 1 0.11 1e4\n2 1 1 0.15 0\n2 3 1 0.14 0\n2 4 1 0.25 0\n"
    "[ angles ]\n6 2 1 1 108 0\n6 2 3 1 115 0\n6 2 4 1 104 0\n1 2 3 1 111 0\n"
)
ROTOR = (
    "6 MCH3 1 RES M 1 0 7\n7 MCH3 1 RES M 1 0 7\n8 A 1 RES C 1 0 0\n9 A 1 RES H 1 0 0\n"
    "[ constraints ]\n2 6 2 0.18\n2 7 2 0.18\n6 7 2 0.09\n[ bonds ]\n2 8 1 0.15 1e4\n8 9 1 0.11 1e4\n9 5 1 0.1 100\n"
    "[ angles ]\n2 8 9 1 109 300\n[ virtual_sites3 ]\n8 2 6 7 1\n9 2 6 7 "
)
GRID = "1 24 24 " + " ".join(str(k % 24 % 5 + k // 24 % 3) for k in range(576))
FLAT_GRID = "1 24 24" + " 0" * 576

# The tables, and what follows the five atoms A B C D A.
CASES = {
    "repeated type 9": ("[ dihedraltypes ]\nA B C D 9 0 5 3\nA A A A 9 0 1 1\nA B C D 9 0 5 3", TORSION + "9"),
    "adjacent type 9": ("[ dihedraltypes ]\nA B C D 9 0 5 3\nA B C D 9 30 2 1", TORSION + "1"),
    "type 1 over type 9": ("[ dihedraltypes ]\nA B C D 9 0 5 3\nA B C D 9 0 2 1\nD C B A 1 0 7 2", TORSION + "9"),
    "reversed bond": ("[ bondtypes ]\nA B 1 0.1 1000\nB A 1 0.2 3000", "[ bonds ]\n1 2 1"),
    "reversed angle": ("[ angletypes ]\nA B C 1 90 100\nC B A 1 130 200", "[ angles ]\n1 2 3 1"),
    "angle by function": ("[ angletypes ]\nA B C 1 90 100\nA B C 2 130 200", "[ angles ]\n1 2 3 1"),
    "reversed pair": ("[ pairtypes ]\nA D 1 0.2 1\nD A 1 0.3 2", "[ pairs ]\n1 4 1"),
    "improper by two types": ("[ dihedraltypes ]\nA D 2 10 20\nB C 2 50 90", TORSION + "2"),
    "wildcard after reversal": ("[ dihedraltypes ]\nX B C D 4 0 5 2\nA B C X 4 0 9 2", TORSION + "4"),
    "fourier on its line": ("", TORSION + "5 1 2 3 4"),
    "morse and connection": ("", "[ bonds ]\n1 2 3 0.1 300 9\n2 3 5"),
    "negative sigma": ("[ atomtypes ]\nA 6 12 0 A -0.3 1\nD 6 12 0 A 0.2 1", ""),
    "pair with charges": ("", "[ pairs ]\n1 4 2 0.5 0.3 0.4 0.2 1\n[ pairs_nb ]\n1 5 1 0.1 0.2 0.3 1"),
    "upper case": ("", "[ Angles ]\n1 2 3 1 90 50"),
    "cmap by residue": (
        f"[ cmaptypes ]\nA-* B-GLY C-* D-* A-* {FLAT_GRID}\nA-* B-RES C-* D-* A-* {GRID}",
        "[ cmap ]\n1 2 3 4 5 1",
    ),
    "order of LEaP": (
        "#define _FF_AMBER_LEAP_ATOM_REORDERING\n[ dihedraltypes ]\nX X C D 4 180 9 2",
        TORSION + "4\n5 2 3 4 4",
    ),
    "derived 3fd": ("", AROUND_SITE + "[ virtual_sites3 ]\n6 2 1 3 2"),
    "derived 3fad": ("", AROUND_SITE + "[ virtual_sites3 ]\n6 2 1 3 -3"),
    "derived 3out": ("", AROUND_SITE + "[ virtual_sites3 ]\n6 2 1 3 -4"),
    "derived 4fdn": ("", AROUND_SITE + "[ virtual_sites4 ]\n6 2 1 3 4 2"),
    "methyl in plane": ("", ROTOR + "1"),
    "methyl out of plane": ("", ROTOR + "4"),
    "dihedral of two sites": (
        "",
        "6 A 1 RES S 1 0 0\n7 A 1 RES T 1 0 0\n[ virtual_sites3 ]\n6 2 1 3 4 0.2 0.3 4\n"
        "[ virtual_sites4 ]\n7 3 2 4 5 2 1 1 0.1\n[ dihedrals ]\n6 2 3 7 1 0 5 3\n7 3 2 6 1 0 5 2",
    ),
    "centre of weights": ("", SITE + "[ virtual_sitesn ]\n6 3 1 1 2 2 3 3 4 4"),
}
ENERGIES = {
    "repeated type 9": 7.49823,
    "adjacent type 9": 11.4679,
    "type 1 over type 9": 24.7222,
    "reversed bond": 3.95357,
    "reversed angle": 12.8335,
    "angle by function": 5.77634,
    "reversed pair": 5.06832,
    "improper by two types": 0.305092,
    "wildcard after reversal": 8.82935,
    "fourier on its line": 5.1072,
    "morse and connection": 37.7308,
    "negative sigma": 1611.51,
    "pair with charges": 35.1124,
    "upper case": 2.88817,
    "cmap by residue": 1.85071,
    "order of LEaP": 2.15705,
    "derived 3fd": 7.77385,
    "derived 3fad": 8.0987,
    "derived 3out": 7.71177,
    "derived 4fdn": 5.38941,
    "methyl in plane": 1.81854,
    "methyl out of plane": 4.90175,
    "dihedral of two sites": 0.0,
    "centre of weights": 1.19175,
}


def write(folder, tables, terms):
    """The atom types are written without decimal points, and only the given terms have any energy."""
    types = "".join(f"{name} 6 12 0 A 0 0\n" for name in ("A", "B", "C", "D", "MCH3"))
    atoms = "".join(f"{i + 1} {name} 1 RES C{i} 1 0.0 12\n" for i, name in enumerate("ABCDA"))
    (folder / "topol.top").write_text(
        f"[ defaults ]\n1 2 yes 1 1\n[ atomtypes ]\n{types}{tables}\n[ moleculetype ]\nM 3\n[ atoms ]\n{atoms}{terms}\n"
        "[ system ]\nM\n[ molecules ]\nM 1\n"
    )
    count = 9 if "MCH3" in terms else 5 + terms.count(" RES ")
    positions = [*POSITIONS, (0.02, 0.06, 0.2), (0, 0, 0.3), (0, 0, 0.4)][:count]
    rows = [f"    1RES      C{i:5}{x + 3:8.3f}{y + 3:8.3f}{z + 3:8.3f}" for i, (x, y, z) in enumerate(positions, 1)]
    (folder / "conf.gro").write_text("\n".join(["M", str(count), *rows, "8 8 8", ""]))


def load(folder, conventions=3):
    section = SystemSection(structure="conf.gro", topology="topol.top", nonbonded_method="NoCutoff")
    return read_system(section, folder, 300 * unit.kelvin, Findings(conventions))


def with_decimal_points(folder):
    """OpenMM's reader needs them."""
    path = folder / "topol.top"
    path.write_text(path.read_text().replace("12 0 A", "12.0 0.0 A"))
    return str(path)


@pytest.mark.filterwarnings("ignore::omm_ghmc.GHMCWarning")
@pytest.mark.parametrize("name", CASES)
def test_the_energy_is_that_of_gromacs(tmp_path, name):
    write(tmp_path, *CASES[name])
    loaded = load(tmp_path)
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(loaded.system, openmm.VerletIntegrator(0.001), platform)
    context.setPositions(loaded.start.positions)
    context.computeVirtualSites()
    assert context.getState(getEnergy=True).getPotentialEnergy()._value == pytest.approx(ENERGIES[name], 1e-5, 1e-3)


def test_a_second_block_of_type_9_with_other_terms_is_refused(tmp_path):
    write(tmp_path, "[ dihedraltypes ]\nA B C D 9 0 5 3\nD C B A 9 0 6 3", TORSION + "9")
    with pytest.raises(GHMCError, match="D C B A 9 0 6 3.*earlier block"):
        load(tmp_path)


@pytest.mark.parametrize("conventions", [1, 2])
@pytest.mark.parametrize(
    ("name", "terms"),
    [("repeated type 9", "dihedrals"), ("reversed bond", "bonds"), ("improper by two types", "dihedrals")],
)
def test_an_older_run_keeps_its_system_and_is_warned(tmp_path, conventions, name, terms):
    write(tmp_path, *CASES[name])
    plain = app.GromacsTopFile(with_decimal_points(tmp_path), unitCellDimensions=(8, 8, 8)).createSystem()
    with pytest.warns(GHMCWarning, match=f"gets the {terms} of topol.top wrong. This run keeps the System"):
        old = load(tmp_path, conventions).system
    with pytest.warns(GHMCWarning, match=f"gets the {terms} of topol.top wrong. The job corrects that"):
        new = load(tmp_path).system
    serialize = openmm.XmlSerializer.serialize
    assert physical_difference(serialize(plain), serialize(old)) is None
    assert physical_difference(serialize(plain), serialize(new)) is not None


def test_an_older_run_that_was_right_is_not_warned(tmp_path):
    write(tmp_path, "[ bondtypes ]\nB A 1 0.2 3000", "[ bonds ]\n1 2 1")
    with_decimal_points(tmp_path)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GHMCWarning)
        load(tmp_path, conventions=2)
    assert not [item for item in caught if item.category is GHMCWarning]


@pytest.mark.filterwarnings("ignore::omm_ghmc.GHMCWarning")
def test_the_two_dummy_masses_of_a_methyl_group_count_as_one_neighbour(tmp_path):
    """As two, they would make a stereocentre that inverts whenever the group turns."""
    write(tmp_path, "[ atomtypes ]\nMCH3 0 0 0 A 0 0", ROTOR + "1\n[ bonds ]\n1 2 5\n2 3 5")
    loaded = load(tmp_path)
    bonds = Model(loaded.topology, loaded.system).chemical_bonds.tolist()
    assert sorted(bonds) == [[0, 1], [1, 2], [1, 5], [5, 6]]
