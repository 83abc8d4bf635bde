"""The options that simulations, the integrator and campaigns share, other than the sampler's."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmm
from openmm import app

from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.restraint import Restraint
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.options.declaration import Declared, Option, option
from omm_ghmc.support.options.parsers import as_given, count
from omm_ghmc.support.units import Number


@dataclass(frozen=True)
class Held:
    coordinates: tuple[Coordinate, ...] = ()
    targets: tuple[float | None, ...] = ()  # None holds the starting value


@dataclass(frozen=True)
class Bounds:
    coordinates: tuple[Coordinate, ...] = ()
    lower: tuple[float, ...] = ()
    upper: tuple[float, ...] = ()


def _tuples(items: Any, width: int, keyword: str, example: str) -> list[Any]:
    listed = list(items) if isinstance(items, Iterable) else [items]
    for item in listed:
        if not (isinstance(item, list | tuple) and len(item) == width and isinstance(item[0], Coordinate)):
            raise GHMCError(f"{keyword} must be a list such as {example}, but it holds {item!r}.")
    return listed


def _held(value: Any, name: str) -> Held:
    pairs = _tuples(value, 2, name, "[(Distance(0, 1), 0.3*nanometers)]")
    targets = tuple(None if target is None else coordinate._target(target) for coordinate, target in pairs)
    return Held(tuple(coordinate for coordinate, _ in pairs), targets)


def _bounds(value: Any, name: str) -> Bounds:
    triples = _tuples(value, 3, name, "[(Distance(0, 1), None, 1*nanometers)]")
    lower = tuple(-np.inf if low is None else float(c._convert(low)) for c, low, _ in triples)
    upper = tuple(np.inf if high is None else float(c._convert(high)) for c, _, high in triples)
    for (coordinate, *_), low, high in zip(triples, lower, upper, strict=True):
        if not low < high:
            raise GHMCError(f"The lower bound of {coordinate!r} must be below its upper bound.")
    return Bounds(tuple(triple[0] for triple in triples), lower, upper)


def _restraints(value: Any, name: str) -> tuple[Restraint, ...]:
    listed = tuple(value) if isinstance(value, Iterable) else (value,)
    for item in listed:
        if not isinstance(item, Restraint):
            raise GHMCError(f"{name} must be a list such as [Restraint(Distance(0, 1), 500, upper=1)], not {item!r}.")
    return listed


def _platform(value: Any, name: str) -> str:
    return value.getName() if isinstance(value, openmm.Platform) else str(value)


def _properties(value: Any, name: str) -> dict[str, str]:
    if not isinstance(value, Mapping):
        raise GHMCError(f"{name} must map names to values, such as Precision to mixed, not {value!r}.")
    return {str(key): str(item) for key, item in value.items()}


class Molecular(Declared, kw_only=False):
    topology: Option[app.Topology, app.Topology] = option(as_given, "Names the atoms, and gives their bonds")
    system: Option[openmm.System, openmm.System] = option(as_given, "Its bond constraints always apply")


class Constrained(Declared):
    constraints: Option[Iterable[tuple[Coordinate, Number | None]], Held | None] = option(
        _held, "Pairs of a coordinate and its target; None holds the starting value", default=None, in_jobs=False
    )


class Bounded(Declared):
    inequalities: Option[Iterable[tuple[Coordinate, Number | None, Number | None]], Bounds | None] = option(
        _bounds,
        "Triples of a coordinate, its lower and its upper bound; either may be None",
        default=None,
        in_jobs=False,
    )


class Restrained(Declared):
    restraints: Option[Iterable[Restraint], tuple[Restraint, ...]] = option(
        _restraints, "A list of Restraint. The System is not changed", default=(), in_jobs=False
    )


class Seeded(Declared):
    seed: Option[int, int | None] = option(
        count(), "Of the random numbers; by default a new one", default=None, example=1
    )


class Placed(Declared):
    platform: Option[str | openmm.Platform, str] = option(
        _platform, "An OpenMM platform; by default the fastest for the System", default=None, example="CUDA"
    )
    platform_properties: Option[Mapping[str, object], dict[str, str]] = option(
        _properties, "As in OpenMM", default=None, example={"Precision": "mixed"}
    )
