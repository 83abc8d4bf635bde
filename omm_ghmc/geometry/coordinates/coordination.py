"""The coordination number."""

import math

import numpy as np
import openmm
from openmm import unit

from omm_ghmc.geometry.evaluation.coordination import fading
from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError, warn
from omm_ghmc.support.units import Number

from .base import Atoms, Coordinate, Particles, atom_indices, check_range

_HIGHEST_POWER = 64  # beyond it, the powers of a long distance would overflow
_LEAST_DECAY = 4  # of m - n, for the sum over images to be finite
# The s at which the sum over images begins to give way to its mean. With m - n above 6, it is where terms are as small.
_EXACT_UP_TO = 6.0
_EXACT_UP_TO_AMONG_MANY = 4.0  # where the cost shows, and the errors of the terms cancel
_MANY_PAIRS = 300
_FADING = 5 / 3  # where it has given way, relative to where it begins
_NODES = 24
_LARGEST_R0 = 1.0  # nm; a bare number from here on is probably in Å
_MOST_ATOMS_SHOWN = 6


class CoordinationNumber(Coordinate):
    """A smooth count of the neighbours that the atoms `a` have among the atoms `b`. It has no unit.

    It is Σ (1 − sⁿ) / (1 − sᵐ), with s = r / r0, over each atom of `a`, each other atom of `b`, and all periodic images
    of that. A term is n / m at r = r0. If both lists hold both atoms of a pair, it counts once for each.

    In a periodic box, far terms pass smoothly into their mean over the box: with the default powers from 6 r0 on, or
    from 4 r0 among more than 300 pairs. It can be held only at constant volume, and not in a `GHMCIntegrator`.

    Parameters
    ----------
    a, b : int or list of int
        The atoms, none of which may be a virtual site. A list means each of its atoms, and not their centre.
    r0 : float or Quantity
        The distance, in nm, round which a neighbour ceases to count.
    n, m : int, default 6 and 12
        The powers, with n < m. In a periodic box, the sum is finite only if m − n is at least 4.
    name : str, default "coordination"
        The label in outputs.

    Examples
    --------
    >>> import mdtraj
    >>> from omm_ghmc import CoordinationNumber, compute_coordinate
    >>> frame = mdtraj.load("systems/alanine-dipeptide/alanine-dipeptide.pdb")
    >>> hydrogens = frame.topology.select("element H")
    >>> on_methyl = CoordinationNumber(1, hydrogens, r0=0.15, n=12, m=24)
    >>> print(f"{compute_coordinate(on_methyl, frame)[0]:.1f}")
    2.9
    """

    def __init__(self, a: Atoms, b: Atoms, *, r0: Number, n: int = 6, m: int = 12, name: str | None = None) -> None:
        super().__init__(None, None, name or "coordination")
        self.a = atom_indices(a, "CoordinationNumber")
        self.b = atom_indices(b, "CoordinationNumber")
        self.r0 = units.positive(r0, unit.nanometer, "r0")
        self.n = units.integer(n, "n", 1)
        self.m = units.integer(m, "m", 1)
        if not self.n < self.m <= _HIGHEST_POWER:
            raise GHMCError(f"CoordinationNumber needs n < m ≤ {_HIGHEST_POWER}, such as 6 and 12, not {n} and {m}.")
        if not self._pairs:
            raise GHMCError(f"{self!r} has no pair of different atoms. List the atom's possible neighbours in b.")
        if self.r0 >= _LARGEST_R0 and not unit.is_quantity(r0):
            warn(f"r0={self.r0:g} means {self.r0:g} nm. If that is Å, give a unit, or divide by 10.")

    def __repr__(self) -> str:
        powers = "" if (self.n, self.m) == (6, 12) else f", n={self.n}, m={self.m}"
        return f"CoordinationNumber({_shown(self.a)}, {_shown(self.b)}, r0={self.r0:g}{powers})"

    @property
    def _pairs(self) -> int:
        return len(self.a) * len(self.b) - len(set(self.a) & set(self.b))

    @property
    def _fading_range(self) -> tuple[float, float]:
        """The distances in nm between which the terms of a periodic sum pass into their mean."""
        reach = _EXACT_UP_TO_AMONG_MANY if self._pairs > _MANY_PAIRS else _EXACT_UP_TO
        begins = self.r0 * reach ** min(1, 6 / (self.m - self.n))
        return begins, _FADING * begins

    def _tail(self) -> float:
        """Return ∫ f (1 − w) d³r in nm³, for all pairs together. evaluation/coordination.py defines f and w."""
        if self.m - self.n < _LEAST_DECAY:
            return math.inf
        begins, ends = self._fading_range

        def in_shell(r: float) -> float:
            inverse = self.r0 / r
            term = inverse ** (self.m - self.n) * (1 - inverse**self.n) / (1 - inverse**self.m)
            return 4 * math.pi * r * r * term * (1 - fading(r * r, begins**2, ends**2)[0])

        # By Gauss and Legendre's rule: over r while w falls, and over 1 / r beyond.
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        total = 0.0
        for x, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
            total += weight * (ends - begins) * in_shell(begins + x * (ends - begins))
            total += weight * ends / x**2 * in_shell(ends / x)
        return self._pairs * total

    def _atoms(self, particles: Particles) -> list[int]:
        atoms = sorted({*self.a, *self.b})
        check_range(atoms, particles, self)
        sites = particles.sites.keys() & set(atoms)
        if sites:
            raise GHMCError(f"{self!r} uses the virtual site {min(sites)}. List only real atoms.")
        if particles.box.any() and self.m - self.n < _LEAST_DECAY:
            raise GHMCError(
                f"{self!r} falls off too slowly: its sum over periodic images is infinite. Make m − n at least 4."
            )
        return atoms

    def _evaluator(self, particles: Particles) -> None:
        return None

    def _force(self, particles: Particles, switch: str) -> openmm.Force:
        raise GHMCError(f"{self!r} cannot run inside an integrator. Use GHMCSimulation.")

    def _check_target(self, target: float) -> None:
        if not target > 0:
            raise GHMCError(f"{self!r} is always above 0, so it cannot be held at {target:g}. Use a value like 0.1.")

    def _definition(self) -> dict[str, object]:
        return {"coordination": [list(self.a), list(self.b)], "r0": round(self.r0, 12), "n": self.n, "m": self.m}


def _shown(atoms: tuple[int, ...]) -> str:
    if len(atoms) > _MOST_ATOMS_SHOWN:
        return f"<{len(atoms)} atoms>"
    return str(atoms[0] if len(atoms) == 1 else list(atoms))
