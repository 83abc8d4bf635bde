"""The chain of ghmc.py in plain Python, on any Space and with a drift that may reflect. It is many times slower."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from omm_ghmc.geometry.coordinates.table import evaluate
from omm_ghmc.sampling.observer import ACCEPTANCE, OUTCOME, STEPS
from omm_ghmc.sampling.rattle import evaluate_potential
from omm_ghmc.sampling.sampler import Sampler
from omm_ghmc.sampling.state import Chain, Outcome, Refresh
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

from .matrices import DenseSpace
from .reflection import Drift, Failure
from .space import Space


@dataclass(frozen=True)
class Variant:
    reflect: bool = False
    mass: Array | None = None
    friction: Array | None = None

    def __bool__(self) -> bool:
        return self.reflect or self.mass is not None or self.friction is not None


@dataclass(frozen=True)
class State:
    frame: Any
    velocities: Array
    forces: Array
    energy: float


class GeneralSampler(Sampler):
    """Steering and early thermalisation keep the kernels, with the particles' own masses."""

    def __init__(self, variant: Variant, *arguments: Any) -> None:
        super().__init__(*arguments)
        dense = variant.mass is not None or variant.friction is not None
        self._dense = DenseSpace(self.manifold, self.chain, variant.mass, variant.friction) if dense else None
        self.space = self._dense or Space(self.manifold, self.chain)
        self._has_mass_matrix = variant.mass is not None
        self._drift = Drift(self.space, self.chain.walls if variant.reflect else None)
        self.run = self._run

    def rattle(self, start: State, stage: Array) -> State:
        """One step, with its reverse check. That covers the reflections, so it compares the velocities too."""
        space, (first_kick, drift, last_kick) = self.space, (stage * self.chain.timestep).tolist()
        leaving = space.tangent(start.frame, start.velocities + first_kick * space.accelerations(start.forces))
        frame, arriving = self._drift(start.frame, leaving, drift)
        try:
            back, returning = self._drift(frame, -arriving, drift)
        except Failure as failure:
            newton = failure.outcome == Outcome.NEWTON_FORWARD
            raise Failure(Outcome.NEWTON_REVERSE if newton else Outcome.NON_REVERSIBLE) from None
        gaps = back.positions - start.frame.positions, drift * (returning + leaving)
        if not np.abs(gaps).max() < self.chain.reverse_tolerance:
            raise Failure(Outcome.NON_REVERSIBLE)
        forces, energy = self._potential_at(frame.positions)
        return State(frame, space.tangent(frame, arriving + last_kick * space.accelerations(forces)), forces, energy)

    def _potential_at(self, positions: Array) -> tuple[Array, float]:
        trial = self.chain.trial
        trial.point.positions[:] = positions
        if not self.manifold.linearize(self.metric, trial.point):
            raise Failure(Outcome.NEWTON_FORWARD)
        evaluate_potential(self.chain, trial, True)
        if not (math.isfinite(trial.energy) and np.isfinite(trial.forces).all()):
            raise Failure(Outcome.METROPOLIS)
        return trial.forces.copy(), trial.energy

    def state(self) -> State:
        return State(
            self.space.frame(self.positions), self.velocities.copy(), self.current.forces.copy(), self.current.energy
        )

    def _propose(self, uniform: float) -> tuple[int, float]:
        """The outcome and the probability of acceptance. Moves to the end of an accepted proposal."""
        chain, space, walls = self.chain, self.space, self.inequalities
        start = end = self.state()
        try:
            for step in range(chain.length):
                end = self.rattle(end, chain.stages[step % len(chain.stages)])
        except Failure as failure:
            return failure.outcome, 0.0
        before, after = (space.inner(state.velocities, state.velocities) / 2 for state in (start, end))
        probability = math.exp(min(0.0, (start.energy + before - end.energy - after) / chain.thermostat.kt))
        values = walls.coordinates.values(end.frame.positions) if len(walls.lower) else walls.lower
        if not ((walls.lower <= values) & (values <= walls.upper)).all():
            return Outcome.INEQUALITY, probability
        if after > chain.thermostat.max_kinetic_energy:
            return Outcome.MOMENTUM_BOUND, probability
        if not uniform < probability:
            return Outcome.METROPOLIS, probability
        self.positions[:], self.velocities[:] = end.frame.positions, end.velocities
        self.current.forces[:], self.current.energy = end.forces, end.energy
        self.manifold.linearize(self.metric, self.point)
        return Outcome.ACCEPTED, probability

    def _transition(self, rng: Generator) -> tuple[int, float]:
        strang = self.chain.thermostat.kind == Refresh.STRANG
        time = self.chain.length * self.chain.timestep / (2 if strang else 1)
        self.space.refresh(rng, time)
        outcome, probability = self._propose(rng.random())
        if outcome != Outcome.ACCEPTED:
            self.velocities *= -1
        if strang:
            self.space.refresh(rng, time)
        return outcome, probability

    def _run(self, chain: Chain, rng: Generator, samples: Array) -> int:
        """As ghmc.run. Of a row, it fills only what tuning needs."""
        done, tracer = 0, chain.tracer
        while chain.pending >= chain.length and done < len(samples):
            with np.errstate(all="ignore"):
                outcome, probability = self._transition(rng)
            if samples.shape[1]:
                samples[done, [STEPS, OUTCOME, ACCEPTANCE]] = chain.length, outcome, probability
            chain.pending -= chain.length + (self.schedule(0) if chain.moves else 0)
            if len(tracer.values):
                evaluate(tracer.coordinates, self.positions, tracer.values[done], tracer.gradient)
            chain.counts[outcome] += 1
            chain.length = len(chain.stages) * int(rng.integers(chain.shortest, chain.longest + 1))
            done += 1
        return done

    @property
    def _in_matrices(self) -> DenseSpace | None:
        return self._dense if self.chain.adjusted else None

    @property
    def kinetic_energy(self) -> float:
        return self.space.inner(self.velocities, self.velocities) / 2 if self._in_matrices else super().kinetic_energy

    def project_velocities(self) -> None:
        if not self._in_matrices:
            return super().project_velocities()
        if (frame := self.space.frame(self.positions)) is None:
            raise GHMCError("The constraints are redundant in this geometry. Remove some, or change the start.")
        self.velocities[:] = self.space.tangent(frame, self.velocities)

    def _maxwell_draw(self) -> None:
        if dense := self._in_matrices:
            self.velocities[:] = dense.refreshed(self.rng, 0, Refresh.FULL)
        else:
            super()._maxwell_draw()

    def observe(self) -> Array:
        """Only a mass matrix changes λ and the weight. Without one, the kernel refers them to the System's masses."""
        if self._dense and self._has_mass_matrix:
            return self._dense.observe()
        return super().observe()

    @contextmanager
    def unadjusted(self, friction: float) -> Iterator[Callable[[int, float], bool]]:
        with super().unadjusted(friction) as stretch:
            self.draw_velocities()
            yield stretch
        self.draw_velocities()
