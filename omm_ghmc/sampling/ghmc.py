"""The Markov chain: refresh, a trajectory of checked RATTLE steps, and the Metropolis test with momentum reversal."""

import math

from numpy.random import Generator

from omm_ghmc.geometry.coordinates.table import evaluate
from omm_ghmc.support.jit.compiled import call_python, entry, kernel
from omm_ghmc.support.jit.records import Floats, Floats2D
from omm_ghmc.support.jit.vectors import row, set_row, times

from .averaging import add_step, begin_sample, end_sample, is_observed
from .observer import OUTCOME, STEPS
from .rattle import rattle
from .state import Chain, Outcome, Phase, Refresh, copy_phase, inside_walls, kinetic_energy
from .thermostat import refresh


@kernel
def hamiltonian(chain: Chain, phase: Phase) -> float:
    return phase.energy + kinetic_energy(chain.masses, phase.velocities)


@kernel
def _probability(chain: Chain, phase: Phase, initial: float) -> float:
    """min(1, exp(-ΔH / kT)), and 0 for a non-finite energy."""
    change = hamiltonian(chain, phase) - initial
    if not math.isfinite(change):
        return 0.0
    return math.exp(-change / chain.thermostat.kt) if chain.adjusted and change > 0 else 1.0


@kernel
def _judge(chain: Chain, end: Phase, initial: float, uniform: float) -> int:
    if not inside_walls(chain.walls, end.point.positions):
        return Outcome.INEQUALITY.value
    if kinetic_energy(chain.masses, end.velocities) > chain.thermostat.max_kinetic_energy:
        return Outcome.MOMENTUM_BOUND.value
    return Outcome.ACCEPTED.value if uniform < _probability(chain, end, initial) else Outcome.METROPOLIS.value


@kernel
def _propose(chain: Chain, rng: Generator, sample: Floats) -> int:
    """Run a trajectory and move to its end if it is accepted. An empty `sample` turns observation off."""
    initial, stages = hamiltonian(chain, chain.current), len(chain.stages)
    here, there, other = chain.current, chain.trial, chain.spare
    for step in range(1, chain.length + 1):
        observed = len(sample) > 0 and is_observed(chain, step)
        outcome = rattle(chain, here, there, chain.stages[(step - 1) % stages], observed or step == chain.length)
        if outcome != Outcome.ACCEPTED:
            return outcome
        here, there, other = there, other, there
        if len(sample) and step % stages == 0:
            add_step(chain, rng, here, step, _probability(chain, here, initial) if observed else 0.0, sample)
    if len(sample):
        end_sample(chain, _probability(chain, here, initial), sample)
    outcome = _judge(chain, here, initial, rng.random())
    if outcome == Outcome.ACCEPTED:
        copy_phase(here, chain.current)
    return outcome


@kernel
def _transition(chain: Chain, rng: Generator, sample: Floats) -> int:
    """The paper's GHMC: refresh the momenta, propose, reverse them on a rejection, and refresh again."""
    strang, velocities = chain.thermostat.kind == Refresh.STRANG, chain.current.velocities
    time = chain.length * chain.timestep / (2 if strang else 1)
    refresh(chain, rng, time)
    if len(sample):
        begin_sample(chain, rng, sample)
    outcome = _propose(chain, rng, sample)
    if outcome != Outcome.ACCEPTED:
        for i in range(len(velocities)):
            set_row(velocities, i, times(-1.0, row(velocities, i)))
    if strang:
        refresh(chain, rng, time)
    return outcome


@entry
def run(chain: Chain, rng: Generator, samples: Floats2D) -> int:
    """Run the proposals that the pending steps pay for, at most one per row of `samples`. Returns how many.

    A proposal's length is drawn beforehand and charged in full, so time never depends on the state. Further moves are
    charged after they have run, which can leave a debt.
    """
    done = 0
    while chain.pending >= chain.length and done < len(samples):
        sample = samples[done]
        outcome = _transition(chain, rng, sample)
        if len(sample):
            sample[STEPS], sample[OUTCOME] = chain.length, outcome
        if chain.moves:
            chain.pending -= int(call_python(chain.moves, 0))
        tracer = chain.tracer
        if len(tracer.values):
            evaluate(tracer.coordinates, chain.current.point.positions, tracer.values[done], tracer.gradient)
        chain.counts[outcome] += 1
        chain.pending -= chain.length
        chain.length = len(chain.stages) * (chain.shortest + int(rng.random() * (chain.longest - chain.shortest + 1)))
        done += 1
    return done
