"""A run's frames, and our coordinates, in mdtraj."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np
import openmm
from openmm.app.internal.unitcell import reducePeriodicBoxVectors

from omm_ghmc.campaign.runs.directory import RunDirectory
from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.model.model import Model
from omm_ghmc.model.topology import to_mdtraj, with_standard_names
from omm_ghmc.support import units
from omm_ghmc.support.contexts.states import box_of
from omm_ghmc.support.errors import GHMCError, warn
from omm_ghmc.support.units import Array

from .results import Results

if TYPE_CHECKING:
    import mdtraj


def load_trajectory(
    directory: str | os.PathLike[str], window: int | tuple[int, int] | None = None, *, stride: int = 1
) -> tuple["mdtraj.Trajectory", Array]:
    """Frames of a run, and weights that sum to 1. Averages over the frames are right only with these weights.

    With `window`, an index into the Profile's `free_energy`, they give averages conditional on that value of the
    coordinate. Without it they give averages over the full ensemble, within the range of the windows. A frame's
    `time` is its walker's step count.
    """
    import mdtraj

    results = Results(RunDirectory(directory))
    profile, manifest, stride = results.profile, results.manifest, units.integer(stride, "stride", 1)
    axes, heights = profile._axes, profile.free_energy
    wanted = None if window is None else tuple(units.integer(i, "window") for i in np.atleast_1d(window).tolist())
    if wanted is not None and not (len(wanted) == heights.ndim and np.less(wanted, heights.shape).all()):
        raise GHMCError(f"There is no window {window}: the profile's windows have the shape {heights.shape}.")
    if manifest.path:
        raise GHMCError("Slow growth saves no frames: its pulls are not in equilibrium. Use thermodynamic_integration.")
    if not manifest.options.trajectory_interval:
        raise GHMCError("This run saved no frames: its trajectory_interval is 0.")
    parts = {}
    for item in manifest.windows:
        index = tuple(axis.index(target) for axis, target in zip(axes, item.targets, strict=True))
        if wanted in (None, index) and all(map(Axis.has, axes, item.targets)) and np.isfinite(heights[index]):
            folder = results.directory.window(manifest, item)
            progress = folder.inspect()
            for loss in progress.losses + progress.lost_frames:
                warn(loss)
            positions, cells, table = folder.read_frames(progress, stride)
            if not len(positions) and progress.lost_frames and not wanted:
                warn(f"The window at {manifest.show(item)} has no frames left, so averages lack its share.")
                continue
            if not len(positions):
                raise GHMCError(f"The window at {manifest.show(item)} has no frames. Let the run go on, or extend it.")
            cell = np.prod([axis.widths[i] for axis, i in zip(axes, index, strict=True)])
            probability = 1.0 if wanted else cell * np.exp(-heights[index] / manifest.settings.kt)
            parts[index] = positions, cells, table[:, 0], probability * table[:, 1] / table[:, 1].sum()
    if not parts:
        raise GHMCError(f"Window {window} has no samples yet. Let the run go on.")
    positions, cells, steps, weights = (
        np.concatenate(column) for column in zip(*(parts[i] for i in sorted(parts)), strict=True)
    )
    trajectory = mdtraj.Trajectory(positions, to_mdtraj(with_standard_names(results.directory.topology)), steps)
    if np.any(manifest.box):
        trajectory.unitcell_lengths, trajectory.unitcell_angles = np.hsplit(cells.astype(np.float32), 2)
    return trajectory, weights / weights.sum()


def compute_coordinate(coordinate: Coordinate, trajectory: "mdtraj.Trajectory", system: Any = None) -> Array:
    """A coordinate at each frame. Molecules that the box splits are made whole first.

    Centres of mass use the elements' masses. Pass the `system` where its masses differ, as with repartitioned
    hydrogens, or where the coordinate uses virtual sites or global parameters.
    """
    import mdtraj

    if not isinstance(trajectory, mdtraj.Trajectory):
        raise GHMCError(f"trajectory must be an mdtraj.Trajectory, not {type(trajectory).__name__}.")
    periodic = trajectory.unitcell_vectors is not None and (system is None or system.usesPeriodicBoundaryConditions())
    if system is None:
        system = openmm.System()
        masses = [atom.element.mass if atom.element else 0.0 for atom in trajectory.topology.atoms]
        for mass in masses if any(masses) else [1.0] * len(masses):
            system.addParticle(mass)
    model = Model(trajectory.topology.to_openmm(), system)
    boxes = [np.zeros((3, 3))] * max(len(trajectory), 1)
    if periodic:
        boxes = [box_of(reducePeriodicBoxVectors(np.tril(box).tolist())) for box in trajectory.unitcell_vectors]
    model.particles.box[:] = boxes[0]
    coordinates, values = CoordinateSet([coordinate], model.particles), np.empty(len(trajectory))
    for i, frame in enumerate(trajectory.xyz):
        positions, model.particles.box[:] = frame.astype(float), boxes[i]
        model.molecules.make_whole(positions, boxes[i])
        coordinates.check_centres(positions)
        values[i] = coordinates.values(positions)[0]
    return values
