"""Where a reaction starts, and the barrier that it crosses."""

from dataclasses import dataclass
from typing import Self

from omm_ghmc.estimators.core.grid import SAME, Axis
from omm_ghmc.estimators.core.regions import Nodes, nodes_along
from omm_ghmc.geometry.coordinates.label import Label
from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Number, Numbers

_ROUNDING = 0.01  # of the reactants' range; a barrier this near to an end of it counts as lying at that end


@dataclass(frozen=True)
class Reaction:
    """The dividing value, and the range of the reactants, in nm or rad.

    `low` is below `high` on a periodic coordinate too, where `high` may lie beyond the period's end.
    """

    barrier: float
    low: float
    high: float

    @classmethod
    def read(cls, label: Label, barrier: Number, reactants: Numbers) -> Self:
        """Return the reaction that a user's arguments name, or refuse them."""
        unit = units.unit_of(label.symbol)
        value = units.coordinate_values(barrier, unit, "barrier")
        ends = units.coordinate_values(reactants, unit, "reactants")
        if value.ndim:
            raise GHMCError(f"barrier is one value of {label.name}, which divides the reactants from the products.")
        if ends.shape != (2,):
            raise GHMCError(f"reactants is a range (low, high) of {label.name}, which covers the reactants' well.")
        low, high = ends.tolist()
        if label.period:
            high = min(high + label.period if high < low else high, low + label.period)
        if not low < high:
            raise GHMCError("reactants needs its low end below its high end, on whichever side of the barrier it lies.")

        reaction = cls(float(value), low, high)
        depth = reaction.barrier - low
        if label.period:
            depth %= label.period
        if _ROUNDING < depth / (high - low) < 1 - _ROUNDING:
            wraps = " On a periodic coordinate, the range runs upwards from low." if label.period else ""
            raise GHMCError(
                f"The barrier at {label.show(reaction.barrier)} lies inside the reactants' range, from "
                f"{label.show(low)} to {label.show(high)}. End that range at the barrier, or before it.{wraps}"
            )
        return reaction

    def check_within(self, axis: Axis) -> None:
        """Refuse a barrier or a range that the windows do not cover."""
        if axis.closed:
            return
        label = axis.label
        barrier = on_axis(axis, self.barrier)
        low = on_axis(axis, self.low)
        extents = {"The barrier": (barrier, barrier), "The reactants' range": (low, low + self.high - self.low)}
        for name, (start, end) in extents.items():
            if start < axis.values[0] - SAME or end > axis.values[-1] + SAME:
                raise GHMCError(
                    f"{name} is not within the windows, which run from {label.show(axis.values[0])} to "
                    f"{label.show(axis.values[-1])}. Add windows, or name values that they cover."
                )

    def is_at_barrier(self, label: Label, end: float) -> bool:
        """Return whether an end of the reactants' range is the barrier."""
        return abs(units.wrap(end - self.barrier, label.period)) <= _ROUNDING * (self.high - self.low)


def on_axis(axis: Axis, value: float) -> float:
    """Return a periodic value's equivalent in the period that starts at the first window, and any other as it is."""
    period = axis.label.period
    if not period:
        return value
    first = float(axis.values[0])
    return first + (value - first + SAME) % period - SAME


def nodes_at(axis: Axis, extent: float | tuple[float, float]) -> Nodes:
    """Return the nodes of a value or a range that has been read already, and so may be an angle beyond 2π."""
    unit = units.unit_of(axis.label.symbol)
    return nodes_along(axis, extent if unit is None else extent * unit)
