"""What timestep="auto" chooses: the step itself, and the proposals that suit a large system."""

import math

import numpy as np

from ..model.model import Model
from ..sampling.observer import ACCEPTANCE
from ..sampling.settings import Settings
from .driver import Driver

_FEWEST_TUNING_PROPOSALS = 30
_LONGEST_TIMESTEP = 1.0
_SMALL_MOLECULE = 300  # degrees of freedom
# Particles times steps at which the jumps of water at a 0.9 nm Ewald cutoff reject about a quarter of the proposals.
_JUMP_BUDGET = 100_000


def is_small_molecule(driver: Driver) -> bool:
    return driver.manifold.degrees_of_freedom < _SMALL_MOLECULE and not driver.model.periodic


def suited_to_size(model: Model, settings: Settings, splitting: str) -> Settings:
    """Shorten the default proposal of a large system with a cutoff, and give it `splitting` unless one was chosen.

    Every pair that crosses the cutoff adds a jump to the energy. Their variance grows with the particles and with a
    proposal's duration, so the tuner could otherwise answer only with a very short step.
    """
    length = 3 * math.ceil(_JUMP_BUDGET / len(model.masses) / 3)
    chosen = settings.timestep is not None or "steps_per_proposal" in settings.given
    if chosen or not model.has_cutoff or length >= settings.steps_per_proposal:
        return settings
    return settings.unless_given(steps_per_proposal=length, splitting=splitting)


def _target_acceptance(driver: Driver, timestep: float) -> float:
    """In a small molecule, rejections near the stability limit come in long runs, and the three-stage splitting
    avoids them at little cost in step length. In a large system they are spread evenly. There the energy's jumps at
    a cutoff also cause some at any time step, so the aim gives way before the step shrinks to nothing.
    """
    if is_small_molecule(driver):
        return 0.95 if driver.settings.splitting == "three-stage" else 0.8
    return float(np.interp(timestep / driver.model.safe_timestep, [0.25, 0.75], [0.65, 0.75]))


def tune_timestep(driver: Driver, steps: int) -> None:
    """Stochastic approximation on ln Δt. The gain falls only when the error changes sign, so a far start is cheap."""
    sampler, chain, history, reversals, previous = driver.sampler, driver.sampler.chain, [], 0, 0.0
    chain.timestep = driver.model.safe_timestep
    for _ in range(max(_FEWEST_TUNING_PROPOSALS, steps // sampler.settings.steps_per_proposal)):
        aim = _target_acceptance(driver, chain.timestep)
        error = max(-4.0, (sampler.sample_one()[ACCEPTANCE] - aim) / (1 - aim))
        reversals, previous = reversals + (error * previous < 0), error
        chain.timestep = min(_LONGEST_TIMESTEP, chain.timestep * math.exp(0.15 * error / (1 + reversals / 2)))
        history.append(math.log(chain.timestep))
    # The lower quartile keeps clear of the cliff in acceptance that the search has just been probing.
    chain.timestep = math.exp(np.quantile(history[len(history) // 2 :], 0.25))
