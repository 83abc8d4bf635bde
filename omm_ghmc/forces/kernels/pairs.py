"""The sum of a constant for each pair of atoms within a cutoff."""

from functools import cached_property, partial

import numpy as np

from omm_ghmc.support.jit.compiled import entry
from omm_ghmc.support.jit.lanes import LANES, broadcast, load, total, where_less
from omm_ghmc.support.jit.records import Floats, Floats2D, Indices, Indices2D
from omm_ghmc.support.jit.vectors import dot, minus, nearest_image, row
from omm_ghmc.support.units import Array

from .neighbours import Lists, NeighbourList, entries_of, gaps_from, position_of, read_entry
from .pair_types import NO_ROW, PairTypes, describe_slots, make_pair_types, row_for

_FEW_ATOMS = 150  # for which a list of all pairs is faster


@entry
def _sum_over_neighbours(lists: Lists, pair_types: PairTypes, coulomb: float) -> float:
    """Return the sum of `coulomb` q q' and the types' constant, over the listed pairs within the cutoff."""
    result = 0.0
    for slot in range(lists.grid.first * LANES, lists.grid.end * LANES):
        position = position_of(lists.clusters, slot)
        charge = broadcast(coulomb * pair_types.slot_charges[slot])
        table_row = row_for(pair_types, lists, slot)
        constants = pair_types.rows[table_row]
        sums = broadcast(0)
        for at in entries_of(lists, slot):
            places, others, limits = read_entry(lists.entries, at)
            dx, dy, dz = gaps_from(lists.images.places, places, position)
            values = charge * load(pair_types.slot_charges, others)
            if table_row != NO_ROW:
                values += load(constants, others)
            sums += where_less(dx * dx + dy * dy + dz * dz, load(lists.limits, limits), values, 0)
        result += total(sums)
    return result


@entry
def _sum_over_listed(positions: Floats2D, box: Floats2D, cutoff: float, pairs: Indices2D, values: Floats) -> float:
    result = 0.0
    for k in range(len(pairs)):
        gap = nearest_image(minus(row(positions, pairs[k, 0]), row(positions, pairs[k, 1])), box)
        result += values[k] * (dot(gap, gap) < cutoff * cutoff)
    return result


class PairSum:
    """Σ table[type_i, type_j] + coulomb q_i q_j, over the pairs within `cutoff` that are not `excluded`.

    Nothing is kept between calls, so even the rounding depends on the positions alone.
    """

    def __init__(
        self, cutoff: float, types: Indices, table: Array, charges: Array, coulomb: float, excluded: Indices2D
    ) -> None:
        self.cutoff = cutoff
        self.types = types
        self.table = table
        self.charges = charges
        self.coulomb = coulomb
        self.excluded = excluded
        count = len(types)
        if count <= _FEW_ATOMS:
            kept = np.triu(np.ones((count, count), bool), 1)
            kept[excluded.min(axis=1, initial=count), excluded.max(axis=1, initial=0)] = False
            self._pairs = np.ascontiguousarray(np.argwhere(kept))
            self._pair_values = self._values(self._pairs)
        else:
            self._neighbours = NeighbourList(count, excluded, cutoff, buffer=0.0)
            self._pair_types = make_pair_types(self._neighbours.lists, charges, types, table[..., None])

    def _values(self, pairs: Indices2D) -> Array:
        i, j = pairs.T
        return self.table[self.types[i], self.types[j]] + self.coulomb * self.charges[i] * self.charges[j]

    @cached_property
    def over_all_pairs(self) -> float:
        """The sum if there were no cutoff."""
        counts = np.bincount(self.types, minlength=len(self.table))
        twice = counts @ self.table @ counts - counts @ self.table.diagonal()
        twice += self.coulomb * (self.charges.sum() ** 2 - self.charges @ self.charges)
        return float(twice / 2 - self._values(self.excluded).sum())

    def __call__(self, positions: Array, box: Array) -> float:
        """Return the sum. `box` is zero without periodicity. Otherwise its sides are at least twice the cutoff."""
        if len(positions) <= _FEW_ATOMS:
            return _sum_over_listed(positions, box, self.cutoff, self._pairs, self._pair_values)
        if not box.any():
            box = np.diag(np.ptp(positions, axis=0) + 2 * self.cutoff)  # so wide that no image is in reach
        lists = self._neighbours.lists
        self._neighbours.update(positions, box, partial(describe_slots, self._pair_types, lists.clusters))
        return _sum_over_neighbours(lists, self._pair_types, self.coulomb)
