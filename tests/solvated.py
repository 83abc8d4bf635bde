"""Writers of one small solvated system in each program's format: Na and Cl in 62 waters, in a cube of 1.3 nm."""

import numpy as np
from formats import prmtop_text

SIDE, WATERS = 1.3, 62
SHAPE = np.array([[0, 0, 0], [0.075695, 0.058588, 0], [-0.075695, 0.058588, 0], [0, 0.0125, 0]])
LONE_PAIRS = np.array([[0, -0.040415, 0.057154], [0, -0.040415, -0.057154]])
LATTICE = SIDE / 4 * (np.indices((4, 4, 4)).reshape(3, -1).T + 0.3)
TAIL = """
nonbonded_cutoff = "0.6 nm"
[sampling]
temperature = "300 K"
steps = 60
equilibration_steps = 60
timestep = "1 fs"
walkers = 1
seed = 1
[[coordinate]]
distance = ["resSeq 17", "resSeq 18"]
values = ["0.32 nm", "0.34 nm"]
"""


def positions(sites):
    shape = np.vstack([SHAPE[:3], LONE_PAIRS]) if sites == 5 else SHAPE[:sites]
    return np.vstack([LATTICE[:2], (LATTICE[2:, None] + shape).reshape(-1, 3)])


def labels(water, names):
    """Residue number, residue and atom. The numbers start at 17."""
    return [(17, "NA", "NA"), (18, "CL", "CL")] + [(19 + i, water, name) for i in range(WATERS) for name in names]


def pdb(rows, x, segments=("", ""), cell=True):
    lines = [f"CRYST1{10 * SIDE:9.3f}{10 * SIDE:9.3f}{10 * SIDE:9.3f}  90.00  90.00  90.00 P 1           1"] * cell
    for i, ((number, residue, name), place) in enumerate(zip(rows, 10 * x, strict=True)):
        where = "".join(f"{value:8.3f}" for value in place)
        atom = f"{i + 1:5} {name:<4} {residue:<4}{'AB'[i > 1]}{number:4}"
        lines.append(f"ATOM  {atom}    {where}  1.00  0.00      {segments[i > 1]:<4}")
    return "\n".join([*lines, "END", ""])


def amber(folder, sites=4, water="WAT"):
    """TIP4P-Ew or TIP5P, whose extra points are bonded to the oxygen, with a PDB file for the positions."""
    points, charge, reach, size, depth = {
        4: (["EPW"], 0.52422, 0.125, 3.164, 0.163),
        5: (["EP1", "EP2"], 0.241, 0.7, 3.12, 0.16),
    }[sites]
    count, extra, rows = 2 + sites * WATERS, sites - 3, labels(water, ["O", "H1", "H2", *points])
    oxygens = range(6, 3 * count, 3 * sites)
    sigma, epsilon = np.array([2.44, 4.48, size, 0]), np.array([0.087, 0.036, depth, 0])
    pairs = [(i, j) for i in range(4) for j in range(i + 1)]
    coefficient = {
        n: [4 * float(np.sqrt(epsilon[i] * epsilon[j]) * ((sigma[i] + sigma[j]) / 2) ** n) for i, j in pairs]
        for n in (6, 12)
    }
    excluded = [0, 0] + [
        a for o in range(3, count, sites) for k in range(sites) for a in range(o + k + 1, o + sites) or [0]
    ]
    bonds = extra * WATERS
    sections = {
        "POINTERS": [count, 4, 3 * WATERS, bonds, *[0] * 6, len(excluded), 2 + WATERS, bonds, 0, 0, 3, 0, 0, 4]
        + [0] * 8
        + [1, sites, 0, bonds],
        "ATOM_NAME": [row[2] for row in rows],
        "CHARGE": [18.2223 * q for q in [1, -1] + [0, charge, charge, *[-2 * charge / extra] * extra] * WATERS],
        "ATOMIC_NUMBER": [11, 17] + [8, 1, 1, *[0] * extra] * WATERS,
        "MASS": [22.99, 35.45] + [16.0, 1.008, 1.008, *[0.0] * extra] * WATERS,
        "ATOM_TYPE_INDEX": [1, 2] + [3, 4, 4, *[4] * extra] * WATERS,
        "NUMBER_EXCLUDED_ATOMS": [1, 1] + [*range(sites - 1, 0, -1), 1] * WATERS,
        "NONBONDED_PARM_INDEX": [1 + pairs.index((max(i, j), min(i, j))) for i in range(4) for j in range(4)],
        "RESIDUE_LABEL": ["NA", "CL"] + [water] * WATERS,
        "RESIDUE_POINTER": [1, 2, *range(3, count, sites)],
        "BOND_FORCE_CONSTANT": [553.0] * 3,
        "BOND_EQUIL_VALUE": [0.9572, 1.5139, reach],
        "LENNARD_JONES_ACOEF": coefficient[12],
        "LENNARD_JONES_BCOEF": coefficient[6],
        "BONDS_INC_HYDROGEN": [n for o in oxygens for n in (o, o + 3, 1, o, o + 6, 1, o + 3, o + 6, 2)],
        "BONDS_WITHOUT_HYDROGEN": [n for o in oxygens for k in range(3, sites) for n in (o, o + 3 * k, 3)],
        "EXCLUDED_ATOMS_LIST": excluded,
        "AMBER_ATOM_TYPE": ["Na+", "Cl-"] + ["OW", "HW", "HW", *["EP"] * extra] * WATERS,
        "BOX_DIMENSIONS": [90.0, *[10 * SIDE] * 3],
    }
    for name in ("ANGLE", "DIHEDRAL"):
        lists = [f"{name}S_INC_HYDROGEN", f"{name}S_WITHOUT_HYDROGEN", f"{name}_FORCE_CONSTANT"]
        sections |= dict.fromkeys(lists, [])
    rest = ["ANGLE_EQUIL_VALUE", "DIHEDRAL_PERIODICITY", "DIHEDRAL_PHASE", "HBOND_ACOEF", "HBOND_BCOEF"]
    (folder / "m.prmtop").write_text(prmtop_text(sections | dict.fromkeys(rest, [])))
    (folder / "m.pdb").write_text(pdb(rows, positions(sites)))
    return 'structure = "m.pdb"\ntopology = "m.prmtop"'


def gromacs(folder):
    """Includes two deep: one found beside its includer, and one beside the topology."""
    (folder / "ff").mkdir()
    (folder / "ff/forcefield.itp").write_text('[ defaults ]\n1 2 yes 0.5 0.8333\n#include "types.itp"\n')
    (folder / "ff/types.itp").write_text(
        "[ atomtypes ]\nOW 8 16 0.0 A 0.315 0.636\nHW 1 1.008 0.0 A 0 0\nCl 17 35.45 0.0 A 0.44 0.42\n"
        "#ifdef BIG\nNa 11 22.99 0.0 A 0.333 0.012\n#else\nNa 11 22.99 0.0 A 0.244 0.366\n#endif\n"
        '#include "water.itp"\n'
    )
    (folder / "water.itp").write_text(
        "[ moleculetype ]\nSOL 2\n[ atoms ]\n1 OW 1 SOL OW 1 -0.834 16\n2 HW 1 SOL HW1 1 0.417 1.008\n"
        "3 HW 1 SOL HW2 1 0.417 1.008\n#ifndef FLEXIBLE\n[ settles ]\n1 1 0.09572 0.15139\n"
        "[ exclusions ]\n1 2 3\n2 3\n#else\n[ bonds ]\n1 2 1 0.09572 502416\n1 3 1 0.09572 502416\n"
        "[ angles ]\n2 1 3 1 104.52 628.02\n#endif\n"
    )
    ions = "".join(
        f"[ moleculetype ]\n{n} 1\n[ atoms ]\n1 {n.title()} 1 {n} {n} 1 {q}\n" for n, q in (("NA", 1), ("CL", -1))
    )
    (folder / "m.top").write_text(
        f'#include "ff/forcefield.itp"\n{ions}[ system ]\nions\n[ molecules ]\nNA 1\nCL 1\nSOL {WATERS}\n'
    )
    rows = [
        f"{number:5}{residue:<5}{name:>5}{i + 1:5}" + "".join(f"{value:8.3f}" for value in x)
        for i, ((number, residue, name), x) in enumerate(
            zip(labels("SOL", ["OW", "HW1", "HW2"]), positions(3), strict=True)
        )
    ]
    (folder / "m.gro").write_text("\n".join(["ions", str(len(rows)), *rows, f" {SIDE} {SIDE} {SIDE}", ""]))
    return 'structure = "m.gro"\ntopology = "m.top"'


def charmm_gui(folder):
    """The layout that CHARMM-GUI delivers."""
    (folder / "toppar").mkdir()
    (folder / "openmm").mkdir()
    rows, kinds = labels("TIP3", ["OH2", "H1", "H2"]), {"NA": ("SOD", 1, 22.99), "CL": ("CLA", -1, 35.45)}
    kinds |= {"OH2": ("OT", -0.834, 15.999), "H1": ("HT", 0.417, 1.008), "H2": ("HT", 0.417, 1.008)}
    atoms = "\n".join(
        "{:8} {} {:<4} {:4} {:4} {:4} {:10.6f} {:10.4f} 0".format(
            i + 1, "SOLV" if i > 1 else "IONS", *row, *kinds[row[2]]
        )
        for i, row in enumerate(rows)
    )
    oxygens = range(3, len(rows), 3)
    bonds = "\n".join(f"{o} {o + 1} {o} {o + 2} {o + 1} {o + 2}" for o in oxygens)
    angles = "\n".join(f"{o + 1} {o} {o + 2}" for o in oxygens)
    empty = "".join(f"       0 !{name}\n\n\n" for name in ("NPHI", "NIMPHI", "NDON", "NACC", "NNB"))
    (folder / "openmm/step3_input.psf").write_text(
        f"PSF\n\n       1 !NTITLE\n* ions\n\n{len(rows):8} !NATOM\n{atoms}\n\n"
        f"{3 * WATERS:8} !NBOND: bonds\n{bonds}\n\n"
        f"{WATERS:8} !NTHETA: angles\n{angles}\n\n{empty}       1       0 !NGRP\n0 0 0\n\n"
    )
    (folder / "toppar/water.prm").write_text(
        "* water\n*\nATOMS\nMASS 1 OT 15.999 O\nMASS 2 HT 1.008 H\nBONDS\nOT HT 450 0.9572\nHT HT 0 1.5139\n"
        "ANGLES\nHT OT HT 55 104.52\nNONBONDED\nOT 0 -0.1521 1.7682\nHT 0 -0.046 0.2245\nEND\n"
    )
    (folder / "toppar/ions.prm").write_text(
        "* ions\n*\nATOMS\nMASS 3 SOD 22.99 NA\nMASS 4 CLA 35.45 CL\n"
        "NONBONDED\nSOD 0 -0.0469 1.41\nCLA 0 -0.15 2.27\nEND\n"
    )
    (folder / "openmm/toppar.str").write_text("../toppar/water.prm\n../toppar/ions.prm\n")
    (folder / "openmm/sysinfo.dat").write_text(f'{{"dimensions": {[10 * SIDE] * 3 + [90.0] * 3}}}')
    (folder / "openmm/step3_input.pdb").write_text(pdb(rows, positions(3), ("IONS", "SOLV"), cell=False))
    return (
        'structure = "openmm/step3_input.pdb"\ntopology = "openmm/step3_input.psf"\n'
        'forcefield = "openmm/toppar.str"\nbox = "openmm/sysinfo.dat"'
    )
