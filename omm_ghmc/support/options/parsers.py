"""Parsers that several options share. Each takes the user's value and the option's name."""

from collections.abc import Iterable
from typing import Any

from openmm.unit import Unit

from omm_ghmc.support import units
from omm_ghmc.support.errors import choice

from .declaration import Parser


def as_given(value: Any, name: str) -> Any:
    """Return the value unchecked, for an option that can be checked only together with the System."""
    return value


def count(least: int = 0) -> Parser[int]:
    """Return a parser of whole numbers from `least` upwards."""
    return lambda value, name: units.integer(value, name, least)


def one_of(words: Iterable[str]) -> Parser[str]:
    """Return a parser that takes one of these words, in any letter case."""
    return lambda value, name: choice(value, words, name)


def positive(unit: Unit) -> Parser[float]:
    """Return a parser of positive quantities, which converts them to this unit."""
    return lambda value, name: units.positive(value, unit, name)


def listed(value: Any) -> list[Any]:
    """Return the items of a user's list. A single item that was given without brackets counts as a list of one."""
    return list(value) if isinstance(value, Iterable) else [value]
