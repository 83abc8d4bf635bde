"""Quantities as people type them: "300K", "2.5 Å", "-60°", "1/ps"."""

import re
import unicodedata
from typing import Any

from openmm import unit

from ..errors import GHMCError, suggestion

_SPELLINGS = {
    unit.nanometer: "nm nanometer nanometers nanometre nanometres",
    unit.angstrom: "Å A angstrom angstroms ångström ångströms",
    unit.picometer: "pm",
    unit.degree: "deg ° º ˚ degree degrees",
    unit.radian: "rad radian radians",
    unit.kelvin: "K kelvin kelvins °K",
    unit.femtosecond: "fs femtosecond femtoseconds",
    unit.picosecond: "ps picosecond picoseconds",
    unit.nanosecond: "ns nanosecond nanoseconds",
    unit.dalton: "amu Da dalton daltons",
    unit.kilojoule_per_mole: "kJ/mol",
    unit.kilocalorie_per_mole: "kcal/mol",
}
_UNITS = {word: meaning for meaning, words in _SPELLINGS.items() for word in words.split()}
_NUMBER = re.compile(r"([+-]?(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)\*?(.*)", re.DOTALL)
_POWER = re.compile(r"(/?)(.*?)(?:(?:\^|\*\*)?(-?[1-9]))?", re.DOTALL)


def _folded(text: str) -> str:
    return "".join(unicodedata.normalize("NFKC", text).casefold().replace("−", "-").replace("–", "-").split())


_KNOWN = {_folded(word): meaning for word, meaning in _UNITS.items()}


def parse_quantity(value: Any, example: str) -> unit.Quantity:
    """`example` shows the user what is wanted."""
    text = re.sub(r"(?<=[0-9.])\s+1\s*/", "/", str(value))  # "5 1/ps"
    if re.search(r"[0-9][,'’\s]+[0-9]", text):
        raise GHMCError(f"{value!r} is ambiguous. Write the number with a decimal point and no separators.")
    found = _NUMBER.fullmatch(_folded(text)) if isinstance(value, str) else None
    if found is None or not found[2]:
        raise GHMCError(f'{value!r} needs to be a number with a unit, in quotes, such as "{example}".')
    parts: Any = _POWER.fullmatch(found[2])
    if parts[2] not in _KNOWN:
        hint = "Give temperatures in K." if parts[2] in ("°c", "c", "celsius") else suggestion(parts[2], _UNITS)
        raise GHMCError(f"{value!r} has the unknown unit '{found[2]}'. {hint}")
    power = int(parts[3] or 1) * (-1 if parts[1] else 1)
    return unit.Quantity(
        float(found[1].replace("_", "")), _KNOWN[parts[2]] if power == 1 else _KNOWN[parts[2]] ** power
    )
