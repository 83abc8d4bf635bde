"""Noticing a cis-trans flip of a peptide or double bond. No run is long enough to undo one."""

import numpy as np
import openmm

from omm_ghmc.model.torsions import stiff_torsions
from omm_ghmc.support.units import Array


class Isomer:
    """Remembers whether each stiff planar bond is cis or trans in `positions`."""

    def __init__(self, system: openmm.System, kt: float, positions: Array) -> None:
        self._torsions = np.array(stiff_torsions(system, kt), dtype=int).reshape(-1, 4)
        self._sides = np.round(self._cosines(positions))  # 0 where the start is too twisted to have a side

    def _cosines(self, positions: Array) -> Array:
        """Return the cosine of each torsion: 1 for cis, and -1 for trans."""
        before, axis, after = np.diff(positions[self._torsions], axis=1).swapaxes(0, 1)
        first_normal = np.cross(before, axis)
        second_normal = np.cross(axis, after)
        norms = np.linalg.norm(first_normal, axis=1) * np.linalg.norm(second_normal, axis=1)
        return (first_normal * second_normal).sum(axis=1) / (norms + 1e-300)

    def turns_with(self, atoms: list[int]) -> bool:
        """Return whether these are the atoms of a torsion about such a bond, which is then meant to flip."""
        return len(atoms) == 4 and any(set(torsion) == set(atoms) for torsion in self._torsions.tolist())

    def differs(self, positions: Array) -> bool:
        """Return whether any of the bonds has flipped in these positions."""
        return bool((self._cosines(positions) * self._sides < 0).any())
