"""A harmonic or flat-bottomed restraint on a coordinate."""

import math

from openmm import unit

from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Number

from .base import Coordinate
from .label import Label


class Restraint:
    """A harmonic or flat-bottomed energy that keeps a coordinate near a target or within an interval.

    The energy is ½ · stiffness · d², where d is the coordinate's deviation from `target`, or from the interval between
    `lower` and `upper`. On a periodic coordinate the interval runs upwards from `lower`, and d goes the short way.
    The System is not changed, so OpenMM's reporters do not see this energy.

    Parameters
    ----------
    coordinate : Coordinate
        What is restrained, such as a `Distance`.
    stiffness : float or Quantity
        A bare number is in kJ/mol per square of the coordinate's unit: nm or rad.
    target : float or Quantity, optional
        The value at which the energy is zero. Give either this or bounds.
    lower, upper : float or Quantity, optional
        The ends of the interval in which the energy is zero. A periodic coordinate needs both.

    Attributes
    ----------
    coordinate : Coordinate
        What is restrained.
    stiffness, target, lower, upper : float or None
        The arguments, in nm, rad and kJ/mol.

    Examples
    --------
    >>> from omm_ghmc import Distance, Restraint
    >>> Restraint(Distance(0, 1), 1000, upper=0.8)
    Restraint(Distance(0, 1), 1000 kJ/mol/nm², upper=0.8 nm)
    """

    def __init__(
        self,
        coordinate: Coordinate,
        stiffness: Number,
        *,
        target: Number | None = None,
        lower: Number | None = None,
        upper: Number | None = None,
    ) -> None:
        if not isinstance(coordinate, Coordinate):
            raise GHMCError(f"Restraint takes a coordinate, such as Distance(0, 1), not {coordinate!r}.")
        has_target = target is not None
        has_bound = lower is not None or upper is not None
        if has_target == has_bound:
            raise GHMCError(f"The restraint on {coordinate!r} needs either a target, or a lower or upper bound.")
        if coordinate.period and has_bound and (lower is None or upper is None):
            raise GHMCError(f"{coordinate!r} is periodic, so its restraint needs both bounds, or a target.")
        stiffness_unit = None if coordinate.unit is None else unit.kilojoule_per_mole / coordinate.unit**2
        self.coordinate = coordinate
        self.stiffness = units.positive(stiffness, stiffness_unit, "stiffness")
        self.target = self._as_float(target)
        self.lower = self._as_float(lower)
        self.upper = self._as_float(upper)
        low, high = self._interval
        if low > high:
            raise GHMCError(f"The lower bound of the restraint on {coordinate!r} is above its upper bound.")

    def _as_float(self, value: Number | None) -> float | None:
        if value is None:
            return None
        return units.to_float(self.coordinate._convert(value), None, "A restraint's target or bound")

    @property
    def _interval(self) -> tuple[float, float]:
        """The lowest and the highest value at which the energy is zero."""
        if self.target is not None:
            return self.target, self.target
        low = -math.inf if self.lower is None else self.lower
        high = math.inf if self.upper is None else self.upper
        if high < low and self.coordinate.period:
            high += self.coordinate.period
        return low, high + 0.0  # stored definitions have no -0.0 here

    def __repr__(self) -> str:
        given = {"target": self.target, "lower": self.lower, "upper": self.upper}
        shown = [f"{name}={self.coordinate._show(value)}" for name, value in given.items() if value is not None]
        stiffness = f"{self.stiffness:.6g} kJ/mol/{self.coordinate._symbol or 'unit'}²"
        return f"Restraint({self.coordinate!r}, {stiffness}, {', '.join(shown)})"

    def _definition(self) -> dict[str, object]:
        """Return what a run directory stores to recognise the restraint, rounded so that units do not matter."""
        label = Label.of(self.coordinate)
        return {
            "coordinate": self.coordinate._definition(),
            "stiffness": float(f"{self.stiffness:.12g}"),
            "interval": [round(end, 12) if math.isfinite(end) else None for end in self._interval],
            "axes": label.axes,
            "is_distance": label.is_distance,
        }
