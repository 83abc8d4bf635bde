"""The tables of a job file that define coordinates, as coordinates, restraints and the values of windows."""

from dataclasses import dataclass
from pathlib import Path
from typing import cast

import numpy as np
import openmm
from openmm import unit
from pydantic import ValidationError

from omm_ghmc.estimators.core.grid import check_window_count
from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.coordination import CoordinationNumber
from omm_ghmc.geometry.coordinates.force import ForceCoordinate
from omm_ghmc.geometry.coordinates.funnel import Funnel
from omm_ghmc.geometry.coordinates.geometric import Angle, Dihedral, Displacement, Distance, Expression
from omm_ghmc.geometry.coordinates.restraint import Restraint
from omm_ghmc.model.readers.files import locate, read_xml
from omm_ghmc.model.readers.names.selections import Selector
from omm_ghmc.model.readers.settings.quantities import parse_quantity
from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError

from .counts import intervals_in
from .schema import ConstraintSection, CoordinateSection, Definition, Range, RestraintSection

# The keys that name a geometric coordinate, each with its class and its number of points.
_GEOMETRIC: dict[str, tuple[type, int]] = {
    "distance": (Distance, 2),
    "displacement": (Displacement, 2),
    "angle": (Angle, 3),
    "dihedral": (Dihedral, 4),
}
_ROUNDING = 1e-9  # of a period


@dataclass(frozen=True)
class CoordinateReader:
    """Builds what the tables define. `selector` finds their atoms, and `folder` is the job file's."""

    selector: Selector
    folder: Path

    def coordinate(self, table: Definition) -> Coordinate:
        """Return the coordinate that a table defines."""
        kind = _checked_kind(table)
        period = _value(table.period, None)
        if table.force is not None:
            force = read_xml(locate(self.folder, table.force), openmm.Force)
            return ForceCoordinate(force, period, name=table.name)
        if table.expression is not None:
            return Expression(table.expression, self._points(table.points or []), period, name=table.name)
        if table.coordination is not None:
            return self._coordination_number(table, table.coordination)
        coordinate_class, count = _GEOMETRIC[kind]
        points = getattr(table, kind)
        if len(points) != count:
            raise GHMCError(f"{kind} takes {count} points, not {len(points)}. A group of atoms is a list of its own.")
        direction = table.axes if table.axis is None else table.axis
        if isinstance(direction, list):
            direction = self._points(direction)
        if direction is not None and (direction or kind == "displacement"):
            return coordinate_class(*self._points(points), direction, name=table.name)
        return coordinate_class(*self._points(points), name=table.name)

    def _coordination_number(self, table: Definition, groups: list[object]) -> CoordinationNumber:
        if len(groups) != 2 or table.r0 is None:
            raise GHMCError('coordination takes two groups and r0, as in coordination = [0, "element O"], r0 = "3 Å".')
        a, b = self._points(groups)
        powers = {key: power for key, power in (("n", table.n), ("m", table.m)) if power is not None}
        return CoordinationNumber(a, b, r0=table.r0, name=table.name, **powers)

    def listed_coordinate(self, item: object, key: str) -> Coordinate:
        """Return an item of the list under `key`: four points for a torsion, or a table like { distance = [0, 1] }."""
        try:
            table = Definition.model_validate(item if isinstance(item, dict) else {"dihedral": item})
        except ValidationError:
            raise GHMCError(
                f"{key} lists torsions such as [[4, 6, 8, 14]], or tables such as {{ angle = [0, 1, 2] }}."
            ) from None
        return self.coordinate(table)

    def constraint(self, table: ConstraintSection) -> tuple[Coordinate, units.Number | None]:
        """Return a further constraint as a coordinate and its target."""
        coordinate = self.coordinate(table)
        return coordinate, _value(table.target, coordinate.unit)

    def restraint(self, table: RestraintSection) -> Restraint:
        """Return the restraint that a table defines."""
        coordinate = self.coordinate(table)
        target = _value(table.target, coordinate.unit)
        lower = _value(table.lower, coordinate.unit)
        upper = _value(table.upper, coordinate.unit)
        stiffness = table.stiffness
        if coordinate.unit is not None or isinstance(stiffness, str):
            example = "500 kJ/mol/rad^2" if units.is_angle(coordinate.unit) else "500 kJ/mol/nm^2"
            stiffness = parse_quantity(stiffness, example)
        return Restraint(coordinate, stiffness, target=target, lower=lower, upper=upper)

    def _points(self, points: list[object]) -> list[int | list[int]]:
        """Return the points with atoms in place of each selection. The coordinate itself checks the others."""
        return cast(list[int | list[int]], [self.selector.point(point) for point in points])


def funnel_of(table: CoordinateSection, coordinate: Coordinate) -> list[Restraint]:
    """Return the funnel about a profile's coordinate, in a list that is empty if its table has none."""
    if table.funnel is None:
        return []
    if not isinstance(coordinate, Displacement):
        raise GHMCError("In [[coordinate]], funnel goes with displacement = [host, guest] and its axis.")
    return [Funnel(coordinate, **dict(table.funnel))]


def _checked_kind(table: Definition) -> str:
    """Return the key that says what kind of coordinate a table defines, if its other keys suit that kind."""
    known = (*_GEOMETRIC, "coordination", "expression", "force")
    kinds = [kind for kind in known if getattr(table, kind) is not None]
    if len(kinds) != 1:
        raise GHMCError(f"Each coordinate needs exactly one of {', '.join(known[:-1])} and {known[-1]}.")
    kind = kinds[0]
    has_axis = table.axis is not None
    if has_axis != (kind == "displacement") or (table.axes is not None and kind != "distance"):
        raise GHMCError(
            'In [[coordinate]], displacement needs an axis, such as axis = "z", or two points as in axis = [0, 1]. '
            "Only distance takes axes."
        )
    if kind != "coordination" and table.model_fields_set & {"r0", "n", "m"}:
        raise GHMCError("In [[coordinate]], only coordination takes r0, n and m.")
    has_points = table.points is not None
    if has_points != (kind == "expression") or (table.period is not None and kind not in ("expression", "force")):
        raise GHMCError("In [[coordinate]], expression needs points, and only it and force take a period.")
    return kind


def _value(typed: object, expected: unit.Unit | None) -> units.Number | None:
    """Return a value of a coordinate, or None if none is given. Only one of unknown unit may have bare numbers."""
    if typed is None or (expected is None and not isinstance(typed, str)):
        return typed
    return parse_quantity(typed, "60 deg" if units.is_angle(expected) else "0.3 nm")


def window_values(table: CoordinateSection, coordinate: Coordinate, usual_count: int | None) -> units.Numbers:
    """Return the values of a coordinate's windows. A coordinate of unknown unit takes that of the first value.

    `usual_count` serves a range that has neither a count nor a step.
    """
    if (table.windows is None) == (table.values is None):
        raise GHMCError("Each [[coordinate]] needs either windows = { start, stop, count or step } or values = [...].")
    typed = table.values or []
    if table.windows:
        typed = [table.windows.start, table.windows.stop]
    check_window_count(len(typed))
    given = [_value(value, coordinate.unit) for value in typed]
    if coordinate.unit is None and given and isinstance(given[0], unit.Quantity):
        coordinate.unit = given[0].in_unit_system(unit.md_unit_system).unit
    numbers = coordinate._convert(given)
    if table.windows:
        numbers = _grid(table.windows, numbers[0], numbers[1], coordinate, usual_count)
    if coordinate.unit is None:
        return numbers
    return unit.Quantity(numbers, coordinate.unit)


def reaction_keywords(table: CoordinateSection, coordinate: Coordinate) -> dict[str, object]:
    """Return the barrier and the reactants, as far as a table names them."""
    keywords: dict[str, object] = {}
    if table.barrier is not None:
        keywords["barrier"] = _value(table.barrier, coordinate.unit)
    if table.reactants is not None:
        keywords["reactants"] = [_value(end, coordinate.unit) for end in table.reactants]
    return keywords


def _grid(windows: Range, start: float, stop: float, coordinate: Coordinate, usual_count: int | None) -> units.Array:
    """Return evenly spaced values. `stop` is one of them, unless it lies a full period from `start`."""
    turns = abs(stop - start) / (coordinate.period or np.inf)
    includes_stop = bool(turns < 1 - _ROUNDING)
    if windows.step is not None and windows.count is not None:
        raise GHMCError(f"The windows of {coordinate.name} have both count and step. Keep one.")
    if windows.step is not None:
        step = coordinate._convert([_value(windows.step, coordinate.unit)])[0]
        count = intervals_in(stop - start, step, coordinate.name)
        if includes_stop:
            count += 1
    elif windows.count is not None:
        count = units.integer(windows.count, "count", 1)
    elif usual_count:
        count = usual_count
    else:
        raise GHMCError("windows needs a count or a step, unless [sampling] has a target_error that decides it.")
    count_suits_span = count == 1 if start == stop else count > 1
    if turns > 1 + _ROUNDING or not count_suits_span:
        raise GHMCError(
            f"The windows of {coordinate.name} need different start and stop, at most one period apart, and a "
            "count of 2 or more."
        )
    return np.linspace(start, stop, count, endpoint=includes_stop)
