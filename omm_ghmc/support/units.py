"""The edge where users' numbers become floats in OpenMM's units: nm, ps, rad, K, kJ/mol and daltons."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from openmm import unit

from .errors import GHMCError, warn

Array = NDArray[np.float64]
Number: TypeAlias = float | unit.Quantity  # as users give it
Numbers: TypeAlias = Sequence[Number] | NDArray[Any] | unit.Quantity

BOLTZMANN: float = unit.MOLAR_GAS_CONSTANT_R.value_in_unit(unit.kilojoule_per_mole / unit.kelvin)
COULOMB = 138.935457644382  # kJ/mol nm / e²


def _strip(value: Any, expected: Any, name: str) -> Any:
    if unit.is_quantity(value):
        if expected is None:
            return value.value_in_unit_system(unit.md_unit_system)
        if not value.unit.is_compatible(expected):
            raise GHMCError(f"{name} is given in {value.unit}, but needs a unit such as {expected}.")
        return value.value_in_unit(expected)
    if isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.dtype == object):
        return [_strip(item, expected, name) for item in value]
    if isinstance(value, str | bool) or value is None:
        raise GHMCError(f"{name} must be a number or a Quantity, not {value!r}.")
    return value


def to_array(value: Any, expected: Any, name: str) -> Array:
    """Finite floats from numbers, a Quantity or nested lists of them. `expected=None` takes any unit."""
    try:
        result = np.array(_strip(value, expected, name), dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise GHMCError(f"{name} must be made of numbers or Quantities ({error}).") from None
    if not np.isfinite(result).all():
        raise GHMCError(f"{name} holds NaN or infinity; give finite numbers.")
    return result


def coordinate_values(value: Any, expected: Any, owner: str) -> Array:
    """Like to_array, but a bare angle beyond 2π is refused as probable degrees."""
    result = to_array(value, expected, f"A value of {owner}")
    if is_angle(expected) and not unit.is_quantity(value):
        for item, number in zip(value if result.ndim == 1 else [value], result.flat, strict=False):
            if not unit.is_quantity(item) and abs(number) > 2 * math.pi + 1e-9:
                raise GHMCError(
                    f"{number:g} is a bare number for {owner}, so it means radians, and it is beyond 2π. "
                    f"If you meant degrees, write {number:g}*degrees."
                )
    return result


def is_angle(of: Any) -> bool:
    return of is not None and of.is_compatible(unit.radian)


def to_float(value: Any, expected: Any, name: str) -> float:
    result = to_array(value, expected, name)
    if result.ndim:
        raise GHMCError(f"{name} must be a single number, not a list of {result.size}.")
    return float(result)


def positive(value: Any, expected: Any, name: str) -> float:
    result = to_float(value, expected, name)
    if result <= 0:
        raise GHMCError(f"{name} must be greater than zero, not {value}.")
    return result


def integer(value: Any, name: str, least: int = 0) -> int:
    whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value) and value % 1 == 0
    if not whole or value < least:
        raise GHMCError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def temperature(value: Any) -> float:
    kelvins = positive(value, unit.kelvin, "temperature")
    if not unit.is_quantity(value) and kelvins < 100:
        warn(f"temperature={value} means {value} K. If that is Celsius or kT in kJ/mol, convert it to kelvin.")
    return kelvins


class BareTime(float):
    """A time step that came without a unit."""


def timestep(value: Any) -> float:
    picoseconds = positive(value, unit.picosecond, "timestep")
    return picoseconds if unit.is_quantity(value) else BareTime(picoseconds)


def checked_timestep(picoseconds: float, particles: int) -> float:
    # A lone particle is a model in reduced units, where steps of order 1 are usual.
    if isinstance(picoseconds, BareTime) and picoseconds >= 0.1 and particles > 1:
        shown = f"{picoseconds:g}"
        warn(f"timestep={shown} means {shown} ps. If you meant femtoseconds, write {shown}*femtoseconds.")
    return float(picoseconds)


def wrap(difference: Any, period: float | None) -> Any:
    """The equivalent of a difference that is nearest to zero."""
    return difference - period * np.round(difference / period) if period else difference
