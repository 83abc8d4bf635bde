"""Quantities as people type them: "300K", "2.5 Å", "-60°", "1/ps"."""

import re
import unicodedata
from typing import Any

from openmm import unit

from omm_ghmc.support.errors import GHMCError, suggestion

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
    unit.molar: "M molar mol/L",
    unit.millimolar: "mM millimolar mmol/L",
    unit.bar: "bar",
    unit.atmosphere: "atm",
}
_UNITS = {word: meaning for meaning, words in _SPELLINGS.items() for word in words.split()}
_NUMBER = re.compile(r"([+-]?(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)\*?(.*)", re.DOTALL)
_FACTOR = re.compile(r"([/*·]?)((?:kj|kcal)/mol|m?mol/l|[^/*·^0-9-]+)(?:\^?(-?[1-9]))?")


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
    return unit.Quantity(float(found[1].replace("_", "")), _unit(found[2], value))


def _unit(text: str, value: str) -> unit.Unit:
    """Factors with powers, such as kcal/mol/Å^2 or kcal/(mol*Å**2)."""
    spelled = re.sub(r"/\((.*)\)", lambda below: "/" + re.sub("[*·]", "/", below[1]), text.replace("**", "^"))
    factors, result = _FACTOR.findall(spelled), None
    for sign, word, power in factors if not _FACTOR.sub("", spelled) else [("", spelled, "")]:
        if word not in _KNOWN:
            hint = "Give temperatures in K." if word in ("°c", "c", "celsius") else suggestion(word, _UNITS)
            raise GHMCError(f"{value!r} has the unknown unit '{text}'. {hint}")
        exponent = int(power or 1) * (-1 if sign == "/" else 1)
        factor = _KNOWN[word] if exponent == 1 else _KNOWN[word] ** exponent
        result = factor if result is None else result * factor
    return result
