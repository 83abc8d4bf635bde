"""Restraint."""

import math
from typing import Any

from openmm import unit

from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError

from .base import Coordinate
from .label import Label


class Restraint:
    """The energy ½ · stiffness · d², where d is the coordinate's deviation from `target`, or from the interval between
    `lower` and `upper`. On a periodic coordinate the interval runs upwards from `lower`, and d goes the short way.

    A bare stiffness is in kJ/mol per square of the coordinate's unit: nm or rad.
    """

    def __init__(
        self, coordinate: Coordinate, stiffness: Any, *, target: Any = None, lower: Any = None, upper: Any = None
    ) -> None:
        if not isinstance(coordinate, Coordinate):
            raise GHMCError(f"Restraint takes a coordinate, such as Distance(0, 1), not {coordinate!r}.")
        if (target is None) == (lower is None and upper is None):
            raise GHMCError(f"The restraint on {coordinate!r} needs either a target, or a lower or upper bound.")
        if coordinate.period and target is None and (lower is None or upper is None):
            raise GHMCError(f"{coordinate!r} is periodic, so its restraint needs both bounds, or a target.")
        per = None if coordinate.unit is None else unit.kilojoule_per_mole / coordinate.unit**2
        self.coordinate, self.stiffness = coordinate, units.positive(stiffness, per, "stiffness")
        self.target, self.lower, self.upper = (
            None if value is None else units.to_float(coordinate._convert(value), None, "A restraint's target or bound")
            for value in (target, lower, upper)
        )
        if self._interval[0] > self._interval[1]:
            raise GHMCError(f"The lower bound of the restraint on {coordinate!r} is above its upper bound.")

    @property
    def _interval(self) -> tuple[float, float]:
        """Where the energy is zero."""
        if self.target is not None:
            return self.target, self.target
        low, high = -math.inf if self.lower is None else self.lower, math.inf if self.upper is None else self.upper
        return low, high + (self.coordinate.period or 0) * (high < low)

    def __repr__(self) -> str:
        given = {"target": self.target, "lower": self.lower, "upper": self.upper}
        where = ", ".join(
            f"{name}={self.coordinate._show(value)}" for name, value in given.items() if value is not None
        )
        return (
            f"Restraint({self.coordinate!r}, {self.stiffness:.6g} kJ/mol/{self.coordinate._symbol or 'unit'}², {where})"
        )

    def _definition(self) -> dict[str, Any]:
        interval = [round(end, 12) if math.isfinite(end) else None for end in self._interval]
        stiffness = float(f"{self.stiffness:.12g}")
        label = Label.of(self.coordinate)
        shape = {"stiffness": stiffness, "interval": interval, "axes": label.axes, "is_distance": label.is_distance}
        return {"coordinate": self.coordinate._definition(), **shape}
