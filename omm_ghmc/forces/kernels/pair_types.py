"""The charges and the coefficients of pairs, in the order of a neighbour list's slots.

A pair's coefficients stand in a table, by the types of its two atoms. Looking them up lane by lane would be slow, so
each common type has a *row* with its coefficients for every slot. An atom of a rare type fills in a spare row.
"""

import numpy as np

from omm_ghmc.support.jit.compiled import entry, inline, kernel
from omm_ghmc.support.jit.lanes import LANES, aligned_zeros, unsigned
from omm_ghmc.support.jit.records import Indices, Singles, Singles2D, Unsigned, record
from omm_ghmc.support.units import Array

from .clusters import Clusters, Grid
from .neighbours import Lists, entries_of, read_entry

NO_ROW = -1
_MOST_ROWS = 16


@record
class PairTypes:
    charges: Singles  # by atom
    types: Unsigned
    terms: int  # how many coefficients a pair has
    table: Singles2D  # [type, other type * terms + term]
    row_of_type: Indices  # NO_ROW for a type whose coefficients are all zero
    rows: Singles2D  # [row, (cluster * terms + term) * LANES + lane]; the last is the spare one
    slot_charges: Singles
    slot_types: Unsigned


def make_pair_types(lists: Lists, charges: Array, types: Indices, table: Array) -> PairTypes:
    """Return the record for a `table` that is indexed by two types and a term."""
    counts = np.bincount(types, minlength=len(table)) * table.any(axis=(1, 2))
    common = np.argsort(-counts, kind="stable")[: min(_MOST_ROWS, np.count_nonzero(counts))]
    row_of_type = np.where(counts > 0, len(common), NO_ROW)
    row_of_type[common] = np.arange(len(common))
    slots = len(lists.clusters.atoms)
    terms = table.shape[2]
    return PairTypes(
        charges=charges.astype(np.float32),
        types=types.astype(np.uint32),
        terms=terms,
        table=table.reshape(len(table), -1).astype(np.float32),
        row_of_type=row_of_type,
        rows=aligned_zeros((len(common) + 1, slots * terms)),
        slot_charges=aligned_zeros(slots),
        slot_types=np.zeros(slots, np.uint32),
    )


@inline
def _fill_cluster(pair_types: PairTypes, row: Singles, coefficients: Singles, first_slot: int) -> None:
    terms = pair_types.terms
    types = pair_types.slot_types
    for term in range(terms):
        for lane in range(LANES):
            other = types[unsigned(first_slot + lane)]
            row[unsigned(first_slot * terms + term * LANES + lane)] = coefficients[unsigned(other * terms + term)]


@entry
def describe_slots(pair_types: PairTypes, clusters: Clusters, grid: Grid) -> None:
    """Follow a grid that has been sorted anew."""
    for slot in range(unsigned(grid.first * LANES), unsigned(grid.end * LANES)):
        atom = max(clusters.atoms[slot], 0)
        pair_types.slot_charges[slot] = pair_types.charges[atom]
        pair_types.slot_types[slot] = pair_types.types[atom]
    for kind in range(len(pair_types.row_of_type)):
        row = pair_types.row_of_type[kind]
        if NO_ROW < row < len(pair_types.rows) - 1:
            for cluster in range(grid.first, grid.end):
                _fill_cluster(pair_types, pair_types.rows[row], pair_types.table[kind], cluster * LANES)


@kernel
def _fill_spare_row(pair_types: PairTypes, lists: Lists, slot: int) -> None:
    coefficients = pair_types.table[pair_types.slot_types[slot]]
    for at in entries_of(lists, slot):
        _fill_cluster(pair_types, pair_types.rows[-1], coefficients, read_entry(lists.entries, at)[1])


@inline
def row_for(pair_types: PairTypes, lists: Lists, slot: int) -> int:
    """Return the row that holds a slot's coefficients with all that it lists, or NO_ROW."""
    row = pair_types.row_of_type[pair_types.slot_types[slot]]
    if row == len(pair_types.rows) - 1:
        _fill_spare_row(pair_types, lists, slot)
    return row
