"""The paper's chain on one region, with the whole chain's constraints, restraints, bias and masses."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from omm_ghmc.forces.local.source import RegionPotential, RegionPotentials
from omm_ghmc.geometry.coordinates.partial import Rows, on_rows
from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.geometry.manifold.manifold import Manifold
from omm_ghmc.sampling.sampler import PotentialFunction, Sampler
from omm_ghmc.sampling.terms import Terms
from omm_ghmc.sampling.two_level import CheapChain, observation_at
from omm_ghmc.support.contexts.reader import are_usable
from omm_ghmc.support.units import Array

from .anchored import anchored_masses, anchored_observation
from .region import Confinement, Layout, confine, draw_region


@dataclass(frozen=True)
class RegionChains:
    """Makes the chains of regions. `restrained` and `flattened` are the coordinates of the whole chain's terms."""

    layout: Layout
    potentials: RegionPotentials
    restrained: CoordinateSet
    flattened: CoordinateSet

    def draw(self, whole: Sampler, radius: float) -> CheapChain | None:
        """Draw a region at the whole chain's state, and return its chain, or None if its constraints are singular.

        The chain has the whole one's time step and velocities, and its forces are up to date.
        """
        box = whole.manifold.coordinates.table.box
        region = draw_region(self.layout, radius, whole.positions, box, whole.rng)
        moving = region.moving
        rows = Rows(whole.positions, moving)
        sets = whole.manifold.coordinates, whole.inequalities.coordinates, self.restrained, self.flattened
        held, bounded, restrained, flattened = on_rows(sets, rows)

        def of_rows(by_atom: Array) -> Array:
            return np.append(by_atom[moving], np.zeros(rows.count - len(moving)))

        heavy = anchored_masses(whole, self.layout)
        manifold = _manifold_on(whole.manifold, rows, held, of_rows(whole.manifold.masses if heavy is None else heavy))
        cheap = self.potentials(whole.positions, moving, region.confinement.centres, radius)
        positions, forces, remainder = np.zeros((3, rows.count, 3))
        kt = whole.chain.thermostat.kt
        evaluate = _confined(cheap, region.confinement, kt, positions, forces, remainder)
        restraints = _terms_on(whole.chain.restraints, restrained)
        bias = _terms_on(whole.chain.bias, flattened)
        potential = PotentialFunction(evaluate, positions, forces, remainder, restraints, bias, cheap.gap)
        inequalities = replace(whole.inequalities, coordinates=bounded)
        settings = whole.settings.but(friction=0.0)
        # Unless the whole chain's samples carry a weight for its masses, these must not either.
        corrected = bool(whole.chain.observer.corrected or not whole.chain.observer.reweighting)
        sampler = Sampler(manifold, potential, settings, inequalities, of_rows(whole.masses), corrected)
        sampler.reseed(whole.rng.integers(2**63, size=2).tolist())
        sampler.chain.timestep = whole.chain.timestep
        sampler.chain.observer.reweighting = 1  # so that each observation draws velocities of its own
        sampler.chain.thermostat.frictions[: len(moving)] = whole.chain.thermostat.frictions[moving]
        sampler.chain.thermostat.uniform = whole.chain.thermostat.uniform
        sampler.positions[:] = rows.positions
        manifold.constraints.scratch.positions[:] = rows.positions  # the probe of curvature needs the fixed places too
        sampler.velocities[: len(moving)] = whole.velocities[moving]
        if not manifold.linearize(sampler.metric, sampler.point):
            return None
        sampler.evaluate()
        confinement_energy = partial(confine, region.confinement, kt, sampler.positions, 0.0, forces)
        observe = observation_at if heavy is None else partial(anchored_observation, heavy)
        return CheapChain(sampler, moving, confinement_energy, observe, keeps=(restrained, flattened))


def _manifold_on(whole: Manifold, rows: Rows, held: CoordinateSet, masses: Array) -> Manifold:
    """Return the constraints on the rows. A cluster of bonds moves as a whole, or not at all."""
    bonds = rows.of_atom[whole.bonds]
    kept = bonds[:, 0] >= 0
    newton = whole.constraints.tolerance, whole.constraints.max_iterations
    manifold = Manifold(masses, bonds[kept], whole.lengths[kept], held, *newton)
    manifold.targets[:] = whole.targets
    return manifold


def _terms_on(whole: Terms, coordinates: CoordinateSet) -> Terms:
    """Return the same terms on rows. They share their shapes, their splines and their latest values."""
    return replace(whole, coordinates=coordinates.table, gradient=np.zeros((len(coordinates.table.slot_atoms), 3)))


def _confined(
    cheap: RegionPotential, confinement: Confinement, kt: float, positions: Array, forces: Array, remainder: Array
) -> Callable[[int], float]:
    """Return the chain's callback. The remainder takes the wall and the tethers out of the observations again."""

    def evaluate(with_energy: int) -> float:
        if not are_usable(positions):  # the kernels index their cells by position
            forces.fill(np.nan)
            return np.nan
        energy = cheap.evaluate(positions, with_energy, forces)
        if with_energy:
            remainder.fill(0)
            cheap.add_remainder(remainder)
            confine(confinement, kt, positions, -1.0, remainder)
        return energy + confine(confinement, kt, positions, 1.0, forces)

    return evaluate
