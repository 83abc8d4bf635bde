"""The Markov chain: refresh, a trajectory of checked RATTLE steps, and the Metropolis test with momentum reversal."""

import math

from numpy.random import Generator

from omm_ghmc.geometry.evaluation.tape import evaluate
from omm_ghmc.support.jit.callbacks import call_python
from omm_ghmc.support.jit.compiled import entry, kernel
from omm_ghmc.support.jit.records import Floats, Floats2D
from omm_ghmc.support.jit.vectors import copy_rows, row, set_row, times

from .averaging import add_step, begin_sample, end_sample, is_observed
from .observer import OUTCOME, STEPS
from .rattle import evaluate_potential, rattle
from .state import Chain, Outcome, Phase, Refresh, copy_phase, inside_walls, kinetic_energy
from .thermostat import refresh


@entry
def run(chain: Chain, rng: Generator, samples: Floats2D) -> int:
    """Run the proposals that the pending steps pay for, at most one per row of `samples`, and return how many.

    A proposal's length is drawn beforehand and charged in full, so time never depends on the state. Further moves are
    charged after they have run, which can leave a debt. Rows without columns turn observation off.
    """
    done = 0
    while chain.pending >= chain.length and done < len(samples):
        sample = samples[done]
        outcome = _transition(chain, rng, sample)
        if len(sample):
            sample[STEPS] = chain.length
            sample[OUTCOME] = outcome
        if chain.moves:
            chain.pending -= int(call_python(chain.moves, 0))
        tracer = chain.tracer
        if len(tracer.values):
            evaluate(tracer.coordinates, chain.current.point.positions, tracer.values[done], tracer.gradient)
        chain.counts[outcome] += 1
        chain.pending -= chain.length
        rounds = chain.shortest + int(rng.random() * (chain.longest - chain.shortest + 1))
        chain.length = len(chain.stages) * rounds
        done += 1
    return done


@kernel
def _transition(chain: Chain, rng: Generator, sample: Floats) -> int:
    """Take one step of the paper's GHMC: refresh the momenta, propose, reverse them on a rejection, refresh again."""
    strang = chain.thermostat.kind == Refresh.STRANG
    time = chain.length * chain.timestep / (2 if strang else 1)
    refresh(chain, rng, time)
    if len(sample):
        begin_sample(chain, rng, sample)
    outcome = _propose(chain, rng, sample)
    if outcome != Outcome.ACCEPTED:
        velocities = chain.current.velocities
        for i in range(len(velocities)):
            set_row(velocities, i, times(-1.0, row(velocities, i)))
    if strang:
        refresh(chain, rng, time)
    return outcome


@kernel
def _propose(chain: Chain, rng: Generator, sample: Floats) -> int:
    """Run a trajectory, and move to its end if it is accepted. The result is an Outcome."""
    sampling = len(sample) > 0
    stages = len(chain.stages)
    initial_energy = hamiltonian(chain, chain.current)
    here, there, spare = chain.current, chain.trial, chain.spare
    for step in range(1, chain.length + 1):
        observed = sampling and is_observed(chain, step)
        with_energy = observed or step == chain.length
        outcome = rattle(chain, here, there, chain.stages[(step - 1) % stages], with_energy)
        if outcome != Outcome.ACCEPTED:
            return outcome
        here, there, spare = there, spare, there  # so that the start is never overwritten
        if sampling and step % stages == 0:
            acceptance = _acceptance(chain, here, initial_energy) if observed else 0.0
            add_step(chain, rng, here, step, acceptance, sample)
    if sampling:
        end_sample(chain, _acceptance(chain, here, initial_energy), sample)
    outcome = _metropolis_test(chain, here, initial_energy, rng.random())
    if outcome == Outcome.ACCEPTED:
        copy_phase(here, chain.current)
    return outcome


@kernel
def _metropolis_test(chain: Chain, end: Phase, initial_energy: float, uniform: float) -> int:
    """Return the Outcome of a trajectory that reached `end`. The density is zero beyond the walls and the bound."""
    if not inside_walls(chain.walls, end.point.positions):
        return Outcome.INEQUALITY.value
    if kinetic_energy(chain.masses, end.velocities) > chain.thermostat.max_kinetic_energy:
        return Outcome.MOMENTUM_BOUND.value
    if uniform < _acceptance(chain, end, initial_energy):
        return Outcome.ACCEPTED.value
    return Outcome.METROPOLIS.value


@kernel
def _acceptance(chain: Chain, phase: Phase, initial_energy: float) -> float:
    """Return min(1, exp(-ΔH / kT)), or 0 for an energy that is not finite."""
    change = hamiltonian(chain, phase) - initial_energy
    if not math.isfinite(change):
        return 0.0
    if chain.adjusted and change > 0:
        return math.exp(-change / chain.thermostat.kt)
    return 1.0


@kernel
def hamiltonian(chain: Chain, phase: Phase) -> float:
    """Return H = V + ½ vᵀ M v."""
    return phase.energy + kinetic_energy(chain.masses, phase.velocities)


@entry
def try_trial_point(chain: Chain, threshold: float) -> bool:
    """Move to the linearised `chain.trial`, keeping the velocities, if V rises by less than the threshold.

    This is the Metropolis test of a move that changes only the positions. It returns whether the chain moved.
    """
    evaluate_potential(chain, chain.trial, True)
    if not -math.inf < chain.trial.energy - chain.current.energy < threshold:
        return False
    if not inside_walls(chain.walls, chain.trial.point.positions):
        return False
    copy_rows(chain.current.velocities, chain.trial.velocities)
    copy_phase(chain.trial, chain.current)
    return True
