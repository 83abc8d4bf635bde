"""Writers of one small molecule in each program's format: four united atoms with bonds, angles and a torsion."""

import numpy as np

POSITIONS = np.array([[-0.06, 0.14, 0.0], [0.0, 0.0, 0.0], [0.15, 0.0, 0.0], [0.22, -0.1, 0.1]])
NAMES = ["C1", "C2", "C3", "C4"]


def energy(x=POSITIONS):
    """In kJ/mol. Every writer uses 200 (r - 1.5 Å)², 50 (θ - 110°)², 2 (1 + cos 3φ) kcal/mol."""
    bonds = np.diff(x, axis=0)
    lengths = np.linalg.norm(bonds, axis=1)
    angles = np.arccos(-(bonds[:-1] * bonds[1:]).sum(axis=1) / lengths[:-1] / lengths[1:])
    first, second = np.cross(bonds[:-1], bonds[1:])
    phi = np.arccos(first @ second / np.linalg.norm(first) / np.linalg.norm(second))
    return 4.184 * (
        200 * ((10 * lengths - 1.5) ** 2).sum() + 50 * ((angles - np.radians(110)) ** 2).sum() + 2 + 2 * np.cos(3 * phi)
    )


def prmtop_text(sections):
    def section(name, values):
        kind, count, pattern = {str: ("20a4", 20, "{:4}"), int: ("10I8", 10, "{:8}"), float: ("5E16.8", 5, "{:16.8E}")}[
            type(values[0]) if values else int
        ]
        lines = ["".join(map(pattern.format, values[i : i + count])) for i in range(0, max(len(values), 1), count)]
        return f"%FLAG {name}\n%FORMAT({kind})\n" + "\n".join(lines) + "\n"

    header = "%VERSION  VERSION_STAMP = V0001.000  DATE = 01/01/00  00:00:00\n"
    return header + "".join(section(*item) for item in sections.items())


def amber(folder):
    sections = {
        "POINTERS": [4, 1, 0, 3, 0, 2, 0, 1, 0, 0, 7, 1, 3, 2, 1, 1, 1, 1, 1] + [0] * 9 + [4, 0, 0],
        "ATOM_NAME": NAMES,
        "CHARGE": [0.0] * 4,
        "ATOMIC_NUMBER": [6] * 4,
        "MASS": [14.0] * 4,
        "ATOM_TYPE_INDEX": [1] * 4,
        "NUMBER_EXCLUDED_ATOMS": [3, 2, 1, 1],
        "NONBONDED_PARM_INDEX": [1],
        "RESIDUE_LABEL": ["BUT"],
        "RESIDUE_POINTER": [1],
        "BOND_FORCE_CONSTANT": [200.0],
        "BOND_EQUIL_VALUE": [1.5],
        "ANGLE_FORCE_CONSTANT": [50.0],
        "ANGLE_EQUIL_VALUE": [float(np.radians(110))],
        "DIHEDRAL_FORCE_CONSTANT": [2.0],
        "DIHEDRAL_PERIODICITY": [3.0],
        "DIHEDRAL_PHASE": [0.0],
        "LENNARD_JONES_ACOEF": [0.0],
        "LENNARD_JONES_BCOEF": [0.0],
        "BONDS_INC_HYDROGEN": [],
        "BONDS_WITHOUT_HYDROGEN": [0, 3, 1, 3, 6, 1, 6, 9, 1],
        "ANGLES_INC_HYDROGEN": [],
        "ANGLES_WITHOUT_HYDROGEN": [0, 3, 6, 1, 3, 6, 9, 1],
        "DIHEDRALS_INC_HYDROGEN": [],
        "DIHEDRALS_WITHOUT_HYDROGEN": [0, 3, 6, 9, 1],
        "EXCLUDED_ATOMS_LIST": [2, 3, 4, 3, 4, 4, 0],
        "HBOND_ACOEF": [],
        "HBOND_BCOEF": [],
        "AMBER_ATOM_TYPE": ["CT"] * 4,
    }
    (folder / "m.prmtop").write_text(prmtop_text(sections))
    rows = ["".join(f"{value:12.7f}" for value in row) for row in 10 * POSITIONS.reshape(2, 6)]
    (folder / "m.inpcrd").write_text("\n".join(["butane", "     4", *rows, ""]))
    return 'structure = "m.inpcrd"\ntopology = "m.prmtop"'


def gromacs(folder):
    atoms = "\n".join(f"{i + 1} CT 1 BUT {name} {i + 1} 0 14" for i, name in enumerate(NAMES))
    (folder / "m.itp").write_text(
        f"[ moleculetype ]\nBUT 3\n[ atoms ]\n{atoms}\n"
        "[ bonds ]\n1 2 1 0.15 167360\n2 3 1 0.15 167360\n3 4 1 0.15 167360\n"
        "[ angles ]\n1 2 3 1 110 418.4\n2 3 4 1 110 418.4\n[ dihedrals ]\n1 2 3 4 1 0 8.368 3\n"
    )
    (folder / "m.top").write_text(
        '[ defaults ]\n1 2 yes 0.5 0.8333\n[ atomtypes ]\nCT 6 14 0.0 A 0.3 0\n#include "m.itp"\n'
        "[ system ]\nbutane\n[ molecules ]\nBUT 1\n"
    )
    rows = [
        f"    1BUT  {NAMES[i]:>5}{i + 1:5}" + "".join(f"{value:8.3f}" for value in x) for i, x in enumerate(POSITIONS)
    ]
    (folder / "m.gro").write_text("\n".join(["butane", "4", *rows, "   3.0 3.0 3.0", ""]))
    return 'structure = "m.gro"\ntopology = "m.top"'


def charmm(folder):
    atoms = "\n".join(
        f"{i + 1:8} A    1    BUT  {name:4} CT     0.000000       14.0000           0" for i, name in enumerate(NAMES)
    )
    lists = {"NBOND: bonds": "1 2 2 3 3 4", "NTHETA: angles": "1 2 3 2 3 4", "NPHI: dihedrals": "1 2 3 4"}
    counted = "".join(f"{3 - i:8} !{name}\n{members}\n\n" for i, (name, members) in enumerate(lists.items()))
    empty = "".join(f"       0 !{name}\n\n\n" for name in ("NIMPHI", "NDON", "NACC", "NNB"))
    (folder / "m.psf").write_text(
        f"PSF\n\n       1 !NTITLE\n* butane\n\n       4 !NATOM\n{atoms}\n\n{counted}{empty}"
        "       1       0 !NGRP\n0 0 0\n\n"
    )
    (folder / "m.prm").write_text(
        "* butane\n*\nATOMS\nMASS 1 CT 14.0 C\nBONDS\nCT CT 200 1.5\nANGLES\nCT CT CT 50 110\n"
        "DIHEDRALS\nCT CT CT CT 2 3 0\nNONBONDED\nCT 0 0 2\nEND\n"
    )
    rows = [
        f"{i + 1:5}    1 BUT  {NAMES[i]:4}" + "".join(f"{10 * v:10.5f}" for v in x) + " A    1      0.0"
        for i, x in enumerate(POSITIONS)
    ]
    (folder / "m.crd").write_text("\n".join(["* butane", "*", "    4", *rows, ""]))
    return 'structure = "m.crd"\ntopology = "m.psf"\nforcefield = "m.prm"'
