"""Coordinates over points: expressions, and those that have a name."""

import math
import re
from typing import Any

import numpy as np
import openmm
from openmm import unit

from omm_ghmc.support.errors import GHMCError, choice
from omm_ghmc.support.units import Array, is_angle

from .base import Coordinate, Evaluator, Particles, atom_indices, check_range
from .force import ForceEvaluator
from .operations import Operation
from .parser import Program, parse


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

    def _components(self, point: int) -> set[int]:
        """Which of a point's x, y and z the value depends on."""
        read = {self._program.result, *(a for _, _, arguments in self._program.instructions for a in arguments)}
        return {axis for axis in range(3) if 3 * point + axis in read}

    def _formula(self, periodic: bool) -> str:
        """For OpenMM."""
        return self.text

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
        text = re.sub(r"\b(?![pxyz][0-9]+\b)(?<![0-9]\.)([A-Za-z_]\w*)\b(?!\s*\()", r"user_\1", self._formula(periodic))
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


class _Separation(_Named):
    """Of two points along `axes`, through the nearest periodic image."""

    def __init__(self, a: Any, b: Any, axes: str, name: str | None) -> None:
        self.axes = axes
        super().__init__([a, b], unit.nanometer, None, name)
        if axes != "xyz":
            self._program = Program([0.0] * 6)
            gaps = [self._program.apply(Operation[f"GAP_{axis.upper()}"], 3, 4, 5, 0, 1, 2) for axis in axes]
            self._program.result = self._combine(gaps)
            self.text = self._formula(periodic=False)

    def _combine(self, gaps: list[int]) -> int:
        return gaps[0]

    def _components(self, point: int) -> set[int]:
        return set(map("xyz".index, self.axes))

    @staticmethod
    def _gap(axis: str, periodic: bool) -> str:
        """OpenMM has only the length of the nearest image. The slope of its square gives a component."""
        near = ["pointdistance(x1,y1,z1,x2,y2,z2)^2".replace(f"{axis}2", f"{axis}2{side}0.001") for side in "+-"]
        return f"(({near[0]}-{near[1]})/0.004)" if periodic else f"({axis}2-{axis}1)"

    def _definition(self) -> dict[str, Any]:
        return super()._definition() | ({} if self.axes == "xyz" else {"nearest_image": True})


class Displacement(_Separation):
    """The signed component of b - a along "x", "y" or "z", in nm, through the nearest periodic image."""

    def __init__(self, a: Any, b: Any, axis: str, *, name: str | None = None) -> None:
        self.axis = choice(axis, "xyz", "axis")
        super().__init__(a, b, self.axis, name)

    def __repr__(self) -> str:
        return f"Displacement({self._shown_points}, {self.axis!r})"

    def _formula(self, periodic: bool) -> str:
        return self._gap(self.axis, periodic)


class Distance(_Separation):
    """The distance between two points, in nm, through the nearest periodic image. `axes="xy"` is that in a plane."""

    def __init__(self, a: Any, b: Any, axes: str = "xyz", *, name: str | None = None) -> None:
        letters = "".join(sorted(axes.strip().lower())) if isinstance(axes, str) else axes
        super().__init__(a, b, choice(letters, ("xyz", "xy", "xz", "yz", "x", "y", "z"), "axes"), name)

    def __repr__(self) -> str:
        return f"Distance({self._shown_points}{f', axes={self.axes!r}' * (self.axes != 'xyz')})"

    def _combine(self, gaps: list[int]) -> int:
        squares = [self._program.apply(Operation.SQUARE, gap) for gap in gaps]
        total = self._program.apply(Operation.ADD, *squares) if len(squares) > 1 else squares[0]
        return self._program.apply(Operation.SQRT, total)

    def _formula(self, periodic: bool) -> str:
        if self.axes == "xyz":
            return self.text
        return f"sqrt({'+'.join(self._gap(axis, periodic) + '^2' for axis in self.axes)})"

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
