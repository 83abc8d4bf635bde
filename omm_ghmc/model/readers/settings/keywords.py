"""The keywords of `load_system`, which are Python's objects, as the settings that a job file would give."""

import os
from collections.abc import Iterable, Iterator, Mapping, Set

import numpy as np
from openmm import unit
from openmm.app.internal.unitcell import computeLengthsAndAngles
from pydantic import ValidationError

from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError

from .quantities import quantity_like, unit_of_example
from .sections import bare_key, describe_problems
from .system import QUANTITY_OPTIONS, SystemSection

_PATHS = ("structure", "topology", "system", "state", "include_directory", "index")
_CHOICES = ("constraints", "nonbonded_method", "implicit_solvent")
_QUANTITIES = {"nonbonded_cutoff": "1 nm", "switch_distance": "1 nm", "hydrogen_mass": "3 amu"}
_ALIGNED_WITHIN = 1e-6  # nm; OpenMM takes a smaller component of a box vector for 0


def section_from_keywords(keywords: Mapping[str, object]) -> SystemSection:
    """Return the checked settings. A keyword that is None takes its default."""
    table = {}
    for key, value in keywords.items():
        name = SystemSection.field_for(key)
        example = _example_of_option(key)
        if name is None and example is None:
            table[key] = value  # None too, which means something to options such as sasaMethod
        elif value is not None and name is not None:
            table[key] = _setting(name, value)
        elif value is not None and example is not None:
            table[key] = _quantity(value, example, key)
    try:
        return SystemSection.model_validate(table)
    except ValidationError as error:
        raise GHMCError(f"In load_system: {describe_problems(error)}") from None


def temperature_from_keyword(value: object) -> unit.Quantity:
    """Return a temperature that is given as a number, a Quantity or a text."""
    if isinstance(value, str):
        value = quantity_like(value, "300 K", "temperature")
    return units.temperature(value) * unit.kelvin


def _example_of_option(key: str) -> str | None:
    """Return an example for an option of createSystem that is a quantity, and None for any other."""
    for ending, example in QUANTITY_OPTIONS.items():
        if bare_key(key).endswith(ending.lower()):
            return example
    return None


def _setting(name: str, value: object) -> object:
    """Return the value of one of our own keywords in the form that `SystemSection` takes."""
    if name in _PATHS:
        return _path(value, name)
    if name in _CHOICES:
        return str(value)  # OpenMM's constants, such as app.PME, print as their names
    if name in _QUANTITIES:
        return _quantity(value, _QUANTITIES[name], name)
    if name == "forcefield":
        return [_path(item, name) for item in _items(value)]
    if name == "box":
        return _box(value)
    if name == "box_angles":
        return [_angle(item, name) for item in _items(value)]
    if isinstance(value, Set | Iterator):
        return list(value)
    if isinstance(value, np.bool_):
        return bool(value)
    return value


def _items(value: object) -> list[object]:
    """Return the items of a sequence, or of a Quantity that holds one. A single value is its own only item."""
    content = value._value if isinstance(value, unit.Quantity) else value
    is_single = isinstance(content, str) or not isinstance(content, Iterable) or getattr(content, "ndim", 1) == 0
    if is_single or not isinstance(value, Iterable):
        return [value]
    return list(value)


def _path(value: object, name: str) -> str:
    if not isinstance(value, str | bytes | os.PathLike):
        raise GHMCError(f"{name} takes a path, as a str or a Path, and not an object of type {type(value).__name__}.")
    return os.fsdecode(value)


def _quantity(value: object, example: str, name: str) -> unit.Quantity:
    """Return a Quantity with the dimension of the example. A bare number has the example's unit."""
    if isinstance(value, str) or unit.is_quantity(value):
        return quantity_like(value, example, name)
    return unit.Quantity(units.to_float(value, None, name), unit_of_example(example))


def _angle(value: object, name: str) -> unit.Quantity:
    if not isinstance(value, str):
        units.coordinate_values(value, unit.radian, name)  # refuses a bare number that is probably in degrees
    return _quantity(value, "1.57 rad", name)


def _box(value: object) -> str | list[unit.Quantity]:
    """Return a file's name, or lengths and angles. Those may also be given as three box vectors."""
    if isinstance(value, str | os.PathLike):
        return _path(value, "box")
    items = _items(value)
    if len(items) == 3 and all(len(_items(item)) == 3 for item in items):
        return _cell_of_vectors(units.to_array(items, unit.nanometer, "box"))
    lengths = [_quantity(item, "1 nm", "box") for item in items[:3]]
    angles = [_angle(item, "box") for item in items[3:]]
    return lengths + angles


def _cell_of_vectors(vectors: units.Array) -> list[unit.Quantity]:
    """Return the three lengths and the three angles of box vectors in nm."""
    if np.abs(np.triu(vectors, 1)).max() > _ALIGNED_WITHIN or vectors.diagonal().min() <= 0:
        raise GHMCError(
            "The vectors of box must be in OpenMM's form: the first along +x, the second in the xy plane towards +y, "
            "and the third towards +z. Rotate them and the structure."
        )
    cell = [float(number) for number in computeLengthsAndAngles(vectors)]
    return [length * unit.nanometer for length in cell[:3]] + [angle * unit.radian for angle in cell[3:]]
