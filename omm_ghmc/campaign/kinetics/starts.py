"""The window that shots start from, and its frames."""

import numpy as np
from openmm import unit
from openmm.app.internal.unitcell import computePeriodicBoxVectors

from omm_ghmc.campaign.runs.directory import RunDirectory
from omm_ghmc.campaign.runs.manifest import Manifest
from omm_ghmc.campaign.windows.records import Window
from omm_ghmc.estimators.kinetics.transmission import frame_of_pair
from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.model.model import Model
from omm_ghmc.support import units
from omm_ghmc.support.contexts.states import box_of
from omm_ghmc.support.errors import GHMCError, warn
from omm_ghmc.support.units import Array, Number

from .records import Start

_ROUNDING = 0.01  # of the distance to the next window, by which a value may miss its own
_ROUNDING_ALONE = 1e-4  # of the value, if there is no other window
_FURTHEST_OFF = 1e-3  # nm that a frame may lie from the dividing surface; frames are in single precision
_FRAMES_CHECKED = 5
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


class WindowFrames:
    """The weighted frames of a window. `timesteps` are those of its walkers, in ps."""

    def __init__(self, directory: RunDirectory, manifest: Manifest, window: Window) -> None:
        interval = manifest.options.trajectory_interval
        if not interval:
            raise GHMCError(
                "Shots start from a window's frames, and this run saved none: its trajectory_interval is 0. Run it in "
                "a new folder with a trajectory_interval above 0. The window at the barrier is enough."
            )
        folder = directory.window(manifest, window)
        progress = folder.inspect()
        for loss in progress.lost_frames:
            warn(loss)
        self._frames = folder.read_frames(progress, stride=1)
        if len(self._frames) < 2:
            raise GHMCError(
                f"The window at {manifest.show(window)} has {'only one frame' if self._frames else 'no frames'} to "
                f"start shots from. A walker saves one for each trajectory_interval, which is {interval:,} steps. Let "
                "the run go on, extend it, or run it anew with a shorter trajectory_interval."
            )
        self._walkers = np.repeat(np.arange(len(progress.frames)), progress.frames)
        self._cumulative_weights = np.cumsum(self._frames.weights)
        self._run_box = directory.inputs.box
        self._target = window.targets[0]
        self.timesteps = [walker.snapshot.numbers["timestep"] for walker in progress.walkers]

    def start(self, number: int, seed: int) -> Start:
        """Return the start of the pair with this number."""
        offset = np.random.default_rng(seed).random()
        index = frame_of_pair(number, self._cumulative_weights, offset)
        frames = self._frames
        return Start(number, int(self._walkers[index]), frames.steps[index], frames.positions[index], self._box(index))

    def _box(self, index: int) -> Array:
        """Return a frame's box. At constant volume that is the run's own, to the last digit."""
        lengths, angles = np.split(self._frames.cells[index], 2)
        if not lengths.any() or np.allclose(lengths, np.linalg.norm(self._run_box, axis=1), rtol=0, atol=_SAME_BOX):
            return self._run_box
        return box_of(computePeriodicBoxVectors(*lengths, *(angle * unit.degrees for angle in angles)))

    def check_on_surface(self, model: Model, coordinate: Coordinate) -> None:
        """Refuse a coordinate that does not have the window's value in its frames, as an edited function would not."""
        coordinates = CoordinateSet([coordinate], model.particles)
        for index in np.linspace(0, len(self._frames) - 1, _FRAMES_CHECKED, dtype=int):
            if model.periodic:
                model.particles.box[:] = self._box(index)
            (value,), (gradient,) = coordinates.values_and_gradients(self._frames.positions[index])
            if not abs(units.wrap(value - self._target, coordinate.period)) <= _FURTHEST_OFF * np.linalg.norm(gradient):
                raise GHMCError(
                    f"In a frame of the window at {self._target:.6g}, {coordinate!r} is {value:.6g}. Either its "
                    "function has changed since the run, or the frames are damaged. Restore it, or run again."
                )
