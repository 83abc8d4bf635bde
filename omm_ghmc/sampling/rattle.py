"""One RATTLE step with its reverse projection check.

A *stage* holds the step's three durations, in time steps: the first kick, the drift and the last kick.
"""

import math

from omm_ghmc.geometry.manifold.observables import log_mass_weight
from omm_ghmc.geometry.manifold.projections import factorize_products, linearize, project_positions, project_velocities
from omm_ghmc.support.jit.callbacks import call_python
from omm_ghmc.support.jit.compiled import entry, kernel
from omm_ghmc.support.jit.records import Floats, Floats2D
from omm_ghmc.support.jit.vectors import copy_rows, dot, minus, plus_times, row, set_row, times

from .state import Chain, Outcome, Phase
from .terms import add_terms

# nm in one step. Finite but absurd positions can crash OpenMM. The limit is the same both ways, so it adds no bias.
LONGEST_MOVE = 1e3


@kernel
def rattle(chain: Chain, start: Phase, end: Phase, stage: Floats, with_energy: bool) -> int:
    """Step from `start` into `end`, and check that stepping back returns. The result is an Outcome."""
    outcome = step_forwards(chain, start, end, stage, with_energy)
    if outcome != Outcome.ACCEPTED or not chain.adjusted:
        return outcome
    return check_reverse(chain, start, end, stage)


@kernel
def step_forwards(chain: Chain, start: Phase, end: Phase, stage: Floats, with_energy: bool) -> int:
    """Take one RATTLE step from `start` into `end`. The result is an Outcome."""
    first_kick, drift, last_kick = stage[0] * chain.timestep, stage[1] * chain.timestep, stage[2] * chain.timestep
    x = end.point.positions
    moved = _kick_and_drift(chain, start, first_kick, drift, x) and _within(x, start.point.positions, LONGEST_MOVE)
    if not (moved and linearize(chain.constraints, chain.metric, end.point)):
        return Outcome.NEWTON_FORWARD.value
    evaluate_potential(chain, end, with_energy)
    if not _last_kick(chain, start, end, drift, last_kick):
        return Outcome.METROPOLIS.value
    return Outcome.ACCEPTED.value


@kernel
def check_reverse(chain: Chain, start: Phase, end: Phase, stage: Floats) -> int:
    """Step back from `end`, and test that the positions of `start` are reached. The result is an Outcome."""
    drift, last_kick = stage[1] * chain.timestep, stage[2] * chain.timestep
    if not _kick_and_drift(chain, end, -last_kick, -drift, chain.work):
        return Outcome.NEWTON_REVERSE.value
    if not _within(chain.work, start.point.positions, chain.reverse_tolerance):
        return Outcome.NON_REVERSIBLE.value
    return Outcome.ACCEPTED.value


@kernel
def _kick_and_drift(chain: Chain, start: Phase, kick: float, drift: float, x: Floats2D) -> bool:
    """x ← q + drift (v + kick M⁻¹ f), projected along the normals at q. Return whether the projection converged.

    Negative times go backwards.
    """
    q, v, f = start.point.positions, start.velocities, start.forces
    inverse_masses = chain.metric.inverse_masses
    for i in range(len(q)):
        velocity = plus_times(row(v, i), kick * inverse_masses[i], row(f, i))
        set_row(x, i, plus_times(row(q, i), drift, velocity))
    return project_positions(chain.constraints, chain.metric, start.point, x)


@kernel
def _last_kick(chain: Chain, start: Phase, end: Phase, drift: float, kick: float) -> bool:
    """v ← P [(x - q) / drift + kick M⁻¹ f], at the end x of a drift from q. Return False if a force is not finite."""
    q = start.point.positions
    x, v, f = end.point.positions, end.velocities, end.forces
    inverse_masses = chain.metric.inverse_masses
    sum_of_squares = 0.0
    for i in range(len(q)):
        drift_velocity = times(1 / drift, minus(row(x, i), row(q, i)))
        velocity = plus_times(drift_velocity, kick * inverse_masses[i], row(f, i))
        set_row(v, i, velocity)
        sum_of_squares += dot(velocity, velocity)
    project_velocities(chain.constraints, chain.metric, end.point, end.point.factors, v)
    return math.isfinite(sum_of_squares)


@kernel
def _within(a: Floats2D, b: Floats2D, distance: float) -> bool:
    """Return whether each atom of `a` is less than the distance from its place in `b`."""
    near = True
    for i in range(len(a)):
        gap = minus(row(a, i), row(b, i))
        near &= dot(gap, gap) < distance * distance
    return near


@entry
def evaluate_potential(chain: Chain, phase: Phase, with_energy: bool) -> None:
    """Fill in the forces of a phase whose point is linearised. Its energy is valid only if that is asked for."""
    potential = chain.potential
    point = phase.point
    copy_rows(point.positions, potential.positions)
    phase.energy = call_python(potential.callback, int(with_energy))
    copy_rows(potential.forces, phase.forces)
    if with_energy:
        copy_rows(potential.remainder, phase.remainder)
    if chain.restraints.active:
        phase.energy += add_terms(chain.restraints, point.positions, phase.forces, 1.0)
    if chain.bias.active:
        phase.energy += add_terms(chain.bias, point.positions, phase.forces, 1.0)
    observer = chain.observer
    if observer.corrected and with_energy:
        factorize_products(chain.constraints, observer.physical, point.gradient, point.gradient, observer.factors)
        log_weight = log_mass_weight(chain.constraints, observer.physical, chain.metric, point, observer.factors)
        phase.energy -= chain.thermostat.kt * log_weight
