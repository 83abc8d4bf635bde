"""The bond terms of a System, and the chemical bonds among them that its Topology lacks.

A PDB file without CONECT records, for one, gives a ligand no bonds.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import openmm
from numpy.typing import NDArray

from omm_ghmc.geometry.manifold.manifold import Integers
from omm_ghmc.support.contexts.states import PREFIX
from omm_ghmc.support.units import Array

_ACROSS_AN_ANGLE = 1.15  # times the longer of its two bonds; the sides of a three-membered ring differ by less


class BondTerms(NamedTuple):
    """Bonded pairs of atoms, with their rest lengths in nm and their stiffnesses in kJ/mol/nm², or 0 if unknown."""

    pairs: Integers
    lengths: Array
    stiffnesses: Array

    def where(self, chosen: NDArray[np.bool_]) -> "BondTerms":
        """Return the chosen terms."""
        return BondTerms(self.pairs[chosen], self.lengths[chosen], self.stiffnesses[chosen])


def _length_parameter(force: openmm.Force) -> int | None:
    """Return the place of the parameter that names a length, if this is a force of the user's custom bonds."""
    if not isinstance(force, openmm.CustomBondForce) or force.getName().startswith(PREFIX):
        return None
    names = [force.getPerBondParameterName(k) for k in range(force.getNumPerBondParameters())]
    for name in ("r0", "b0", "length"):
        if name in names:
            return names.index(name)
    return None


def bond_terms(system: openmm.System, sites: list[int]) -> BondTerms:
    """Return the System's harmonic bonds, and the custom ones that name their length, unless they reach a site."""
    rows = []
    for force in system.getForces():
        place = _length_parameter(force)
        if isinstance(force, openmm.HarmonicBondForce):
            for i, j, length, stiffness in map(force.getBondParameters, range(force.getNumBonds())):
                if stiffness._value > 0:
                    rows.append((i, j, length._value, stiffness._value))
        elif place is not None:
            for i, j, parameters in map(force.getBondParameters, range(force.getNumBonds())):
                rows.append((i, j, parameters[place], 0))
    table = np.reshape(rows, (-1, 4))
    terms = BondTerms(table[:, :2].astype(np.int64), table[:, 2], table[:, 3])
    at_a_site = np.isin(terms.pairs, sites)
    return terms.where(~(at_a_site[:, 0] | at_a_site[:, 1]))


def has_periodic_bonds(system: openmm.System) -> bool:
    """Return whether any force of bonds acts between nearest images."""
    for force in system.getForces():
        holds_bonds = isinstance(force, openmm.HarmonicBondForce) or _length_parameter(force) is not None
        if holds_bonds and force.usesPeriodicBoundaryConditions():
            return True
    return False


def missing_bonds(drawn: Integers, pairs: Integers, lengths: Array) -> Integers:
    """Return those of the System's `pairs` that reach an atom with no `drawn` bond, each with its lower atom first.

    Urey-Bradley terms and the constraints that fix angles are pairs too, and are left out.
    """
    both_have_bonds = np.isin(pairs, drawn).all(axis=1)
    candidates = np.unique(np.sort(pairs[~both_have_bonds]), axis=0)
    if not len(candidates):
        return candidates
    distance: dict[int, dict[int, float]] = defaultdict(dict)
    for (i, j), length in zip(pairs.tolist(), lengths.tolist(), strict=True):
        distance[i][j] = length
        distance[j][i] = length

    def spans_an_angle(i: int, j: int) -> bool:
        apexes = distance[i].keys() & distance[j].keys()
        return any(distance[i][j] > _ACROSS_AN_ANGLE * max(distance[i][k], distance[j][k]) for k in apexes)

    return candidates[[not spans_an_angle(i, j) for i, j in candidates.tolist()]]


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
