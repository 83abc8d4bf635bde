"""The graph of a System's chemical bonds, and the torsions that it allows."""

from collections import deque
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from omm_ghmc.geometry.manifold.manifold import Integers
from omm_ghmc.support.units import Array

Bond = tuple[int, int]
Torsion = tuple[int, int, int, int]  # a, b, c, d, about the bond from b to c

_STRAIGHT = 0.2  # the sine of an angle at which a torsion has no meaning


class Graph:
    """`bonds` has each bond once, in rising order. `neighbours` has the bonded atoms of each atom that has any."""

    def __init__(self, bonds: Integers) -> None:
        self.bonds: list[list[int]] = np.unique(np.sort(bonds), axis=0).tolist()
        self.neighbours: dict[int, list[int]] = {}
        for first, second in self.bonds:
            self.neighbours.setdefault(first, []).append(second)
            self.neighbours.setdefault(second, []).append(first)

    def distances(self, sources: Iterable[int], furthest: float = np.inf, barred: int | None = None) -> dict[int, int]:
        """Return the number of bonds from the sources to each atom within `furthest`, nearest first.

        No way leads from a source straight to the atom `barred`.
        """
        found = dict.fromkeys(sources, 0)
        queue = deque(found)
        while queue and found[queue[0]] < furthest:
            atom = queue.popleft()
            for other in self.neighbours.get(atom, ()):
                if other in found or (other == barred and found[atom] == 0):
                    continue
                found[other] = found[atom] + 1
                queue.append(other)
        return found

    def side(self, near: int, far: int) -> list[int] | None:
        """Return the atoms beyond a bond, `far` first, or None if the bond is in a ring."""
        beyond = self.distances([far], barred=near)
        return None if near in beyond else list(beyond)

    def inner_bonds(self, sources: Iterable[int], furthest: float = 0) -> list[Bond]:
        """Return the bonds with atoms beyond both ends, up to `furthest` bonds from the sources, nearest first."""
        distances = self.distances(sources, furthest)
        bonds = []
        for first in distances:
            for second in self.neighbours.get(first, ()):
                is_inner = len(self.neighbours[first]) > 1 and len(self.neighbours[second]) > 1
                if first < second and second in distances and is_inner:
                    bonds.append((first, second))
        return sorted(bonds, key=lambda bond: distances[bond[0]] + distances[bond[1]])

    def torsion(self, b: int, c: int, light: NDArray[np.bool_], positions: Array | None) -> Torsion | None:
        """Return a torsion about the bond from b to c, or None if it has none that is worth turning.

        The bond must be in no ring, and have an atom that is not `light` beyond each end. If there are `positions`,
        those atoms must be bent away from its axis.
        """
        a = self._heavy_neighbour(b, c, light)
        d = self._heavy_neighbour(c, b, light)
        if a is None or d is None or self.side(b, c) is None:
            return None
        if positions is not None and not _is_bent(positions[[a, b, c, d]]):
            return None
        return a, b, c, d

    def _heavy_neighbour(self, atom: int, other_than: int, light: NDArray[np.bool_]) -> int | None:
        for neighbour in self.neighbours[atom]:
            if neighbour != other_than and not light[neighbour]:
                return neighbour
        return None


def _is_bent(positions: Array) -> bool:
    """Return whether neither angle of a torsion's four positions is nearly straight."""
    directions = np.diff(positions, axis=0)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    sines = np.linalg.norm(np.cross(directions[:2], directions[1:]), axis=1)
    return bool(sines.min() > _STRAIGHT)
