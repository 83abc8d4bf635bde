"""Whether the Context that runs a GHMCIntegrator still suits it. A System can change after the integrator is made."""

from collections.abc import Sequence

import numpy as np
import openmm

from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.model.model import Model
from omm_ghmc.support.contexts.platforms import GPU_PLATFORMS
from omm_ghmc.support.contexts.reader import phase_point
from omm_ghmc.support.contexts.states import box_of
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array, wrap

from .helpers import Helpers

_MOLECULES_TRIED = 8  # of each coordinate
_LATTICE_STEPS = [1, 2, 3]  # of each box vector; unequal, so that their effects do not cancel
_ROUNDING = 1e-5  # relative


def check_helpers(system: openmm.System, helpers: Helpers) -> None:
    """Refuse a System in which a helper is not alone in its force group, which the program reads as a whole."""
    forces = [(force.getName(), force.getForceGroup()) for force in system.getForces()]
    for helper in helpers:
        if (helper.switch, helper.group) not in forces:
            raise GHMCError(
                "The helper forces that GHMCIntegrator added to the System were removed, or are no longer in their "
                "force groups. Arrange the System's forces first, and then create the integrator."
            )
        for name, group in forces:
            if group == helper.group and name != helper.switch:
                raise GHMCError(
                    f"{name} is in force group {helper.group}, which GHMCIntegrator took for itself. Give it another "
                    "group, or add it to the System before you create the integrator."
                )


def depends_on_images(model: Model, coordinates: CoordinateSet, positions: Array) -> bool:
    """Return whether a coordinate changes when one of its molecules moves to another periodic image, as on a GPU."""
    labels = model.molecules.labels
    shift = _LATTICE_STEPS @ model.particles.box
    for atoms in coordinates.atoms:
        molecules = np.unique(labels[atoms])
        stride = 1 + len(molecules) // _MOLECULES_TRIED
        for molecule in molecules[::stride]:
            moved = positions + np.outer(labels == molecule, shift)
            if _first_changed(coordinates, positions, moved) is not None:
                return True
    return False


def check_wrapping(context: openmm.Context, model: Model, held: Sequence[Coordinate]) -> None:
    """Refuse a held coordinate that wrapping changes.

    With a cutoff, a GPU platform wraps molecules into the box, and the helper forces see only those positions.
    """
    if not (held and model.periodic and model.has_cutoff and context.getPlatform().getName() in GPU_PLATFORMS):
        return
    state = context.getState(positions=True, velocities=True)
    wrapped_state = context.getState(positions=True, velocities=True, enforcePeriodicBox=True)
    model.particles.box[:] = box_of(state.getPeriodicBoxVectors())
    positions, _ = phase_point(state, len(model.masses))
    wrapped, _ = phase_point(wrapped_state, len(model.masses))
    coordinate = _first_changed(CoordinateSet(held, model.particles), positions, wrapped)
    if coordinate is not None:
        raise GHMCError(
            f"{coordinate!r} changes when molecules are wrapped into the periodic box, which this platform does by "
            "itself. Use GHMCSimulation, or keep the coordinate's molecules inside the box."
        )


def _first_changed(coordinates: CoordinateSet, positions: Array, moved: Array) -> Coordinate | None:
    """Return the first coordinate that has another value at the moved positions, or None."""
    rows = zip(coordinates.coordinates, coordinates.values(positions), coordinates.values(moved), strict=True)
    for coordinate, before, after in rows:
        if abs(wrap(after - before, coordinate.period)) > _ROUNDING * (1 + abs(before)):
            return coordinate
    return None
