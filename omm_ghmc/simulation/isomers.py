"""Noticing a cis-trans flip of a peptide or double bond. No run is long enough to undo one."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import openmm
from openmm import unit

from ..units import Array

_STIFF = 15  # kT; a peptide bond has over 30 at room temperature


def _twofold_terms(system: openmm.System) -> Iterator[tuple[list[int], float]]:
    """The atoms of each torsion term that favours a plane, and its barrier at 90 degrees."""
    for force in system.getForces():
        if isinstance(force, openmm.PeriodicTorsionForce):
            for *atoms, periodicity, phase, k in map(force.getTorsionParameters, range(force.getNumTorsions())):
                if periodicity == 2:
                    yield atoms, -2 * k.value_in_unit(unit.kilojoule_per_mole) * unit.cos(phase)
        elif isinstance(force, openmm.RBTorsionForce):
            for term in map(force.getTorsionParameters, range(force.getNumTorsions())):
                yield term[:4], -term[6].value_in_unit(unit.kilojoule_per_mole)


class Isomer:
    """Which way each stiff planar bond lies in `positions`."""

    def __init__(self, system: openmm.System, kt: float, positions: Array) -> None:
        terms, barriers = list(_twofold_terms(system)), defaultdict[frozenset[int], float](float)
        for atoms, barrier in terms:
            barriers[frozenset(atoms[1:3])] += barrier
        stiff = [atoms for atoms, _ in terms if barriers[frozenset(atoms[1:3])] > _STIFF * kt]
        self._torsions = np.array(stiff, dtype=int).reshape(-1, 4)
        self._sides = np.round(self._cosines(positions))  # 0 where the start is too twisted to have a side

    def _cosines(self, positions: Array) -> Array:
        a, b, c = np.diff(positions[self._torsions], axis=1).swapaxes(0, 1)
        first, second = np.cross(a, b), np.cross(b, c)
        return (first * second).sum(axis=1) / (np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1) + 1e-300)

    def differs(self, positions: Array) -> bool:
        return bool((self._cosines(positions) * self._sides < 0).any())
