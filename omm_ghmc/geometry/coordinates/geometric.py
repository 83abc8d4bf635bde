"""Coordinates over points: expressions, and those that have a name."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np
import openmm
from openmm import unit

from omm_ghmc.geometry.evaluation.operations import Operation
from omm_ghmc.support.errors import GHMCError, choice
from omm_ghmc.support.units import Array, Number, is_angle

from .base import Atoms, Coordinate, Evaluator, Particles, atom_indices, check_range
from .force import ForceEvaluator
from .parser import Program, parse

_MOST_ATOMS_SHOWN = 6  # of a group, in messages
_STRAIGHT = 1e-6  # rad; an angle this near to 0 or π has no usable gradient
# A name in a formula that is neither a point, a component, a function nor the exponent of a number such as 1.e5.
_USERS_NAME = re.compile(r"\b(?![pxyz][0-9]+\b)(?<![0-9]\.)([A-Za-z_]\w*)\b(?!\s*\()")

BETWEEN_POINTS = "pq"  # in place of "x", "y" or "z", for an axis that turns with the molecules


class Expression(Coordinate):
    """A coordinate given by a formula in OpenMM's syntax, over points.

    A *point* is an atom index, or a list of indices meaning their centre of mass. Massless atoms have no weight in a
    group, unless all of it is massless.

    A group may be as large as a membrane. Along each box vector its molecules are unwrapped about their circular mean,
    so neither their order nor their images matter. Along an axis that it fills it has no centre, and a coordinate that
    needs one is refused: use `Displacement`.

    Distances and angles go through the nearest periodic image. Components such as ``z1`` are not wrapped into the box,
    except that a group which the box splits takes the image nearest to the expression's other point.

    Parameters
    ----------
    text : str
        A formula over the points ``p1, p2, ...`` and their components ``x1, y1, z1, ...`` in nm. It may use OpenMM's
        built-in functions, and definitions of the form ``; name = ...``.
    points : list of points
        The points, in the order of their numbers.
    period : float or Quantity, optional
        The interval after which values repeat; by default they do not. A unit of angle makes the coordinate an angle.
    name : str, default "expression"
        The label in outputs.

    Examples
    --------
    >>> from omm_ghmc import Expression
    >>> Expression("distance(p1,p2) - distance(p3,p2)", [4, 5, [9, 10]], name="transfer")
    Expression('distance(p1,p2) - distance(p3,p2)', [4, 5, [9, 10]])
    """

    # For the package's own formulas: the vectors that `parse` defines, and the points that only give a direction.
    _gaps: Mapping[str, tuple[int, int]] = {}
    _axis_points: tuple[int, ...] = ()

    def __init__(
        self, text: str, points: Sequence[Atoms], period: Number | None = None, *, name: str | None = None
    ) -> None:
        is_angular = is_angle(getattr(period, "unit", None))
        super().__init__(period, unit.radian if is_angular else None, name)
        kind = type(self).__name__
        has_points = isinstance(points, list | tuple | range | np.ndarray) and len(points) > 0
        if not (isinstance(text, str) and has_points):
            raise GHMCError(f"{kind} takes a text and a list of points, such as Expression('z1', [0]).")
        self.text = text
        self.points = tuple(atom_indices(point, kind) for point in points)
        self._program = parse(text, len(self.points), self._gaps)

    def __repr__(self) -> str:
        return f"Expression({self.text!r}, [{self._shown_points}])"

    @property
    def _shown_points(self) -> str:
        return ", ".join(_show_point(point) for point in self.points)

    def _weights(self, point: tuple[int, ...], particles: Particles) -> Array:
        """Return each atom's share of a centre of mass. A point of massless atoms only is their plain centre."""
        masses = particles.masses[list(point)]
        if not masses.any():
            return np.full(len(point), 1 / len(point))
        return masses / masses.sum()

    def _members(self, particles: Particles) -> list[int]:
        """Return the atoms and virtual sites that have weight in any point."""
        check_range([max(point) for point in self.points], particles, self)
        members = []
        for point in self.points:
            weights = self._weights(point, particles)
            members += [atom for atom, weight in zip(point, weights, strict=True) if weight]
        return members

    def _components(self, point: int) -> set[int]:
        """Return which of a point's x, y and z the value depends on."""
        read = {self._program.result}
        for instruction in self._program.instructions:
            read.update(instruction.arguments)
        return {axis for axis in range(3) if 3 * point + axis in read}

    def _formula(self, periodic: bool) -> str:
        """Return the formula that an OpenMM Force needs to compute the value."""
        parts = [self.text]
        for name, (start, end) in self._gaps.items():
            parts += [f"{name}{axis} = {_gap_formula(axis, periodic, start, end)}" for axis in "xyz"]
        return "; ".join(parts)

    def _atoms(self, particles: Particles) -> list[int]:
        return particles.with_parents(self._members(particles))

    def _evaluator(self, particles: Particles) -> Evaluator | None:
        if particles.sites.keys().isdisjoint(self._members(particles)):
            return None
        # The kernels do not place virtual sites, so OpenMM computes this one.
        return ForceEvaluator(self._force(particles, "on"), particles, self._atoms(particles), fixed={"on": 1.0})

    def _force(self, particles: Particles, switch: str) -> openmm.Force:
        check_range([max(point) for point in self.points], particles, self)
        periodic = bool(particles.box.any())
        spans_molecules = any(np.ptp(particles.molecules[list(point)]) > 0 for point in self.points)
        if periodic and spans_molecules:
            raise GHMCError(
                f"{self!r} has a centre of mass over several molecules, which an OpenMM Force does not keep together "
                "in a periodic box. Use GHMCSimulation, with points on real atoms only."
            )
        # The prefix keeps the user's own names apart from those that OpenMM gives a meaning.
        text = _USERS_NAME.sub(r"user_\1", self._formula(periodic))
        parts = re.sub(r"\s", "", text).split(";")
        text = "; ".join(part for part in parts if part)
        energy = f"select({switch}, {switch}*value, 0); value = {text}"
        if all(len(point) == 1 for point in self.points):
            force = openmm.CustomCompoundBondForce(len(self.points), energy)
            force.addBond([point[0] for point in self.points])
        else:
            over_groups = re.sub(r"\bp([0-9]+)\b", r"g\1", energy)
            force = openmm.CustomCentroidBondForce(len(self.points), over_groups)
            groups = [force.addGroup(point, self._weights(point, particles).tolist()) for point in self.points]
            force.addBond(groups)
        force.addGlobalParameter(switch, 0.0)
        force.setUsesPeriodicBoundaryConditions(periodic)
        return force

    def _definition(self) -> dict[str, object]:
        return {"expression": self.text, "points": [list(point) for point in self.points], "period": self.period}


def _gap_formula(axis: str, periodic: bool, start: int = 0, end: int = 1) -> str:
    """Return OpenMM's formula for one component of the vector between two points, which are counted from 0.

    OpenMM has only the length of the nearest image. The slope of its square is twice the component.
    """
    i = start + 1
    j = end + 1
    if not periodic:
        return f"({axis}{j}-{axis}{i})"
    square = f"pointdistance(x{i},y{i},z{i},x{j},y{j},z{j})^2"
    ahead = square.replace(f"{axis}{j}", f"{axis}{j}+0.001")
    behind = square.replace(f"{axis}{j}", f"{axis}{j}-0.001")
    return f"(({ahead}-{behind})/0.004)"


def _show_point(point: tuple[int, ...]) -> str:
    if len(point) == 1:
        return str(point[0])
    if len(point) <= _MOST_ATOMS_SHOWN:
        return str(list(point))
    return f"<{len(point)} atoms>"


class _Named(Expression):
    """The distance, the angle or the dihedral of two, three or four points."""

    def __init__(self, points: list[Atoms], value_unit: unit.Unit, period: float | None, name: str | None) -> None:
        arguments = ",".join(f"p{i + 1}" for i in range(len(points)))
        function = {2: "distance", 3: "angle", 4: "dihedral"}[len(points)]
        super().__init__(f"{function}({arguments})", points, period, name=name)
        self.unit = value_unit
        if len({frozenset(point) for point in self.points}) < len(points):
            raise GHMCError(f"{self!r} has a repeated point. Give {len(points)} different ones.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._shown_points})"


class _Separation(_Named):
    """A function of b - a along `axes`, through the nearest periodic image."""

    def __init__(self, a: Atoms, b: Atoms, axes: str, name: str | None) -> None:
        self.axes = axes
        super().__init__([a, b], unit.nanometer, None, name)
        if axes != "xyz":
            registers_of_a, registers_of_b = (0, 1, 2), (3, 4, 5)
            self._program = Program([0.0] * 6)
            operations = [Operation[f"GAP_{axis.upper()}"] for axis in axes]
            gaps = [self._program.apply(operation, *registers_of_b, *registers_of_a) for operation in operations]
            self._program.result = self._combine(gaps)
            self.text = self._formula(periodic=False)

    def _combine(self, gaps: list[int]) -> int:
        """Return the register of the value, given those of the components of b - a."""
        return gaps[0]

    def _components(self, point: int) -> set[int]:
        if self.axes == BETWEEN_POINTS:
            return {0, 1, 2}
        return {"xyz".index(axis) for axis in self.axes}

    def _definition(self) -> dict[str, object]:
        definition = super()._definition()
        if self.axes != "xyz":
            definition["nearest_image"] = True
        return definition


class Displacement(_Separation):
    """The signed component of b - a along an axis, in nm, through the nearest periodic image.

    The axis is fixed in space, or runs from a point p to a point q and so turns with their molecule. Along a fixed
    axis, a group may fill the box in the other directions, as a membrane does.

    Parameters
    ----------
    a, b : int or list of int
        Each is an atom index, or a list of indices meaning their centre of mass. `Expression` describes such groups.
    axis : {"x", "y", "z"} or (p, q)
        An axis of the box, or two points. Either of them may be the same as `a`.
    name : str, default "displacement"
        The label in outputs.

    Examples
    --------
    >>> from omm_ghmc import Displacement
    >>> Displacement(range(128), 128, "z", name="depth")
    Displacement(<128 atoms>, 128, 'z')
    >>> Displacement(range(8), 8, ([0, 1, 2, 3], [4, 5, 6, 7]))
    Displacement(<8 atoms>, 8, ([0, 1, 2, 3], [4, 5, 6, 7]))
    """

    def __init__(self, a: Atoms, b: Atoms, axis: str | Sequence[Atoms], *, name: str | None = None) -> None:
        if isinstance(axis, str):
            self.axis = choice(axis, "xyz", "axis")
            super().__init__(a, b, self.axis, name)
        else:
            self._between_points(a, b, axis, name)

    def _between_points(self, a: Atoms, b: Atoms, ends: Sequence[Atoms], name: str | None) -> None:
        """Set up (b - a) · (q - p) / |q - p|."""
        is_list = isinstance(ends, list | tuple) or (isinstance(ends, np.ndarray) and ends.ndim > 0)
        if not is_list or len(ends) != 2:
            raise GHMCError(f"axis must be 'x', 'y', 'z', or a pair of points (p, q), not {ends!r:.80}.")
        self.axis = self.axes = BETWEEN_POINTS
        self._gaps = {"d": (0, 1), "e": (2, 3)}
        self._axis_points = (2, 3)
        Expression.__init__(self, "(dx*ex + dy*ey + dz*ez) / sqrt(ex^2 + ey^2 + ez^2)", [a, b, *ends], name=name)
        self.unit = unit.nanometer
        if any(set(self.points[start]) == set(self.points[end]) for start, end in self._gaps.values()):
            raise GHMCError(f"{self!r} has a repeated point. b must differ from a, and q from p.")

    def __repr__(self) -> str:
        a, b, *ends = map(_show_point, self.points)
        axis = f"({', '.join(ends)})" if ends else repr(self.axis)
        return f"Displacement({a}, {b}, {axis})"

    def _formula(self, periodic: bool) -> str:
        if self.axis == BETWEEN_POINTS:
            return super()._formula(periodic)
        return _gap_formula(self.axis, periodic)


class Distance(_Separation):
    """The distance between two points, in nm, through the nearest periodic image.

    In a triclinic box, "nearest" is OpenMM's rule, which is the true nearest image up to half the box's least height.
    Beyond that it can differ from mdtraj's, and no target or restraint's bound may lie there.

    Parameters
    ----------
    a, b : int or list of int
        Each is an atom index, or a list of indices meaning their centre of mass. `Expression` describes such groups.
    axes : str, default "xyz"
        The components that count: "xy" gives the distance within a plane, and "z" that along one axis.
    name : str, default "distance"
        The label in outputs.

    Examples
    --------
    >>> from omm_ghmc import Distance
    >>> Distance(0, [4, 5, 6], axes="xy")
    Distance(0, [4, 5, 6], axes='xy')
    """

    def __init__(self, a: Atoms, b: Atoms, axes: str = "xyz", *, name: str | None = None) -> None:
        letters = "".join(sorted(axes.strip().lower())) if isinstance(axes, str) else axes
        super().__init__(a, b, choice(letters, ("xyz", "xy", "xz", "yz", "x", "y", "z"), "axes"), name)

    def __repr__(self) -> str:
        if self.axes == "xyz":
            return f"Distance({self._shown_points})"
        return f"Distance({self._shown_points}, axes={self.axes!r})"

    def _combine(self, gaps: list[int]) -> int:
        squares = [self._program.apply(Operation.SQUARE, gap) for gap in gaps]
        total = self._program.apply(Operation.ADD, *squares) if len(squares) > 1 else squares[0]
        return self._program.apply(Operation.SQRT, total)

    def _formula(self, periodic: bool) -> str:
        if self.axes == "xyz":
            return self.text
        squares = "+".join(f"{_gap_formula(axis, periodic)}^2" for axis in self.axes)
        return f"sqrt({squares})"

    def _check_target(self, target: float) -> None:
        if target <= 0:
            raise GHMCError(f"{self!r} cannot be held at {self._show(target)}. Choose a distance above zero.")


class Angle(_Named):
    """The angle at `b`, in radians between 0 and π, through the nearest periodic images.

    It cannot be held at 0 or π, where it has no gradient.

    Parameters
    ----------
    a, b, c : int or list of int
        Each is an atom index, or a list of indices meaning their centre of mass. `Expression` describes such groups.
    name : str, default "angle"
        The label in outputs.

    Examples
    --------
    >>> from omm_ghmc import Angle
    >>> Angle(0, 1, 2)
    Angle(0, 1, 2)
    """

    def __init__(self, a: Atoms, b: Atoms, c: Atoms, *, name: str | None = None) -> None:
        super().__init__([a, b, c], unit.radian, None, name)

    def _check_target(self, target: float) -> None:
        if not _STRAIGHT < target < math.pi - _STRAIGHT:
            raise GHMCError(
                f"{self!r} cannot be held at {self._show(target)}: an angle has no gradient on a straight line. "
                "Choose a target strictly between 0 and 180 degrees."
            )


class Dihedral(_Named):
    """The torsion about the line from `b` to `c`, in radians between -π and π, through the nearest periodic images.

    It has the sign that OpenMM and mdtraj give it, and a period of 2π.

    Parameters
    ----------
    a, b, c, d : int or list of int
        Each is an atom index, or a list of indices meaning their centre of mass. `Expression` describes such groups.
    name : str, default "dihedral"
        The label in outputs.

    Examples
    --------
    >>> from omm_ghmc import Dihedral
    >>> Dihedral(4, 6, 8, 14, name="phi")
    Dihedral(4, 6, 8, 14)
    """

    def __init__(self, a: Atoms, b: Atoms, c: Atoms, d: Atoms, *, name: str | None = None) -> None:
        super().__init__([a, b, c, d], unit.radian, 2 * math.pi, name)
