"""RATTLE's drift, with reflections at the walls of the inequalities.

The drift is a chain of chords, each a RATTLE drift that ends on a wall or when the time is up. At a wall, the
momentum along it is kept, and the part normal to it (in the metric of M⁻¹, within the tangent space) is reversed. That
part is also scaled, very slightly, so that the next chord has the speed of the last. The whole path then makes the
discrete action stationary, in the times of the hits too, so the map keeps the measure and is its own inverse. On a
curved surface, a plain mirror image would not keep the measure.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from omm_ghmc.geometry.evaluation.tape import evaluate
from omm_ghmc.sampling.rattle import LONGEST_MOVE
from omm_ghmc.sampling.state import Outcome, Walls
from omm_ghmc.support.units import Array

from .space import Frame, Space

_MOST_HITS = 30  # in one drift
_MOST_ITERATIONS = 30
_PRECISION = 1e-12  # relative to the step
_BRIEFEST = 1e-9  # the shortest chord, relative to the step
_ON_THE_WALL = 1e-7  # the largest slack at a hit


class Failure(Exception):
    """Ends a proposal as a rejection."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome


@dataclass(frozen=True)
class Chord:
    """A RATTLE drift, with its mean velocity and the wall on which it ends, if any."""

    time: float
    end: Array
    velocity: Array
    wall: int | None


class Drift:
    """The drift of one step, which passes through the walls unless it is to `reflect`.

    Wall k is coordinate k's lower bound, and the upper bounds follow. A wall's *slack* is how far inside it a
    coordinate is.
    """

    def __init__(self, space: Space, walls: Walls, reflect: bool) -> None:
        self._space = space
        self._reflect = reflect
        self._table = walls.coordinates
        self._values = walls.values
        self._gradient = walls.gradient
        self._lower = walls.lower.tolist()
        self._upper = walls.upper.tolist()

    def __call__(self, start: Frame, velocity: Array, time: float) -> tuple[Frame, Array]:
        """Return the frame and the tangent velocity at the end, or raise Failure."""
        chord = self._chord(start, velocity, time, leaving=None)
        for _ in range(_MOST_HITS + 1):
            time -= chord.time
            frame = self._space.frame(chord.end)
            if frame is None:
                raise Failure(Outcome.NEWTON_FORWARD)
            if chord.wall is None:
                return frame, self._space.tangent(frame, chord.velocity)
            chord = self._reflected(frame, chord, chord.wall, time)
        raise Failure(Outcome.INEQUALITY)

    def _slacks(self, x: Array) -> list[float]:
        """Return the slack of each wall that reflects."""
        if not self._reflect:
            return []
        evaluate(self._table, x, self._values, self._gradient)
        values = self._values.tolist()
        above_lower = [value - lower for value, lower in zip(values, self._lower, strict=True)]
        below_upper = [upper - value for value, upper in zip(values, self._upper, strict=True)]
        return above_lower + below_upper

    def _inwards(self, x: Array, wall: int) -> Array:
        """Return the gradient of a wall's slack."""
        evaluate(self._table, x, self._values, self._gradient)
        is_upper, k = divmod(wall, len(self._values))
        slots = slice(self._table.slot_starts[k], self._table.slot_starts[k + 1])
        gradient = np.zeros_like(x)
        gradient[self._table.slot_atoms[slots]] = -self._gradient[slots] if is_upper else self._gradient[slots]
        return gradient

    def _chord(self, frame: Frame, velocity: Array, longest: float, leaving: int | None) -> Chord:
        """Return the chord as far as the first wall, or for the `longest` time. It starts on the wall `leaving`."""
        start = frame.positions

        def positions_at(time: float) -> Array:
            x = self._space.project(frame, start + time * velocity)
            if x is None or not np.abs(x - start).max() < LONGEST_MOVE:
                raise Failure(Outcome.NEWTON_FORWARD)
            return x

        time = longest
        end = positions_at(time)
        wall = None
        for _ in range(_MOST_ITERATIONS):
            crossed = [k for k, slack in enumerate(self._slacks(end)) if k != wall and not slack >= 0]
            if not crossed:
                return Chord(time, end, (end - start) / time, wall)
            wall = crossed[0]
            leaving_rate = float(np.vdot(self._inwards(start, wall), velocity)) if wall == leaving else None
            time = self._time_of_hit(positions_at, wall, time, leaving_rate)
            end = positions_at(time)
            if not _BRIEFEST < time / longest < 1 - _BRIEFEST or abs(self._slacks(end)[wall]) > _ON_THE_WALL:
                break  # a corner, or the seam of a periodic coordinate
        raise Failure(Outcome.INEQUALITY)

    def _time_of_hit(
        self, positions_at: Callable[[float], Array], wall: int, latest: float, leaving_rate: float | None
    ) -> float:
        """Return when the slack is zero. If the chord leaves this very wall, the root at its start is divided out."""

        def slack(time: float) -> float:
            if leaving_rate is None:
                return self._slacks(positions_at(time))[wall]
            if time == 0:
                return leaving_rate
            return self._slacks(positions_at(time))[wall] / time

        try:
            return scipy.optimize.brentq(slack, 0, latest, xtol=0.01 * _PRECISION * latest)
        except (ValueError, RuntimeError):
            raise Failure(Outcome.INEQUALITY) from None

    def _reflected(self, frame: Frame, arrival: Chord, wall: int, time: float) -> Chord:
        """Return the chord that leaves the wall. The secant method finds the normal speed that keeps the full speed."""
        space = self._space
        normal = space.tangent(frame, space.accelerations(self._inwards(frame.positions, wall)))
        normal /= math.sqrt(space.inner(normal, normal)) or math.nan
        velocity = space.tangent(frame, arrival.velocity)
        normal_speed = space.inner(velocity, normal)
        if not normal_speed < 0:
            raise Failure(Outcome.INEQUALITY)
        along_wall = velocity - normal_speed * normal
        squared_speed = space.inner(arrival.velocity, arrival.velocity)

        square = normal_speed**2  # the unknown
        last_square, last_excess = square, 0.0
        for _ in range(_MOST_ITERATIONS):
            chord = self._chord(frame, along_wall + math.sqrt(square) * normal, time, wall)
            excess = space.inner(chord.velocity, chord.velocity) - squared_speed
            if abs(excess) < 100 * _PRECISION * squared_speed:
                return chord
            slope = 1.0 if square == last_square else (excess - last_excess) / (square - last_square)
            last_square, last_excess = square, excess
            square -= excess / max(slope, 0.1)
            if not square > 0:
                break  # too grazing a hit to leave at that speed
        raise Failure(Outcome.INEQUALITY)
