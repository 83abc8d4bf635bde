"""Several starting structures, of which each walker takes one that is near its window."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import openmm
from openmm import unit
from openmm.app.internal.unitcell import reducePeriodicBoxVectors

from omm_ghmc.engines.driver.driver import Driver
from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.model.model import Model
from omm_ghmc.model.strain import strained_bonds
from omm_ghmc.support import units
from omm_ghmc.support.contexts.states import box_of
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array, wrap

Start = tuple[Array, Array | None]  # positions, and the box if they bring one
_SAME_BOX = 2e-3  # nm; files round


def read_starts(given: Any, count: int) -> list[Start]:
    if hasattr(given, "xyz"):  # an mdtraj.Trajectory
        cells = [None] * len(given) if given.unitcell_vectors is None else given.unitcell_vectors
        boxes = [None if cell is None else box_of(reducePeriodicBoxVectors(np.tril(cell).tolist())) for cell in cells]
        return [(_positions(frame, count), box) for frame, box in zip(given.xyz, boxes, strict=True)]
    if isinstance(given, openmm.State):
        if not given.getDataTypes() & openmm.State.Positions:
            raise GHMCError("A State among the starts has no positions. Get it with getState(positions=True).")
        return [(_positions(given.getPositions(asNumpy=True), count), box_of(given.getPeriodicBoxVectors()))]
    if hasattr(given, "positions"):  # a PDBFile, a Modeller or the like
        vectors = getattr(given, "box", None) or (
            getattr(given, "topology", None) and given.topology.getPeriodicBoxVectors()
        )
        return [(_positions(given.positions, count), box_of(vectors) if vectors else None)]
    if isinstance(given, str) or not isinstance(given, Iterable) or not len(items := list(given)):
        raise GHMCError(f"starts takes structures, States or an mdtraj trajectory, not {given!r:.80}.")
    if _is_a_position(items[0]):
        return [(_positions(given, count), None)]
    return [start for item in items for start in read_starts(item, count)]


def _is_a_position(item: Any) -> bool:
    def bare(value: Any) -> Any:
        return value._value if unit.is_quantity(value) else value

    return isinstance(bare(item), list | tuple | np.ndarray) and len(item) == 3 and np.isscalar(bare(item[0]))


def _positions(given: Any, count: int) -> Array:
    positions = units.to_array(given, unit.nanometer, "A start")
    if positions.shape != (count, 3):
        raise GHMCError(f"A start has positions of shape {positions.shape}, but the System needs ({count}, 3).")
    return positions


class Starts:
    """`driver` is at the run's start, whose box all must share unless the box is `free` to change."""

    def __init__(self, starts: list[Start], driver: Driver, axes: list[Axis], free: bool) -> None:
        model, own = driver.model, driver.model.particles.box.copy()
        self._axes, self._starts = axes, [(x, self._box(model, box, own, free)) for x, box in starts]
        values = []
        for number, (positions, box) in enumerate(self._starts, 1):
            model.particles.box[:] = box
            for strain in strained_bonds(model, positions, box, driver.settings.kt, driver.coordinates.coordinates):
                raise GHMCError(f"In start {number} of {len(starts)}, {strain.describe(model)}")
            model.molecules.make_whole(positions, model.particles.box)
            values.append(driver.coordinates.values(positions)[: len(axes)])
        model.particles.box[:], self.values = own, np.array(values)
        self.digest = (
            f"{len(values)} structures, {hashlib.sha256((np.round(self.values, 5) + 0).tobytes()).hexdigest()[:8]}"
        )

    @staticmethod
    def _box(model: Model, box: Array | None, own: Array, free: bool) -> Array:
        if box is None or not model.periodic or np.abs(box - own).max() < _SAME_BOX:
            return own
        if not free:
            raise GHMCError(
                f"A start has a box of {box.diagonal().round(4).tolist()} nm, but the run's is "
                f"{own.diagonal().round(4).tolist()}. At constant volume all windows need one box. Give pressure, or "
                "take starts from a run at constant volume."
            )
        return box

    def nearest(self, targets: list[float], walkers: int) -> list[tuple[Array, Array]]:
        """Walkers take different ones, among those within a window's spacing or not much further than the nearest."""
        gaps = [
            wrap(self.values[:, k] - target, axis.label.period) / np.median(axis.widths)
            for k, (axis, target) in enumerate(zip(self._axes, targets, strict=True))
        ]
        distances = np.linalg.norm(gaps, axis=0)
        order = np.argsort(distances, kind="stable")
        near = order[distances[order] <= max(1.5, 2 * distances.min())]
        return [self._starts[near[i % len(near)]] for i in range(walkers)]
