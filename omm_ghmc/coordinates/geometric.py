"""Coordinates over points: expressions, and the three that have a name."""

import math
import re
from typing import Any

import numpy as np
import openmm
from openmm import unit

from ..errors import GHMCError
from ..units import Array, is_angle
from .base import Coordinate, Evaluator, Particles, atom_indices, check_range
from .force import ForceEvaluator
from .parser import parse


class Expression(Coordinate):
    """A formula in OpenMM's syntax over the points p1, p2, ... and their components x1, y1, z1, ...

    A point is an atom index, or a list of indices meaning their centre of mass.

    >>> transfer = Expression("distance(p1,p2) - distance(p3,p2)", [4, 5, 9])
    """

    def __init__(self, text: str, points: Any, period: Any = None, *, name: str | None = None) -> None:
        super().__init__(period, unit.radian if is_angle(getattr(period, "unit", None)) else None, name)
        kind = type(self).__name__
        if not isinstance(text, str) or not isinstance(points, list | tuple | range | np.ndarray) or not len(points):
            raise GHMCError(f"{kind} takes a text and a list of points, such as Expression('z1', [0]).")
        self.text = text
        self.points = tuple(atom_indices(point, kind) for point in points)
        self._program = parse(text, len(self.points))

    def __repr__(self) -> str:
        return f"Expression({self.text!r}, [{self._shown_points}])"

    @property
    def _shown_points(self) -> str:
        def show(point: tuple[int, ...]) -> str:
            return str(point[0]) if len(point) == 1 else str(list(point)) if len(point) < 7 else f"<{len(point)} atoms>"

        return ", ".join(map(show, self.points))

    def _weights(self, point: tuple[int, ...], particles: Particles) -> Array:
        """Each atom's share of a centre of mass. A point of massless atoms only is their plain centre."""
        masses = particles.masses[list(point)]
        return masses / masses.sum() if masses.any() else np.full(len(point), 1 / len(point))

    def _members(self, particles: Particles) -> list[int]:
        check_range([max(point) for point in self.points], particles, self)
        return [
            atom
            for point in self.points
            for atom, weight in zip(point, self._weights(point, particles), strict=True)
            if weight
        ]

    def _atoms(self, particles: Particles) -> list[int]:
        return particles.with_parents(self._members(particles))

    def _evaluator(self, particles: Particles) -> Evaluator | None:
        if particles.sites.keys().isdisjoint(self._members(particles)):
            return None
        return ForceEvaluator(self._force(particles, "on"), particles, self._atoms(particles), {"on": 1.0})

    def _force(self, particles: Particles, switch: str) -> openmm.Force:
        check_range([max(point) for point in self.points], particles, self)
        periodic = bool(particles.box.any())
        if periodic and any(np.ptp(particles.molecules[list(point)]) for point in self.points):
            raise GHMCError(
                f"{self!r} has a centre of mass over several molecules, which an OpenMM Force does not keep together "
                "in a periodic box. Use GHMCSimulation, with points on real atoms only."
            )
        # The prefix keeps the user's own names apart from those that OpenMM gives a meaning.
        text = re.sub(r"\b(?![pxyz][0-9]+\b)(?<![0-9]\.)([A-Za-z_]\w*)\b(?!\s*\()", r"user_\1", self.text)
        text = "; ".join(filter(None, re.sub(r"\s", "", text).split(";")))
        energy = f"select({switch}, {switch}*value, 0); value = {text}"
        if all(len(point) == 1 for point in self.points):
            force = openmm.CustomCompoundBondForce(len(self.points), energy)
            force.addBond([point[0] for point in self.points])
        else:
            force = openmm.CustomCentroidBondForce(len(self.points), re.sub(r"\bp([0-9]+)\b", r"g\1", energy))
            force.addBond([force.addGroup(point, self._weights(point, particles).tolist()) for point in self.points])
        force.addGlobalParameter(switch, 0.0)
        force.setUsesPeriodicBoundaryConditions(periodic)
        return force

    def _definition(self) -> dict[str, Any]:
        return {"expression": self.text, "points": [list(point) for point in self.points], "period": self.period}


class _Named(Expression):
    def __init__(self, points: list[Any], value_unit: Any, period: float | None, name: str | None) -> None:
        arguments = ",".join(f"p{i + 1}" for i in range(len(points)))
        function = {2: "distance", 3: "angle", 4: "dihedral"}[len(points)]
        super().__init__(f"{function}({arguments})", points, period, name=name)
        self.unit = value_unit
        if len({frozenset(point) for point in self.points}) < len(points):
            raise GHMCError(f"{self!r} has a repeated point. Give {len(points)} different ones.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._shown_points})"


class Distance(_Named):
    """The distance between two points, in nm, through the nearest periodic image."""

    def __init__(self, a: Any, b: Any, *, name: str | None = None) -> None:
        super().__init__([a, b], unit.nanometer, None, name)

    def _check_target(self, target: float) -> None:
        if target <= 0:
            raise GHMCError(f"{self!r} cannot be held at {self._show(target)}. Choose a distance above zero.")


class Angle(_Named):
    """The angle at `b`, in radians, between 0 and π."""

    def __init__(self, a: Any, b: Any, c: Any, *, name: str | None = None) -> None:
        super().__init__([a, b, c], unit.radian, None, name)

    def _check_target(self, target: float) -> None:
        if not 1e-6 < target < math.pi - 1e-6:
            raise GHMCError(
                f"{self!r} cannot be held at {self._show(target)}: an angle has no gradient on a straight line. "
                "Choose a target strictly between 0 and 180 degrees."
            )


class Dihedral(_Named):
    """The torsion about `b`-`c`, in radians, between -π and π, with the sign that OpenMM and mdtraj give it."""

    def __init__(self, a: Any, b: Any, c: Any, d: Any, *, name: str | None = None) -> None:
        super().__init__([a, b, c, d], unit.radian, 2 * math.pi, name)
