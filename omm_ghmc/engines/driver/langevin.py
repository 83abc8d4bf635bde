"""Unadjusted dynamics, for steering and cooling: of the whole box, or mostly of one region."""

import math
from collections.abc import Callable
from functools import partial
from typing import Self

from omm_ghmc.sampling.local.cycle import LocalMoves
from omm_ghmc.sampling.sampler import Sampler
from omm_ghmc.sampling.two_level import CheapChain
from omm_ghmc.support.units import Array

from .driver import Driver

_REGROWTH = 1.05  # of a shortened time step, after each stable run
_MOST_SHORTENING = 100  # of the time step
_STEPS_OF_A_REGION = 240  # after which the whole box moves, and a new region is drawn
_STEPS_OF_THE_BOX = 12

RunSteps = Callable[[int, float], bool]  # from `Sampler.unadjusted`; it returns whether the steps could be taken


def _safe_timestep(driver: Driver) -> float:
    return min(driver.model.safe_timestep_with(driver.sampler.masses), driver.settings.timestep or math.inf)


class Langevin:
    """Dynamics that backs off, with a shorter step, when it overheats. `energy_at` gives the potential energy."""

    def __init__(
        self, sampler: Sampler, run_steps: RunSteps, timestep: float, energy_at: Callable[[Array], float]
    ) -> None:
        self._sampler = sampler
        self._run_steps = run_steps
        self._energy_at = energy_at
        self._longest_timestep = timestep
        self._timestep = timestep
        self._too_hot = 2 * sampler.manifold.degrees_of_freedom + 50  # kT of kinetic energy, over four times the mean

    @classmethod
    def of_whole_box(cls, driver: Driver, run_steps: RunSteps) -> Self:
        return cls(driver.sampler, run_steps, _safe_timestep(driver), driver.full_potential)

    def follow_terms(self) -> None:
        """Take over a change of the restraints or the bias."""
        self._sampler.evaluate()

    def run(self, steps: int) -> bool:
        """Take the steps, and return whether they were stable. If not, the positions stay as they were."""
        sampler = self._sampler
        before = sampler.positions.copy()
        if self._run_steps(steps, self._timestep):
            if sampler.kinetic_energy < self._too_hot * sampler.chain.thermostat.kt:
                self._timestep = min(self._longest_timestep, _REGROWTH * self._timestep)
                return True
            heat_is_released_strain = self._energy_at(sampler.positions) < self._energy_at(before)
            if heat_is_released_strain:
                sampler.draw_velocities()
                return True
            sampler.positions[:] = before
            sampler.manifold.linearize(sampler.metric, sampler.point)
            sampler.evaluate()
        sampler.draw_velocities()
        self._timestep = max(self._timestep / 2, self._longest_timestep / _MOST_SHORTENING)
        return False


class LocalLangevin:
    """The same in the innermost region, which is drawn anew now and then, after a few steps of the whole box.

    The driver's positions and velocities follow it, but its forces and energy do not.
    """

    def __init__(self, driver: Driver, local: LocalMoves, run_steps: RunSteps, friction: float) -> None:
        self._driver = driver
        self._local = local
        self._friction = friction
        self._whole_box = Langevin.of_whole_box(driver, run_steps)
        self._timestep = _safe_timestep(driver)
        self._draw()

    def _draw(self) -> None:
        self._steps_left = _STEPS_OF_A_REGION
        self._cheap = cheap = self._local.draw(0)
        if cheap:
            run_steps = partial(_run_unadjusted, cheap.sampler, self._friction)
            self._region = Langevin(cheap.sampler, run_steps, self._timestep, partial(_energy_at, cheap))

    def follow_terms(self) -> None:
        """Take over a change of the restraints or the bias."""
        (self._region if self._cheap else self._whole_box).follow_terms()

    def run(self, steps: int) -> bool:
        """Take the steps, and return whether they were stable. If not, the positions stay as they were."""
        whole = self._driver.sampler
        cheap = self._cheap
        if cheap is None:
            return self._whole_box.run(steps)
        cheap.sampler.manifold.targets[:] = whole.manifold.targets
        if not self._region.run(steps):
            return False
        whole.positions[cheap.moving] = cheap.sampler.positions[: len(cheap.moving)]
        whole.velocities[cheap.moving] = cheap.sampler.velocities[: len(cheap.moving)]
        whole.manifold.linearize(whole.metric, whole.point)
        self._steps_left -= steps
        if self._steps_left <= 0:
            with self._driver.potential.without_energy():
                whole.evaluate()
                self._whole_box.run(_STEPS_OF_THE_BOX)
            self._draw()
        return True


def _run_unadjusted(sampler: Sampler, friction: float, steps: int, timestep: float) -> bool:
    with sampler.unadjusted(friction) as run_steps:
        return run_steps(steps, timestep)


def _energy_at(cheap: CheapChain, positions: Array) -> float:
    potential = cheap.sampler.potential
    potential.positions[:] = positions
    return potential.evaluate(True)
