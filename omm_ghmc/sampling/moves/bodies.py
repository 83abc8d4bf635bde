"""How molecules follow a change of the box while the held coordinates keep their values.

Along each axis, a molecule's centre is scaled. But the molecules that the coordinates read along that axis move as one
*body*. So a slab's lipids spread singly in its plane, and keep their heights relative to the solute.
"""

import numpy as np

from omm_ghmc.geometry.coordinates.base import Particles
from omm_ghmc.geometry.coordinates.centres import END, FIRST
from omm_ghmc.geometry.coordinates.geometric import Expression
from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.support.units import Array, wrap


def nearest_images(gaps: Array, box: Array) -> Array:
    for k in (2, 1, 0):
        gaps = gaps - np.floor(gaps[..., [k]] / box[k, k] + 0.5) * box[k]
    return gaps


class Bodies:
    """`counts` is, by axis, how many centres are scaled. Molecules with frozen atoms stay where they are, and so does
    the body along an axis on which a coordinate depends absolutely."""

    def __init__(self, held: CoordinateSet, particles: Particles, positions: Array) -> None:
        self._labels, self._box = particles.molecules, particles.box
        self._real = np.ones(len(positions), bool)
        self._real[list(particles.sites)] = False
        self._sizes = np.bincount(self._labels, self._real)
        carriers = [
            coordinate if register >= 0 and isinstance(coordinate, Expression) else Expression("x1+y1+z1", [atoms])
            for coordinate, atoms, register in zip(
                held.coordinates, held.atoms, held.table.result_registers, strict=True
            )
        ]
        self._carriers = CoordinateSet(carriers, particles)
        self._firsts = np.repeat(
            np.cumsum([0, *(len(c.points) for c in carriers)])[:-1], [len(c.points) for c in carriers]
        )
        self._joined = np.zeros((len(self._sizes), 3), bool)
        for carrier in carriers:
            for i, point in enumerate(carrier.points):
                self._joined[np.ix_(self._labels[list(point)], np.array(sorted(carrier._components(i)), int))] = True
        frozen = np.bincount(self._labels, (particles.masses == 0) & self._real) > 0
        self._moves = np.array([self._is_free(held, positions, axis) for axis in range(3)])
        self._moves &= ~self._joined[frozen].any(axis=0)
        self._single = ~self._joined & ~frozen[:, None]
        self.counts = self._single.sum(axis=0) + (self._moves & self._joined.any(axis=0))

    def _is_free(self, held: CoordinateSet, positions: Array, axis: int) -> bool:
        before, after = (held.values(positions + shift * np.eye(3)[axis]) for shift in (0, 0.37))
        return all(abs(wrap(b - a, c.period)) < 1e-8 for a, b, c in zip(before, after, held.coordinates, strict=True))

    def images(self, positions: Array) -> tuple[Array, Array]:
        """The body's position, and by molecule the lattice vector from its place in the body to where it is."""
        offsets, points = np.zeros(self._joined.shape), self._carriers.table.points
        if not len(self._carriers):
            return np.zeros(3), offsets
        self._carriers.values(positions)
        starts, atoms = points.fragments[:, 0], points.members[:, 0]
        actual = np.add.reduceat(points.weights[:, None] * positions[atoms], starts) / points.shares[:, None]
        centres = np.add.reduceat(points.shares[:, None] * points.centres, points.table[:, FIRST])
        leaders = centres[0] + nearest_images(centres[self._firsts] - centres[0], self._box)
        placed = leaders + nearest_images(centres - centres[self._firsts], self._box)
        moved = np.repeat(centres - placed, points.table[:, END] - points.table[:, FIRST], axis=0)
        offsets[self._labels[atoms[starts]]] = actual - points.centres + moved
        return centres[0], offsets * self._joined

    def scaled(self, positions: Array, scales: Array) -> tuple[Array, Array]:
        """The positions in the scaled box, and what `images` must then give for the move to be reversible."""
        centres = (
            np.column_stack([np.bincount(self._labels, x * self._real) for x in positions.T]) / self._sizes[:, None]
        )
        origin, offsets = self.images(positions)
        anchors = self._single * centres + self._joined * origin * self._moves + offsets
        return positions + (anchors * (scales - 1))[self._labels], offsets * scales
