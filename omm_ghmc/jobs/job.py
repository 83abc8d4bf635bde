"""A job file as the arguments of thermodynamic_integration."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import unit
from pydantic import ValidationError

from omm_ghmc.campaign.call import CampaignCall, GrowthCall
from omm_ghmc.campaign.runs.directory import RunDirectory
from omm_ghmc.estimators.core.grid import check_window_count
from omm_ghmc.geometry.coordinates.base import Coordinate, atom_indices
from omm_ghmc.geometry.coordinates.force import ForceCoordinate
from omm_ghmc.geometry.coordinates.geometric import Angle, Dihedral, Displacement, Distance, Expression
from omm_ghmc.geometry.coordinates.restraint import Restraint
from omm_ghmc.model.readers.findings import Findings
from omm_ghmc.model.readers.frames import read_frames
from omm_ghmc.model.readers.loading import Loaded, load_system
from omm_ghmc.model.readers.quantities import parse_quantity
from omm_ghmc.model.readers.selections import Selector, read_index
from omm_ghmc.model.readers.structures import locate, read_xml
from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError, warn

from .counts import COUNTS_OF_STEPS, intervals_in, steps_in
from .schema import OF_COORDINATES, CoordinateSection, Definition, JobFile, Range, read_job_file

_FIRST_WINDOWS = 10  # with a target error
_NAMED: dict[str, tuple[Any, int]] = {
    "distance": (Distance, 2),
    "displacement": (Displacement, 2),
    "angle": (Angle, 3),
    "dihedral": (Dihedral, 4),
}


def load_job(path: Path, run: RunDirectory | None = None) -> CampaignCall:
    """`run` is where the job is to run, which may hold its beginning."""
    file, folder = read_job_file(path), path.parent
    if not 1 <= len(file.coordinate) <= 2:
        raise GHMCError(f"{path} has {len(file.coordinate)} [[coordinate]] tables. Give one, or two for a surface.")
    check_window_count(
        int(np.prod([float(section.windows.count or 1) for section in file.coordinate if section.windows]))
    )
    stored = run.read_manifest() if run and run.exists else None
    findings = Findings(stored.options.conventions) if stored else Findings()
    loaded = load_system(file.system, folder, file.sampling.temperature, findings)
    if loaded.doubt and not stored:
        raise GHMCError(loaded.doubt)
    groups = read_index(locate(folder, file.system.index)) if file.system.index else {}
    selector = Selector(loaded.topology, loaded.masses, loaded.spellings, groups)
    if stored and stored.options.conventions == 1:
        selector = _as_stored(file, folder, loaded, selector, stored.coordinates)
    if file.system.frozen is not None:
        _freeze(loaded.system, atom_indices(selector.point(file.system.frozen), "frozen"))
    coordinates = [_coordinate(section, selector, folder) for section in file.coordinate]
    count = _FIRST_WINDOWS if file.sampling.target_error else None
    values = [
        _values(section, coordinate, count) for section, coordinate in zip(file.coordinate, coordinates, strict=True)
    ]
    check_window_count(math.prod(len(grid) for grid in values))
    keywords = _keywords(file, selector, folder)
    kind = GrowthCall if "pulls" in keywords else CampaignCall
    return kind(selector.topology, loaded.system, loaded.start, coordinates, values, **keywords)


def _keywords(file: JobFile, selector: Selector, folder: Path) -> dict[str, Any]:
    keywords = dict(file.sampling)
    if (keywords.pop("method") == "slow-growth") != (keywords["pulls"] is not None):
        raise GHMCError('In [sampling], method = "slow-growth" and pulls go together. Give both, or neither.')
    for name in COUNTS_OF_STEPS:
        if unit.is_quantity(keywords[name]):
            keywords[name] = steps_in(keywords[name], keywords["timestep"], name)
    for name in OF_COORDINATES:
        if isinstance(keywords[name], list):
            keywords[name] = [_listed(item, name, selector, folder) for item in keywords[name]]
    keywords["starts"] = [start for name in keywords["starts"] for start in read_frames(folder, name, selector)] or None
    keywords["bound"] = file.coordinate[0].bound
    keywords["constraints"], keywords["restraints"] = [], []
    for section in file.constraint:
        coordinate = _coordinate(section, selector, folder)
        keywords["constraints"].append((coordinate, _optional(section.target, coordinate)))
    for table in file.restraint:
        coordinate = _coordinate(table, selector, folder)
        ends = {key: _optional(getattr(table, key), coordinate) for key in ("target", "lower", "upper")}
        example = f"500 kJ/mol/{'rad' if units.is_angle(coordinate.unit) else 'nm'}^2"
        bare = coordinate.unit is None and not isinstance(table.stiffness, str)
        keywords["restraints"].append(
            Restraint(coordinate, table.stiffness if bare else parse_quantity(table.stiffness, example), **ends)
        )
    return {name: value for name, value in keywords.items() if value is not None}


def _listed(item: Any, name: str, selector: Selector, folder: Path) -> Coordinate:
    """Four points for a torsion, or a table such as { distance = [0, 1] }."""
    try:
        return _coordinate(
            Definition.model_validate(item if isinstance(item, dict) else {"dihedral": item}), selector, folder
        )
    except ValidationError:
        raise GHMCError(
            f"{name} lists torsions such as [[4, 6, 8, 14]], or tables such as {{ angle = [0, 1, 2] }}."
        ) from None


def _optional(value: Any, coordinate: Coordinate) -> Any:
    return None if value is None else _value(value, coordinate.unit)


def _as_stored(file: JobFile, folder: Path, loaded: Loaded, selector: Selector, stored: list[Any]) -> Selector:
    """The first release knew only OpenMM's names and numbers. A run that it began keeps the atoms that those gave."""

    def chosen(by: Selector) -> Any:
        try:
            return [_coordinate(c, by, folder)._definition() for c in file.coordinate], by.point(file.system.frozen)
        except GHMCError:
            return None, None

    earlier = Selector(loaded.topology, loaded.masses, [], {})
    if chosen(earlier)[0] != stored:
        return selector
    if chosen(earlier) != chosen(selector):
        warn(
            "This run keeps the atoms that it was begun with, which OpenMM's names and residue numbers gave. By those "
            "of your files, the job's selections mean other atoms. omm-ghmc check shows them; to use them, run the "
            "job in a new folder."
        )
    return earlier


def _freeze(system: openmm.System, atoms: tuple[int, ...]) -> None:
    if max(atoms) >= system.getNumParticles():
        raise GHMCError(f"frozen names atom {max(atoms)}, but the system has {system.getNumParticles()} atoms.")
    for atom in atoms:
        system.setParticleMass(atom, 0)


def _coordinate(section: Definition, selector: Selector, folder: Path) -> Coordinate:
    kinds = [kind for kind in (*_NAMED, "expression", "force") if getattr(section, kind) is not None]
    if len(kinds) != 1:
        raise GHMCError(f"Each coordinate needs exactly one of {', '.join(_NAMED)}, expression and force.")
    if (section.axis is None) == (kinds == ["displacement"]) or (section.axes is not None and kinds != ["distance"]):
        raise GHMCError('In [[coordinate]], displacement needs an axis, such as axis = "z". Only distance takes axes.')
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
    return kind(*map(selector.point, points), *filter(None, [section.axis, section.axes]), name=section.name)


def _value(value: Any, expected: Any) -> Any:
    """Only a coordinate of unknown unit may have bare numbers."""
    if expected is None and not isinstance(value, str):
        return value
    return parse_quantity(value, "60 deg" if units.is_angle(expected) else "0.3 nm")


def _values(section: CoordinateSection, coordinate: Coordinate, usual_count: int | None) -> Any:
    if (section.windows is None) == (section.values is None):
        raise GHMCError("Each [[coordinate]] needs either windows = { start, stop, count or step } or values = [...].")
    typed = [section.windows.start, section.windows.stop] if section.windows else section.values or []
    check_window_count(len(typed))
    given = [_value(value, coordinate.unit) for value in typed]
    if coordinate.unit is None and given and unit.is_quantity(given[0]):
        coordinate.unit = given[0].in_unit_system(unit.md_unit_system).unit
    numbers = coordinate._convert(given)
    if section.windows:
        numbers = _grid(section.windows, numbers[0], numbers[1], coordinate, usual_count)
    return numbers if coordinate.unit is None else unit.Quantity(numbers, coordinate.unit)


def _grid(windows: Range, start: float, stop: float, coordinate: Coordinate, usual_count: int | None) -> units.Array:
    """Return evenly spaced values. `stop` is one of them, unless it lies a full period from `start`."""
    turns = abs(stop - start) / (coordinate.period or np.inf)
    includes_stop = bool(turns < 1 - 1e-9)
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
    if turns > 1 + 1e-9 or count == 0 or (start == stop) != (count == 1):
        raise GHMCError(
            f"The windows of {coordinate.name} need different start and stop, at most one period apart, and a "
            "count of 2 or more."
        )
    return np.linspace(start, stop, count, endpoint=includes_stop)
