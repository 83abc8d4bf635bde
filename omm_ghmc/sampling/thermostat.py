"""Refreshing the momenta, in the tangent space. Each rule is reversible for the Maxwell distribution there."""

import math

from numpy.random import Generator

from omm_ghmc.geometry.manifold.projections import factorize_products, project_velocities
from omm_ghmc.geometry.manifold.tiles import set_couplings
from omm_ghmc.support.jit.compiled import entry, kernel
from omm_ghmc.support.jit.records import Floats, Floats2D
from omm_ghmc.support.jit.vectors import copy_rows

from .state import Chain, Refresh, kinetic_energy

MOST_REDRAWS = 1000  # of a full refresh, under a bound on the kinetic energy


@kernel
def refresh(chain: Chain, rng: Generator, time: float) -> None:
    """v ← P [α v + √((1 - α²) kT / m) G], for an Ornstein-Uhlenbeck process that runs for `time`.

    Above the bound on the kinetic energy, a full refresh draws again, and a partial one keeps the old momenta.
    """
    thermostat = chain.thermostat
    point = chain.current.point
    metric = chain.metric
    factors = point.factors
    if thermostat.kind == Refresh.STRANG and not thermostat.uniform:
        metric = thermostat.damped
        factors = chain.constraints.scratch.factors
        _damp_metric(chain, time, factors)
    new = chain.work
    for _ in range(MOST_REDRAWS if thermostat.kind == Refresh.FULL else 1):
        _mix_with_noise(chain, rng, time, new)
        project_velocities(chain.constraints, metric, point, factors, new)
        if kinetic_energy(chain.masses, new) <= thermostat.max_kinetic_energy:
            copy_rows(new, chain.current.velocities)
            return


@entry
def refresh_from_python(chain: Chain, rng: Generator, time: float) -> None:
    """Call `refresh`. Few runs need this, so the others are spared its machine code."""
    refresh(chain, rng, time)


@kernel
def _mix_with_noise(chain: Chain, rng: Generator, time: float, new: Floats2D) -> None:
    """new ← α v + √((1 - α²) kT / m) G, where G is standard normal.

    The midpoint rule has α = (1 - γt/2) / (1 + γt/2), Lie-Trotter α = exp(-γt), and a full refresh α = 0.
    """
    kind = chain.thermostat.kind
    frictions = chain.thermostat.frictions
    inverse_masses = chain.metric.inverse_masses
    old = chain.current.velocities
    alpha = math.exp(-frictions[0] * time) if kind == Refresh.LIE_TROTTER else 0.0
    for i in range(len(old)):
        if kind == Refresh.STRANG:
            alpha = (2 - frictions[i] * time) / (2 + frictions[i] * time)
        spread = math.sqrt((1 - alpha * alpha) * chain.thermostat.kt * inverse_masses[i])
        for axis in range(3):
            new[i, axis] = alpha * old[i, axis] + spread * rng.standard_normal()


@kernel
def _damp_metric(chain: Chain, time: float, factors: Floats) -> None:
    """Fill `thermostat.damped` with the metric of masses M (1 + γ t / 2), and `factors` with those of its G.

    Unequal frictions need the projection in that metric: the paper's LAGRANGE_MOMENTUM_OU.
    """
    damped = chain.thermostat.damped
    for i in range(len(damped.inverse_masses)):
        damped.inverse_masses[i] = chain.metric.inverse_masses[i] / (1 + chain.thermostat.frictions[i] * time / 2)
    set_couplings(chain.constraints.tiles, damped.inverse_masses, damped.couplings)
    gradient = chain.current.point.gradient
    factorize_products(chain.constraints, damped, gradient, gradient, factors)
