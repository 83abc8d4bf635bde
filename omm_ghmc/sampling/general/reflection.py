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
from typing import Any

import numpy as np
import scipy

from omm_ghmc.geometry.coordinates.table import evaluate
from omm_ghmc.sampling.rattle import LONGEST_MOVE
from omm_ghmc.sampling.state import Outcome, Walls
from omm_ghmc.support.units import Array

from .space import Space

_MOST_HITS, _MOST_ITERATIONS = 30, 30
_PRECISION, _BRIEFEST = 1e-12, 1e-9  # relative to the step


class Failure(Exception):
    """Ends a proposal as a rejection."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome


@dataclass(frozen=True)
class Chord:
    time: float
    end: Array
    velocity: Array
    wall: int | None


class Drift:
    """`walls` is None for a drift that passes through them. Wall k is coordinate k's lower bound, and the upper
    bounds follow."""

    def __init__(self, space: Space, walls: Walls | None) -> None:
        self._space, self._walls = space, walls
        if walls:
            self._table, self._values, self._gradient = walls.coordinates, walls.values, walls.gradient
            self._lower, self._upper = walls.lower.tolist(), walls.upper.tolist()

    def __call__(self, frame: Any, velocity: Array, time: float) -> tuple[Any, Array]:
        """The frame and the tangent velocity at the end."""
        chord = self._chord(frame, velocity, time, None)
        for _ in range(_MOST_HITS + 1):
            frame, time = self._space.frame(chord.end), time - chord.time
            if frame is None:
                raise Failure(Outcome.NEWTON_FORWARD)
            if chord.wall is None:
                return frame, self._space.tangent(frame, chord.velocity)
            chord = self._reflected(frame, chord, chord.wall, time)
        raise Failure(Outcome.INEQUALITY)

    def _slacks(self, x: Array) -> list[float]:
        if not self._walls:
            return []
        evaluate(self._table, x, self._values, self._gradient)
        values = self._values.tolist()
        below, above = zip(values, self._lower, strict=True), zip(self._upper, values, strict=True)
        return [high - low for high, low in (*below, *above)]

    def _inwards(self, x: Array, wall: int) -> Array:
        """The gradient of a wall's slack."""
        self._slacks(x)
        upper, k = divmod(wall, len(self._values))
        slots, gradient = slice(*self._table.slot_starts[k : k + 2]), np.zeros_like(x)
        gradient[self._table.slot_atoms[slots]] = self._gradient[slots] * (-1 if upper else 1)
        return gradient

    def _chord(self, frame: Any, velocity: Array, longest: float, leaving: int | None) -> Chord:
        """As far as the first wall. It starts on the wall that it is `leaving`."""
        start = frame.positions

        def at(time: float) -> Array:
            x = self._space.project(frame, start + time * velocity)
            if x is None or not np.abs(x - start).max() < LONGEST_MOVE:
                raise Failure(Outcome.NEWTON_FORWARD)
            return x

        time, end, wall = longest, at(longest), None
        for _ in range(_MOST_ITERATIONS):
            crossed = [k for k, slack in enumerate(self._slacks(end)) if k != wall and not slack >= 0]
            if not crossed:
                return Chord(time, end, (end - start) / time, wall)
            wall = crossed[0]
            pace = float(np.vdot(self._inwards(start, wall), velocity)) if wall == leaving else None
            time = self._hit(at, wall, time, pace)
            end = at(time)
            if not _BRIEFEST < time / longest < 1 - _BRIEFEST or abs(self._slacks(end)[wall]) > 1e-7:
                break  # a corner, or the seam of a periodic coordinate
        raise Failure(Outcome.INEQUALITY)

    def _hit(self, at: Callable[[float], Array], wall: int, latest: float, pace: float | None) -> float:
        """When the slack is zero. Leaving a wall at `pace`, the root at the start is divided out."""

        def slack(time: float) -> float:
            if pace is None:
                return self._slacks(at(time))[wall]
            return self._slacks(at(time))[wall] / time if time else pace

        try:
            return scipy.optimize.brentq(slack, 0, latest, xtol=0.01 * _PRECISION * latest)
        except (ValueError, RuntimeError):
            raise Failure(Outcome.INEQUALITY) from None

    def _reflected(self, frame: Any, arrival: Chord, wall: int, time: float) -> Chord:
        """The secant method finds the normal speed at which the chord that leaves is as fast as the one that came."""
        space, squared_speed = self._space, self._space.inner(arrival.velocity, arrival.velocity)
        normal = space.tangent(frame, space.accelerations(self._inwards(frame.positions, wall)))
        normal /= math.sqrt(space.inner(normal, normal)) or math.nan
        velocity = space.tangent(frame, arrival.velocity)
        approach = space.inner(velocity, normal)
        along, square, before = velocity - approach * normal, approach**2, None
        for _ in range(_MOST_ITERATIONS if approach < 0 else 0):
            chord = self._chord(frame, along + math.sqrt(square) * normal, time, wall)
            excess = space.inner(chord.velocity, chord.velocity) - squared_speed
            if abs(excess) < 100 * _PRECISION * squared_speed:
                return chord
            slope = (excess - before[1]) / (square - before[0]) if before and square != before[0] else 1.0
            before, square = (square, excess), square - excess / max(slope, 0.1)
            if not square > 0:
                break  # too grazing a hit to leave at that speed
        raise Failure(Outcome.INEQUALITY)
