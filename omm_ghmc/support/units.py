"""The edge where users' numbers become floats in OpenMM's units: nm, ps, rad, K, kJ/mol and daltons."""

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias, overload

import numpy as np
from numpy.typing import NDArray
from openmm import unit

from .errors import GHMCError, warn

Array = NDArray[np.float64]
Number: TypeAlias = float | unit.Quantity  # as users give it
Numbers: TypeAlias = Sequence[Number] | NDArray[Any] | unit.Quantity

BOLTZMANN: float = unit.MOLAR_GAS_CONSTANT_R.value_in_unit(unit.kilojoule_per_mole / unit.kelvin)  # kJ/mol/K
COULOMB = 138.935457644382  # kJ/mol nm / e²

_LEAST_USUAL_TEMPERATURE = 100  # K; a bare number below it is probably in Celsius, or is kT
_LONGEST_USUAL_TIMESTEP = 0.1  # ps; a bare number from here on is probably in fs


def unit_of(symbol: str) -> unit.Unit | None:
    """Return OpenMM's unit for the symbol of a length or an angle, and None, which takes any unit, for the others."""
    return {"nm": unit.nanometer, "rad": unit.radian}.get(symbol)


def _strip(value: object, expected: unit.Unit | None, name: str) -> object:
    """Return plain numbers in the `expected` unit, nested as `value` is."""
    if isinstance(value, unit.Quantity):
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


def to_array(value: object, expected: unit.Unit | None, name: str) -> Array:
    """Return finite floats from numbers, a Quantity or nested lists of them.

    A bare number is taken to be in the `expected` unit, and None takes any unit. Errors call the value `name`.
    """
    try:
        result = np.array(_strip(value, expected, name), dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise GHMCError(f"{name} must be made of numbers or Quantities ({error}).") from None
    if not np.isfinite(result).all():
        raise GHMCError(f"{name} holds NaN or infinity; give finite numbers.")
    return result


def coordinate_values(value: object, expected: unit.Unit | None, owner: str) -> Array:
    """Return what `to_array` does, but refuse a bare angle beyond 2π, which is probably in degrees."""
    result = to_array(value, expected, f"A value of {owner}")
    if not is_angle(expected) or unit.is_quantity(value):
        return result
    items = value if result.ndim == 1 and isinstance(value, Iterable) else [value]
    for item, number in zip(items, result.flat, strict=False):
        if not unit.is_quantity(item) and abs(number) > 2 * math.pi + 1e-9:
            raise GHMCError(
                f"{number:g} is a bare number for {owner}, so it means radians, and it is beyond 2π. "
                f"If you meant degrees, write {number:g}*degrees."
            )
    return result


def is_angle(of: unit.Unit | None) -> bool:
    """Return whether a unit is one of angles."""
    return of is not None and of.is_compatible(unit.radian)


def to_float(value: object, expected: unit.Unit | None, name: str) -> float:
    """Return one finite float in the `expected` unit."""
    result = to_array(value, expected, name)
    if result.ndim:
        raise GHMCError(f"{name} must be a single number, not a list of {result.size}.")
    return float(result)


def positive(value: object, expected: unit.Unit | None, name: str) -> float:
    """Return one float above zero, in the `expected` unit."""
    result = to_float(value, expected, name)
    if result <= 0:
        raise GHMCError(f"{name} must be greater than zero, not {value}.")
    return result


def integer(value: object, name: str, least: int = 0) -> int:
    """Return a whole number of at least `least`. A float such as 1e6 counts as one, and a bool does not."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        is_whole = math.isfinite(value) and value % 1 == 0
        if is_whole and not value < least:
            return int(value)  # type: ignore[call-overload]
    raise GHMCError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def temperature(value: object) -> float:
    """Return a temperature in K, with a warning for a bare number that is probably in another unit."""
    kelvins = positive(value, unit.kelvin, "temperature")
    if not unit.is_quantity(value) and kelvins < _LEAST_USUAL_TEMPERATURE:
        warn(f"temperature={value} means {value} K. If that is Celsius or kT in kJ/mol, convert it to kelvin.")
    return kelvins


class BareTime(float):
    """A time step that came without a unit."""


def timestep(value: object) -> float:
    """Return a time step in ps. A bare number is marked as such, for `checked_timestep`."""
    picoseconds = positive(value, unit.picosecond, "timestep")
    return picoseconds if unit.is_quantity(value) else BareTime(picoseconds)


def checked_timestep(picoseconds: float, particles: int) -> float:
    """Return a time step as a plain float, with a warning for a bare number that is probably in fs."""
    # A lone particle is a model in reduced units, where steps of order 1 are usual.
    if isinstance(picoseconds, BareTime) and picoseconds >= _LONGEST_USUAL_TIMESTEP and particles > 1:
        shown = f"{picoseconds:g}"
        warn(f"timestep={shown} means {shown} ps. If you meant femtoseconds, write {shown}*femtoseconds.")
    return float(picoseconds)


@overload
def wrap(difference: float, period: float | None) -> float: ...


@overload
def wrap(difference: Array, period: float | None) -> Array: ...


def wrap(difference: float | Array, period: float | None) -> float | Array:
    """Return the equivalent that is nearest to zero of a difference, or of an array of them."""
    if not period:
        return difference
    return difference - period * np.round(difference / period)
