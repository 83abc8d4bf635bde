"""What timestep="auto" chooses: the step itself, and the proposals that go with it."""

import math

import numpy as np

from omm_ghmc.forces.cutoffs import lasting_jumps
from omm_ghmc.forces.quick.stand_in import observation_gap
from omm_ghmc.model.model import Model
from omm_ghmc.sampling.observer import ACCEPTANCE
from omm_ghmc.sampling.settings import ChainSettings

from .driver import Driver
from .potentials import why_not_quick

_FEWEST_TUNING_PROPOSALS = 30
_LONGEST_TIMESTEP = 1.0
_SMALL_MOLECULE, _FEW = 300, 100  # degrees of freedom
_SHORT_PROPOSAL, _LONG_PROPOSAL, _TRIAL_PROPOSAL = 48, 96, 24
_HEAVY_HYDROGEN = 3.0
# Particles times steps at which the jumps of water at a 0.9 nm Ewald cutoff reject about a quarter of the proposals.
_JUMP_BUDGET = 100_000


def is_small_molecule(model: Model) -> bool:
    return 3 * int(np.count_nonzero(model.masses)) - len(model.bonds) < _SMALL_MOLECULE and not model.periodic


def automatic_settings(model: Model, settings: ChainSettings, platform: str) -> ChainSettings:
    """What goes with an automatic time step on the driver. docs/performance.md gives the measurements."""
    if settings.timestep is not None or settings.scheme == "random-walk":
        return settings
    if is_small_molecule(model):
        return settings.unless_given(splitting="three-stage", steps_per_proposal=_SHORT_PROPOSAL)
    chosen = settings.unless_given(
        splitting="three-stage", steps_per_proposal=_LONG_PROPOSAL, sampling_hydrogen_mass=_HEAVY_HYDROGEN
    )
    gap = observation_gap(model.system)
    if gap > _LONG_PROPOSAL and why_not_quick(model, chosen, platform) is None:
        chosen = chosen.unless_given(steps_per_proposal=gap)  # each proposal needs two of OpenMM's slow evaluations
    return suited_to_jumps(model, chosen, chosen.splitting)


def suited_to_jumps(model: Model, settings: ChainSettings, splitting: str) -> ChainSettings:
    """Shorten the default proposal of a large system whose energy jumps, and give it `splitting` unless one was chosen.

    Every pair that crosses the cutoff adds a jump to the energy. Their variance grows with the particles and with a
    proposal's duration, so the tuner could otherwise answer only with a very short step.
    """
    length = 3 * math.ceil(_JUMP_BUDGET / len(model.masses) / 3)
    chosen = settings.timestep is not None or "steps_per_proposal" in settings.given
    jumps = model.has_cutoff if settings.cutoff_energy == "plain" else lasting_jumps(model.system)
    if chosen or not jumps or length >= settings.steps_per_proposal:
        return settings
    return settings.unless_given(steps_per_proposal=length, splitting=splitting)


def _target_acceptance(driver: Driver, timestep: float) -> float:
    """In a small molecule, rejections near the stability limit come in long runs, and the three-stage splitting
    avoids them at little cost in step length. In a large system they are spread evenly. There some have causes that no
    time step cures, such as rounding, so the aim gives way before the step shrinks to nothing.
    """
    three_stage = driver.settings.splitting == "three-stage"
    if is_small_molecule(driver.model):
        return 0.95 if three_stage else 0.8
    return float(
        np.interp(
            timestep / driver.model.safe_timestep, [0.25, 0.75, 1.25], [0.65, 0.75, 0.85 if three_stage else 0.75]
        )
    )


def _is_searched(driver: Driver) -> bool:
    return is_small_molecule(driver.model) or driver.manifold.degrees_of_freedom < _FEW


def fewest_tuning_steps(driver: Driver) -> int:
    length = driver.sampler.settings.steps_per_proposal
    return _FEWEST_TUNING_PROPOSALS * (length if _is_searched(driver) else min(length, _TRIAL_PROPOSAL))


def tune_timestep(driver: Driver, steps: int) -> None:
    driver.sampler.chain.timestep = driver.model.safe_timestep_with(driver.sampler.masses)
    (_search if _is_searched(driver) else _fit)(driver, steps)


def _search(driver: Driver, steps: int) -> None:
    """Stochastic approximation on ln Δt. The gain falls only when the error changes sign, so a far start is cheap."""
    sampler, chain, history, reversals, previous = driver.sampler, driver.sampler.chain, [], 0, 0.0
    for _ in range(max(_FEWEST_TUNING_PROPOSALS, steps // sampler.settings.steps_per_proposal)):
        aim = _target_acceptance(driver, chain.timestep)
        error = max(-4.0, (sampler.sample_one()[ACCEPTANCE] - aim) / (1 - aim))
        reversals, previous = reversals + (error * previous < 0), error
        chain.timestep = min(_LONGEST_TIMESTEP, chain.timestep * math.exp(0.15 * error / (1 + reversals / 2)))
        history.append(math.log(chain.timestep))
    # The lower quartile keeps clear of the cliff in acceptance that the search has just been probing.
    chain.timestep = math.exp(np.quantile(history[len(history) // 2 :], 0.25))


def _fit(driver: Driver, steps: int) -> None:
    """In a large system, rejections grow smoothly as a power of Δt, and hardly along a proposal. So fit that law to
    short proposals. The early ones are forgotten: they reject more while the state is still relaxing."""
    sampler, chain, trials = driver.sampler, driver.sampler.chain, []
    settings = sampler.settings.but(steps_per_proposal=min(sampler.settings.steps_per_proposal, _TRIAL_PROPOSAL))
    (shortest, longest), power = settings.length_range, 4 if settings.splitting == "three-stage" else 2
    with sampler.overriding(shortest=shortest, longest=longest, length=shortest * len(settings.stages)):
        for _ in range(max(_FEWEST_TUNING_PROPOSALS, steps // settings.steps_per_proposal)):
            trials.append((1 - sampler.sample_one()[ACCEPTANCE], chain.timestep**power))
            rejected, powers = np.sum(trials[len(trials) // 3 :], axis=0)
            best = ((1 - _target_acceptance(driver, chain.timestep)) * powers / max(rejected, 1e-9)) ** (1 / power)
            chain.timestep = float(np.clip(best, chain.timestep / 1.3, min(1.1 * chain.timestep, _LONGEST_TIMESTEP)))
