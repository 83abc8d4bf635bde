"""What a new run uses where the user does not choose. docs/performance.md gives the measurements behind it."""

import math

import numpy as np

from omm_ghmc.sampling.settings import ChainSettings

FRAMES = 100  # per window
STEPS_WORTH_A_PILOT = 20_000
STEPS_WORTH_A_BIAS = 5000  # of a walker; in fewer, it would not cross even a flat stretch
CHAINS_AT_EACH_END = 4  # of slow growth
_SHORTEST_SWEEP, _LONGEST_SWEEP = 2500, 20_000


def fitted_length(settings: ChainSettings, steps_per_walker: int) -> int:
    """Short runs get short proposals, so that there are enough of them for an error bar."""
    return max(1, min(settings.steps_per_proposal, steps_per_walker // 40))


def equilibration_steps(steps_per_walker: int) -> int:
    return int(np.clip(steps_per_walker // 12, 1500, 50_000))


def pilot_steps(steps_per_walker: int) -> int:
    return min(steps_per_walker // 12, 200_000)


def sweeps(steps_per_walker: int, flattened: int, windows: int) -> tuple[int, int]:
    """How many for each walker, and their steps. An eighth of the run, if that gives each coordinate two windows."""
    budget = steps_per_walker // 8
    count = min(flattened, max(1, budget // _SHORTEST_SWEEP, math.ceil(2 * flattened / windows)))
    return count, count and int(np.clip(budget // count, _SHORTEST_SWEEP, _LONGEST_SWEEP))


def first_round(most_steps: int, settings: ChainSettings, walkers: int) -> int:
    """Enough proposals for a first error bar."""
    return min(most_steps, max(50 * walkers * settings.steps_per_proposal, most_steps // 50))
