"""A worker's part: pairs of shots, as a function of their starts. Workers write nothing."""

import math
import threading
import time
from collections.abc import Sequence

import numpy as np

from omm_ghmc.campaign.windows.records import WorkerSetup
from omm_ghmc.geometry.coordinates.geometric import Displacement
from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.support.contexts.python_forces import quoting_failures
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array, wrap

from .dynamics import Dynamics
from .records import Protocol, Start

# At its thermal speed, a periodic coordinate is looked at this often in a period. To be lost, it must be 12 times as
# fast, which takes 72 kT.
_LOOKS_PER_PERIOD = 24
_FURTHEST = 1e30  # at which a path is clipped, since only its side counts
_SHOTS = 25  # sets the seeds of shots apart from those of the run's walkers

_cache = threading.local()


def shoot(setup: WorkerSetup, protocol: Protocol, starts: Sequence[Start]) -> tuple[Array, float]:
    """Run a pair of shots from each start. Return a row for each pair, and the seconds that one took."""
    if getattr(_cache, "key", None) != setup.key:
        release()
        _cache.shooter = _Shooter(setup, protocol)
        _cache.key = setup.key
    began = time.monotonic()
    with quoting_failures():
        rows = np.array([_cache.shooter.pair(start) for start in starts])
    return rows, (time.monotonic() - began) / len(starts)


def release() -> None:
    """Free this thread's Context."""
    _cache.shooter = None
    _cache.key = None


class _Shooter:
    """Runs shots, and follows the coordinate along them."""

    def __init__(self, setup: WorkerSetup, protocol: Protocol) -> None:
        self._protocol = protocol
        self._dynamics = Dynamics(setup, protocol)
        (self._coordinate,) = setup.coordinates
        self._coordinates = CoordinateSet(setup.coordinates, self._dynamics.model.particles)

    def pair(self, start: Start) -> Array:
        """Return the row of two shots that leave a frame with opposite velocities."""
        protocol = self._protocol
        dynamics = self._dynamics
        rng = np.random.default_rng([protocol.seed, _SHOTS, protocol.window, start.number])
        with dynamics.seeded(int(rng.integers(1, 2**31))):
            velocities = dynamics.prepare(start.positions.astype(float, order="C"), start.box, rng)
            _, (gradient,) = self._coordinates.values_and_gradients(dynamics.positions)
            (atoms,) = self._coordinates.atoms
            speed = np.vdot(gradient, velocities[atoms])
            upwards = math.copysign(1, speed) * velocities
            paths = [self._path(upwards, start.thermal_speed), self._path(-upwards, start.thermal_speed)]
        row = np.concatenate([[start.number, start.walker, start.step, start.thermal_speed, abs(speed)], *paths])
        if not np.isfinite(row).all():
            raise GHMCError(
                f"A shot reached positions at which {self._coordinate!r} is not defined. Give a shorter time, or a "
                "coordinate that is defined in both wells."
            )
        return row

    def _path(self, velocities: Array, thermal_speed: float) -> Array:
        """Run one shot, and return ξ - z‡ at the recorded steps. Round a period it goes on counting."""
        protocol = self._protocol
        dynamics = self._dynamics
        period = self._period()
        stride = protocol.steps
        if period:
            stride = max(1, int(period / (_LOOKS_PER_PERIOD * thermal_speed * protocol.timestep)))
        dynamics.launch(velocities)
        path = []
        offset = 0.0
        done = 0
        for goal in protocol.recorded_steps.tolist():
            while done < goal:
                steps = min(stride, goal - done)
                dynamics.run(steps)
                done += steps
                (value,) = self._coordinates.values(dynamics.positions)
                previous = offset if period else 0.0
                offset = previous + wrap(value - protocol.value - previous, period)
            path.append(offset)
        dynamics.check_stable()
        return np.clip(path, -_FURTHEST, _FURTHEST)

    def _period(self) -> float | None:
        """Return the jump that the coordinate can make. A displacement makes one where its nearest image changes."""
        coordinate = self._coordinate
        if isinstance(coordinate, Displacement) and coordinate.axis in ("x", "y", "z"):
            return self._dynamics.model.particles.box.diagonal()["xyz".index(coordinate.axis)]
        return coordinate.period
