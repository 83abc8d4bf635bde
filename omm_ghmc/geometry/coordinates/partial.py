"""Coordinates as functions of the moving atoms alone, while the others stand still.

They are evaluated on a short array of *rows*: the moving atoms, and then some fixed places. The still atoms of a point
count as one place for each molecule, so a whole membrane costs little.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from omm_ghmc.geometry.evaluation.centres import Points
from omm_ghmc.support.jit.records import Indices
from omm_ghmc.support.units import Array

from .table import CoordinateSet


class Rows:
    """The moving atoms, and the fixed places that have been added after them."""

    def __init__(self, positions: Array, moving: Indices) -> None:
        self.all_positions = positions
        self.moving = moving
        self.of_atom = np.full(len(positions), -1)
        self.of_atom[moving] = np.arange(len(moving))
        self._places = [positions[moving]]
        self.count = len(moving)

    def add_fixed(self, places: Array) -> Indices:
        """Add a row for each place, and return their numbers."""
        self._places.append(places)
        self.count += len(places)
        return np.arange(self.count - len(places), self.count)

    @property
    def positions(self) -> Array:
        return np.vstack(self._places)


class PartialCoordinates(CoordinateSet):
    """The coordinates of `whole` on rows. Each has a slot for each moving atom, and a last one for all the others."""

    def __init__(self, whole: CoordinateSet, rows: Rows) -> None:
        table = whole.table
        self.coordinates = whole.coordinates
        slot_rows = rows.of_atom[table.slot_atoms]
        moves = slot_rows >= 0
        idle_rows = rows.add_fixed(np.zeros((len(whole), 3))).tolist()
        self.atoms = []
        for (first, end), idle_row in zip(pairwise(table.slot_starts), idle_rows, strict=True):
            self.atoms.append([*slot_rows[first:end][moves[first:end]].tolist(), idle_row])
        slot_starts = np.cumsum([0, *map(len, self.atoms)])
        owners = np.repeat(np.arange(len(whole)), np.diff(table.slot_starts))
        slots = np.where(moves, np.cumsum(moves) - 1 + owners, slot_starts[owners + 1] - 1)
        self.table = replace(
            table,
            points=_partial_points(table.points, rows, slots),
            slot_atoms=np.array([row for own in self.atoms for row in own]),
            slot_starts=slot_starts,
            callback_gradient=np.zeros((slot_starts[-1], 3)),
        )
        self._whole = whole
        self._moving_slots = np.flatnonzero(moves), slots[moves]

    def serve_python(self, rows: Rows) -> None:
        """Let the coordinates that Python evaluates see all atoms, given the rows as they finally are."""
        whole = self._whole
        if not len(whole.table.callback_positions):
            return
        positions = rows.all_positions.copy()
        given = self.table.callback_positions = np.zeros((rows.count, 3))
        gradient = self.table.callback_gradient
        old_slots, new_slots = self._moving_slots

        def evaluate_in_python(k: int) -> float:
            positions[rows.moving] = given[: len(rows.moving)]
            whole.table.callback_positions[:] = positions
            value = whole.evaluate_in_python(k)
            gradient[new_slots] = whole.table.callback_gradient[old_slots]
            return value

        self.evaluate_in_python = evaluate_in_python
        self.table.callback = id(evaluate_in_python)


def on_rows(sets: Sequence[CoordinateSet], rows: Rows) -> list[CoordinateSet]:
    """Return each set of coordinates on the rows, to which no more places may then be added.

    Keep each one for as long as its table is used.
    """
    partial = [PartialCoordinates(whole, rows) if len(whole) else whole for whole in sets]
    for one in partial:
        if isinstance(one, PartialCoordinates):
            one.serve_python(rows)
    return partial


def _partial_points(points: Points, rows: Rows, slots: Indices) -> Points:
    """Return the points with the still members of each fragment merged. `slots` has the new slot of each old one."""
    positions = rows.all_positions
    fragments = np.repeat(np.arange(len(points.shares)), np.diff(points.member_starts))
    member_rows = rows.of_atom[points.atoms]
    moves = member_rows >= 0
    merged, first, into = np.unique(fragments[~moves], return_index=True, return_inverse=True)
    weights = np.bincount(into, points.weights[~moves]).astype(float)
    moments = np.zeros((len(merged), 3))
    np.add.at(moments, into, points.weights[~moves, None] * positions[points.atoms[~moves]])
    merged_rows = rows.add_fixed(moments / weights[:, None])

    guides = rows.of_atom[points.guides]
    guides[guides < 0] = rows.add_fixed(positions[points.guides[guides < 0]])
    new_fragments = np.append(fragments[moves], merged)
    order = np.argsort(new_fragments, kind="stable")
    return replace(
        points,
        member_starts=np.searchsorted(new_fragments[order], np.arange(len(points.shares) + 1)),
        atoms=np.append(member_rows[moves], merged_rows)[order],
        slots=slots[np.append(points.slots[moves], points.slots[~moves][first])][order],
        weights=np.append(points.weights[moves], weights)[order],
        guides=guides,
    )
