"""A sampler each of whose transitions is an excursion on a surrogate, with one test on the true potential."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from omm_ghmc.forces.surrogates.fitted import fitted_energy, rebuild_model
from omm_ghmc.forces.surrogates.learner import Evaluate
from omm_ghmc.geometry.evaluation.tape import evaluate
from omm_ghmc.sampling.moves.schedule import Saved
from omm_ghmc.sampling.observer import ACCEPTANCE, OBSERVATION, OUTCOME, STEPS
from omm_ghmc.sampling.sampler import PotentialFunction, Sampler, Seed, Snapshot
from omm_ghmc.sampling.state import Outcome
from omm_ghmc.sampling.two_level import CheapChain, Excursion
from omm_ghmc.support.units import Array


class _Surrogate:
    """The inner chain's callback, on whichever function it has been given."""

    def __init__(self, particles: int) -> None:
        self.evaluate: Evaluate | None = None
        self.positions = np.zeros((particles, 3))
        self.forces = np.zeros((particles, 3))

    def __call__(self, with_energy: int) -> float:
        return self.evaluate(self.positions, self.forces) if self.evaluate else np.nan


class SurrogateSampler(Sampler):
    """A Sampler that runs on a surrogate once it has adopted one, and until then on the true potential.

    Attributes
    ----------
    given
        The energy and forces of the user's surrogate System, if there is one.
    adopted
        What a snapshot keeps of the surrogate: the "steps" of an excursion, and any fitted "model". If the surrogate
        was given up, it has only the reason, under "failure".
    last_change
        Δ = ΔV - ΔṼ of the latest excursion.
    """

    given: Evaluate | None = None
    adopted: Saved = {}
    last_change = 0.0

    @cached_property
    def _surrogate(self) -> _Surrogate:
        return _Surrogate(len(self.masses))

    @cached_property
    def inner(self) -> Sampler:
        """The chain on the surrogate. It shares this one's constraints, restraints and bias."""
        chain = self.chain
        surrogate = self._surrogate
        no_remainder = np.zeros((0, 3))
        potential = PotentialFunction(
            surrogate, surrogate.positions, surrogate.forces, no_remainder, chain.restraints, chain.bias
        )
        # Over a whole proposal the midpoint rule could reverse the momenta, and this refresh never does.
        settings = self.settings.but(scheme="lie-trotter") if self.settings.scheme == "ghmc" else self.settings
        # Unless this chain's samples carry a weight for its masses, those of the inner one must not either.
        corrected = bool(chain.observer.corrected or not chain.observer.reweighting)
        inner = Sampler(self.manifold, potential, settings, self.inequalities, self.masses, corrected)
        inner.chain.observer.reweighting = 1  # so that each observation draws velocities of its own
        return inner

    @property
    def has_surrogate(self) -> bool:
        return "steps" in self.adopted

    def adopt(self, adopted: Saved) -> None:
        """Run on this surrogate from now on, or without "steps" in it on the true potential."""
        chain = self.chain
        if "model" not in adopted:
            self._surrogate.evaluate = self.given
        elif adopted["model"] is not self.adopted.get("model"):
            self._surrogate.evaluate = partial(fitted_energy, rebuild_model(adopted["model"]))
        self.adopted = adopted
        chain.shortest, chain.longest = self.settings.length_range
        if self.has_surrogate:
            chain.shortest = chain.longest = max(1, round(adopted["steps"] / len(chain.stages)))
        chain.length = len(chain.stages) * (chain.shortest + chain.longest) // 2

    @contextmanager
    def on_whichever_potential(self) -> Iterator[None]:
        """Give a block of ordinary proposals, for a potential that is switched to the surrogate itself."""
        adopted = self.adopted
        self.adopt({})
        try:
            yield
        finally:
            self.adopt(adopted)

    def restart(self, seed: Seed) -> None:
        self.adopt({"steps": self.settings.surrogate_steps} if self.settings.surrogate == "system" else {})
        super().restart(seed)

    def snapshot(self) -> Snapshot:
        snapshot = super().snapshot()
        return replace(snapshot, numbers=snapshot.numbers | {"surrogate": self.adopted})

    def restore_progress(self, numbers: Saved) -> None:
        """Take over the saved surrogate too, unless it is of another kind than this sampler was asked for."""
        adopted = numbers.get("surrogate")
        is_of_a_given_system = adopted is not None and adopted.keys() == {"steps"}
        if adopted is not None and is_of_a_given_system == bool(self.given):
            self.adopt(adopted)
        super().restore_progress(numbers)

    def _run(self, samples: Array) -> int:
        if not self.has_surrogate:
            return super()._run(samples)
        chain = self.chain
        done = 0
        while chain.pending >= chain.length and done < len(samples):
            outcome = self._excursion(samples[done])
            if chain.moves:
                chain.pending -= self.schedule(0)
            if len(chain.tracer.values):
                evaluate(chain.tracer.coordinates, self.positions, chain.tracer.values[done], chain.tracer.gradient)
            chain.counts[outcome] += 1
            chain.pending -= chain.length
            done += 1
        return done

    def _excursion(self, sample: Array) -> int:
        """Run one excursion, and fill in its sample if that has columns. The result is an Outcome.

        An inner chain that is stuck would pass every test. So one that passes has its proposals' commonest outcome.
        """
        inner = self.start_inner()
        cheap = CheapChain(inner, np.arange(len(self.masses)), auxiliary_energy=lambda: 0.0, least_chance=1.0)
        excursion = Excursion(self, cheap, self.chain.length, self.settings.steps_per_proposal)
        accepted = excursion.run(observing=len(sample) > 0)
        self.last_change = excursion.last_change
        outcome = int(excursion.outcomes.argmax()) if accepted else Outcome.METROPOLIS
        if len(sample):
            sample[STEPS] = self.chain.length
            sample[OUTCOME] = outcome
            sample[ACCEPTANCE] = outcome == Outcome.ACCEPTED
            sample[OBSERVATION:] = excursion.observation
        return outcome

    def start_inner(self) -> Sampler:
        """Return the inner chain, at this one's positions and with its present settings."""
        inner = self.inner
        thermostat = self.chain.thermostat
        inner.settings = inner.settings.but(temperature=self.settings.temperature)
        inner.chain.thermostat.kt = thermostat.kt
        inner.chain.thermostat.frictions[:] = thermostat.frictions.mean()
        inner.chain.timestep = self.chain.timestep
        inner.chain.observer.refinement = self.chain.observer.refinement
        inner.chain.counts[:] = 0
        inner.reseed(self.rng.integers(2**63, size=2).tolist())
        inner.positions[:] = self.positions
        self.manifold.linearize(inner.metric, inner.point)
        inner.evaluate()
        return inner
