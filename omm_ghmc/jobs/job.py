"""A job file as the arguments of thermodynamic_integration."""

import itertools
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import app, unit

from .. import units
from ..campaign.call import CampaignCall
from ..coordinates.base import Coordinate, atom_indices
from ..coordinates.force import ForceCoordinate
from ..coordinates.geometric import Angle, Dihedral, Distance, Expression
from ..errors import GHMCError
from ..free_energy.grid import check_window_count
from .loading import load_system, locate, read_xml
from .quantities import parse_quantity
from .schema import CoordinateSection, read_job_file

_NAMED: dict[str, tuple[Any, int]] = {"distance": (Distance, 2), "angle": (Angle, 3), "dihedral": (Dihedral, 4)}
_MAX_SELECTION_LENGTH, _MAX_SELECTION_NESTING = 10_000, 8


def load_job(path: Path) -> CampaignCall:
    file = read_job_file(path)
    if not 1 <= len(file.coordinate) <= 2:
        raise GHMCError(f"{path} has {len(file.coordinate)} [[coordinate]] tables. Give one, or two for a surface.")
    check_window_count(int(np.prod([float(section.windows.count) for section in file.coordinate if section.windows])))
    topology, system, start = load_system(file.system, path.parent)
    selector = Selector(topology)
    if file.system.frozen is not None:
        _freeze(system, atom_indices(selector.point(file.system.frozen), "frozen"))
    coordinates = [_coordinate(section, selector, path.parent) for section in file.coordinate]
    values = [_values(section, coordinate) for section, coordinate in zip(file.coordinate, coordinates, strict=True)]
    return CampaignCall(topology, system, start, coordinates, values, **dict(file.sampling))


class Selector:
    def __init__(self, topology: app.Topology | None) -> None:
        self._topology = topology

    @cached_property
    def _mdtraj(self) -> Any:
        import mdtraj

        if self._topology is None:
            raise GHMCError("Selections need atom names. Add a structure under [system], or use indices.")
        return mdtraj.Topology.from_openmm(self._topology)

    def point(self, point: Any) -> Any:
        """Indices pass through. Text is an mdtraj selection."""
        if not isinstance(point, str):
            return point
        nesting = max(itertools.accumulate((c == "(") - (c == ")") for c in point), default=0)
        if len(point) > _MAX_SELECTION_LENGTH or nesting > _MAX_SELECTION_NESTING:
            raise GHMCError(
                f"A selection may have {_MAX_SELECTION_LENGTH:,} characters and {_MAX_SELECTION_NESTING} levels of "
                "brackets at most. List the indices instead."
            )
        topology = self._mdtraj
        try:
            atoms = topology.select(point).tolist()
        except Exception as error:  # mdtraj's parser raises all kinds
            reason = (str(error) or type(error).__name__).splitlines()[0][:120]
            raise GHMCError(
                f"{point[:200]!r} is not an mdtraj selection such as 'resid 1 and name CA': {reason}"
            ) from None
        if not atoms:
            residues = ", ".join(list(dict.fromkeys(residue.name for residue in topology.residues))[:25])
            raise GHMCError(f"The selection {point!r} matches no atom. Names are case-sensitive; residues: {residues}.")
        return atoms


def _freeze(system: openmm.System, atoms: tuple[int, ...]) -> None:
    if max(atoms) >= system.getNumParticles():
        raise GHMCError(f"frozen names atom {max(atoms)}, but the system has {system.getNumParticles()} atoms.")
    for atom in atoms:
        system.setParticleMass(atom, 0)


def _coordinate(section: CoordinateSection, selector: Selector, folder: Path) -> Coordinate:
    kinds = [kind for kind in (*_NAMED, "expression", "force") if getattr(section, kind) is not None]
    if len(kinds) != 1:
        raise GHMCError("Each [[coordinate]] needs exactly one of distance, angle, dihedral, expression and force.")
    if (section.points is None) == (kinds == ["expression"]) or (section.period is not None and kinds[0] in _NAMED):
        raise GHMCError("In [[coordinate]], expression needs points, and only it and force take a period.")
    period = None if section.period is None else _value(section.period, None)
    if section.force is not None:
        return ForceCoordinate(read_xml(locate(folder, section.force), openmm.Force), period, name=section.name)
    if section.expression is not None:
        return Expression(
            section.expression, list(map(selector.point, section.points or ())), period, name=section.name
        )
    (kind, count), points = _NAMED[kinds[0]], getattr(section, kinds[0])
    if len(points) != count:
        raise GHMCError(f"{kinds[0]} takes {count} points, not {len(points)}. A group of atoms is a list of its own.")
    return kind(*map(selector.point, points), name=section.name)


def _value(value: Any, expected: Any) -> Any:
    """Only a coordinate of unknown unit may have bare numbers."""
    if expected is None and not isinstance(value, str):
        return value
    return parse_quantity(value, "60 deg" if units.is_angle(expected) else "0.3 nm")


def _values(section: CoordinateSection, coordinate: Coordinate) -> Any:
    if (section.windows is None) == (section.values is None):
        raise GHMCError("Each [[coordinate]] needs either windows = { start, stop, count } or values = [...].")
    typed = [section.windows.start, section.windows.stop] if section.windows else section.values or []
    check_window_count(len(typed))
    given = [_value(value, coordinate.unit) for value in typed]
    if coordinate.unit is None and given and unit.is_quantity(given[0]):
        coordinate.unit = given[0].in_unit_system(unit.md_unit_system).unit
    numbers = coordinate._convert(given)
    if section.windows:
        start, stop, count = *numbers, units.integer(section.windows.count, "count", 1)
        turns = abs(stop - start) / (coordinate.period or np.inf)
        if turns > 1 + 1e-9 or (start == stop) != (count == 1):
            raise GHMCError(
                f"The windows of {coordinate.name} need different start and stop, at most one period apart, and a "
                "count of 2 or more."
            )
        numbers = np.linspace(start, stop, count, endpoint=bool(turns < 1 - 1e-9))
    return numbers if coordinate.unit is None else unit.Quantity(numbers, coordinate.unit)
