"""The values of a coordinate at which windows lie."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from omm_ghmc.geometry.coordinates.label import Label
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array, wrap

from .display_units import DEFAULT_UNITS, DisplayUnits

MAX_WINDOWS = 10_000
SAME = 1e-9  # targets closer than this are one window

_OPENING = 1.5  # a gap this many times as wide as any other is where a periodic axis ends


@dataclass(frozen=True)
class Axis:
    """The ascending values of one coordinate. A closed axis goes all the way round its period."""

    label: Label
    values: Array
    closed: bool

    @classmethod
    def through(cls, label: Label, values: ArrayLike, closed: bool = False) -> Self:
        """Return the axis through values in any order. Those that are a whole period apart count once.

        Three or more periodic values make a closed axis if `closed` says so, or if their gaps are about even.
        Otherwise the axis starts after the widest gap.
        """
        period = label.period
        points = _distinct(values, period)
        if not period or len(points) < 2:
            return cls(label, points, closed=False)

        gaps = np.diff(points, append=points[0] + period)
        second_widest, widest = np.sort(gaps)[-2:]
        if len(points) > 2 and (closed or widest < _OPENING * second_widest):
            return cls(label, points, closed=True)
        ends_at_widest_gap = gaps[-1] > widest - SAME
        if not ends_at_widest_gap:
            start = int(gaps.argmax()) + 1
            points = np.concatenate([points[start:], points[:start] + period])
        return cls(label, points, closed=False)

    def __len__(self) -> int:
        return len(self.values)

    def part(self, indices: NDArray[np.intp]) -> Self:
        """Return an open stretch of this axis, which may pass the end of a closed one."""
        values = self.values[indices]
        shifts = np.where(values < values[0], self.label.period or 0, 0)
        return replace(self, values=values + shifts, closed=False)

    def index(self, value: float) -> int:
        """Return the index of the window that is nearest to a value."""
        return int(np.abs(wrap(self.values - value, self.label.period)).argmin())

    def has(self, value: float) -> bool:
        """Return whether a window lies at a value."""
        nearest = self.values[self.index(value)]
        return abs(wrap(nearest - value, self.label.period)) <= 2 * SAME

    @property
    def knots(self) -> Array:
        """The values, with the first repeated a period later on a closed axis."""
        if not self.closed:
            return self.values
        return np.append(self.values, self.values[0] + (self.label.period or 0))

    @property
    def widths(self) -> Array:
        """The stretch of the coordinate that each window stands for: the weights of the trapezoid rule."""
        halves = np.diff(self.knots) / 2
        if self.closed:
            return halves + np.roll(halves, 1)
        if not len(halves):  # a single window
            return np.ones(1)
        return np.append(halves, 0) + np.append(0, halves)


def _distinct(values: ArrayLike, period: float | None) -> Array:
    """Return the values ascending and without repeats, and periodic ones within a period of the lowest."""
    points = np.sort(np.ravel(values))
    if period:
        turns = np.floor((points - points[0] + SAME) / period)
        points = np.sort(points - period * turns)
    return points[np.diff(points, prepend=-np.inf) > SAME]


def grid_index(axes: Sequence[Axis], targets: Sequence[float]) -> tuple[int, ...]:
    """Return the index along each axis of the window that is nearest to the targets."""
    return tuple(axis.index(target) for axis, target in zip(axes, targets, strict=True))


def flat_index(axes: Sequence[Axis], targets: Sequence[float]) -> int:
    """Return the place in the flattened grid of the window that is nearest to the targets."""
    return int(np.ravel_multi_index(grid_index(axes, targets), [len(axis) for axis in axes]))


def is_on_grid(axes: Sequence[Axis], targets: Sequence[float]) -> bool:
    """Return whether a window lies at the targets."""
    return all(axis.has(target) for axis, target in zip(axes, targets, strict=True))


def check_window_count(count: int) -> None:
    """Refuse a grid with more windows than a run may have."""
    if count > MAX_WINDOWS:
        raise GHMCError(f"That makes {count:,} windows, and the limit is {MAX_WINDOWS:,}. Use a coarser grid.")


def show_window(axes: list[Axis], index: tuple[int, ...], shown: DisplayUnits = DEFAULT_UNITS) -> str:
    """Return the values of a window as messages give them."""
    parts = [axis.label.show(axis.values[i], shown.values(axis.label)) for axis, i in zip(axes, index, strict=True)]
    return ", ".join(parts)
