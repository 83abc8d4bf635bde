"""A Python function as a coordinate."""

from collections.abc import Callable
from typing import Any

import numpy as np
import openmm

from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

from .base import Coordinate, Evaluator, Particles, atom_indices, check_range


class FunctionCoordinate(Coordinate):
    """A coordinate that `function(positions)` computes, for manifolds that no expression covers.

    The function receives the positions of `atoms` (by default all) as an array of shape (n, 3) in nm, and returns
    the value and a gradient of that shape. It must depend on nothing else. It may return NaN where it is undefined.

    >>> sphere = FunctionCoordinate(lambda x: ((x**2).sum(), 2 * x), [0])
    """

    def __init__(
        self,
        function: Callable[[Array], tuple[float, Any]],
        atoms: Any = None,
        period: Any = None,
        *,
        name: str | None = None,
    ) -> None:
        super().__init__(period, None, name)
        if not callable(function):
            raise GHMCError(f"FunctionCoordinate takes a function that returns (value, gradient), not {function!r}.")
        self.function = function
        self.atoms = None if atoms is None else atom_indices(atoms, "FunctionCoordinate")

    def __repr__(self) -> str:
        return f"FunctionCoordinate({getattr(self.function, '__name__', type(self.function).__name__)})"

    def _atoms(self, particles: Particles) -> list[int]:
        atoms = sorted(self.atoms or range(len(particles.masses)))
        check_range(atoms, particles, self)
        if sites := particles.sites.keys() & set(atoms):
            raise GHMCError(f"{self!r} uses the virtual site {min(sites)}. List only real atoms, or use an Expression.")
        return atoms

    def _evaluator(self, particles: Particles) -> Evaluator:
        atoms = np.array(self.atoms or range(len(particles.masses)))
        ascending = np.argsort(atoms)

        def evaluate(positions: Array) -> tuple[float, Array]:
            result = self.function(positions[atoms])
            try:
                value, gradient = result
                return float(value), np.asarray(gradient, dtype=float).reshape(len(atoms), 3)[ascending]
            except (TypeError, ValueError):
                raise GHMCError(f"{self!r} must return a number and a gradient of shape ({len(atoms)}, 3).") from None

        return evaluate

    def _force(self, particles: Particles, switch: str) -> openmm.Force:
        raise GHMCError(f"{self!r} is Python code, which cannot run inside an integrator. Use GHMCSimulation.")

    def _definition(self) -> dict[str, Any]:
        return {"function": repr(self), "atoms": self.atoms and list(self.atoms), "period": self.period}
