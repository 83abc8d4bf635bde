"""The values of a coordinate at which windows lie."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from omm_ghmc.geometry.coordinates.label import Label
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array, wrap

from .showing import USUAL, Shown

MAX_WINDOWS = 10_000
SAME = 1e-9  # targets closer than this are one window


@dataclass(frozen=True)
class Axis:
    """Ascending values. A closed axis goes all the way round its period."""

    label: Label
    values: Array
    closed: bool

    @classmethod
    def through(cls, label: Label, values: Any, closed: bool = False) -> Self:
        """Sort the values, and count those that are a whole period apart once. Even gaps make it `closed` too."""
        points, period = np.sort(np.ravel(values)), label.period
        if period:
            points = np.sort(points - period * np.floor((points - points[0] + SAME) / period))
        points = points[np.diff(points, prepend=-np.inf) > SAME]
        if not period or len(points) < 2:
            return cls(label, points, False)
        gaps = np.diff(points, append=points[0] + period)
        second, widest = np.sort(gaps)[-2:]
        if len(points) > 2 and (closed or widest < 1.5 * second):
            return cls(label, points, True)
        cut = len(points) if gaps[-1] > widest - SAME else int(gaps.argmax()) + 1
        return cls(label, np.concatenate([points[cut:], points[:cut] + period]) if cut < len(points) else points, False)

    def __len__(self) -> int:
        return len(self.values)

    def part(self, indices: Any) -> Self:
        """An open stretch of this axis, which may pass the end of a closed one."""
        values = self.values[indices]
        values = values + (self.label.period or 0) * (values < values[0])
        return replace(self, values=values, closed=False)

    def index(self, value: float) -> int:
        return int(np.abs(wrap(self.values - value, self.label.period)).argmin())

    def has(self, value: float) -> bool:
        return abs(wrap(self.values[self.index(value)] - value, self.label.period)) <= 2 * SAME

    @property
    def knots(self) -> Array:
        """The values, with the first repeated a period later on a closed axis."""
        return np.append(self.values, self.values[0] + (self.label.period or 0)) if self.closed else self.values

    @property
    def widths(self) -> Array:
        """The stretch of the coordinate that each window stands for: the weights of the trapezoid rule."""
        halves = np.diff(self.knots) / 2
        if self.closed:
            return halves + np.roll(halves, 1)
        return np.append(halves, 0) + np.append(0, halves) if len(halves) else np.ones(1)


def check_window_count(count: int) -> None:
    if count > MAX_WINDOWS:
        raise GHMCError(f"That makes {count:,} windows, and the limit is {MAX_WINDOWS:,}. Use a coarser grid.")


def show_window(axes: list[Axis], index: tuple[int, ...], shown: Shown = USUAL) -> str:
    return ", ".join(
        axis.label.show(axis.values[i], shown.values(axis.label)) for axis, i in zip(axes, index, strict=True)
    )
