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

_MOLECULES_TRIED = 8


def check_helpers(system: openmm.System, helpers: Helpers) -> None:
    """The program reads each helper as a whole force group."""
    forces = [(force.getName(), force.getForceGroup()) for force in system.getForces()]
    for helper in helpers:
        if (helper.switch, helper.group) not in forces:
            raise GHMCError(
                "The helper forces that GHMCIntegrator added to the System were removed, or are no longer in their "
                "force groups. Arrange the System's forces first, and then create the integrator."
            )
        for name in (name for name, group in forces if group == helper.group and name != helper.switch):
            raise GHMCError(
                f"{name} is in force group {helper.group}, which GHMCIntegrator took for itself. Give it another "
                "group, or add it to the System before you create the integrator."
            )


def _changed(coordinates: CoordinateSet, positions: Array, moved: Array) -> list[Coordinate]:
    pairs = zip(coordinates.coordinates, coordinates.values(positions), coordinates.values(moved), strict=True)
    return [coordinate for coordinate, a, b in pairs if abs(wrap(b - a, coordinate.period)) > 1e-5 * (1 + abs(a))]


def depends_on_images(model: Model, coordinates: CoordinateSet, positions: Array) -> bool:
    """Whether a coordinate changes when one of its molecules moves to another periodic image, as on a GPU."""
    labels, shift = model.molecules.labels, [1, 2, 3] @ model.particles.box
    touched = [np.unique(labels[atoms]) for atoms in coordinates.atoms]
    tried = (label for own in touched for label in own[:: 1 + len(own) // _MOLECULES_TRIED])
    return any(_changed(coordinates, positions, positions + np.outer(labels == label, shift)) for label in tried)


def check_wrapping(context: openmm.Context, model: Model, held: Sequence[Coordinate]) -> None:
    """With a cutoff, a GPU platform wraps molecules into the box, and the helper forces see only those positions."""
    if not (held and model.periodic and model.has_cutoff and context.getPlatform().getName() in GPU_PLATFORMS):
        return
    states = [context.getState(positions=True, velocities=True, enforcePeriodicBox=flag) for flag in (False, True)]
    model.particles.box[:] = box_of(states[0].getPeriodicBoxVectors())
    positions, wrapped = (phase_point(state, len(model.masses))[0] for state in states)
    for coordinate in _changed(CoordinateSet(held, model.particles), positions, wrapped):
        raise GHMCError(
            f"{coordinate!r} changes when molecules are wrapped into the periodic box, which this platform does by "
            "itself. Use GHMCSimulation, or keep the coordinate's molecules inside the box."
        )
