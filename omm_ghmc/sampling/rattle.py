"""One RATTLE step with its reverse projection check."""

import math

from ..kernels.compiled import call_python, kernel
from ..kernels.records import Floats, Floats2D
from ..kernels.vectors import copy_rows, dot, minus, plus_times, row, set_row, times
from ..manifold.geometry import linearize, project_positions, project_velocities
from .state import Chain, Outcome, Phase

# nm in one step. Finite but absurd positions can crash OpenMM. The limit is the same both ways, so it adds no bias.
_LONGEST_MOVE = 1e3


@kernel
def _evaluate_potential(chain: Chain, phase: Phase, with_energy: bool) -> None:
    potential = chain.potential
    copy_rows(phase.point.positions, potential.positions)
    phase.energy = call_python(potential.callback, int(with_energy))
    copy_rows(potential.forces, phase.forces)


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
def rattle(chain: Chain, start: Phase, end: Phase, stage: Floats, with_energy: bool) -> int:
    """Step from `start` into `end`, and check that stepping back returns. The result is an Outcome."""
    first_kick, drift, last_kick = stage[0] * chain.timestep, stage[1] * chain.timestep, stage[2] * chain.timestep
    q, x = start.point.positions, end.point.positions
    moved = _drift(chain, start, first_kick, drift, x) and _within(x, q, _LONGEST_MOVE)
    if not (moved and linearize(chain.constraints, chain.metric, end.point)):
        return Outcome.NEWTON_FORWARD.value
    _evaluate_potential(chain, end, with_energy)
    if not _kick(chain, start, end, drift, last_kick):
        return Outcome.METROPOLIS.value
    if chain.adjusted:
        if not _drift(chain, end, -last_kick, -drift, chain.work):
            return Outcome.NEWTON_REVERSE.value
        if not _within(chain.work, q, chain.reverse_tolerance):
            return Outcome.NON_REVERSIBLE.value
    return Outcome.ACCEPTED.value
