"""A wall about the axis of a Displacement: a cone round the site, and a cylinder beyond it."""

import math
from dataclasses import asdict, dataclass

import numpy as np
from openmm import unit

from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array, Number

from .axial import AboutAxis
from .geometric import Displacement
from .restraint import Restraint

_ROUNDING = 0.15  # nm, on either side of the corner, at which the mean force would otherwise jump


@dataclass(frozen=True)
class FunnelShape:
    """Where the wall lies, in nm and rad. `cone_end` is None for a plain cylinder."""

    radius: float
    cone_end: float | None = None
    angle: float = 0.0

    def radius_at(self, heights: Array) -> Array:
        """Return the wall's distance from the axis: radius + tan(angle) · max(0, cone_end - z), rounded."""
        if self.cone_end is None:
            return np.full(np.shape(heights), self.radius)
        depths = self.cone_end - heights
        corner = np.maximum(0, _ROUNDING - np.abs(depths)) ** 2 / (4 * _ROUNDING)
        return self.radius + math.tan(self.angle) * (np.maximum(0, depths) + corner)

    def formula(self) -> str:
        """Return the same as an expression of `height`."""
        if self.cone_end is None:
            return repr(self.radius)
        depth = f"({self.cone_end!r} - height)"
        corner = f"max(0, {_ROUNDING} - abs{depth})^2 / (4*{_ROUNDING})"
        return f"{self.radius!r} + {math.tan(self.angle)!r} * (max(0, {depth}) + {corner})"


class _BeyondWall(AboutAxis):
    """How much further from the axis a displacement's point b is than a funnel's wall."""

    def __init__(self, displacement: Displacement, shape: FunnelShape) -> None:
        a, b = displacement.points[:2]
        super().__init__(f"offset - ({shape.formula()})", a, b, displacement)
        self.unit = unit.nanometer
        self._displacement = displacement

    def __repr__(self) -> str:
        return f"the funnel about {self._displacement!r}"

    def _show(self, value: float) -> str:
        return f"{super()._show(abs(value))} {'beyond' if value > 0 else 'inside'} the wall"


class Funnel(Restraint):
    """A soft wall that keeps a guest near the axis of a `Displacement`, so that its way out of a host is known.

    The axis passes through the displacement's point a. At the displacement z, the wall lies at the distance

        R(z) = radius + tan(angle) · max(0, cone_end - z)

    from it, but the corner is rounded within 0.15 nm of `cone_end`. The energy is ½ · stiffness · (ρ - R)², where the
    distance ρ of point b from the axis exceeds R. A funnel goes among the ``restraints``.

    Parameters
    ----------
    displacement : Displacement
        From the host to the guest. It must grow on the way out, since the cone widens towards low values.
    radius : float or Quantity
        That of the cylinder, in nm.
    stiffness : float or Quantity
        That of the wall, in kJ/mol/nm².
    cone_end : float or Quantity, optional
        The displacement at which the cone meets the cylinder, in nm. Without it there is only the cylinder.
    angle : float or Quantity, default 0
        Between the cone's side and the axis, in rad. It goes with `cone_end`.

    Attributes
    ----------
    displacement : Displacement
        What the funnel lies about.
    radius, stiffness, cone_end, angle : float or None
        The arguments, in nm, rad and kJ/mol.

    Examples
    --------
    >>> from omm_ghmc import Displacement, Funnel
    >>> Funnel(Displacement(0, 2, (0, 1)), radius=0.2, stiffness=1000)
    Funnel(Displacement(0, 2, (0, 1)), radius=0.2 nm, stiffness=1000 kJ/mol/nm²)
    """

    def __init__(
        self,
        displacement: Displacement,
        *,
        radius: Number,
        stiffness: Number,
        cone_end: Number | None = None,
        angle: Number = 0,
    ) -> None:
        if not isinstance(displacement, Displacement):
            raise GHMCError(f"A Funnel lies about a Displacement from the host to the guest, not {displacement!r:.80}.")
        self.displacement = displacement
        self._shape = _checked_shape(radius, cone_end, angle)
        self.radius = self._shape.radius
        self.cone_end = self._shape.cone_end
        self.angle = self._shape.angle
        super().__init__(_BeyondWall(displacement, self._shape), stiffness, upper=0)

    def __repr__(self) -> str:
        text = f"Funnel({self.displacement!r}, radius={self.radius:.6g} nm, stiffness={self.stiffness:.6g} kJ/mol/nm²"
        if self.cone_end is not None:
            text += f", cone_end={self.cone_end:.6g} nm, angle={math.degrees(self.angle):.6g} deg"
        return f"{text})"

    def _definition(self) -> dict[str, object]:
        return super()._definition() | {"funnel": asdict(self._shape), "about": self.displacement._definition()}


def _checked_shape(radius: Number, cone_end: Number | None, angle: Number) -> FunnelShape:
    """Return the shape that the user's arguments give, rounded so that their units do not matter."""
    width = round(units.positive(radius, unit.nanometer, "A funnel's radius"), 12)
    radians = round(units.to_float(angle, unit.radian, "A funnel's angle"), 12)
    if not 0 <= radians < math.pi / 2 - 1e-9:
        raise GHMCError(
            f"A funnel's angle lies between its axis and the side of its cone, so it is from 0 to below 90 degrees, "
            f"not {math.degrees(radians):.6g}. A bare number means radians: for degrees, write 30*degrees."
        )
    if cone_end is None:
        if radians:
            raise GHMCError("A funnel with an angle needs cone_end, the displacement at which its cone ends.")
        return FunnelShape(width)
    return FunnelShape(width, round(units.to_float(cone_end, unit.nanometer, "cone_end"), 12), radians)
