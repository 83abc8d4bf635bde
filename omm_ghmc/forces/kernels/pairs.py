"""The sum of a constant for each pair of atoms within a cutoff."""

from functools import cached_property

import numpy as np

from omm_ghmc.support.jit.compiled import entry, summing
from omm_ghmc.support.jit.records import Floats, Floats2D, Indices, Indices2D
from omm_ghmc.support.jit.vectors import dot, minus, nearest_image, row
from omm_ghmc.support.units import Array

from .neighbours import REACH, Cells, Neighbours, Partners, Singles, X, Y, Z, gather, padded, release, set_excluded

_FEW_ATOMS = 150  # for which a list of all pairs is faster


@summing
def _sum_for(
    own: int, count: int, near: Singles, charge: np.float32, charges: Singles, felt: np.float32, values: Singles
) -> float:
    x, y, z, total = near[X, own], near[Y, own], near[Z, own], np.float32(0)
    xs, ys, zs, reaches = near[X], near[Y], near[Z], near[REACH]
    for j in range(count):
        dx, dy, dz = xs[j] - x, ys[j] - y, zs[j] - z
        total += np.float32(dx * dx + dy * dy + dz * dz < reaches[j]) * (charge * charges[j] + felt * values[j])
    return float(total)


@entry
def _sum_over_cells(
    cells: Cells,
    partners: Partners,
    types: Indices,
    table: Floats2D,
    in_table: Floats,
    charges: Floats,
    coulomb: float,
    work: Singles,
) -> float:
    total, owners, near_charges, values = 0.0, partners.owners, work[0], work[1]
    for cluster in range(len(cells.clusters) - 1):
        count, known = gather(cells, cluster, partners), -1
        for slot in range(count):
            near_charges[slot] = charges[np.uint64(owners[slot])]
        for own in range(cells.clusters[cluster + 1] - cells.clusters[cluster]):
            kind, charge = types[owners[own]], np.float32(coulomb * charges[owners[own]])
            entries, felt = table[kind], np.float32(in_table[kind])
            if kind != known and felt:
                known = kind
                for slot in range(count):
                    values[slot] = entries[np.uint64(types[np.uint64(owners[slot])])]
            set_excluded(partners, own, -1.0)
            total += _sum_for(own, padded(count), partners.rows, charge, near_charges, felt, values)
            set_excluded(partners, own, cells.cutoff**2)
        release(partners, count)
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
        else:
            self._neighbours = Neighbours(len(types), cutoff, excluded)
            self._in_table = table.any(axis=1).astype(float)  # water's hydrogens are not, which spares most look-ups
            self._work = np.zeros((2, self._neighbours.partners.rows.shape[1]), np.float32)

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
        cells, partners = self._neighbours.sort(positions, box), self._neighbours.partners
        return _sum_over_cells(
            cells, partners, self.types, self.table, self._in_table, self.charges, self.coulomb, self._work
        )
