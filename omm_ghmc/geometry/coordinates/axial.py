"""Coordinates that are measured from the axis of a Displacement."""

from collections.abc import Sequence

import numpy as np
from openmm import unit

from omm_ghmc.support.arrays import image_shifts
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

from .base import Atoms, Coordinate, Evaluator, Particles
from .geometric import BETWEEN_POINTS, Displacement, Expression
from .table import CoordinateSet

_OFF_AXIS = 1e-14  # nm², added to the square of a distance from the axis, which then has a gradient everywhere
_SITE_RADIUS = 0.4  # nm


class AboutAxis(Expression):
    """A formula over the vector from one point to another: its `height` along a displacement's axis, and its `offset`.

    The offset is the length of its part across the axis.
    """

    def __init__(self, text: str, start: Atoms, end: Atoms, displacement: Displacement) -> None:
        self._gaps = {"d": (0, 1)}
        if displacement.axis == BETWEEN_POINTS:
            self._gaps = {"d": (0, 1), "e": (2, 3)}
            self._axis_points = (2, 3)
            parts = [
                f"offset = sqrt((dx - height*ux)^2 + (dy - height*uy)^2 + (dz - height*uz)^2 + {_OFF_AXIS})",
                "height = dx*ux + dy*uy + dz*uz",
                *(f"u{axis} = e{axis} / length" for axis in "xyz"),
                "length = sqrt(ex^2 + ey^2 + ez^2)",
            ]
        else:
            first, second = (axis for axis in "xyz" if axis != displacement.axis)
            parts = [f"offset = sqrt(d{first}^2 + d{second}^2 + {_OFF_AXIS})", f"height = d{displacement.axis}"]
        super().__init__("; ".join([text, *parts]), [start, end, *displacement.points[2:]])


class Orientation(AboutAxis):
    """The angle between a displacement's axis and the line from one end of a guest to the other."""

    def __init__(self, tail: Atoms, head: Atoms, displacement: Displacement) -> None:
        super().__init__("atan2(offset, height)", tail, head, displacement)
        self.unit = unit.radian

    def __repr__(self) -> str:
        return "the guest's orientation"


class AxisFinder:
    """Finds where the axis of a displacement lies. The atoms that place a virtual site stand in for it."""

    def __init__(self, displacement: Displacement, particles: Particles) -> None:
        self._axis = displacement.axis
        self._box = particles.box
        a, b, *ends = (particles.with_parents(list(point)) for point in displacement.points)
        on_atoms = Displacement(a, b, tuple(ends) or displacement.axis)
        self._set = CoordinateSet([AboutAxis("offset", a, b, on_atoms)], particles)

    def locate(self, positions: Array) -> tuple[Array, Array]:
        """Return the point a, through which the axis passes, and the axis's unit vector."""
        self._set.values(positions)
        table = self._set.table
        centres = table.registers[table.points.registers[:, None] + np.arange(3)]
        if self._axis != BETWEEN_POINTS:
            return centres[0], np.eye(3)["xyz".index(self._axis)]
        direction = self.nearest(centres[3:] - centres[2])[0]
        return centres[0], direction / np.linalg.norm(direction)

    def nearest(self, gaps: Array) -> Array:
        """Return the nearest periodic image of each vector."""
        return gaps + image_shifts(gaps, self._box) if self._box.any() else gaps

    def cylindrical(self, positions: Array, atoms: Sequence[int]) -> tuple[Array, Array]:
        """Return the height of these atoms along the axis, and their vectors from it."""
        origin, direction = self.locate(positions)
        gaps = self.nearest(positions[list(atoms)] - origin)
        heights = gaps @ direction
        return heights, gaps - np.outer(heights, direction)


class SolventInSite(Coordinate):
    """A smooth count of the solvent's molecules near the place at `height` on a displacement's axis.

    It is only recorded, so it has no gradient. `solvent` has one atom of each molecule.
    """

    def __init__(self, displacement: Displacement, height: float, solvent: Sequence[int]) -> None:
        super().__init__(None, unit.dimensionless, "solvent")
        self._displacement = displacement
        self._height = height
        self._solvent = np.array(solvent)

    def _atoms(self, particles: Particles) -> list[int]:
        return []

    def _evaluator(self, particles: Particles) -> Evaluator:
        finder = AxisFinder(self._displacement, particles)

        def evaluate(positions: Array) -> tuple[float, Array]:
            origin, direction = finder.locate(positions)
            gaps = finder.nearest(positions[self._solvent] - (origin + self._height * direction))
            squares = (gaps**2).sum(axis=1) / _SITE_RADIUS**2
            return float(np.sum(1 / (1 + squares**6))), np.zeros((0, 3))

        return evaluate

    def _force(self, particles: Particles, switch: str) -> None:
        raise GHMCError("The solvent in a site is only recorded, so it has no Force.")

    def _definition(self) -> dict[str, object]:
        return {"solvent_at": self._height, "displacement": self._displacement._definition()}
