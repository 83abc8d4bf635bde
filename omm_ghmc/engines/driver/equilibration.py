"""From any start to a typical state on the targets, with a tuned time step.

Steering and early thermalisation use unadjusted steps: from a minimised structure the energy error is systematic,
and the Metropolis test would accept nothing.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace

from omm_ghmc.support.units import Array

from .driver import Driver
from .isomers import Isomer
from .minimizer import relieve
from .steering import Integrity, drag, shortest_way
from .tuning import tune_timestep

_FRICTION = 20.0  # 1/ps; carries off the work of steering
_STEPS_PER_MOVE = 4
_STEERING_ATTEMPTS = 3
_COOLING_STRETCH = 10  # steps
_MOST_COOLING_STRETCHES = 300  # beyond the steps asked for, while a strained start is still giving off heat


class Langevin:
    """Unadjusted dynamics that backs off, with a shorter step, when it overheats."""

    def __init__(self, driver: Driver, stretch: Callable[[int, float], bool]) -> None:
        self._sampler, self._potential, self._stretch = driver.sampler, driver.full_potential, stretch
        safe = driver.model.safe_timestep_with(driver.sampler.masses)
        self._longest = self._timestep = min(safe, driver.settings.timestep or math.inf)
        self._too_hot = 2 * driver.manifold.degrees_of_freedom + 50  # kT

    def run(self, steps: int) -> bool:
        sampler = self._sampler
        before = sampler.positions.copy()
        ran = self._stretch(steps, self._timestep)
        if ran and sampler.kinetic_energy < self._too_hot * sampler.chain.thermostat.kt:
            self._timestep = min(self._longest, 1.05 * self._timestep)
            return True
        if ran and self._potential() < self._potential(before):  # released strain, not an unstable step
            sampler.draw_velocities()
            return True
        if ran:
            sampler.positions[:] = before
            sampler.manifold.linearize(sampler.metric, sampler.point)
            sampler.evaluate()
        sampler.draw_velocities()
        self._timestep = max(self._timestep / 2, self._longest / 100)
        return False


def equilibrate(
    driver: Driver, steps: int, tune: bool, route: Sequence[Array] | None = None, learn: bool = True
) -> None:
    """Steer through the points of `route`, by default straight to the targets, then thermalise for `steps`.

    If steering flips a peptide or double bond, it starts again. A flip that comes every time is taken to be what the
    targets ask for. With `learn`, the further moves adapt themselves on the way.
    """
    sampler = driver.sampler
    relieve(driver)
    start, legs = sampler.snapshot(), route or [shortest_way(driver)]
    isomer = Isomer(driver.model.system, driver.settings.kt, start.positions)
    learning = sampler.schedule.learning if learn else nullcontext
    for attempt in range(_STEERING_ATTEMPTS):
        if attempt:
            sampler.restore(replace(start, numbers=start.numbers | {"rng": sampler.rng.bit_generator.state}))
        with sampler.unadjusted(_FRICTION) as stretch, learning():
            _steer_and_cool(driver, Langevin(driver, stretch), steps, legs)
        if not isomer.differs(sampler.positions):
            break
    if sampler.kinetic_energy > sampler.chain.thermostat.max_kinetic_energy:
        sampler.draw_velocities()
    with sampler.off_the_record(), learning():
        if tune:
            tune_timestep(driver, steps - steps // 3)
        else:
            sampler.advance(steps - steps // 3)


def _steer_and_cool(driver: Driver, langevin: Langevin, steps: int, legs: Sequence[Array]) -> None:
    sampler = driver.sampler
    sampler.evaluate()
    integrity, pace = Integrity(driver), steps / (2 * _STEPS_PER_MOVE * len(legs))
    with driver.potential.without_energy():
        for goal in legs:
            drag(driver, goal, lambda: langevin.run(_STEPS_PER_MOVE), pace, integrity)
    driver.settle()
    sampler.evaluate()
    _cool(driver, langevin, math.ceil(steps / 3 / _COOLING_STRETCH))
    sampler.evaluate()


def _cool(driver: Driver, langevin: Langevin, stretches: int) -> None:
    """Run these stretches of dynamics while the box adapts, and then more for as long as the system is too hot."""
    sampler = driver.sampler
    between_volume_moves = max(2, driver.potential.gap // (10 * _COOLING_STRETCH))
    for stretch in range(1, stretches + 1):
        with driver.potential.without_energy():
            langevin.run(_COOLING_STRETCH)
        if driver.volume_moves and stretch % between_volume_moves == 0:
            sampler.evaluate()
            driver.volume_moves.run(sampler.chain, sampler.rng)
    freedom = driver.manifold.degrees_of_freedom
    for _ in range(_MOST_COOLING_STRETCHES):
        if sampler.kinetic_energy < (freedom / 2 + 3 * math.sqrt(freedom / 2)) * driver.settings.kt:
            break
        with driver.potential.without_energy():
            langevin.run(_COOLING_STRETCH)
