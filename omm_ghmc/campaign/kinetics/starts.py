"""The window that shots start from, and its frames."""

import numpy as np
from openmm.app.internal.unitcell import computePeriodicBoxVectors

from omm_ghmc.campaign.runs.directory import RunDirectory
from omm_ghmc.campaign.runs.manifest import Manifest
from omm_ghmc.campaign.runs.windows import Frames, Progress
from omm_ghmc.campaign.windows.records import Window, WorkerSetup
from omm_ghmc.estimators.kinetics.transmission import frame_of_pair
from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.model.model import Model
from omm_ghmc.support import units
from omm_ghmc.support.contexts.states import box_of
from omm_ghmc.support.errors import GHMCError, warn
from omm_ghmc.support.units import Array, Number

from .records import Protocol, Start

_ROUNDING = 0.01  # of the distance to the next window, by which a value may miss its own
_ROUNDING_ALONE = 1e-4  # of the value, if there is no other window
_FURTHEST_OFF = 1e-3  # nm that a frame may lie from the dividing surface; frames are in single precision
_SAME_BOX = 1e-9  # nm


def window_at(manifest: Manifest, value: Number) -> Window:
    """Return the window at a user's value of the coordinate, or say which are nearest."""
    (label,) = manifest.labels
    wanted = units.to_float(units.coordinate_values(value, units.unit_of(label.symbol), label.name), None, "value")
    gaps = np.abs(units.wrap(np.array([window.targets[0] for window in manifest.windows]) - wanted, label.period))
    nearest = np.argsort(gaps)[:2]
    allowed = _ROUNDING * gaps[nearest[1]] if len(nearest) > 1 else _ROUNDING_ALONE * abs(wanted) + 1e-9
    if gaps[nearest[0]] > allowed:
        names = " and ".join(manifest.show(manifest.windows[number]) for number in nearest)
        raise GHMCError(
            f"The run has no window at {label.show(wanted)}. The nearest: {names}. Name a window's value, or extend "
            "the run by this one."
        )
    return manifest.windows[nearest[0]]


def read_frames(directory: RunDirectory, manifest: Manifest, window: Window) -> tuple[Frames, Progress]:
    """Return a window's intact frames with its progress, or refuse a window that has too few."""
    interval = manifest.options.trajectory_interval
    if not interval:
        raise GHMCError(
            "Shots start from a window's frames, and this run saved none: its trajectory_interval is 0. Run it in a "
            "new folder with a trajectory_interval above 0. The window at the barrier is enough."
        )
    folder = directory.window(manifest, window)
    progress = folder.inspect()
    for loss in progress.lost_frames:
        warn(loss)
    frames = folder.read_frames(progress, stride=1)
    if len(frames) < 2:
        raise GHMCError(
            f"The window at {manifest.show(window)} has {'only one frame' if len(frames) else 'no frames'} to start "
            f"shots from. A walker saves one for each trajectory_interval, which is {interval:,} steps. Let the run go "
            "on, extend it, or run it anew with a shorter trajectory_interval."
        )
    return frames, progress


class Starts:
    """Deals out the frames of a window to the pairs of shots. `counts` has the number of each walker's frames."""

    def __init__(self, frames: Frames, counts: list[int], setup: WorkerSetup, model: Model, protocol: Protocol) -> None:
        self._frames = frames
        self._walkers = np.repeat(np.arange(len(counts)), counts)
        self._boxes = [_box_of_cell(cell, setup.inputs.box) for cell in frames.cells]
        self._thermal_speeds = self._measure(setup.coordinates[0], model, protocol.value, setup.settings.kt)
        self._cumulative_fluxes = np.cumsum(frames.weights * self._thermal_speeds)
        self._offset = np.random.default_rng(protocol.seed).random()

    def _measure(self, coordinate: Coordinate, model: Model, target: float, kt: float) -> Array:
        """Return the coordinate's thermal speed in each frame, and refuse it unless it has the window's value there."""
        coordinates = CoordinateSet([coordinate], model.particles)
        masses = model.masses[coordinates.atoms[0]]
        mobile = masses > 0
        speeds = []
        for positions, box in zip(self._frames.positions, self._boxes, strict=True):
            if model.periodic:
                model.particles.box[:] = box
            (value,), (gradient,) = coordinates.values_and_gradients(positions)
            if not abs(units.wrap(value - target, coordinate.period)) <= _FURTHEST_OFF * np.linalg.norm(gradient):
                raise GHMCError(
                    f"In a frame of the window at {target:.6g}, {coordinate!r} is {value:.6g}. Either its function has "
                    "changed since the run, or the frames are damaged. Restore it, or run again."
                )
            speeds.append(np.sqrt(kt * np.sum(gradient[mobile] ** 2 / masses[mobile, None])))
        return np.array(speeds)

    def of_pair(self, number: int) -> Start:
        """Return the start of the pair with this number."""
        index = frame_of_pair(number, self._cumulative_fluxes, self._offset)
        return Start(
            number=number,
            walker=int(self._walkers[index]),
            step=self._frames.steps[index],
            thermal_speed=self._thermal_speeds[index],
            positions=self._frames.positions[index],
            box=self._boxes[index],
        )


def _box_of_cell(cell: Array, run_box: Array) -> Array:
    """Return the box of a frame's lengths and angles. At constant volume that is the run's own, to the last digit."""
    lengths = cell[:3]
    if not lengths.any() or np.abs(lengths - np.linalg.norm(run_box, axis=1)).max() < _SAME_BOX:
        return run_box
    return box_of(computePeriodicBoxVectors(*lengths, *np.radians(cell[3:])))
