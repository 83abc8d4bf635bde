"""From any start to a typical state on the targets, with a tuned time step.

Steering and early thermalisation use unadjusted steps: from a minimised structure the energy error is systematic,
and the Metropolis test would accept nothing.
"""

import math
from collections.abc import Sequence
from contextlib import nullcontext

from omm_ghmc.sampling.local.cycle import LocalMoves
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

from .driver import Driver
from .isomers import Isomer
from .langevin import Langevin, LocalLangevin
from .minimizer import relieve
from .steering import Integrity, drag, shortest_way
from .tuning import tune_regions, tune_timestep

_FRICTION = 20.0  # 1/ps; carries off the work of steering
_LEAST_FRICTION = 2.0  # 1/ps; for the slowest local steering, where more would keep water from getting out of the way
_STEPS_AT_FULL_FRICTION = 2000  # of a local equilibration; a longer one does less work in each step, so needs less
_MOST_LOCAL_COOLING = 1000  # steps; after these, the exact chain's are both cheaper and longer
_STEPS_PER_MOVE = 4  # of the targets
_STEERING_ATTEMPTS = 3
_COOLING_STRETCH = 10  # steps
_MOST_COOLING_STRETCHES = 300  # beyond the steps asked for, while a strained start is still giving off heat
_FEWEST_VOLUME_TRIES = 50  # while cooling
_SETTLING_CYCLES = 2  # at least, after local steering; they let the outer water forget the start that walkers share

Route = Sequence[Array] | None  # the values of the held coordinates to steer through


def equilibrate(driver: Driver, steps: int, tune: bool, route: Route = None, learn: bool = True) -> None:
    """Steer through the points of `route`, by default straight to the targets, then thermalise for `steps`.

    A third of the steps is unadjusted. The rest are the exact chain's, and with `tune` they choose its time step.
    With `learn`, the further moves adapt themselves on the way.
    """
    relieve(driver)
    steer_and_cool(driver, steps, route, learn)
    thermalise(driver, steps, tune, learn)


def steer_and_cool(driver: Driver, steps: int, route: Route, learn: bool = True) -> None:
    """Do the unadjusted part of `equilibrate`.

    If steering flips a peptide or double bond, it starts again. A flip that comes every time is taken to be what the
    targets ask for.
    """
    sampler = driver.sampler
    start = sampler.snapshot()
    goals = route or [shortest_way(driver)]
    isomer = Isomer(driver.model.system, driver.settings.kt, start.positions)
    for attempt in range(_STEERING_ATTEMPTS):
        if attempt > 0:
            driver.rewind(start)
        with sampler.unadjusted(_FRICTION) as run_steps, sampler.schedule.learning() if learn else nullcontext():
            langevin = Langevin.of_whole_box(driver, run_steps)
            _steer(driver, langevin, steps, goals)
            _cool(driver, langevin, math.ceil(steps / 3 / _COOLING_STRETCH))
        if not isomer.differs(sampler.positions):
            break
    if sampler.kinetic_energy > sampler.chain.thermostat.max_kinetic_energy:
        sampler.draw_velocities()


def thermalise(driver: Driver, steps: int, tune: bool, learn: bool = True) -> None:
    """Do the exact part of `equilibrate`."""
    sampler = driver.sampler
    exact_steps = steps - steps // 3
    with sampler.off_the_record(), sampler.schedule.learning() if learn else nullcontext(), driver.whole_box_only():
        if tune:
            tune_timestep(driver, exact_steps)
        else:
            sampler.advance(exact_steps)
    if tune and learn and driver.local_moves:
        tune_regions(driver, driver.local_moves)


def equilibrate_locally(
    driver: Driver, local: LocalMoves, steps: int, route: Sequence[Array], learn: bool = True
) -> None:
    """Do as `equilibrate`, mostly by local moves, from a box that is in equilibrium and has its time steps.

    If a region is too tight for the way, the whole box is steered instead.
    """
    sampler = driver.sampler
    start = sampler.snapshot()
    isomer = Isomer(driver.model.system, driver.settings.kt, start.positions)
    friction = max(_LEAST_FRICTION, _FRICTION * _STEPS_AT_FULL_FRICTION / max(steps, _STEPS_AT_FULL_FRICTION))
    cooling_steps = min(steps / 3, _MOST_LOCAL_COOLING)
    try:
        with sampler.unadjusted(friction) as run_steps:
            langevin = LocalLangevin(driver, local, run_steps, friction)
            _steer(driver, langevin, steps, route)
            with driver.potential.without_energy():
                for _ in range(math.ceil(cooling_steps / _COOLING_STRETCH)):
                    langevin.run(_COOLING_STRETCH)
        succeeded = not isomer.differs(sampler.positions)
    except GHMCError:
        succeeded = False
    if not succeeded:
        driver.rewind(start)
        equilibrate(driver, steps, False, route, learn)
    sampler.evaluate()
    if learn and driver.settings.timestep is None:
        tune_regions(driver, local, innermost_only=True)
    with sampler.off_the_record(), sampler.schedule.learning() if learn else nullcontext():
        sampler.advance(max(steps - int(cooling_steps), _SETTLING_CYCLES * driver.settings.steps_per_cycle))


def _steer(driver: Driver, langevin: Langevin | LocalLangevin, steps: int, goals: Sequence[Array]) -> None:
    """Drag the targets through the goals, in at least half of `steps` unless they are close."""
    driver.sampler.evaluate()
    integrity = Integrity(driver)
    moves_per_goal = steps / (2 * _STEPS_PER_MOVE * len(goals))
    with driver.potential.without_energy():
        for goal in goals:
            drag(driver, goal, lambda: langevin.run(_STEPS_PER_MOVE), moves_per_goal, integrity)
    driver.settle()
    driver.sampler.evaluate()


def _stretches_between_volume_moves(driver: Driver, stretches: int) -> int:
    """Return more than two only where the energy is very slow, and the box still gets enough tries to adapt."""
    tries = driver.volume_moves.tries if driver.volume_moves else 0
    affordable = driver.potential.gap // (10 * _COOLING_STRETCH)
    return max(2, min(affordable, stretches * tries // _FEWEST_VOLUME_TRIES))


def _cool(driver: Driver, langevin: Langevin, stretches: int) -> None:
    """Run these stretches of dynamics while the box adapts, and then more for as long as the system is too hot."""
    sampler = driver.sampler
    between_volume_moves = _stretches_between_volume_moves(driver, stretches)
    for stretch in range(1, stretches + 1):
        with driver.potential.without_energy():
            langevin.run(_COOLING_STRETCH)
        if driver.volume_moves and stretch % between_volume_moves == 0:
            sampler.evaluate()
            driver.volume_moves.run(sampler.chain, sampler.rng)
    mean = driver.manifold.degrees_of_freedom / 2  # of the kinetic energy in kT, and also its variance
    cool_enough = (mean + 3 * math.sqrt(mean)) * driver.settings.kt
    for _ in range(_MOST_COOLING_STRETCHES):
        if sampler.kinetic_energy < cool_enough:
            break
        with driver.potential.without_energy():
            langevin.run(_COOLING_STRETCH)
    sampler.evaluate()
