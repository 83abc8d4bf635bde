"""The sum of a constant for each pair of atoms within a cutoff, in time linear in the atoms.

Atoms and their nearby periodic images are sorted into cells, so that an atom's partners in a column of cells lie side
by side and are tested with vector instructions.
"""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..units import Array
from .compiled import entry, kernel, summing
from .records import Floats, Floats2D, Indices, Indices2D
from .vectors import Vector, dot, minus, nearest_image, plus_times, row

Singles = NDArray[np.float32]
Types = NDArray[np.uint32]
_FEW_ATOMS = 150  # for which a list of all pairs is faster
_SLICES = 4  # cells along z in the width of a column


@entry
def _with_images(positions: Floats2D, box: Floats2D, reach: float, places: Floats2D, owners: Indices) -> int:
    """Wrap the atoms into a brick, and follow them with the images within reach of it. Returns how many in all."""
    count = len(positions)
    for atom in range(len(positions)):
        x = row(positions, atom)
        if box[0, 0] > 0:
            x = plus_times(x, -np.floor(x[2] / box[2, 2]), row(box, 2))
            x = plus_times(x, -np.floor(x[1] / box[1, 1]), row(box, 1))
            x = plus_times(x, -np.floor(x[0] / box[0, 0]), row(box, 0))
            for k in _shifts(x[2], box[2, 2], reach, reach):
                above = plus_times(x, k, row(box, 2))
                for j in _shifts(above[1], box[1, 1], reach, reach):
                    beside = plus_times(above, j, row(box, 1))
                    for i in _shifts(beside[0], box[0, 0], 0.0, reach):
                        if i or j or k:
                            places[count, 0], places[count, 1], places[count, 2] = plus_times(beside, i, row(box, 0))
                            owners[count] = atom
                            count += 1
        places[atom, 0], places[atom, 1], places[atom, 2] = x
        owners[atom] = atom
    return count


@kernel
def _shifts(x: float, side: float, below: float, above: float) -> range:
    return range(math.ceil((-below - x) / side), math.floor((side + above - x) / side) + 1)


@summing
def _column(own: int, first: int, end: int, atoms: Singles, types: Types, values: Singles, squared: float) -> float:
    """Partners count if they lie further along x, and by half if they are level."""
    x, y, z, charge = atoms[0, own], atoms[1, own], atoms[2, own], atoms[4, own]
    xs, ys, zs, charges = atoms[0, first:end], atoms[1, first:end], atoms[2, first:end], atoms[3, first:end]
    kinds, total, limit = types[first:end], np.float32(0), np.float32(squared)
    for j in range(len(xs)):
        dx, dy, dz = xs[j] - x, ys[j] - y, zs[j] - z
        share = np.float32(dx > 0) + np.float32(dx >= 0)
        total += share * np.float32(dx * dx + dy * dy + dz * dz < limit) * (charge * charges[j] + values[kinds[j]])
    return 0.5 * float(total)


@entry
def _sum_over_cells(
    atoms: Singles, types: Types, table: Singles, real: Indices, starts: Indices, grid: Vector, cutoff: float
) -> float:
    """`grid` is a column's width, and the number of cells along y and along z."""
    width, rows, slices, total = grid[0], int(grid[1]), int(grid[2]), 0.0
    columns = (len(starts) - 1) // (rows * slices)
    for own in real:
        x, y, z, values = atoms[0, own], atoms[1, own], atoms[2, own], table[types[own]]
        for i in range(max(int(x / width - 1e-4), 0), min(int((x + cutoff) / width) + 1, columns)):
            for j in range(max(int((y - cutoff) / width), 0), min(int((y + cutoff) / width) + 1, rows)):
                dx, dy = max(i * width - x, 0.0), max(j * width - y, y - (j + 1) * width, 0.0)
                height = math.sqrt(max(cutoff * cutoff - dx * dx - dy * dy, 0.0)) * _SLICES / width
                low, high = z * _SLICES / width - height, z * _SLICES / width + height
                base = (i * rows + j) * slices
                first, end = starts[base + max(int(low), 0)], starts[base + min(int(high) + 1, slices)]
                total += _column(own, first, end, atoms, types, values, cutoff * cutoff)
        total -= 0.5 * (atoms[3, own] * atoms[4, own] + values[types[own]])  # the atom met itself
    return total


@entry
def _sum_over_listed(positions: Floats2D, box: Floats2D, cutoff: float, pairs: Indices2D, values: Floats) -> float:
    total = 0.0
    for k in range(len(pairs)):
        gap = nearest_image(minus(row(positions, pairs[k, 0]), row(positions, pairs[k, 1])), box)
        total += values[k] * (dot(gap, gap) < cutoff * cutoff)
    return total


class PairSum:
    """Σ table[type_i, type_j] + coulomb q_i q_j, over the pairs within `cutoff` that are not `excluded`."""

    def __init__(
        self, cutoff: float, types: Indices, table: Array, charges: Array, coulomb: float, excluded: Indices2D
    ) -> None:
        self.cutoff, self.types, self.table, self.charges, self.coulomb = cutoff, types, table, charges, coulomb
        self.excluded, self._of_excluded = excluded, self._values(excluded)
        if len(types) <= _FEW_ATOMS:
            kept = np.triu(np.ones((len(types),) * 2, bool), 1)
            kept[excluded.min(axis=1, initial=len(types)), excluded.max(axis=1, initial=0)] = False
            self._pairs = np.ascontiguousarray(np.argwhere(kept))
            self._of_pairs = self._values(self._pairs)
        self._table, self._types = table.astype(np.float32), types.astype(np.uint32)
        self._places, self._owners = np.empty((19 * len(types), 3)), np.empty(19 * len(types), np.int64)

    def _values(self, pairs: Indices2D) -> Array:
        i, j = pairs.T
        return self.table[self.types[i], self.types[j]] + self.coulomb * self.charges[i] * self.charges[j]

    @cached_property
    def over_all_pairs(self) -> float:
        """The sum if there were no cutoff."""
        counts, q = np.bincount(self.types, minlength=len(self.table)), self.charges
        twice = counts @ self.table @ counts - counts @ self.table.diagonal() + self.coulomb * (q.sum() ** 2 - q @ q)
        return float(twice / 2 - self._of_excluded.sum())

    def __call__(self, positions: Array, box: Array) -> float:
        """`box` is zero without periodicity. Its sides must be at least twice the cutoff."""
        if len(positions) <= _FEW_ATOMS:
            return _sum_over_listed(positions, box, self.cutoff, self._pairs, self._of_pairs)
        count = _with_images(positions, box, self.cutoff, self._places, self._owners)
        places = np.ascontiguousarray(self._places[:count].T)
        places -= places.min(axis=1, keepdims=True)
        sides = places.max(axis=1)
        width = max(self.cutoff / 1.5, sides.max() / (8 * count) ** (1 / 3))  # few cells in a dilute system too
        cells = (places * (np.array([[1], [1], [_SLICES]]) / width)).astype(np.int64)
        shape = cells.max(axis=1) + 1
        keys = (cells[0] * shape[1] + cells[1]) * shape[2] + cells[2]
        order = np.argsort(keys.astype(np.min_scalar_type(shape.prod())), kind="stable")
        starts, owners = np.append(0, np.bincount(keys, minlength=shape.prod()).cumsum()), self._owners[order]
        atoms = np.empty((5, count), np.float32)
        atoms[:3], atoms[3] = places.take(order, axis=1), self.charges[owners]
        atoms[4] = self.coulomb * atoms[3]
        real, grid = np.flatnonzero(order < len(positions)), (width, float(shape[1]), float(shape[2]))
        total = _sum_over_cells(atoms, self._types[owners], self._table, real, starts, grid, self.cutoff)
        return total - _sum_over_listed(positions, box, self.cutoff, self.excluded, self._of_excluded)
