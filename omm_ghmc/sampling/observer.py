"""The quantities that are averaged along the chain."""

import math

from numpy.random import Generator

from omm_ghmc.geometry.manifold.observables import constraint_forces, fixman_weight, log_mass_weight
from omm_ghmc.geometry.manifold.projections import Point, factorize_products, project_core_velocities
from omm_ghmc.support.jit.callbacks import call_python
from omm_ghmc.support.jit.compiled import entry, kernel
from omm_ghmc.support.jit.records import Floats, Floats2D
from omm_ghmc.support.jit.vectors import add_to_row, copy_numbers, copy_rows, row

from .state import Chain, Phase
from .terms import add_terms

# The columns of a proposal's row of samples.
STEPS = 0
OUTCOME = 1
ACCEPTANCE = 2  # the probability, averaged over the observed steps
OBSERVATION = 3  # and those that follow
# The entries of an observation, with u the weight that undoes sampling masses and the bias.
MASS_WEIGHT = 0  # u
WEIGHT = 1  # u Z^(-1/2)
FORCES = 2  # u λ, for each coordinate in turn


@entry
def observe(chain: Chain, rng: Generator, phase: Phase, true_forces: bool, out: Floats) -> None:
    """Fill `out` with the observation at a phase.

    λ and Z always refer to the physical masses and the unbiased energy, whatever the chain runs with. The forces are
    the true ones, which are known with the energy, or else the proposal's.
    """
    constraints = chain.constraints
    observer = chain.observer
    point = phase.point
    factors = point.factors
    v = phase.velocities
    weight = 1.0
    if observer.reweighting:
        factors = observer.factors
        factorize_products(constraints, observer.physical, point.gradient, point.gradient, factors)
        if not observer.corrected:
            weight = math.exp(log_mass_weight(constraints, observer.physical, chain.metric, point, factors))
        v = observer.velocities  # the chain's own belong to the other masses
        _draw_physical_velocities(chain, rng, point, v)

    forces = phase.forces
    adds_remainder = true_forces and len(phase.remainder) > 0
    if adds_remainder or chain.bias.active:
        forces = observer.forces
        copy_rows(phase.forces, forces)
    if adds_remainder:
        for i in range(len(forces)):
            add_to_row(forces, i, 1.0, row(phase.remainder, i))
    if chain.bias.active:
        bias = add_terms(chain.bias, point.positions, forces, -1.0)
        weight *= math.exp(bias / chain.thermostat.kt)

    constraint_forces(constraints, observer.physical, point, factors, v, forces, observer.multipliers)
    out[MASS_WEIGHT] = weight
    out[WEIGHT] = weight * fixman_weight(constraints, factors)
    multipliers = observer.multipliers[len(constraints.bonds) :]
    refinement = observer.refinement
    if refinement.callback:
        copy_rows(point.positions, refinement.positions)
        copy_rows(forces, refinement.forces)
        copy_numbers(multipliers, refinement.multipliers)
        call_python(refinement.callback, 0)
        copy_numbers(refinement.multipliers, multipliers)
    for k in range(len(multipliers)):
        out[FORCES + k] = weight * multipliers[k]


@kernel
def _draw_physical_velocities(chain: Chain, rng: Generator, point: Point, v: Floats2D) -> None:
    """Draw tangent velocities for the core's atoms, with the physical masses. `observer.factors` must be up to date."""
    physical = chain.observer.physical
    atoms = chain.constraints.atoms
    for i in range(len(atoms)):
        spread = math.sqrt(chain.thermostat.kt * physical.inverse_masses[atoms[i]])
        for axis in range(3):
            v[atoms[i], axis] = spread * rng.standard_normal()
    project_core_velocities(chain.constraints, physical, point, chain.observer.factors, v)
