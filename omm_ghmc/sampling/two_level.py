"""The two-level chain: many transitions of the paper's chain on a cheap potential Ṽ, and then one test on V.

An *excursion* starts from fresh velocities. Its proposals have one length, and a random phase cuts the first and the
last short. So the excursion up to any step is as likely as its own reverse, and is reversible for Ṽ. The test

    min(1, exp(-Δ / kT)),     Δ = ΔV - ΔṼ

then makes it exact for V. The states on the way are no samples of V, but they give the observation

    O(x) + 2 / (1 + exp(Δ / kT)) [O(y) - O(x)] + [mean of Õ over all steps - Õ(y)]

where x is the start, and y the state at a random step. Each of the two further terms has a mean of zero. Where Ṽ is
good, little remains but the mean over the steps. That little needs V at y, so it is then found only with some
probability, and divided by that.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from omm_ghmc.geometry.manifold.observables import log_determinant
from omm_ghmc.support.jit.records import Indices
from omm_ghmc.support.units import Array

from .ghmc import try_trial_point
from .growth import pull
from .observer import OBSERVATION, observe
from .rattle import evaluate_potential
from .sampler import Sampler, Snapshot
from .state import Phase, Refresh
from .thermostat import refresh_from_python

_VELOCITY_DRAWS = 32  # over which an observation at one state is averaged
_ABSURD = 30  # kT; an excursion with a larger Δ has left the range in which Ṽ means anything
_LEAST_CHANCE = 0.25  # of evaluating V for an observation
_POOR = 0.1  # kT; an excursion with a larger Δ is always evaluated for it
_OFF_THE_MANIFOLD = 100  # Newton tolerances


def observation_at(sampler: Sampler, phase: Phase, rng: Generator) -> Array:
    """Return the observation at a phase's positions, averaged over fresh velocities."""
    observer = sampler.chain.observer
    is_averaged_already = observer.refinement.callback != 0
    draws = np.empty((1 if is_averaged_already else _VELOCITY_DRAWS, len(observer.at_start)))
    with sampler.overriding(observer, reweighting=1):
        for draw in draws:
            observe(sampler.chain, rng, phase, True, draw)
    return draws.mean(axis=0)


@dataclass(frozen=True)
class CheapChain:
    """A sampler on Ṽ, whose first rows are the atoms `moving` of the whole System, at their present positions.

    `auxiliary_energy` returns the part of its energy, at its present state, that belongs to the density and not to Ṽ.
    `observe` gives O at a phase of the whole chain. It may differ from the usual one by a term whose mean is zero.
    `least_chance` is that of evaluating V for an observation.
    `keeps` holds whatever the sampler has only the address of.
    """

    sampler: Sampler
    moving: Indices
    auxiliary_energy: Callable[[], float]
    observe: Callable[[Sampler, Phase, Generator], Array] = observation_at
    least_chance: float = _LEAST_CHANCE
    keeps: object = None

    def level(self) -> float:
        """Return Ṽ at the present state, with the term that stands for the metric."""
        return self.sampler.current.energy - self.auxiliary_energy() + metric_term(self.sampler, self.sampler.current)

    def excess(self, whole: Sampler, phase: Phase) -> float:
        """Return V - Ṽ, at a phase of the whole chain that has the positions of the present state."""
        return phase.energy + metric_term(whole, phase) - self.level()

    def hand_over(self, whole: Sampler, most_rise: float) -> bool:
        """Move the whole chain to its trial point if V rises by less than this, and return whether it did.

        The atoms that stood still keep their velocities, unless a held coordinate ties them to the others.
        """
        if not try_trial_point(whole.chain, most_rise):
            return False
        whole.redraw_velocities(np.union1d(self.moving, whole.manifold.constraints.atoms))
        return True

    def place_in(self, whole: Sampler) -> bool:
        """Make the present state the whole chain's trial point. Return whether that lies on its manifold."""
        trial = whole.chain.trial.point
        trial.positions[:] = whole.positions
        trial.positions[self.moving] = self.sampler.positions[: len(self.moving)]
        if not whole.manifold.linearize(whole.metric, trial):
            return False
        gaps = np.abs(whole.manifold.offsets(trial)) / whole.manifold.slopes(trial)
        return bool((gaps < _OFF_THE_MANIFOLD * whole.settings.newton_tolerance).all())


def metric_term(sampler: Sampler, phase: Phase) -> float:
    """Return -kT ln √det G. It differs between the two chains where a constraint reads atoms that stand still."""
    chain = sampler.chain
    return -chain.thermostat.kt * log_determinant(chain.constraints, chain.metric, phase.point) / 2


def proposal_lengths(rng: Generator, rounds: int, each: int) -> list[int]:
    """Cut `rounds` into proposals of `each`, from a random phase."""
    first = 1 + int(rng.integers(each))
    return np.diff([0, *range(first, rounds, each), rounds]).tolist()


class Excursion:
    """One move of the whole chain, by about `steps` steps of the cheap one in proposals of `length` steps."""

    def __init__(self, whole: Sampler, cheap: CheapChain, steps: int, length: int) -> None:
        self._whole = whole
        self._cheap = cheap
        self._inner = cheap.sampler
        self._stages = len(self._inner.chain.stages)
        self._each = max(1, round(length / self._stages))
        self._lengths = proposal_lengths(whole.rng, max(1, round(steps / self._stages)), self._each)
        self._first_excess = cheap.excess(whole, whole.current)
        self.last_change = math.inf  # Δ at the end
        self.observation = np.zeros(0)
        self.outcomes = self._inner.chain.counts  # the cheap chain's counts at the end

    def run(self, observing: bool) -> bool:
        """Return whether the whole chain has moved. With `observing`, also set `observation`."""
        whole = self._whole
        inner = self._inner
        ends = np.cumsum(self._lengths)
        observed_round = 1 + int(whole.rng.integers(ends[-1]))
        observed = int(np.searchsorted(ends, observed_round))
        total = np.zeros(len(inner.chain.observer.at_start))
        if observing:
            at_start = self._cheap.observe(whole, whole.current, whole.rng)
            offset = at_start - observation_at(inner, inner.current, whole.rng)
        inner.draw_velocities()
        for number, rounds in enumerate(self._lengths):
            if number > 0:
                refresh_from_python(inner.chain, inner.rng, self._stages * self._each * inner.chain.timestep)
            if number == observed:
                branch = inner.snapshot()
            total += rounds * self._propose(rounds, observing)
        self.outcomes = inner.chain.counts.copy()
        if not observing:
            return self._test()
        accepted = self._test()
        rounds_into_it = observed_round - int(ends[observed]) + self._lengths[observed]
        self.observation = self._corrected(total / ends[-1], at_start, offset, branch, rounds_into_it)
        return accepted

    def _corrected(self, mean: Array, at_start: Array, offset: Array, branch: Snapshot, rounds: int) -> Array:
        """Return the observation, from the mean of Õ, from O(x), and from the `offset` O(x) - Õ(x).

        y is the end of a proposal of `rounds` from the `branch`.
        """
        whole = self._whole
        inner = self._inner
        change = abs(self.last_change) / whole.chain.thermostat.kt
        chance = max(self._cheap.least_chance, change / _POOR) if change < _POOR else 1.0
        if whole.rng.random() >= chance:
            return mean + offset
        inner.restore(branch)
        inner.evaluate()
        self._propose(rounds, observing=False)
        exact = at_start + self._change_of_observation(at_start)
        if not change < _ABSURD:
            return exact
        return mean + offset + (exact - observation_at(inner, inner.current, whole.rng) - offset) / chance

    def _propose(self, rounds: int, observing: bool) -> Array | float:
        """Run one proposal with its Metropolis test and no refresh. Return its mean observation, if `observing`."""
        inner = self._inner
        thermostat = inner.chain.thermostat
        inner.chain.length = self._stages * rounds
        inner.chain.pending = 0
        with inner.overriding(thermostat, kind=Refresh.LIE_TROTTER, frictions=np.zeros(len(inner.masses))):
            if observing:
                return inner.sample_one()[OBSERVATION:]
            inner.advance(inner.chain.length)
        return 0.0

    def _change_of_observation(self, at_start: Array) -> Array | float:
        """Return 2 / (1 + exp(Δ / kT)) [O(y) - O(x)], where y is the cheap chain's state."""
        whole = self._whole
        trial = whole.chain.trial
        if not self._cheap.place_in(whole):
            return 0.0
        evaluate_potential(whole.chain, trial, True)
        change = (self._cheap.excess(whole, trial) - self._first_excess) / whole.chain.thermostat.kt
        if not -math.inf < change < _ABSURD:
            return 0.0
        return 2 / (1 + math.exp(change)) * (self._cheap.observe(whole, trial, whole.rng) - at_start)

    def _test(self) -> bool:
        """Move the whole chain to the cheap one's state, if the Metropolis test allows it."""
        whole = self._whole
        trial = whole.chain.trial
        if not self._cheap.place_in(whole):
            return False
        first_energy = whole.current.energy
        foreseen = self._first_excess + self._cheap.level() - metric_term(whole, trial) - first_energy  # of ΔV
        allowance = -whole.chain.thermostat.kt * math.log(1 - whole.rng.random())
        accepted = self._cheap.hand_over(whole, foreseen + allowance)
        self.last_change = trial.energy - first_energy - foreseen
        return accepted


def pull_cheaply(whole: Sampler, cheap: CheapChain, goal: float, stretches: int, steps: int) -> float:
    """Move the first target to `goal` on the cheap chain, in stretches of `steps`. Return the work, or infinity.

    There is no test. The work of changing from V to Ṽ and back takes its place, so Crooks's relation holds for V.
    """
    inner = cheap.sampler
    work = -cheap.excess(whole, whole.current)
    inner.draw_velocities()
    for target in np.linspace(whole.manifold.targets[0], goal, stretches + 1)[1:].tolist():
        work += pull(inner.chain, inner.rng, target, steps)
        if work == math.inf:
            return work
    whole.manifold.targets[0] = goal
    if not (cheap.place_in(whole) and cheap.hand_over(whole, math.inf)):
        return math.inf
    return work + cheap.excess(whole, whole.current)
