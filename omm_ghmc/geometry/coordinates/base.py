"""What every coordinate offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import openmm
from numpy.typing import NDArray
from openmm.unit import Unit

from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array, Number, Numbers

# From all positions to a coordinate's value and its gradient at the atoms that it depends on.
Evaluator = Callable[[Array], tuple[float, Array]]
# One atom index or several, as users give them.
Atoms: TypeAlias = int | np.integer | Sequence[int] | NDArray[np.integer]


@dataclass(frozen=True)
class Particles:
    """What a coordinate needs to know of the system that it is applied to."""

    masses: Array
    molecules: NDArray[np.int64]  # each atom's molecule
    box: Array  # zeros without periodicity; updated in place
    parameters: dict[str, float]  # the Context's global parameters; updated in place
    sites: dict[int, openmm.VirtualSite]  # copies, which outlive any change of the System
    partnered: bool = True  # see evaluation/centres.py; False in runs that the first release began

    def with_parents(self, atoms: Sequence[int]) -> list[int]:
        """Return the atoms in ascending order, with each virtual site replaced by the real atoms that place it."""
        real = set()
        for atom in atoms:
            if atom in self.sites:
                site = self.sites[atom]
                real.update(self.with_parents([site.getParticle(i) for i in range(site.getNumParticles())]))
            else:
                real.add(atom)
        return sorted(real)


class Coordinate(ABC):
    """A smooth function of the positions that can be held fixed.

    `period` is None unless values repeat. `unit` is None when any unit is accepted. `name` labels outputs.
    """

    def __init__(self, period: Number | None, value_unit: Unit | None, name: str | None) -> None:
        self.unit = value_unit
        self.period = None if period is None else units.positive(period, value_unit, "period")
        self.name = name or type(self).__name__.lower().removesuffix("coordinate")

    @abstractmethod
    def _atoms(self, particles: Particles) -> list[int]:
        """Return the real atoms that the value can depend on, in ascending order."""

    @abstractmethod
    def _evaluator(self, particles: Particles) -> Evaluator | None:
        """Return a Python function for the value and gradient, or None if the kernel computes them."""

    @abstractmethod
    def _force(self, particles: Particles, switch: str) -> openmm.Force:
        """Return a new Force whose energy is the coordinate times the global parameter `switch`, by default 0."""

    @abstractmethod
    def _definition(self) -> dict[str, object]:
        """Return what a run directory stores to recognise the coordinate."""

    @property
    def _angular(self) -> bool:
        return units.is_angle(self.unit)

    def _convert(self, value: Number | Numbers) -> Array:
        """Return values of this coordinate as floats, from the user's numbers or Quantities."""
        return units.coordinate_values(value, self.unit, repr(self))

    def _target(self, value: object) -> float:
        """Return the user's target as a float, or refuse it."""
        target = units.to_float(self._convert(value), None, f"The target of {self!r}")
        self._check_target(target)
        return target

    def _check_target(self, target: float) -> None:  # noqa: B027
        """Refuse a value at which the coordinate cannot be held, whatever the system."""

    def _show(self, value: float) -> str:
        """Return a value with its unit, for a message. Angles are shown in degrees."""
        if self._angular:
            return f"{math.degrees(value):.6g} deg"
        return f"{value:.6g} {self._symbol}".strip()

    @property
    def _symbol(self) -> str:
        """The symbol of the unit, which is empty if there is none."""
        if self._angular:
            return "rad"
        if self.unit is None or self.unit.is_dimensionless():
            return ""
        return self.unit.get_symbol()


def atom_indices(atoms: object, owner: str) -> tuple[int, ...]:
    """Return one index or a list of them as distinct non-negative ints. Errors name the `owner`."""
    if isinstance(atoms, list | tuple | range) or (isinstance(atoms, np.ndarray) and atoms.ndim > 0):
        listed = list(atoms)
    else:
        listed = [atoms]
    result = tuple(units.integer(atom, f"An atom index of {owner}") for atom in listed)
    if not result:
        raise GHMCError(f"{owner} was given an empty list of atoms. Does its selection match anything?")
    values, counts = np.unique(result, return_counts=True)
    if counts.max() > 1:
        raise GHMCError(f"Atom {values[counts.argmax()]} is repeated in a list given to {owner}. List it once.")
    return result


def check_range(atoms: Sequence[int], particles: Particles, owner: Coordinate) -> None:
    """Refuse an atom that the system does not have."""
    count = len(particles.masses)
    if max(atoms, default=0) >= count:
        raise GHMCError(
            f"{owner!r} uses atom {max(atoms)}, but the system has {count} atoms. Indices run from 0 to {count - 1}."
        )
