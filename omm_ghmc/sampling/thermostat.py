"""Refreshing the momenta, in the tangent space. Each rule is reversible for the Maxwell distribution there."""

import math

from numpy.random import Generator

from omm_ghmc.geometry.manifold.geometry import factorize_products, project_velocities
from omm_ghmc.geometry.manifold.tiles import set_couplings
from omm_ghmc.support.jit.compiled import kernel
from omm_ghmc.support.jit.vectors import copy_rows

from .state import Chain, Refresh, kinetic_energy

_MOST_REDRAWS = 1000


@kernel
def _damp_metric(chain: Chain, time: float) -> None:
    """Unequal frictions need the projection for masses M (1 + γ t / 2): the paper's LAGRANGE_MOMENTUM_OU."""
    damped, tiles = chain.thermostat.damped, chain.constraints.tiles
    inverse = damped.inverse_masses
    for i in range(len(inverse)):
        inverse[i] = chain.metric.inverse_masses[i] / (1 + chain.thermostat.frictions[i] * time / 2)
    set_couplings(tiles, inverse, damped.couplings)
    point = chain.current.point
    factorize_products(chain.constraints, damped, point.gradient, point.gradient, chain.constraints.scratch.factors)


@kernel
def refresh(chain: Chain, rng: Generator, time: float) -> None:
    """v ← P [α v + √((1 - α²) kT / m) G], for an Ornstein-Uhlenbeck process that runs for `time`.

    The midpoint rule has α = (1 - γt/2) / (1 + γt/2), Lie-Trotter α = exp(-γt), and a full refresh α = 0.
    Above the bound on the kinetic energy, a full refresh draws again, and a partial one keeps the old momenta.
    """
    thermostat, point, old, new = chain.thermostat, chain.current.point, chain.current.velocities, chain.work
    inverse_masses, frictions, kind = chain.metric.inverse_masses, thermostat.frictions, thermostat.kind
    metric, factors = chain.metric, point.factors
    if kind == Refresh.STRANG and not thermostat.uniform:
        _damp_metric(chain, time)
        metric, factors = thermostat.damped, chain.constraints.scratch.factors
    alpha = math.exp(-frictions[0] * time) if kind == Refresh.LIE_TROTTER else 0.0
    for _ in range(_MOST_REDRAWS if kind == Refresh.FULL else 1):
        for i in range(len(old)):
            if kind == Refresh.STRANG:
                alpha = (2 - frictions[i] * time) / (2 + frictions[i] * time)
            spread = math.sqrt((1 - alpha * alpha) * thermostat.kt * inverse_masses[i])
            for axis in range(3):
                new[i, axis] = alpha * old[i, axis] + spread * rng.standard_normal()
        project_velocities(chain.constraints, metric, point, factors, new)
        if kinetic_energy(chain.masses, new) <= thermostat.max_kinetic_energy:
            copy_rows(new, old)
            return
