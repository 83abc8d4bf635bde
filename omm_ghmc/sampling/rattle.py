"""One RATTLE step with its reverse projection check."""

import math

from omm_ghmc.geometry.manifold.geometry import factorize_products, linearize, project_positions, project_velocities
from omm_ghmc.geometry.manifold.observables import log_mass_weight
from omm_ghmc.support.jit.compiled import call_python, entry, kernel
from omm_ghmc.support.jit.records import Floats, Floats2D
from omm_ghmc.support.jit.vectors import copy_rows, dot, minus, plus_times, row, set_row, times

from .state import Chain, Outcome, Phase
from .terms import add_terms

# nm in one step. Finite but absurd positions can crash OpenMM. The limit is the same both ways, so it adds no bias.
LONGEST_MOVE = 1e3


@entry
def evaluate_potential(chain: Chain, phase: Phase, with_energy: bool) -> None:
    """At a linearised point."""
    potential, observer, point = chain.potential, chain.observer, phase.point
    copy_rows(point.positions, potential.positions)
    phase.energy = call_python(potential.callback, int(with_energy))
    copy_rows(potential.forces, phase.forces)
    if with_energy:
        copy_rows(potential.remainder, phase.remainder)
    if chain.restraints.active:
        phase.energy += add_terms(chain.restraints, point.positions, phase.forces, 1.0)
    if chain.bias.active:
        phase.energy += add_terms(chain.bias, point.positions, phase.forces, 1.0)
    if observer.corrected and with_energy:
        factorize_products(chain.constraints, observer.physical, point.gradient, point.gradient, observer.factors)
        weight = log_mass_weight(chain.constraints, observer.physical, chain.metric, point, observer.factors)
        phase.energy -= chain.thermostat.kt * weight


@kernel
def _drift(chain: Chain, start: Phase, kick: float, drift: float, x: Floats2D) -> bool:
    """x = q + drift (v + kick M⁻¹ f), projected along the normals at q. Negative times go backwards."""
    q, v, f, inverse_masses = start.point.positions, start.velocities, start.forces, chain.metric.inverse_masses
    for i in range(len(q)):
        set_row(x, i, plus_times(row(q, i), drift, plus_times(row(v, i), kick * inverse_masses[i], row(f, i))))
    return project_positions(chain.constraints, chain.metric, start.point, x)


@kernel
def _within(a: Floats2D, b: Floats2D, distance: float) -> bool:
    near = True
    for i in range(len(a)):
        gap = minus(row(a, i), row(b, i))
        near &= dot(gap, gap) < distance * distance
    return near


@kernel
def _kick(chain: Chain, start: Phase, end: Phase, drift: float, kick: float) -> bool:
    """v' = P [(q' - q) / drift + kick M⁻¹ f']. False if a force is not finite."""
    q, x, f, v = start.point.positions, end.point.positions, end.forces, end.velocities
    inverse_masses, total = chain.metric.inverse_masses, 0.0
    for i in range(len(q)):
        velocity = plus_times(times(1 / drift, minus(row(x, i), row(q, i))), kick * inverse_masses[i], row(f, i))
        set_row(v, i, velocity)
        total += dot(velocity, velocity)
    project_velocities(chain.constraints, chain.metric, end.point, end.point.factors, v)
    return math.isfinite(total)


@kernel
def step_forwards(chain: Chain, start: Phase, end: Phase, stage: Floats, with_energy: bool) -> int:
    first_kick, drift, last_kick = stage[0] * chain.timestep, stage[1] * chain.timestep, stage[2] * chain.timestep
    q, x = start.point.positions, end.point.positions
    moved = _drift(chain, start, first_kick, drift, x) and _within(x, q, LONGEST_MOVE)
    if not (moved and linearize(chain.constraints, chain.metric, end.point)):
        return Outcome.NEWTON_FORWARD.value
    evaluate_potential(chain, end, with_energy)
    return Outcome.ACCEPTED.value if _kick(chain, start, end, drift, last_kick) else Outcome.METROPOLIS.value


@kernel
def check_reverse(chain: Chain, start: Phase, end: Phase, stage: Floats) -> int:
    if not _drift(chain, end, -stage[2] * chain.timestep, -stage[1] * chain.timestep, chain.work):
        return Outcome.NEWTON_REVERSE.value
    returned = _within(chain.work, start.point.positions, chain.reverse_tolerance)
    return Outcome.ACCEPTED.value if returned else Outcome.NON_REVERSIBLE.value


@kernel
def rattle(chain: Chain, start: Phase, end: Phase, stage: Floats, with_energy: bool) -> int:
    """Step from `start` into `end`, and check that stepping back returns. The result is an Outcome."""
    outcome = step_forwards(chain, start, end, stage, with_energy)
    return check_reverse(chain, start, end, stage) if outcome == Outcome.ACCEPTED and chain.adjusted else outcome
