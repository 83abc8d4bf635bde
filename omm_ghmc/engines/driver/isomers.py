"""Noticing a cis-trans flip of a peptide or double bond. No run is long enough to undo one."""

import numpy as np
import openmm

from omm_ghmc.model.torsions import stiff_torsions
from omm_ghmc.support.units import Array


class Isomer:
    """Which way each stiff planar bond lies in `positions`."""

    def __init__(self, system: openmm.System, kt: float, positions: Array) -> None:
        self._torsions = np.array(stiff_torsions(system, kt), dtype=int).reshape(-1, 4)
        self._sides = np.round(self._cosines(positions))  # 0 where the start is too twisted to have a side

    def _cosines(self, positions: Array) -> Array:
        a, b, c = np.diff(positions[self._torsions], axis=1).swapaxes(0, 1)
        first, second = np.cross(a, b), np.cross(b, c)
        return (first * second).sum(axis=1) / (np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1) + 1e-300)

    def turns_with(self, atoms: list[int]) -> bool:
        """Whether these are the atoms of a torsion about such a bond, which is then meant to flip."""
        return len(atoms) == 4 and any(set(row) == set(atoms) for row in self._torsions.tolist())

    def differs(self, positions: Array) -> bool:
        return bool((self._cosines(positions) * self._sides < 0).any())
