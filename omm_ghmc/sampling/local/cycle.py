"""The cycle: a proposal of the whole box, and then an excursion in each region, from the outermost inwards."""

import math
import weakref
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.random import Generator

from omm_ghmc.sampling.ghmc import run
from omm_ghmc.sampling.moves.schedule import Move, Saved
from omm_ghmc.sampling.observer import ACCEPTANCE, OBSERVATION, OUTCOME, STEPS
from omm_ghmc.sampling.sampler import Sampler
from omm_ghmc.sampling.settings import Tier
from omm_ghmc.sampling.state import Chain, Outcome
from omm_ghmc.sampling.two_level import CheapChain, Excursion, observation_at, pull_cheaply
from omm_ghmc.support.units import Array

from .chain import RegionChains


class LocalMoves(Move):
    """The excursions that follow each proposal of the `whole` sampler, in the regions that its settings list.

    Attributes
    ----------
    timesteps
        The tuned time step of each tier. Without them, all take the whole chain's.
    observation
        That of the latest cycle which ran while `observing`. It comes from the innermost region alone: the others have
        few steps, and each observation costs an evaluation of the whole System.
    """

    name = "local"
    tries = 0  # slow growth gives these moves their steps itself

    def __init__(self, whole: Sampler, chains: RegionChains) -> None:
        super().__init__()
        self.chains = chains
        self.is_paused = False
        self.observing = False
        self.observation = np.zeros(0)
        self._whole: Sampler = weakref.proxy(whole)  # it holds this move, and a circle would keep the Context alive
        self.load({})

    @property
    def steps(self) -> int:
        """The local steps of a cycle."""
        return sum(tier.steps for tier in self.tiers)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Give a block in which only the whole box moves."""
        with self._whole.overriding(self, is_paused=True):
            yield

    def surrounds(self, atoms: list[int]) -> bool:
        """Return whether these atoms now lie in the innermost region."""
        whole = self._whole
        box = whole.manifold.coordinates.table.box
        return self.chains.layout.surrounds(atoms, self.tiers[0].radius, whole.positions, box)

    def draw(self, number: int) -> CheapChain | None:
        """Return the chain of a new region of this tier, or None if its constraints are singular."""
        cheap = self.chains.draw(self._whole, self.tiers[number].radius)
        if cheap and self.timesteps and self._whole.settings.timestep is None:
            cheap.sampler.chain.timestep = self.timesteps[number]
        return cheap

    def run(self, chain: Chain, rng: Generator) -> int:
        if self.is_paused:
            return 0
        for number, tier in reversed(list(enumerate(self.tiers))):
            observing = self.observing and number == 0
            self.tried += 1
            if cheap := self.draw(number):
                excursion = Excursion(self._whole, cheap, tier.steps, tier.length)
                self.accepted += excursion.run(observing)
                self.observation = excursion.observation
            elif observing:
                self.observation = observation_at(self._whole, chain.current, rng)
        return self.steps

    def pull(self, number: int, goal: float, steps: float) -> float:
        """Move the first target to `goal` in a region of this tier, in about `steps`. Return the work, or infinity.

        All pulls must run alike, so this takes the whole chain's time step, on which they have agreed.
        """
        tier = self.tiers[number]
        cheap = self.chains.draw(self._whole, tier.radius)
        if cheap is None:
            return math.inf
        stages = len(self._whole.chain.stages)
        stretches = max(1, round(steps / tier.length))
        return pull_cheaply(self._whole, cheap, goal, stretches, stages * max(1, round(steps / stretches / stages)))

    def save(self) -> Saved:
        return super().save() | {
            "asked": self._whole.settings.local_moves,
            "tiers": [list(tier) for tier in self.tiers],
            "timesteps": list(self.timesteps),
        }

    def load(self, saved: Saved) -> None:
        """Continue with the saved regions, unless the user has since asked for others."""
        super().load(saved)
        settings = self._whole.settings
        self.tiers = settings.tiers
        self.timesteps: list[float] = []
        if saved.get("asked") == settings.local_moves:
            self.tiers = [Tier(*tier) for tier in saved["tiers"]]
            self.timesteps = list(saved["timesteps"])


class CyclingSampler(Sampler):
    """A Sampler whose schedule has local moves. Each row of its samples stands for a whole cycle."""

    def _run(self, samples: Array) -> int:
        local = self.schedule.moves.get(LocalMoves.name)
        chain = self.chain
        if not (isinstance(local, LocalMoves) and samples.shape[1] and chain.moves) or local.is_paused:
            return super()._run(samples)
        traced = chain.tracer.values
        done = 0
        while chain.pending >= chain.length and done < len(samples):
            sample = samples[done]
            sample[STEPS] = chain.length + local.steps
            counts = chain.counts.copy()
            with self.overriding(local, observing=True), self.overriding(chain.tracer, values=traced[done:]):
                run(chain, self.rng, self._unobserved[:1])
            sample[OUTCOME] = (chain.counts - counts).argmax()
            sample[ACCEPTANCE] = sample[OUTCOME] == Outcome.ACCEPTED
            sample[OBSERVATION:] = local.observation
            done += 1
        return done
