"""Rotatable bonds."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..manifold.manifold import Integers
from ..units import Array

Torsion = tuple[int, int, int, int]
_STRAIGHT = 0.2  # the sine of an angle at which a torsion has no meaning


class Graph:
    def __init__(self, bonds: Integers) -> None:
        self.neighbours: dict[int, list[int]] = {}
        for i, j in np.unique(np.sort(bonds), axis=0).tolist():
            self.neighbours.setdefault(i, []).append(j)
            self.neighbours.setdefault(j, []).append(i)

    def distances(self, sources: Iterable[int], furthest: float = np.inf, barred: int = -1) -> dict[int, int]:
        """In bonds, nearest first. No way leads from a source straight to `barred`."""
        found = dict.fromkeys(sources, 0)
        queue = deque(found)
        while queue and found[queue[0]] < furthest:
            atom = queue.popleft()
            for other in self.neighbours.get(atom, ()):
                if other not in found and (other != barred or found[atom]):
                    found[other] = found[atom] + 1
                    queue.append(other)
        return found

    def side(self, near: int, far: int) -> list[int] | None:
        """The atoms beyond a bond, `far` first. None if the bond is in a ring."""
        beyond = self.distances([far], barred=near)
        return None if near in beyond else list(beyond)

    def torsion(self, b: int, c: int, light: Any, positions: Array) -> Torsion | None:
        """About a bond that is in no ring and has heavy atoms beyond both ends."""
        a, d = (
            next((atom for atom in self.neighbours[end] if atom != other and not light[atom]), None)
            for end, other in ((b, c), (c, b))
        )
        if a is None or d is None or self.side(b, c) is None:
            return None
        bonds = np.diff(positions[[a, b, c, d]], axis=0)
        bonds /= np.linalg.norm(bonds, axis=1, keepdims=True)
        return (a, b, c, d) if np.linalg.norm(np.cross(bonds[:2], bonds[1:]), axis=1).min() > _STRAIGHT else None


def rotatable(bonds: Integers, light: Any, positions: Array) -> Iterator[Torsion]:
    graph = Graph(bonds)
    return filter(None, (graph.torsion(b, c, light, positions) for b, c in np.unique(np.sort(bonds), axis=0).tolist()))
