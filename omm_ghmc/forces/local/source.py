"""Which potential a region's atoms move on: one whose cost follows their number, or else the whole System's."""

from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

import openmm

from omm_ghmc.forces.potential import Potential
from omm_ghmc.forces.quick.pairs import NotCovered
from omm_ghmc.forces.quick.stand_in import StandIn
from omm_ghmc.support.jit.records import Indices
from omm_ghmc.support.units import Array

from .subset import SubsetForces, Subsets
from .surroundings import Space

_STRAYING = 0.55  # nm beyond a region's radius, within which its atoms feel their surroundings
# What a region must leave of the box's width, in nm and as a share of it. With less, its images' forces would matter.
_LEAST_GAP = 1.2
_LEAST_SHARE = 0.28


class RegionPotential(Protocol):
    """The potential of the moving atoms, whose positions and forces are the first rows of the arrays."""

    gap: int  # the fewest steps between evaluations of the energy that are worth their cost

    def evaluate(self, rows: Array, with_energy: int, out: Array) -> float:
        """Write the forces to `out`, and return the energy, up to a constant, if it is asked for."""

    def add_remainder(self, out: Array) -> None:
        """Add what those forces lacked of the energy's, when that was last evaluated."""


def widest_region(box: Array) -> float:
    """Return how far across a region may be, for the cheap potential to be nearly right in this box."""
    width = float(box.diagonal().min())
    return width - max(_LEAST_GAP, _LEAST_SHARE * width)


class WholeSystem:
    """The System's own potential, as that of the moving atoms. It serves any System, and saves no time."""

    def __init__(self, potential: Potential, positions: Array, moving: Indices) -> None:
        self.gap = potential.gap
        self._potential = potential
        self._evaluate: Callable[[int], float] = potential.callback()
        self._positions = positions.copy()
        self._moving = moving

    def evaluate(self, rows: Array, with_energy: int, out: Array) -> float:
        count = len(self._moving)
        self._positions[self._moving] = rows[:count]
        self._potential.positions[:] = self._positions
        energy = self._evaluate(with_energy)
        out[:count] = self._potential.forces[self._moving]
        return energy

    def add_remainder(self, out: Array) -> None:
        if len(self._potential.remainder):
            out[: len(self._moving)] += self._potential.remainder[self._moving]


class RegionPotentials:
    """Makes the potential of each new region. `potential` is the whole System's on the Context, and `box` its box."""

    def __init__(self, context: openmm.Context, potential: Potential, box: Array) -> None:
        self._context = context
        self._potential = potential
        self._box = box
        self._shared: Subsets | None = None
        self._quick = potential.quick
        if self._quick is None:  # the whole box runs on OpenMM's forces, as on a GPU
            with suppress(NotCovered):
                self._quick = StandIn(context)

    def __call__(self, positions: Array, moving: Indices, centres: Array, radius: float) -> RegionPotential:
        """Return the potential of the atoms `moving`, which lie within about `radius` of one of the `centres`."""
        quick = self._quick
        if quick is not None and quick is not self._potential.quick:
            groups = self._context.getIntegrator().getIntegrationForceGroups()
            quick.follow(dict(self._context.getParameters()), groups)
        if quick and quick.covers:
            space = Space.round(centres, radius + _STRAYING, self._box)
            if space.span + 2 * radius < widest_region(self._box):
                if self._shared is None or self._shared.parts is not quick.parts:
                    self._shared = Subsets(quick.parts, quick.ewald(positions, self._box))
                return SubsetForces(self._shared, quick.parameters, positions, self._box, moving, space)
        return WholeSystem(self._potential, positions, moving)
