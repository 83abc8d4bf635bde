"""Where a campaign starts: its one starting state, and any further structures for the walkers of each window."""

import hashlib
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import openmm
from openmm import app, unit
from openmm.app.internal.unitcell import reducePeriodicBoxVectors

from omm_ghmc.engines.driver.driver import Driver
from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.model.diagnostics.strain import strained_bonds
from omm_ghmc.model.model import Model
from omm_ghmc.model.readers.ase.structures import as_structures, is_atoms
from omm_ghmc.model.topology import describe
from omm_ghmc.support import units
from omm_ghmc.support.contexts.states import box_of
from omm_ghmc.support.contexts.transport import pack_system
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array, Numbers, wrap

from .windows.records import Inputs

if TYPE_CHECKING:
    import mdtraj

Start = tuple[Array, Array | None]  # positions, and the box if they bring one
_SAME_BOX = 2e-3  # nm; files round
_NEAR = 1.5  # in spacings of the windows


def read_inputs(model: Model, topology: app.Topology | None, positions: Numbers | openmm.State) -> Inputs:
    """Return the System and its start. A State brings its box and parameters, and bare positions use the System's."""
    count = len(model.masses)
    box = box_of(model.system.getDefaultPeriodicBoxVectors())
    parameters = {}
    if isinstance(positions, openmm.State):
        state = positions
        if not state.getDataTypes() & openmm.State.Positions:
            raise GHMCError("The State has no positions. Get it with getState(positions=True).")
        if state.getDataTypes() & openmm.State.Parameters:
            parameters = dict(state.getParameters())
        box = box_of(state.getPeriodicBoxVectors())
        positions = state.getPositions(asNumpy=True)
    start = units.to_array(positions, unit.nanometer, "positions")
    if start.shape != (count, 3):
        raise GHMCError(f"positions has shape {start.shape}, but the System needs ({count}, 3).")
    xml, python_forces = pack_system(model.system)
    description = describe(topology, count)
    description["bonds"] = sorted(description["bonds"] + model.undrawn_bonds.tolist())
    return Inputs(xml, description, start, box, parameters, python_forces)


def read_starts(given: Any, count: int, topology: app.Topology | None = None) -> list[Start]:
    """Return the structures of `count` particles in the user's `starts`, which may nest lists of any kinds."""
    if is_atoms(given):  # whose positions are in Å
        (given,) = as_structures([given], topology, "a start")
    if hasattr(given, "xyz"):
        return _from_trajectory(given, count)
    if isinstance(given, openmm.State):
        if not given.getDataTypes() & openmm.State.Positions:
            raise GHMCError("A State among the starts has no positions. Get it with getState(positions=True).")
        return [(_positions(given.getPositions(asNumpy=True), count), box_of(given.getPeriodicBoxVectors()))]
    if hasattr(given, "positions"):  # a PDBFile, a Modeller or the like
        vectors = getattr(given, "box", None)
        if not vectors and getattr(given, "topology", None):
            vectors = given.topology.getPeriodicBoxVectors()
        return [(_positions(given.positions, count), box_of(vectors) if vectors else None)]
    is_list = isinstance(given, Iterable) and not isinstance(given, str)
    items = list(given) if is_list else []
    if not items:
        raise GHMCError(f"starts takes structures, States or an mdtraj trajectory, not {given!r:.80}.")
    if _is_one_position(items[0]):
        return [(_positions(given, count), None)]
    return [start for item in items for start in read_starts(item, count, topology)]


def _from_trajectory(trajectory: "mdtraj.Trajectory", count: int) -> list[Start]:
    """Return each frame, with its box in the reduced form that OpenMM needs."""
    cells = trajectory.unitcell_vectors
    starts = []
    for index, frame in enumerate(trajectory.xyz):
        box = None if cells is None else box_of(reducePeriodicBoxVectors(np.tril(cells[index]).tolist()))
        starts.append((_positions(frame, count), box))
    return starts


def _is_one_position(item: object) -> bool:
    """Return whether an item is three numbers, and so one atom's position, not a whole structure."""
    vector = _without_unit(item)
    return isinstance(vector, list | tuple | np.ndarray) and len(vector) == 3 and np.isscalar(_without_unit(vector[0]))


def _without_unit(value: object) -> object:
    return value._value if isinstance(value, unit.Quantity) else value


def _positions(given: object, count: int) -> Array:
    positions = units.to_array(given, unit.nanometer, "A start")
    if positions.shape != (count, 3):
        raise GHMCError(f"A start has positions of shape {positions.shape}, but the System needs ({count}, 3).")
    return positions


def _box_to_use(model: Model, box: Array | None, run_box: Array, box_can_change: bool) -> Array:
    """Return the box for a start that brings this one, which must be the run's unless the volume can change."""
    if box is None or not model.periodic or np.abs(box - run_box).max() < _SAME_BOX:
        return run_box
    if not box_can_change:
        raise GHMCError(
            f"A start has a box of {box.diagonal().round(4).tolist()} nm, but the run's is "
            f"{run_box.diagonal().round(4).tolist()}. At constant volume all windows need one box. Give pressure, or "
            "take starts from a run at constant volume."
        )
    return box


class Starts:
    """Checked starting structures, of which each walker takes one that is near its window.

    Attributes
    ----------
    values
        For each structure, its value of each of the profile's coordinates.
    digest
        A short text by which a resumed run recognises them.
    """

    def __init__(self, starts: list[Start], driver: Driver, axes: list[Axis], box_can_change: bool) -> None:
        """Check the structures and make their molecules whole. `driver` is at the run's own start."""
        model = driver.model
        held = driver.coordinates.coordinates
        run_box = model.particles.box.copy()
        self._axes = axes
        self._starts = [(positions, _box_to_use(model, box, run_box, box_can_change)) for positions, box in starts]
        values = []
        for number, (positions, box) in enumerate(self._starts, 1):
            model.particles.box[:] = box
            strain = next(iter(strained_bonds(model, positions, box, driver.settings.kt, held)), None)
            if strain is not None:
                raise GHMCError(f"In start {number} of {len(starts)}, {strain.describe(model)}")
            model.molecules.make_whole(positions, model.particles.box)
            values.append(driver.coordinates.values(positions)[: len(axes)])
        model.particles.box[:] = run_box
        self.values = np.array(values)
        rounded = np.round(self.values, 5) + 0  # adding 0 turns −0.0 into 0.0
        self.digest = f"{len(values)} structures, {hashlib.sha256(rounded.tobytes()).hexdigest()[:8]}"

    def nearest(self, targets: list[float], walkers: int) -> list[tuple[Array, Array]]:
        """Return positions and a box for each walker of the window at these targets.

        Walkers take different ones, among those within about a window's spacing or not much further than the nearest.
        """
        gaps = [
            wrap(values - target, axis.label.period) / np.median(axis.widths)
            for values, axis, target in zip(self.values.T, self._axes, targets, strict=True)
        ]
        distances = np.linalg.norm(gaps, axis=0)
        order = np.argsort(distances, kind="stable")
        near = order[distances[order] <= max(_NEAR, 2 * distances.min())]
        return [self._starts[near[walker % len(near)]] for walker in range(walkers)]
