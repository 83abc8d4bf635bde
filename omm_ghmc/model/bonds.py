"""The chemical bonds that a Topology lacks, as a PDB file without CONECT records does for a ligand."""

from collections import defaultdict

import numpy as np

from omm_ghmc.geometry.manifold.manifold import Integers
from omm_ghmc.support.units import Array

_ACROSS_AN_ANGLE = 1.15  # times the longer of its two bonds; the sides of a three-membered ring differ by less


def missing_bonds(drawn: Integers, pairs: Integers, lengths: Array) -> Integers:
    """Those of the System's `pairs` that reach an atom with no `drawn` bond.

    Urey-Bradley terms and the constraints that fix angles are pairs too, and are left out.
    """
    wanted = np.unique(np.sort(pairs[~np.isin(pairs, drawn).all(axis=1)]), axis=0)
    if not len(wanted):
        return wanted
    apart: dict[int, dict[int, float]] = defaultdict(dict)
    for (i, j), length in zip(pairs.tolist(), lengths.tolist(), strict=True):
        apart[i][j] = apart[j][i] = length

    def spans_an_angle(i: int, j: int) -> bool:
        between = apart[i].keys() & apart[j].keys()
        return any(apart[i][j] > _ACROSS_AN_ANGLE * max(apart[i][k], apart[j][k]) for k in between)

    return wanted[[not spans_an_angle(i, j) for i, j in wanted.tolist()]]


def one_bond_to_each_rotor(bonds: Integers, dummies: set[int]) -> Integers:
    """Keep one of the two bonds from an atom to the dummy masses that carry a methyl group with virtual hydrogens.

    With both, the atom would pass for a stereocentre that inverts whenever the group turns. Each bond has its lower
    atom first.
    """
    if not dummies:
        return bonds
    neighbours: dict[int, set[int]] = defaultdict(set)
    for i, j in bonds.tolist():
        neighbours[i].add(j)
        neighbours[j].add(i)
    spare = set()
    for i, j in bonds.tolist():
        if i in dummies and j in dummies:
            for anchor in (neighbours[i] & neighbours[j]) - dummies:
                spare.add((min(anchor, j), max(anchor, j)))
    return bonds[np.array([(i, j) not in spare for i, j in bonds.tolist()], dtype=bool)]
