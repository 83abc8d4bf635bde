"""The quantities that are averaged along the chain."""

import math

from numpy.random import Generator

from omm_ghmc.geometry.manifold.geometry import factorize_products, project_core_velocities
from omm_ghmc.geometry.manifold.observables import constraint_forces, fixman_weight, log_mass_weight
from omm_ghmc.support.jit.compiled import entry
from omm_ghmc.support.jit.records import Floats
from omm_ghmc.support.jit.vectors import add_to_row, copy_rows, row

from .state import Chain, Phase
from .terms import add_terms

# A proposal's row of samples: these columns, then the observation.
STEPS, OUTCOME, ACCEPTANCE, OBSERVATION = range(4)
# An observation, with u the weight that undoes sampling masses and the bias: u, u Z^(-1/2), then each u λ.
MASS_WEIGHT, WEIGHT, FORCES = range(3)


@entry
def observe(chain: Chain, rng: Generator, phase: Phase, true: bool, out: Floats) -> None:
    """λ and Z always refer to the physical masses and the unbiased energy, whatever the chain runs with.

    The forces are the `true` ones, which are known with the energy, or else the proposal's.
    """
    constraints, observer, point = chain.constraints, chain.observer, phase.point
    physical, factors, v, weight = observer.physical, point.factors, phase.velocities, 1.0
    if observer.reweighting:
        factors, v, atoms = observer.factors, observer.velocities, constraints.atoms
        factorize_products(constraints, physical, point.gradient, point.gradient, factors)
        if not observer.corrected:
            weight = math.exp(log_mass_weight(constraints, physical, chain.metric, point, factors))
        # The chain's velocities belong to the other masses, so λ gets a fresh draw.
        for i in range(len(atoms)):
            spread = math.sqrt(chain.thermostat.kt * physical.inverse_masses[atoms[i]])
            for axis in range(3):
                v[atoms[i], axis] = spread * rng.standard_normal()
        project_core_velocities(constraints, physical, point, factors, v)
    forces = phase.forces
    if chain.bias.active or (true and len(phase.remainder)):
        forces = observer.forces
        copy_rows(phase.forces, forces)
    for i in range(len(phase.remainder) if true else 0):
        add_to_row(forces, i, 1.0, row(phase.remainder, i))
    if chain.bias.active:
        weight *= math.exp(add_terms(chain.bias, point.positions, forces, -1.0) / chain.thermostat.kt)
    constraint_forces(constraints, physical, point, factors, v, forces, observer.multipliers)
    out[MASS_WEIGHT], out[WEIGHT] = weight, weight * fixman_weight(constraints, factors)
    for k in range(len(constraints.targets)):
        out[FORCES + k] = weight * observer.multipliers[len(constraints.bonds) + k]
