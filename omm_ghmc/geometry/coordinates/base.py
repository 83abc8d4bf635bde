"""What every coordinate offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmm
from numpy.typing import NDArray

from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

# From all positions to a coordinate's value and its gradient at the atoms that it depends on.
Evaluator = Callable[[Array], tuple[float, Array]]


@dataclass(frozen=True)
class Particles:
    """What a coordinate needs to know of the system that it is applied to."""

    masses: Array
    molecules: NDArray[np.int64]  # each atom's molecule
    box: Array  # zeros without periodicity; updated in place
    parameters: dict[str, float]  # the Context's global parameters; updated in place
    sites: dict[int, openmm.VirtualSite]  # copies, which outlive any change of the System
    partnered: bool = True  # see centres.py; False in runs that the first release began

    def with_parents(self, atoms: Sequence[int]) -> list[int]:
        """The atoms, with each virtual site replaced by the real atoms that place it."""
        real = {atom for atom in atoms if atom not in self.sites}
        for site in (self.sites[atom] for atom in atoms if atom in self.sites):
            real.update(self.with_parents([site.getParticle(i) for i in range(site.getNumParticles())]))
        return sorted(real)


class Coordinate(ABC):
    """A smooth function of the positions that can be held fixed.

    `period` is None unless values repeat. `unit` is None when any unit is accepted. `name` labels outputs.
    """

    def __init__(self, period: Any, value_unit: Any, name: str | None) -> None:
        self.unit = value_unit
        self.period = None if period is None else units.positive(period, value_unit, "period")
        self.name = name or type(self).__name__.lower().removesuffix("coordinate")

    @abstractmethod
    def _atoms(self, particles: Particles) -> list[int]:
        """The real atoms that the value can depend on, in ascending order."""

    @abstractmethod
    def _evaluator(self, particles: Particles) -> Evaluator | None:
        """A Python function for the value and gradient, or None if the kernel computes them."""

    @abstractmethod
    def _force(self, particles: Particles, switch: str) -> openmm.Force:
        """A new Force whose energy is the coordinate times the global parameter `switch`, by default 0."""

    @abstractmethod
    def _definition(self) -> dict[str, Any]:
        """What a run directory stores to recognise the coordinate."""

    @property
    def _angular(self) -> bool:
        return units.is_angle(self.unit)

    def _convert(self, value: Any) -> Array:
        """Values of this coordinate, from the user's numbers or Quantities."""
        return units.coordinate_values(value, self.unit, repr(self))

    def _target(self, value: Any) -> float:
        target = units.to_float(self._convert(value), None, f"The target of {self!r}")
        self._check_target(target)
        return target

    def _check_target(self, target: float) -> None:  # noqa: B027
        """Refuse a value at which the coordinate cannot be held, whatever the system."""

    def _show(self, value: float) -> str:
        if self._angular:
            return f"{math.degrees(value):.6g} deg"
        return f"{value:.6g} {self._symbol}".strip()

    @property
    def _symbol(self) -> str:
        if self._angular:
            return "rad"
        return "" if self.unit is None or self.unit.is_dimensionless() else self.unit.get_symbol()


def atom_indices(atoms: Any, owner: str) -> tuple[int, ...]:
    """One index or a list of them, as distinct non-negative ints."""
    listed = isinstance(atoms, list | tuple | range) or (isinstance(atoms, np.ndarray) and atoms.ndim > 0)
    result = tuple(units.integer(atom, f"An atom index of {owner}") for atom in (atoms if listed else [atoms]))
    if not result:
        raise GHMCError(f"{owner} was given an empty list of atoms. Does its selection match anything?")
    values, counts = np.unique(result, return_counts=True)
    if counts.max() > 1:
        raise GHMCError(f"Atom {values[counts.argmax()]} is repeated in a list given to {owner}. List it once.")
    return result


def check_range(atoms: Sequence[int], particles: Particles, owner: Coordinate) -> None:
    count = len(particles.masses)
    if max(atoms, default=0) >= count:
        raise GHMCError(
            f"{owner!r} uses atom {max(atoms)}, but the system has {count} atoms. Indices run from 0 to {count - 1}."
        )
