"""The units in which results are shown, and the conversion of numbers and messages to them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from omm_ghmc.geometry.coordinates.label import Label
from omm_ghmc.support.errors import choice

_ELECTRONVOLT = 96.48533212331002  # kJ/mol
_ENERGIES = {"kJ/mol": 1.0, "kcal/mol": 1 / 4.184, "eV": 1 / _ELECTRONVOLT}
_LENGTHS = {"nm": 1.0, "Å": 10.0}
_SPELLINGS = {
    "kj": "kJ/mol",
    "kilojoule/mole": "kJ/mol",
    "kcal": "kcal/mol",
    "kilocalorie/mole": "kcal/mol",
    "electronvolt": "eV",
    "nanometer": "nm",
    "nanometre": "nm",
    "a": "Å",
    "angstrom": "Å",
    "ångström": "Å",
}

# A unit is a product of factors, as in "nm", "kJ/mol/nm²", "kJ/mol per nm" or "nm**2".
_BASE = r"(?:kJ/mol|nm)(?![A-Za-z])"
_POWER = r"(?:²|³|(?:\*\*|\^)\d²?)"  # a stiffness is per the square of a unit that may have a power itself
_UNIT = rf"{_BASE}{_POWER}?(?:(?:/| per ){_BASE}{_POWER}?)*"
_FACTOR = re.compile(rf"(?P<divides>/| per )?(?<![A-Za-z])(?P<base>{_BASE})(?P<power>{_POWER})?")

# One unit may serve several numbers, as in "1.2 ± 0.3 kJ/mol", "0.2 to 0.5 nm" or "[3, 3, 4] nm".
_NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?"
_NUMBERS = rf"\[{_NUMBER}(?:, {_NUMBER})*\]|{_NUMBER}(?:(?: ± | to | and | [x×] ){_NUMBER})*"
_QUANTITY = rf"(?<![\w.])(?P<numbers>{_NUMBERS}) (?P<unit>{_UNIT})"

# In one message, a number that ends its sentence after these words goes without its unit.
_UNITS_LEFT_OUT = {"nm long, not": "nm"}
_FEWEST_DIGITS = 3
_SMALL_FACTOR = 0.02


@dataclass(frozen=True)
class DisplayUnits:
    """A unit of energy and a unit of length. Angles are always shown in degrees."""

    energy_unit: str = "kJ/mol"
    length_unit: str = "nm"

    @classmethod
    def parse(cls, energy_unit: object, length_unit: object) -> Self:
        """Read the two units from their names, or from OpenMM's units."""
        energy = choice(_usual_spelling(energy_unit), _ENERGIES, "energy_unit")
        length = choice(_usual_spelling(length_unit), _LENGTHS, "length_unit")
        return cls(energy, length)

    @property
    def decimals(self) -> int:
        """Those with which an energy is written."""
        return 2 + _further_decimals(self.energy)

    @property
    def energy(self) -> float:
        """The factor that takes an energy from kJ/mol to the unit shown."""
        return _ENERGIES[self.energy_unit]

    def unit(self, symbol: str) -> tuple[float, str]:
        """Return the factor and the new symbol for a unit such as "kJ/mol/nm²". Other units stay as they are."""
        if "(" in symbol:  # what stands in the brackets may divide
            return 1.0, symbol
        factor = 1.0
        for part in _FACTOR.finditer(symbol):
            scale = _LENGTHS[self.length_unit] if part["base"] == "nm" else self.energy
            digits = [mark for mark in part["power"] or "" if mark.isdigit()]
            power = math.prod(unicodedata.digit(mark) for mark in digits)
            factor *= scale ** (-power if part["divides"] else power)
        return factor, symbol.replace("kJ/mol", self.energy_unit).replace("nm", self.length_unit)

    def values(self, label: Label) -> tuple[float, str]:
        """Return the factor and the symbol of a coordinate's values."""
        if label.symbol == "rad":
            return label.shown_unit
        return self.unit(label.symbol)

    def forces(self, label: Label) -> tuple[float, str]:
        """Return the factor of a coordinate's mean force, and the unit that it is per. An angle's stays per radian."""
        factor, symbol = self.unit(label.symbol or "unit")
        return self.energy / factor, symbol

    def text(self, message: str, names: Iterable[str] = ()) -> str:
        """Convert every quantity in a message that was written in kJ/mol and nm.

        `names` are the user's own words, such as a coordinate called "contacts within 0.5 nm", and are left alone.
        """
        for words, symbol in _UNITS_LEFT_OUT.items():
            message = re.sub(rf"({words} {_NUMBER})(?=\.(?: |$))", rf"\1 {symbol}", message)
        protected = [re.escape(name) for name in names if re.search(_QUANTITY, name)]
        return re.sub("|".join([*protected, _QUANTITY]), self._converted_quantity, message)

    def _converted_quantity(self, match: re.Match[str]) -> str:
        """Return a matched quantity in the units shown. A match without a unit is one of the user's names."""
        if match["unit"] is None:
            return match[0]
        factor, symbol = self.unit(match["unit"])
        if symbol == match["unit"]:
            return match[0]
        has_error = "±" in match["numbers"]
        numbers = re.sub(_NUMBER, lambda number: _scaled(number[0], factor, has_error), match["numbers"])
        return f"{numbers} {symbol}"


DEFAULT_UNITS = DisplayUnits()  # kJ/mol and nm


def _usual_spelling(unit: object) -> object:
    """Return our symbol for another spelling of a unit, and anything else as it is."""
    return _SPELLINGS.get(str(unit).strip().lower().removesuffix("s"), unit)


def _further_decimals(factor: float) -> int:
    """Return the decimals that a number gains when it is multiplied by a small factor: none for kcal/mol, 2 for eV."""
    return round(-math.log10(factor)) if factor < _SMALL_FACTOR else 0


def _scaled(number: str, factor: float, keep_decimals: bool) -> str:
    """Multiply a written number, and write it about as precisely. A value and its error keep their decimals."""
    value = float(number.replace(",", "")) * factor
    mantissa = number.partition("e")[0]
    decimals = len(mantissa.partition(".")[2])
    if keep_decimals and decimals and mantissa == number:
        return f"{value:.{decimals + _further_decimals(factor)}f}"
    digits = max(len(re.sub(r"\D", "", mantissa).lstrip("0")), _FEWEST_DIGITS)
    if value and not 1e-4 <= abs(value) < 1e6:
        return f"{value:.{digits}g}"
    return np.format_float_positional(value, precision=digits, fractional=False, trim="-")
