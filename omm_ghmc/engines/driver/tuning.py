"""What timestep="auto" chooses: the step itself, and the proposals that go with it."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from omm_ghmc.forces.cutoffs import lasting_jumps
from omm_ghmc.forces.quick.stand_in import observation_gap
from omm_ghmc.model.model import Model
from omm_ghmc.sampling.local.cycle import LocalMoves
from omm_ghmc.sampling.observer import ACCEPTANCE
from omm_ghmc.sampling.sampler import Sampler
from omm_ghmc.sampling.settings import ChainSettings

from .driver import Driver
from .potentials import why_not_quick

_SMALL_MOLECULE = 300  # degrees of freedom
_TOO_FEW_TO_FIT = 100  # degrees of freedom, even in a periodic box
_SHORT_PROPOSAL = 48  # steps, for a small molecule
_LONG_PROPOSAL = 96  # steps, for any other system
_TRIAL_PROPOSAL = 24  # steps, while the time step is fitted
_HEAVY_HYDROGEN = 3.0  # amu
# Particles times steps at which the jumps of water at a 0.9 nm Ewald cutoff reject about a quarter of the proposals.
_JUMP_BUDGET = 100_000

_FEWEST_TUNING_PROPOSALS = 30
_FEWEST_EXPENSIVE_PROPOSALS = 14
_REGION_TUNING_STEPS = 1200
_LONGEST_TIMESTEP = 1.0  # ps
_SEARCH_GAIN = 0.15  # the first change of ln Δt after a proposal that was sure to be accepted
_WORST_ERROR = -4.0  # so that one rejection shrinks the step by no more than four such changes
_MOST_GROWTH = 1.1  # of the fitted step, after one proposal
_MOST_SHRINKAGE = 1.3  # likewise


def is_small_molecule(model: Model) -> bool:
    """Return whether the System is small and has no periodic box."""
    return model.degrees_of_freedom < _SMALL_MOLECULE and not model.periodic


def automatic_settings(model: Model, settings: ChainSettings, platform: str) -> ChainSettings:
    """Return the settings that go with an automatic time step on the driver. What the user gave is kept.

    docs/performance.md gives the measurements.
    """
    if settings.timestep is not None or settings.scheme == "random-walk":
        return settings
    if is_small_molecule(model):
        return settings.unless_given(splitting="three-stage", steps_per_proposal=_SHORT_PROPOSAL)
    chosen = settings.unless_given(
        splitting="three-stage", steps_per_proposal=_LONG_PROPOSAL, sampling_hydrogen_mass=_HEAVY_HYDROGEN
    )
    return suited_to_cutoff(model, suited_to_quick_forces(model, chosen, platform), chosen.splitting)


def suited_to_quick_forces(model: Model, settings: ChainSettings, platform: str) -> ChainSettings:
    """Lengthen the default proposal on quick forces, since each proposal needs two of OpenMM's slow evaluations."""
    if why_not_quick(model, settings, platform):
        return settings
    return settings.unless_given(steps_per_proposal=observation_gap(model.system))


def energy_jumps(model: Model, settings: ChainSettings) -> bool:
    """Return whether the energy in the Metropolis test jumps where a pair crosses a cutoff."""
    return model.has_cutoff if settings.cutoff_energy == "plain" else bool(lasting_jumps(model.system))


def suited_to_cutoff(model: Model, settings: ChainSettings, splitting: str) -> ChainSettings:
    """Shorten the default proposal of a large system whose energy jumps, and give it `splitting` unless one was chosen.

    Every pair that crosses the cutoff adds a jump to the energy. Their variance grows with the particles and with a
    proposal's duration, so the tuner could otherwise answer only with a very short step.
    """
    if settings.timestep is not None or "steps_per_proposal" in settings.given:
        return settings
    length = 3 * math.ceil(_JUMP_BUDGET / len(model.masses) / 3)  # whole steps of three stages
    if not energy_jumps(model, settings) or length >= settings.steps_per_proposal:
        return settings
    return settings.unless_given(steps_per_proposal=length, splitting=splitting)


def fewest_tuning_steps(driver: Driver) -> int:
    """Return the number of steps that `tune_timestep` runs however few it is given."""
    length = driver.sampler.settings.steps_per_proposal
    if not _is_searched(driver):
        length = min(length, _TRIAL_PROPOSAL)
    return _fewest_proposals(driver) * length


def _fewest_proposals(driver: Driver) -> int:
    return _FEWEST_EXPENSIVE_PROPOSALS if driver.model.is_expensive else _FEWEST_TUNING_PROPOSALS


def tune_timestep(driver: Driver, steps: int) -> None:
    """Run about `steps` steps of the chain, and leave it with the time step that gives the wanted acceptance."""
    driver.sampler.chain.timestep = driver.model.safe_timestep_with(driver.sampler.masses)
    if _is_searched(driver):
        _search(driver, steps)
    else:
        _fit(driver.sampler, steps, partial(_target_acceptance, driver))


def tune_regions(driver: Driver, local: LocalMoves, innermost_only: bool = False) -> None:
    """Tune the time step of each tier on one region of it, which is then thrown away.

    A region has few atoms, so its step can be longer than the whole box's. If it must be shorter, something near the
    coordinate is stiff, and the whole box takes that step too.
    """
    chain = driver.sampler.chain
    local.timesteps = local.timesteps or [chain.timestep] * len(local.tiers)
    for number in range(1 if innermost_only else len(local.tiers)):
        if cheap := local.draw(number):
            sampler = cheap.sampler
            sampler.draw_velocities()
            _fit(sampler, _REGION_TUNING_STEPS, partial(_target_acceptance, driver))
            local.timesteps[number] = sampler.chain.timestep
    local.timesteps = np.minimum.accumulate(local.timesteps).tolist()
    chain.timestep = min(chain.timestep, local.timesteps[-1])


def _is_searched(driver: Driver) -> bool:
    """Return whether the system is too small for its rejections to follow the smooth law that `_fit` assumes."""
    return is_small_molecule(driver.model) or driver.manifold.degrees_of_freedom < _TOO_FEW_TO_FIT


def _target_acceptance(driver: Driver, timestep: float) -> float:
    """Return the acceptance to aim for at this time step.

    In a small molecule, rejections near the stability limit come in long runs, and the three-stage splitting avoids
    them at little cost in step length. In a large system they are spread evenly. There some have causes that no time
    step removes, such as rounding, so the aim gives way before the step shrinks to nothing.
    """
    three_stage = driver.settings.splitting == "three-stage"
    if is_small_molecule(driver.model):
        return 0.95 if three_stage else 0.8
    relative_steps = [0.25, 0.75, 1.25]
    aims = [0.65, 0.75, 0.85 if three_stage else 0.75]
    return float(np.interp(timestep / driver.model.safe_timestep, relative_steps, aims))


def _search(driver: Driver, steps: int) -> None:
    """Tune by stochastic approximation on ln Δt.

    The gain falls only when the error changes sign, so a far start is cheap.
    """
    sampler = driver.sampler
    chain = sampler.chain
    log_timesteps = []
    sign_changes = 0
    previous_error = 0.0
    for _ in range(max(_fewest_proposals(driver), steps // sampler.settings.steps_per_proposal)):
        aim = _target_acceptance(driver, chain.timestep)
        acceptance = sampler.sample_one()[ACCEPTANCE]
        error = max(_WORST_ERROR, (acceptance - aim) / (1 - aim))
        if error * previous_error < 0:
            sign_changes += 1
        previous_error = error
        factor = math.exp(_SEARCH_GAIN * error / (1 + sign_changes / 2))
        chain.timestep = min(_LONGEST_TIMESTEP, chain.timestep * factor)
        log_timesteps.append(math.log(chain.timestep))
    # The lower quartile keeps clear of the cliff in acceptance that the search has just been probing.
    later_half = log_timesteps[len(log_timesteps) // 2 :]
    chain.timestep = math.exp(np.quantile(later_half, 0.25))


def _fit(sampler: Sampler, steps: int, aim: Callable[[float], float]) -> None:
    """Tune by fitting the law 1 - acceptance = c Δt^power to short proposals. `aim` is the acceptance, by time step.

    In a large system, rejections grow smoothly as a power of Δt, and hardly along a proposal. The first third of the
    proposals is left out of the fit: they reject more while the state is still relaxing.
    """
    chain = sampler.chain
    settings = sampler.settings.but(steps_per_proposal=min(sampler.settings.steps_per_proposal, _TRIAL_PROPOSAL))
    shortest, longest = settings.length_range
    power = 4 if settings.splitting == "three-stage" else 2
    trials = []
    with sampler.overriding(shortest=shortest, longest=longest, length=shortest * len(settings.stages)):
        for _ in range(max(_FEWEST_TUNING_PROPOSALS, steps // settings.steps_per_proposal)):
            rejection = 1 - sampler.sample_one()[ACCEPTANCE]
            trials.append((rejection, chain.timestep**power))
            sum_of_rejections, sum_of_powers = np.sum(trials[len(trials) // 3 :], axis=0)
            wanted_rejection = 1 - aim(chain.timestep)
            best = (wanted_rejection * sum_of_powers / max(sum_of_rejections, 1e-9)) ** (1 / power)
            lowest = chain.timestep / _MOST_SHRINKAGE
            highest = min(_MOST_GROWTH * chain.timestep, _LONGEST_TIMESTEP)
            chain.timestep = float(np.clip(best, lowest, highest))
