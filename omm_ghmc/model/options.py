"""The parameters that simulations, the integrator and campaigns share, other than the Markov chain's settings."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmm
from openmm import app

from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.restraint import Restraint
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.options.declaration import Declared, Option, option
from omm_ghmc.support.options.parsers import as_given, count, listed
from omm_ghmc.support.units import Number


@dataclass(frozen=True)
class Held:
    """The coordinates that are constrained, and their targets. A target of None holds the starting value."""

    coordinates: tuple[Coordinate, ...] = ()
    targets: tuple[float | None, ...] = ()


@dataclass(frozen=True)
class Bounds:
    """The coordinates that inequalities confine, and their limits, which may be infinite."""

    coordinates: tuple[Coordinate, ...] = ()
    lower: tuple[float, ...] = ()
    upper: tuple[float, ...] = ()


def _rows(value: object, width: int, name: str, example: str) -> list[Sequence[Any]]:
    """Return the rows of a user's list, each of which must have `width` items and begin with a coordinate."""
    rows = listed(value)
    for row in rows:
        if not (isinstance(row, list | tuple) and len(row) == width and isinstance(row[0], Coordinate)):
            raise GHMCError(f"{name} must be a list such as {example}, but it holds {row!r}.")
    return rows


def _constraints(value: object, name: str) -> Held:
    coordinates = []
    targets = []
    for coordinate, target in _rows(value, 2, name, "[(Distance(0, 1), 0.3*nanometers)]"):
        coordinates.append(coordinate)
        targets.append(None if target is None else coordinate._target(target))
    return Held(tuple(coordinates), tuple(targets))


def _inequalities(value: object, name: str) -> Bounds:
    """Return the Bounds of rows (coordinate, lower, upper), in which None leaves a side open."""
    coordinates = []
    lower = []
    upper = []
    for coordinate, low, high in _rows(value, 3, name, "[(Distance(0, 1), None, 1*nanometers)]"):
        coordinates.append(coordinate)
        lower.append(-np.inf if low is None else float(coordinate._convert(low)))
        upper.append(np.inf if high is None else float(coordinate._convert(high)))
        if not lower[-1] < upper[-1]:
            raise GHMCError(f"The lower bound of {coordinate!r} must be below its upper bound.")
    return Bounds(tuple(coordinates), tuple(lower), tuple(upper))


def _restraints(value: object, name: str) -> tuple[Restraint, ...]:
    restraints = tuple(listed(value))
    for item in restraints:
        if not isinstance(item, Restraint):
            raise GHMCError(f"{name} must be a list such as [Restraint(Distance(0, 1), 500, upper=1)], not {item!r}.")
    return restraints


def _platform_name(value: object, name: str) -> str:
    if isinstance(value, openmm.Platform):
        return value.getName()
    return str(value)


def _platform_properties(value: object, name: str) -> dict[str, str]:
    if not isinstance(value, Mapping):
        raise GHMCError(f"{name} must map names to values, such as Precision to mixed, not {value!r}.")
    return {str(key): str(item) for key, item in value.items()}


class SystemArguments(Declared, kw_only=False):
    """The leading arguments, which give the molecular system."""

    topology: Option[app.Topology, app.Topology] = option(
        as_given, "Names the atoms, and gives their bonds", kind="openmm.app.Topology"
    )
    system: Option[openmm.System, openmm.System] = option(
        as_given, "Its bond constraints always apply, and it is never changed", kind="openmm.System"
    )


class ConditionKeywords(Declared):
    """The keywords that hold, bound or restrain coordinates."""

    constraints: Option[Iterable[tuple[Coordinate, Number | None]], Held | None] = option(
        _constraints,
        "The coordinates to hold, each with its target",
        default=None,
        kind="list of (coordinate, target)",
        details="A target of None holds the starting value. A bare number is in nm or rad.",
        in_jobs=False,
    )
    inequalities: Option[Iterable[tuple[Coordinate, Number | None, Number | None]], Bounds | None] = option(
        _inequalities,
        "The coordinates to confine, each with its lower and its upper bound",
        default=None,
        kind="list of (coordinate, lower, upper)",
        details="Either bound may be None. A bare number is in nm or rad.",
        in_jobs=False,
    )
    restraints: Option[Iterable[Restraint], tuple[Restraint, ...]] = option(
        _restraints,
        "Harmonic or flat-bottomed restraints",
        default=(),
        kind="list of Restraint",
        details="They are not added to the System.",
        in_jobs=False,
    )


class RuntimeKeywords(Declared):
    """The keywords that choose the random numbers and OpenMM's platform."""

    seed: Option[int, int | None] = option(
        count(), "The seed of the random numbers; by default a new one", default=None, kind="int", example=1
    )
    platform: Option[str | openmm.Platform, str] = option(
        _platform_name,
        "An OpenMM platform; by default the fastest for the System",
        default=None,
        automatic=True,
        kind="str or openmm.Platform",
        details='"auto" is Reference for under 100 particles without Ewald summation. Otherwise it is the first of '
        "CUDA, HIP and OpenCL that has a GPU, in mixed precision, or else CPU.",
        example="CUDA",
    )
    platform_properties: Option[Mapping[str, object], dict[str, str]] = option(
        _platform_properties,
        "The platform's properties, as in OpenMM",
        default=None,
        kind="dict",
        example={"Precision": "mixed"},
    )
