"""Quantities as people type them: "300K", "2.5 Å", "-60°", "1/ps"."""

import re
import unicodedata

from openmm import unit

from omm_ghmc.forces.ase.cells import ELECTRONVOLT
from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError, suggestion

_ELECTRONVOLT = unit.Unit({unit.ScaledUnit(ELECTRONVOLT, unit.kilojoule_per_mole, "electronvolt", "eV"): 1.0})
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
    _ELECTRONVOLT: "eV electronvolt electronvolts",
    unit.molar: "M molar mol/L",
    unit.millimolar: "mM millimolar mmol/L",
    unit.bar: "bar",
    unit.atmosphere: "atm",
}
_UNITS = {word: meaning for meaning, words in _SPELLINGS.items() for word in words.split()}
_CELSIUS = ("°c", "c", "celsius")
_NUMBER_AND_UNIT = re.compile(r"([+-]?(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)\*?(.*)", re.DOTALL)
# One factor of a unit: the operator before it, its name and its power.
_FACTOR = re.compile(r"([/*·]?)((?:kj|kcal)/mol|m?mol/l|[^/*·^0-9-]+)(?:\^?(-?[1-9]))?")


def _normalised(text: str) -> str:
    """Return the text in lower case, without spaces, and with plain digits and minus signs."""
    folded = unicodedata.normalize("NFKC", text).casefold()
    return "".join(folded.replace("−", "-").replace("–", "-").split())


_NORMALISED_UNITS = {_normalised(word): meaning for word, meaning in _UNITS.items()}


def parse_quantity(value: object, example: str) -> unit.Quantity:
    """Return the Quantity that a text spells. If it spells none, the error shows the `example`."""
    text = re.sub(r"(?<=[0-9.])\s+1\s*/", "/", str(value))  # "5 1/ps" is "5/ps"
    if re.search(r"[0-9][,'’\s]+[0-9]", text):
        raise GHMCError(f"{value!r} is ambiguous. Write the number with a decimal point and no separators.")
    found = _NUMBER_AND_UNIT.fullmatch(_normalised(text))
    if not isinstance(value, str) or found is None or not found[2]:
        raise GHMCError(f'{value!r} needs to be a number with a unit, in quotes, such as "{example}".')
    number = float(found[1].replace("_", ""))
    return unit.Quantity(number, _parse_unit(found[2], value))


def unit_of_example(example: str) -> unit.Unit:
    """Return the unit of a text such as "1 nm"."""
    return parse_quantity(example, example).unit


def quantity_like(value: object, example: str, name: str) -> unit.Quantity:
    """Return a Quantity or a text as one finite Quantity with the dimension of `example`. Errors call it `name`."""
    quantity = value if unit.is_quantity(value) else parse_quantity(value, example)
    units.to_float(quantity, unit_of_example(example), name)
    return quantity


def _parse_unit(text: str, typed: str) -> unit.Unit:
    """Return the unit for factors with powers, such as kcal/mol/Å^2 or kcal/(mol*Å**2). Errors quote `typed`."""
    spelled = re.sub(r"/\((.*)\)", _divide_by_each, text.replace("**", "^"))
    factors = _FACTOR.findall(spelled)
    leftover = _FACTOR.sub("", spelled)
    if leftover:
        raise _unknown_unit(spelled, text, typed)
    product = None
    for operator, word, power in factors:
        if word not in _NORMALISED_UNITS:
            raise _unknown_unit(word, text, typed)
        exponent = int(power or 1)
        if operator == "/":
            exponent = -exponent
        factor = _NORMALISED_UNITS[word]
        if exponent != 1:
            factor = factor**exponent
        product = factor if product is None else product * factor
    return product


def _divide_by_each(denominator: re.Match[str]) -> str:
    """Return /a/b for /(a*b)."""
    return "/" + re.sub("[*·]", "/", denominator[1])


def _unknown_unit(word: str, whole_unit: str, typed: str) -> GHMCError:
    hint = "Give temperatures in K." if word in _CELSIUS else suggestion(word, _UNITS)
    return GHMCError(f"{typed!r} has the unknown unit '{whole_unit}'. {hint}")
