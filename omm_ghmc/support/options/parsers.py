"""Parsers that several options share. Each takes the user's value and the option's name."""

from collections.abc import Iterable
from typing import Any

from omm_ghmc.support import units
from omm_ghmc.support.errors import choice

from .declaration import Parser


def as_given(value: Any, name: str) -> Any:
    """For what can be checked only together with the System."""
    return value


def count(least: int = 0) -> Parser[int]:
    return lambda value, name: units.integer(value, name, least)


def one_of(words: Iterable[str]) -> Parser[str]:
    return lambda value, name: choice(value, words, name)


def positive(unit: Any) -> Parser[float]:
    return lambda value, name: units.positive(value, unit, name)


def is_word(value: Any, word: str) -> bool:
    return isinstance(value, str) and value.strip().lower() == word
