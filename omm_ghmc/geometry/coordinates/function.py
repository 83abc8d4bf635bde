"""A Python function as a coordinate."""

from collections.abc import Callable

import numpy as np
import openmm
from numpy.typing import ArrayLike

from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array, Number

from .base import Atoms, Coordinate, Evaluator, Particles, atom_indices, check_range


class FunctionCoordinate(Coordinate):
    """A coordinate that a Python function computes, for manifolds that no expression covers.

    Its gradient is checked against finite differences at the start. It cannot run inside a `GHMCIntegrator`.

    Parameters
    ----------
    function : callable
        It receives the positions of `atoms` as an array of shape (n, 3) in nm, and returns the value and a gradient of
        that shape. It must depend on nothing else. It may return NaN where it is undefined.
    atoms : int or list of int, optional
        The atoms that it reads, none of which may be a virtual site. By default it reads all.
    period : float or Quantity, optional
        The interval after which values repeat. By default they do not.
    name : str, default "function"
        The label in outputs.

    Examples
    --------
    >>> from omm_ghmc import FunctionCoordinate
    >>> def sphere(x):
    ...     return (x**2).sum(), 2 * x
    >>> FunctionCoordinate(sphere, [0])
    FunctionCoordinate(sphere)
    """

    def __init__(
        self,
        function: Callable[[Array], tuple[float, ArrayLike]],
        atoms: Atoms | None = None,
        period: Number | None = None,
        *,
        name: str | None = None,
    ) -> None:
        super().__init__(period, None, name)
        if not callable(function):
            raise GHMCError(f"FunctionCoordinate takes a function that returns (value, gradient), not {function!r}.")
        self.function = function
        self.atoms = None if atoms is None else atom_indices(atoms, "FunctionCoordinate")

    def __repr__(self) -> str:
        function_name = getattr(self.function, "__name__", type(self.function).__name__)
        return f"FunctionCoordinate({function_name})"

    def _atoms(self, particles: Particles) -> list[int]:
        atoms = sorted(self.atoms or range(len(particles.masses)))
        check_range(atoms, particles, self)
        sites = particles.sites.keys() & set(atoms)
        if sites:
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

    def _definition(self) -> dict[str, object]:
        atoms = None if self.atoms is None else list(self.atoms)
        return {"function": repr(self), "atoms": atoms, "period": self.period}
