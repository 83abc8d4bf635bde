"""The chain of ghmc.py in plain Python, on any Space and with a drift that may reflect. It is many times slower."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from omm_ghmc.geometry.evaluation.tape import evaluate
from omm_ghmc.geometry.manifold.manifold import Manifold
from omm_ghmc.sampling.observer import ACCEPTANCE, OUTCOME, STEPS
from omm_ghmc.sampling.rattle import evaluate_potential
from omm_ghmc.sampling.sampler import Inequalities, PotentialFunction, Sampler
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.sampling.state import Outcome, Refresh
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

from .matrices import DenseSpace
from .reflection import Drift, Failure
from .space import DiagonalSpace, Frame, Space


@dataclass(frozen=True)
class Variant:
    """What a chain needs beyond the kernels: reflection at walls, or matrices. It is false if that is nothing."""

    reflect: bool = False
    mass: Array | None = None
    friction: Array | None = None

    def __bool__(self) -> bool:
        return self.reflect or self.mass is not None or self.friction is not None


@dataclass(frozen=True)
class State:
    """A point of phase space, with its forces and potential energy."""

    frame: Frame
    velocities: Array
    forces: Array
    energy: float


class GeneralSampler(Sampler):
    """A Sampler for a Variant. Steering and early thermalisation keep the kernels, with the particles' own masses."""

    def __init__(
        self,
        variant: Variant,
        manifold: Manifold,
        potential: PotentialFunction,
        settings: ChainSettings,
        inequalities: Inequalities,
        masses: Array | None = None,
        corrected: bool = False,
    ) -> None:
        super().__init__(manifold, potential, settings, inequalities, masses, corrected)
        self._has_mass_matrix = variant.mass is not None
        self._dense: DenseSpace | None = None
        if self._has_mass_matrix or variant.friction is not None:
            self._dense = DenseSpace(manifold, self.chain, variant.mass, variant.friction)
        self.space: Space = self._dense or DiagonalSpace(manifold, self.chain)
        self._drift = Drift(self.space, self.chain.walls, variant.reflect)

    def _run(self, samples: Array) -> int:
        """Do as `ghmc.run` does. Of a row of samples, fill only what tuning needs."""
        chain = self.chain
        tracer = chain.tracer
        done = 0
        while chain.pending >= chain.length and done < len(samples):
            with np.errstate(all="ignore"):
                outcome, probability = self._transition()
            if samples.shape[1]:
                samples[done, [STEPS, OUTCOME, ACCEPTANCE]] = chain.length, outcome, probability
            if chain.moves:
                chain.pending -= self.schedule(0)
            if len(tracer.values):
                evaluate(tracer.coordinates, self.positions, tracer.values[done], tracer.gradient)
            chain.counts[outcome] += 1
            chain.pending -= chain.length
            chain.length = len(chain.stages) * int(self.rng.integers(chain.shortest, chain.longest + 1))
            done += 1
        return done

    def _transition(self) -> tuple[Outcome, float]:
        """Refresh the momenta, propose, reverse them on a rejection, and refresh again. Return as `_propose` does."""
        strang = self.chain.thermostat.kind == Refresh.STRANG
        time = self.chain.length * self.chain.timestep / (2 if strang else 1)
        self.space.refresh(self.rng, time)
        outcome, probability = self._propose(self.rng.random())
        if outcome != Outcome.ACCEPTED:
            self.velocities *= -1
        if strang:
            self.space.refresh(self.rng, time)
        return outcome, probability

    def _propose(self, uniform: float) -> tuple[Outcome, float]:
        """Run a trajectory, and move to its end if it is accepted. Return the outcome and min(1, exp(-ΔH / kT))."""
        chain = self.chain
        start = State(self._current_frame(), self.velocities.copy(), self.current.forces.copy(), self.current.energy)
        end = start
        try:
            for step in range(chain.length):
                end = self.rattle(end, chain.stages[step % len(chain.stages)])
        except Failure as failure:
            return failure.outcome, 0.0
        kinetic_before = self.space.inner(start.velocities, start.velocities) / 2
        kinetic_after = self.space.inner(end.velocities, end.velocities) / 2
        fall = start.energy + kinetic_before - end.energy - kinetic_after
        probability = math.exp(min(0.0, fall / chain.thermostat.kt))
        if not self._inside_walls(end.frame.positions):
            return Outcome.INEQUALITY, probability
        if kinetic_after > chain.thermostat.max_kinetic_energy:
            return Outcome.MOMENTUM_BOUND, probability
        if not uniform < probability:
            return Outcome.METROPOLIS, probability
        self._move_to(end)
        return Outcome.ACCEPTED, probability

    def rattle(self, start: State, stage: Array) -> State:
        """Return the state after one checked step, or raise Failure."""
        space = self.space
        first_kick, drift, last_kick = (stage * self.chain.timestep).tolist()
        leaving = space.tangent(start.frame, start.velocities + first_kick * space.accelerations(start.forces))
        frame, arriving = self._drift(start.frame, leaving, drift)
        self._check_reverse(start.frame, leaving, frame, arriving, drift)
        forces, energy = self._potential_at(frame.positions)
        velocities = space.tangent(frame, arriving + last_kick * space.accelerations(forces))
        return State(frame, velocities, forces, energy)

    def _check_reverse(self, start: Frame, leaving: Array, end: Frame, arriving: Array, time: float) -> None:
        """Raise Failure unless the drift back returns. That covers reflections, so the velocities are compared too."""
        try:
            back, returning = self._drift(end, -arriving, time)
        except Failure as failure:
            newton_failed = failure.outcome == Outcome.NEWTON_FORWARD
            raise Failure(Outcome.NEWTON_REVERSE if newton_failed else Outcome.NON_REVERSIBLE) from None
        gaps = back.positions - start.positions, time * (returning + leaving)
        if not np.abs(gaps).max() < self.chain.reverse_tolerance:
            raise Failure(Outcome.NON_REVERSIBLE)

    def _potential_at(self, positions: Array) -> tuple[Array, float]:
        """Return the forces and the energy, or raise Failure."""
        trial = self.chain.trial
        trial.point.positions[:] = positions
        if not self.manifold.linearize(self.metric, trial.point):
            raise Failure(Outcome.NEWTON_FORWARD)
        evaluate_potential(self.chain, trial, True)
        if not (math.isfinite(trial.energy) and np.isfinite(trial.forces).all()):
            raise Failure(Outcome.METROPOLIS)
        return trial.forces.copy(), trial.energy

    def _inside_walls(self, positions: Array) -> bool:
        walls = self.inequalities
        if not len(walls.coordinates):
            return True
        values = walls.coordinates.values(positions)
        return bool(((walls.lower <= values) & (values <= walls.upper)).all())

    def _current_frame(self) -> Frame:
        frame = self.space.frame(self.positions)
        if frame is None:
            raise GHMCError("The constraints are redundant in this geometry. Remove some, or change the start.")
        return frame

    def _move_to(self, state: State) -> None:
        self.positions[:] = state.frame.positions
        self.velocities[:] = state.velocities
        self.current.forces[:] = state.forces
        self.current.energy = state.energy
        self.manifold.linearize(self.metric, self.point)

    @property
    def _matrices(self) -> DenseSpace | None:
        """The space of the matrices, while they apply. Unadjusted dynamics runs on the kernels, without them."""
        return self._dense if self.chain.adjusted else None

    @property
    def kinetic_energy(self) -> float:
        if self._matrices is None:
            return super().kinetic_energy
        return self._matrices.inner(self.velocities, self.velocities) / 2

    def project_velocities(self) -> None:
        if self._matrices is None:
            super().project_velocities()
        else:
            self.velocities[:] = self.space.tangent(self._current_frame(), self.velocities)

    def _maxwell_draw(self) -> None:
        if self._matrices is None:
            super()._maxwell_draw()
        else:
            self.velocities[:] = self._matrices.refreshed(self.rng, 0, Refresh.FULL)

    def observe(self) -> Array:
        """Return the current observation. Only a mass matrix changes λ and the weight from the kernel's."""
        if self._dense and self._has_mass_matrix:
            return self._dense.observe()
        return super().observe()

    @contextmanager
    def unadjusted(self, friction: float) -> Iterator[Callable[[int, float], bool]]:
        """Give a block of plain dynamics. The masses may change at both of its ends, so the velocities are redrawn."""
        with super().unadjusted(friction) as stretch:
            self.draw_velocities()
            yield stretch
        self.draw_velocities()
