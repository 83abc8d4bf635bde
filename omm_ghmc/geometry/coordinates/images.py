"""The periodic images in which a coordinate sees its molecules. A *fragment* is the part of a point in one molecule."""

import numpy as np
from numpy.typing import NDArray

from omm_ghmc.support.units import Array, wrap

from .base import Coordinate, Particles
from .table import CoordinateSet

_MOLECULES_TRIED = 8  # about as many stand for all, in a coordinate that has no points
_LATTICE_STEPS = np.array([1, 2, 3])  # of each box vector; unequal, so that their effects do not cancel


def lattice_part(gaps: Array, box: Array) -> Array:
    """Return the lattice vector that each gap exceeds its nearest image by."""
    lattice = np.zeros_like(gaps)
    for k in (2, 1, 0):
        lattice += np.floor((gaps - lattice)[..., k, None] / box[k, k] + 0.5) * box[k]
    return lattice


def is_unchanged_by(coordinate: CoordinateSet, positions: Array, moved: Array) -> bool:
    """Return whether the set's one coordinate has the same value at both positions, but for rounding."""
    before = coordinate.values(positions)[0]
    change = wrap(coordinate.values(moved)[0] - before, coordinate.coordinates[0].period)
    return bool(abs(change) < 1e-7 * (1 + abs(before)))


class Placement:
    """Where one coordinate sees the molecules that it reads.

    An Expression has points. Of any other coordinate only the atoms are known, so each of its molecules counts as a
    point. By fragment, `molecules` has its molecule, `points` its point, and `reads` whether its x, y and z are read.
    By point, `as_written` says whether the coordinate takes it in the image in which it is written.
    """

    def __init__(self, coordinate: Coordinate, particles: Particles, positions: Array) -> None:
        self.coordinate = CoordinateSet([coordinate], particles)
        self._particles = particles
        self._has_points = bool(self.coordinate.table.result_registers[0] >= 0)
        if self._has_points:
            points = self.coordinate.table.points
            self._atoms = points.atoms
            self._starts = points.member_starts[:-1]
            self._weights = points.weights
            self.points = np.repeat(np.arange(len(points.registers)), np.diff(points.fragment_starts))
            self.reads = points.reads.astype(bool)[self.points]
        else:
            atoms = np.array(self.coordinate.atoms[0], dtype=int)
            self._atoms = atoms[np.argsort(particles.molecules[atoms], kind="stable")]
            self._starts = np.unique(particles.molecules[self._atoms], return_index=True)[1]
            self._weights = np.ones(len(atoms))
            self.points = np.arange(len(self._starts))
            self.reads = np.ones((len(self._starts), 3), bool)
        self.molecules = particles.molecules[self._atoms[self._starts]]
        self._shares = np.add.reduceat(self._weights, self._starts)
        self.as_written = self._points_taken_as_written(positions)

    def molecules_along(self, axis: int) -> NDArray[np.int64]:
        """Return the molecules whose position along the axis is read."""
        return self.molecules[self.reads[:, axis]]

    def moved(self, positions: Array, point: int, shift: Array) -> Array:
        """Return the positions with the molecules of one point moved."""
        moving = np.isin(self._particles.molecules, self.molecules[self.points == point])
        return positions + np.outer(moving, shift)

    def _points_taken_as_written(self, positions: Array) -> NDArray[np.bool_]:
        """Return for each point whether the coordinate changes with its image, as z1 does and a distance does not."""
        shift = _LATTICE_STEPS @ self._particles.box
        count = self.points[-1] + 1

        def depends_on_image(point: int) -> bool:
            return not is_unchanged_by(self.coordinate, positions, self.moved(positions, point, shift))

        if self._has_points or count <= _MOLECULES_TRIED:
            return np.array([depends_on_image(point) for point in range(count)])
        tried = range(0, count, count // _MOLECULES_TRIED)
        return np.full(count, any(depends_on_image(point) for point in tried))

    def centres(self, positions: Array) -> tuple[Array, Array]:
        """Return the centre of each point, and the lattice vector from each fragment's place in its point to itself."""
        fragments = np.add.reduceat(self._weights[:, None] * positions[self._atoms], self._starts)
        fragments /= self._shares[:, None]
        if not self._has_points:
            return fragments, np.zeros_like(fragments)
        table = self.coordinate.table
        self.coordinate.values(positions)  # leaves the centres in the table
        joined = table.points.centres
        means = np.add.reduceat(self._shares[:, None] * joined, table.points.fragment_starts[:-1])
        centres = table.registers[table.points.registers[:, None] + np.arange(3)]
        return centres, fragments - joined + (means - centres)[self.points]

    def gathered(self, positions: Array) -> Array:
        """Return the positions with each point's molecules in the image that is nearest to an earlier point."""
        centres = self.centres(positions)[0]
        shifts = np.zeros((self._particles.molecules.max() + 1, 3))
        settled = np.zeros(len(shifts), bool)
        for point in range(len(centres)):
            molecules = self.molecules[self.points == point]
            if settled[molecules].any():
                shift = shifts[molecules[np.argmax(settled[molecules])]].copy()
            elif point == 0:
                shift = np.zeros(3)
            else:
                gaps = centres[point] - centres[:point]
                lattice = lattice_part(gaps, self._particles.box)
                shift = -lattice[np.linalg.norm(gaps - lattice, axis=1).argmin()]
            shifts[molecules[~settled[molecules]]] = shift
            settled[molecules] = True
            centres[point] += shift
        return positions + shifts[self._particles.molecules]

    def offsets(self, positions: Array) -> Array:
        """Return for each fragment the lattice vector from where the coordinate sees it to where it is."""
        centres, within_points = self.centres(positions)
        leader = centres[np.argmax(self.as_written)]
        of_points = lattice_part(centres - leader, self._particles.box)
        of_points[self.as_written] = 0.0
        return within_points + of_points[self.points]
