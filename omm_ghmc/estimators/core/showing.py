"""The units in which a profile is shown."""

from dataclasses import dataclass

from omm_ghmc.geometry.coordinates.label import Label
from omm_ghmc.support.errors import choice

_ENERGIES = {"kJ/mol": 1.0, "kcal/mol": 1 / 4.184}
_LENGTHS = {"nm": 1.0, "Å": 10.0}
_SPELLINGS = {"kj": "kJ/mol", "kcal": "kcal/mol", "nanometer": "nm", "nanometre": "nm"}
_SPELLINGS |= dict.fromkeys(("a", "angstrom", "ångström"), "Å")
_SPELLINGS |= {"kilojoule/mole": "kJ/mol", "kilocalorie/mole": "kcal/mol"}


@dataclass(frozen=True)
class Shown:
    energy_unit: str = "kJ/mol"
    length_unit: str = "nm"

    @classmethod
    def parse(cls, energy_unit: object, length_unit: object) -> "Shown":
        """From names, or OpenMM's units."""
        energy, length = (
            _SPELLINGS.get(str(u).strip().lower().removesuffix("s"), u) for u in (energy_unit, length_unit)
        )
        return cls(choice(energy, _ENERGIES, "energy_unit"), choice(length, _LENGTHS, "length_unit"))

    @property
    def energy(self) -> float:
        return _ENERGIES[self.energy_unit]

    def values(self, label: Label) -> tuple[float, str]:
        """The factor and the symbol of a coordinate's values."""
        return (_LENGTHS[self.length_unit], self.length_unit) if label.symbol == "nm" else label.shown_unit

    def forces(self, label: Label) -> tuple[float, str]:
        """Of its mean force, and what that is per. An angle's stays per radian."""
        factor, symbol = self.values(label) if label.symbol == "nm" else (1.0, label.symbol or "unit")
        return self.energy / factor, symbol


USUAL = Shown()
