"""Preparing a chain on its surrogate: steering, cooling and tuning there, and the trial that decides on keeping it."""

import math

import numpy as np

from omm_ghmc.engines.driver.driver import Driver
from omm_ghmc.engines.driver.equilibration import Route, equilibrate, steer_and_cool, thermalise
from omm_ghmc.engines.driver.minimizer import relieve
from omm_ghmc.forces.surrogates.fitted import describe_model
from omm_ghmc.forces.surrogates.learner import Evaluate, Learner, PoorFit
from omm_ghmc.forces.surrogates.pairs import Pairs, near_pairs
from omm_ghmc.forces.surrogates.regression import Regression
from omm_ghmc.forces.surrogates.switch import SwitchablePotential, evaluator
from omm_ghmc.sampling.moves.schedule import Saved
from omm_ghmc.sampling.surrogates.sampler import SurrogateSampler
from omm_ghmc.support.errors import GHMCError

_FEWEST_STEPS = 1500  # of equilibration, which costs next to nothing on a surrogate
_REACH = 0.55  # nm, of the pairs of a mobile atom in a periodic box
_REACH_OF_A_COORDINATE = 0.75  # nm; its atoms move further
_KEPT_FROM_THE_WAY = 25  # calls
_HEAT = 1.6  # times the temperature, so that the model learns more than the chain will see
_CANDIDATES = 5  # structures, of which the most novel is learnt
_STEPS_BETWEEN_CANDIDATES = 48
_JUDGED_CALLS = 12
_FEWEST_EXPLORING_CALLS = 24
_MOST_EXPLORING_CALLS = 72
_GOOD_ERROR = 0.12  # kT, RMS, at which learning stops
_HOPELESS_ERROR = 3.0  # kT
_TRIAL_EXCURSIONS = 6
_LEAST_AGREEMENT = 0.25  # the mean of exp(-|Δ| / kT); about 45% of the moves are then accepted
_SETTLING_EXCURSIONS = 12
_RARE_EXCESS = 10  # kT
_SHORTENING = 4  # of excursions that agree less


def describing_pairs(driver: Driver) -> Pairs:
    """Return the pairs of atoms that describe the present structure: all of a cluster, or the near ones of a box."""
    model = driver.model
    mobile = model.masses > 0
    reaches = np.where(mobile, _REACH if model.periodic or not mobile.all() else np.inf, 0)
    of_coordinates = np.intersect1d(driver.coordinates.table.slot_atoms, np.flatnonzero(mobile))
    reaches[of_coordinates] = np.maximum(reaches[of_coordinates], _REACH_OF_A_COORDINATE)
    real = [atom for atom in range(len(mobile)) if atom not in model.sites]
    return near_pairs(driver.sampler.positions, model.particles.box, reaches, real)


def prepare(driver: Driver, steps: int, tune: bool, route: Route = None, failure: str | None = None) -> None:
    """Do as `equilibrate`, on the surrogate if the chain is to have one, and leave the chain running on that.

    A fitted one that proves poor is given up, and so is one that is known to be: `failure` then says why.
    """
    sampler = driver.sampler
    potential = driver.potential
    if not (isinstance(sampler, SurrogateSampler) and isinstance(potential, SwitchablePotential)):
        equilibrate(driver, steps, tune, route)
        return
    before = sampler.adopted
    sampler.adopt({})
    try:
        if sampler.given:
            with potential.standing_in(sampler.given):
                equilibrate(driver, max(steps, _FEWEST_STEPS), tune, route)
            _try_out(sampler, {})
            with sampler.off_the_record():  # so far it has settled under the wrong potential
                sampler.advance(_SETTLING_EXCURSIONS * sampler.chain.length)
            return
        failure = failure or _fit(driver, sampler, potential, max(steps, _FEWEST_STEPS), tune, route)
        if failure:
            sampler.adopt({"failure": failure})
            equilibrate(driver, steps, tune, route)
    except BaseException:
        sampler.adopt(before)
        raise


def _fit(
    driver: Driver, sampler: SurrogateSampler, potential: SwitchablePotential, steps: int, tune: bool, route: Route
) -> str | None:
    """Equilibrate on a model that learns on the way. If it is poor, go back to the start, and return why."""
    model = driver.model
    relieve(driver)
    start = sampler.snapshot()
    pairs = describing_pairs(driver)
    if not len(pairs.atoms):
        return "the System has no pair of atoms to describe it by"
    regression = Regression(pairs, model.masses > 0, model.kinds, start.positions)
    try:
        learner = Learner(regression, evaluator(potential.exact), start.positions, driver.settings.kt)
        with potential.standing_in(learner.learning):
            steer_and_cool(driver, steps, route)
        learner.forget_all_but(_KEPT_FROM_THE_WAY)
        with potential.standing_in(learner.frozen):
            sampler.evaluate()
            thermalise(driver, steps, tune)
            energies = _explore(sampler, learner)
            thermalise(driver, steps, tune)
        _check_is_typical(driver, evaluator(potential.exact), energies)
        if _try_out(sampler, {"model": describe_model(learner.model)}):
            return None
        failure = "it strayed from the true energy even in short moves"
    except PoorFit as poor:
        failure = str(poor)
    except np.linalg.LinAlgError:  # the powers of a very short distance have swamped all else in rounding
        failure = "its structures differed too much for one fit"
    except GHMCError:  # if the true potential is to blame, it will fail in the same way
        failure = "steering failed on it"
    driver.rewind(start)
    return failure


def _explore(sampler: SurrogateSampler, learner: Learner) -> list[float]:
    """Learn from structures of the model's own chain, until it foresees their energies or has no room for more.

    Return their true energies.
    """
    room = learner.regression.capacity - len(learner.regression)
    energies = []
    for calls in range(1, min(room, _MOST_EXPLORING_CALLS) + 1):
        candidates = []
        with sampler.off_the_record(), sampler.overriding(sampler.chain.thermostat, kt=_HEAT * sampler.settings.kt):
            for _ in range(_CANDIDATES):
                sampler.advance(_STEPS_BETWEEN_CANDIDATES)
                candidates.append(sampler.positions.copy())
        learner.learn(max(candidates, key=learner.novelty))
        energies.append(learner.latest_energy)
        sampler.evaluate()
        if calls >= min(room, _FEWEST_EXPLORING_CALLS):
            error = math.sqrt(np.mean(np.square(learner.energy_errors[-_JUDGED_CALLS:])) / 2) / sampler.settings.kt
            if error > _HOPELESS_ERROR:
                raise PoorFit(f"it misses the energies of new structures by {error:.2g} kT")
            if error < _GOOD_ERROR:
                break
    return energies


def _check_is_typical(driver: Driver, truth: Evaluate, energies: list[float]) -> None:
    """Refuse a model in a hole of which the chain has come to rest. No test has stood between them so far.

    The least of the `energies` is at least that of the ground, and thermal motion adds kT / 2 for each freedom.
    """
    positions = driver.sampler.positions
    excess = (truth(positions, np.zeros_like(positions)) - min(energies)) / driver.settings.kt
    if not excess < driver.manifold.degrees_of_freedom + _RARE_EXCESS:
        raise PoorFit(f"it led to a structure whose true energy is {excess:.3g} kT too high")


def _try_out(sampler: SurrogateSampler, surrogate: Saved) -> bool:
    """Adopt a surrogate, with the longest excursions over which it agrees with V. Return False if there are none."""
    sampler.evaluate()
    shortest = sampler.settings.steps_per_proposal
    steps = max(sampler.settings.surrogate_steps, shortest)
    while True:
        sampler.adopt(surrogate | {"steps": steps})
        changes = []
        with sampler.off_the_record():
            for _ in range(_TRIAL_EXCURSIONS):
                sampler.advance(sampler.chain.length - sampler.chain.pending)
                changes.append(sampler.last_change / sampler.settings.kt)
        # A large fall of V - Ṽ is accepted, but shows as poor a surrogate as a large rise.
        if np.exp(-np.nan_to_num(np.abs(changes), nan=np.inf)).mean() > _LEAST_AGREEMENT:
            return True
        if steps == shortest:
            return False
        steps = max(steps // _SHORTENING, shortest)
