"""How a new run spends its steps where the user does not choose. docs/performance.md gives the measurements."""

import math

import numpy as np

from omm_ghmc.engines.driver.expensive.choices import is_small, suited_to_expense
from omm_ghmc.engines.driver.tuning import (
    automatic_settings,
    energy_jumps,
    is_small_molecule,
    suited_to_cutoff,
    suited_to_quick_forces,
)
from omm_ghmc.model.model import Model
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.support.errors import GHMCError

from .windows.settings import CampaignSettings

STEPS_WORTH_A_BIAS = 5000  # of a walker; in fewer, it would not cross even a flat stretch
_STEPS_WORTH_A_PILOT = 20_000  # of a window
_FRAMES = 100  # per window
_FEWEST_PROPOSALS = 40  # of a walker, for an error bar
_FIRST_ROUND_PROPOSALS = 50  # of a walker, for a first error bar
_CYCLES = 16  # of local moves, that a walker has at least
_CYCLES_OF_A_PULL = 8
_CYCLES_WORTH_A_PILOT = 6  # in a walker's pilot run
_TESTS = 64  # of a walker's surrogate, if there are steps enough
_MOST_STEPS_BETWEEN_TESTS = 1000
_STEPS_BETWEEN_TESTS_IN_ROUNDS = 100
_MOST_CALLS_FOR_CONTROL_VARIATES = 3000
_FEWEST_EQUILIBRATION_STEPS = 1500
_FEWEST_COSTLY_EQUILIBRATION_STEPS = 180
_SHORTEST_SWEEP = 2500  # steps
_LONGEST_SWEEP = 20_000  # steps


def with_proposals(settings: ChainSettings, options: CampaignSettings, model: Model, steps: int) -> ChainSettings:
    """Return the settings with the splitting and the length that suit the engine, the System and the run's length."""
    if options.engine == "integrator":
        settings = suited_to_cutoff(model, settings.but(jumps="none"), settings.splitting)
    elif settings.timestep is None:
        settings = automatic_settings(model, settings, options.platform)
    elif settings.scheme != "random-walk" and not energy_jumps(model, settings):
        settings = suited_to_quick_forces(model, settings, options.platform)
    if _is_costly(options, model):
        settings = suited_to_expense(model, settings)
    if options.sampling_masses is not None:
        settings = settings.but(sampling_hydrogen_mass=0.0)
    if options.pulls:
        return settings
    longest = steps // options.walkers // _FEWEST_PROPOSALS
    return settings.unless_given(steps_per_proposal=max(1, min(settings.steps_per_proposal, longest)))


def _is_costly(options: CampaignSettings, model: Model) -> bool:
    """Return whether this is thermodynamic integration of a small System on an expensive potential."""
    return options.spares_calls and model.is_expensive and is_small(model)


def surrogate_steps(options: CampaignSettings, steps: int) -> int:
    """Return the most steps on a surrogate between two tests, which leave each walker enough of those."""
    if options.target_error:  # `steps` is then only a limit
        return min(steps // options.walkers // _TESTS, _STEPS_BETWEEN_TESTS_IN_ROUNDS)
    return min(steps // options.walkers // _TESTS, _MOST_STEPS_BETWEEN_TESTS)


def longest_cycle(options: CampaignSettings, steps: int) -> float:
    """Return the most steps that a cycle of local moves may have, if the run is to have enough cycles."""
    if options.pulls:
        return steps / _CYCLES_OF_A_PULL
    if options.target_error:  # the first round takes only a part of the steps
        steps //= 4
    elif options.allocation == "pilot":  # and the quietest window may get only a third
        steps //= 3
    return steps / max(options.walkers, 2) / _CYCLES


def with_pull_schedule(options: CampaignSettings, steps: int, flattened: int) -> CampaignSettings:
    """Return the options of slow growth with its equilibration and sweeps, for pulls of `steps` steps.

    `flattened` is the number of coordinates that need a bias.
    """
    chains = options.chains_at_each_end
    steps_each_way = steps * options.pulls // chains // 2  # a chain sweeps in both directions
    sweeps, sweep_steps = _sweeps(steps_each_way, flattened, 2 * chains)
    options = options.unless_given(equilibration_steps=_equilibration_steps(steps))
    return options.but(walkers=1, allocation="even", trajectory_interval=0, sweeps=sweeps, sweep_steps=sweep_steps)


def with_window_schedule(
    options: CampaignSettings, settings: ChainSettings, model: Model, steps: int, flattened: int, windows: int
) -> CampaignSettings:
    """Return the options of thermodynamic integration with all that precedes production, and the frames' interval.

    `flattened` is the number of coordinates that need a bias, and `windows` the size of the grid.
    """
    pilot = _wants_pilot(options, settings, model, steps)
    _check_enough_steps(steps, settings, options.walkers, pilot)
    first_round = 0
    expected_steps = steps
    if options.target_error:  # `steps` is then only a limit
        fewest = _FIRST_ROUND_PROPOSALS * options.walkers * settings.steps_per_proposal
        if settings.surrogate_steps:
            fewest = max(fewest, _TESTS // 2 * options.walkers * settings.surrogate_steps)
        if settings.local_cycle:
            fewest = _CYCLES * max(options.walkers, 2) * settings.steps_per_cycle
        first_round = min(steps, max(fewest, steps // 50))
        expected_steps = min(steps, 4 * first_round)
    steps_per_walker = expected_steps // options.walkers
    sweeps, sweep_steps = _sweeps(steps_per_walker, flattened, windows)
    equilibration_steps = _equilibration_steps(steps_per_walker)
    if _is_costly(options, model):
        equilibration_steps = _equilibration_steps(steps_per_walker // 2, _FEWEST_COSTLY_EQUILIBRATION_STEPS)
    if options.spares_calls:
        options = options.but(calls_for_control_variates=min(steps_per_walker // 6, _MOST_CALLS_FOR_CONTROL_VARIATES))
    options = options.unless_given(
        equilibration_steps=equilibration_steps,
        trajectory_interval=max(expected_steps // _FRAMES, settings.steps_per_cycle),
    )
    return options.but(
        allocation="pilot" if pilot else "even",
        pilot_steps=min(steps_per_walker // 12, 200_000) if pilot else 0,
        first_round=first_round,
        sweeps=sweeps,
        sweep_steps=sweep_steps,
    )


def _wants_pilot(options: CampaignSettings, settings: ChainSettings, model: Model, steps: int) -> bool:
    """Return whether pilot runs are to share out the steps. With a target error, the rounds do that."""
    if options.target_error:
        return False
    if options.allocation == "auto":
        if settings.surrogate != "none":
            return False
        if settings.local_cycle and steps // options.walkers // 12 < _CYCLES_WORTH_A_PILOT * settings.steps_per_cycle:
            return False
        return steps >= _STEPS_WORTH_A_PILOT and not is_small_molecule(model)
    return options.allocation == "pilot"


def _check_enough_steps(steps: int, settings: ChainSettings, walkers: int, pilot: bool) -> None:
    """Refuse a run in which some walker could end with fewer than two proposals."""
    longest_proposal = settings.length_range[1] * len(settings.stages) + sum(tier.steps for tier in settings.tiers)
    fewest = 2 * walkers * longest_proposal
    if pilot:
        fewest *= 3  # the quietest window may get only a third of the average
    if steps < fewest:
        raise GHMCError(f"steps={steps} is too few for two proposals in each walker. Use {fewest} or more.")


def _equilibration_steps(steps_per_walker: int, fewest: int = _FEWEST_EQUILIBRATION_STEPS) -> int:
    return int(np.clip(steps_per_walker // 12, fewest, 50_000))


def _sweeps(steps_per_walker: int, flattened: int, windows: int) -> tuple[int, int]:
    """Return how many sweeps each walker runs, and the steps of each.

    They take an eighth of the run, or more if that is needed to sweep each coordinate in two windows.
    """
    if not flattened:
        return 0, 0
    budget = steps_per_walker // 8
    count = min(flattened, max(1, budget // _SHORTEST_SWEEP, math.ceil(2 * flattened / windows)))
    return count, int(np.clip(budget // count, _SHORTEST_SWEEP, _LONGEST_SWEEP))
