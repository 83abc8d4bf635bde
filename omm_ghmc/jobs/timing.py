"""An estimate of a job's run time. A quick system rehearses some real walkers, and for a slow one steps are counted."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from omm_ghmc.campaign.engines import seconds_per_step
from omm_ghmc.campaign.preflight import geometry_driver
from omm_ghmc.campaign.resolution import ResolvedCampaign
from omm_ghmc.campaign.runs.manifest import Manifest
from omm_ghmc.campaign.windows.grid import waypoints
from omm_ghmc.campaign.windows.pulls import resting_steps
from omm_ghmc.campaign.windows.records import WalkerOutput, Window, WorkerSetup
from omm_ghmc.campaign.windows.tasks import make_runner
from omm_ghmc.campaign.windows.walkers import Runner
from omm_ghmc.engines.driver.driver import ChainParts, Driver
from omm_ghmc.engines.driver.steering import STRIDE
from omm_ghmc.engines.driver.tuning import fewest_tuning_steps
from omm_ghmc.sampling.surrogates.sampler import SurrogateSampler

_REHEARSAL = 1.5  # seconds
_REHEARSED_PROPOSALS = 40  # of each walker's production
_STARTING_AND_REPORTING = 4.0  # seconds
_STEPS_PER_MOVE = 4  # of steering
_MOST_ROUTES = 200  # that are measured; a larger grid is sampled
_CALLS_TO_PREPARE = {"fit": 80, "system": 20}  # a walker, by its surrogate
_STEPS_TO_PREPARE = 30_000  # a walker on a surrogate, mostly for its control variates
_SECONDS_PER_FITTED_ATOM = 6e-6  # of a step on a fitted surrogate
_NUDGE = 1e-4  # nm, so that a calculator does not repeat its last answer

WalkerPlace = tuple[Window, int]  # a window, and the walker's index in it


@dataclass(frozen=True)
class RunTime:
    """A campaign's seconds before production, and those that each step of production adds.

    `unsaved` are the seconds until a walker is first saved, where that can be long.
    """

    preparing: float
    per_step: float
    unsaved: float = 0.0

    def seconds(self, steps: float) -> float:
        """Return the time of a whole run with so many steps of production."""
        return _STARTING_AND_REPORTING + self.preparing + steps * self.per_step


def production_steps(manifest: Manifest) -> float:
    """Return the steps of all walkers after their preparation, with the rests between the pulls of slow growth.

    With a target error, this is the most that the windows may take.
    """
    if manifest.options.target_error:
        return float(manifest.steps * len(manifest.windows))
    steps = float(manifest.options.walkers * sum(manifest.goal(window) for window in manifest.windows))
    if manifest.is_slow_growth:
        steps *= 1 + resting_steps(manifest.steps, manifest.settings) / manifest.steps
    return steps


def estimate_run_time(campaign: ResolvedCampaign, workers: int) -> RunTime:
    """Return about how long a campaign would take on this many workers."""
    manifest = campaign.manifest
    if manifest.options.spares_calls or campaign.model.is_expensive:
        preparing, per_step = _seconds_of_calls(campaign)
        return RunTime(preparing / workers, per_step / workers)
    # Slow growth is timed as plain sampling, whose steps cost about the same.
    runner = Runner(replace(campaign.worker_setup(manifest), path=(), shares_machine=workers > 1))
    walkers = [(window, index) for window in manifest.windows for index in range(manifest.options.walkers)]
    sampler = runner.driver.sampler
    runner.driver.settle_in_place()
    sampler.evaluate()
    sampler.compile()

    steering = 0.0 if campaign.starts else _extra_steering_steps(runner.driver, runner.setup, manifest, walkers)
    with sampler.overriding(timestep=1e-4, shortest=4, longest=4, length=4 * len(sampler.chain.stages), moves=0):
        pace = seconds_per_step(sampler.sample, sampler.chain.length)  # so short a step that no proposal fails early
    preparation = _preparation_steps(runner, manifest) + steering / len(walkers)
    seconds_for_the_box = 0.0
    if runner.driver.local_moves:
        whole_box_pace = pace
        pace = _seconds_per_step_of_a_cycle(runner)
        if campaign.starts:  # each is equilibrated as a whole
            preparation += manifest.options.equilibration_steps * whole_box_pace / pace
        else:
            seconds_for_the_box = manifest.options.equilibration_steps * whole_box_pace
            preparation += 2 * manifest.settings.steps_per_cycle
    if pace * preparation > _REHEARSAL:
        seconds_to_prepare = pace * preparation
    else:
        seconds_to_prepare, pace = _rehearse(runner, campaign, walkers)
    preparing = seconds_for_the_box + len(walkers) * seconds_to_prepare / workers
    return RunTime(preparing, pace / workers, unsaved=seconds_for_the_box + seconds_to_prepare)


def estimate_calls(campaign: ResolvedCampaign, with_surrogate: bool) -> float:
    """Return about how often a campaign would call the System's potential, to two digits. It makes no call."""
    to_prepare, per_step = _calls(campaign, with_surrogate)
    return float(f"{to_prepare + per_step * production_steps(campaign.manifest):.2g}")


def _calls(campaign: ResolvedCampaign, with_surrogate: bool) -> tuple[float, float]:
    """Return the calls of the System's potential that prepare all walkers, and those of a step of production."""
    manifest = campaign.manifest
    options = manifest.options
    walkers = [(window, index) for window in manifest.windows for index in range(options.walkers)]
    if with_surrogate:
        to_prepare = len(walkers) * _CALLS_TO_PREPARE[str(manifest.settings.surrogate)]
        return to_prepare, 2 / manifest.settings.steps_per_cycle
    setup = campaign.worker_setup(manifest)
    driver = geometry_driver(campaign.model, campaign.inputs, setup.held, manifest.settings, ChainParts())
    driver.settle_in_place()
    steering = 0.0 if campaign.starts else _extra_steering_steps(driver, setup, manifest, walkers)
    return steering + len(walkers) * (options.preparation_steps + options.calls_for_control_variates), 1.0


def _seconds_of_calls(campaign: ResolvedCampaign) -> tuple[float, float]:
    """Return the CPU time to prepare all walkers on an expensive potential, and that of a step of production.

    It makes two calls, since the first may start a program.
    """
    manifest = campaign.manifest
    driver = make_runner(replace(campaign.worker_setup(manifest), path=())).driver
    start = driver.sampler.positions
    nudged = start + _NUDGE * np.random.default_rng(0).normal(size=start.shape) * (campaign.model.masses > 0)[:, None]
    driver.full_potential()
    seconds_per_call = _seconds_of(partial(driver.full_potential, nudged))
    calls_to_prepare, calls_per_step = _calls(campaign, with_surrogate=isinstance(driver.sampler, SurrogateSampler))
    preparing = seconds_per_call * calls_to_prepare
    per_step = seconds_per_call * calls_per_step
    if not isinstance(driver.sampler, SurrogateSampler):
        return preparing, per_step
    seconds_per_step = _SECONDS_PER_FITTED_ATOM * int(np.count_nonzero(campaign.model.masses))
    if driver.sampler.given:
        seconds_per_step = _seconds_of(partial(driver.sampler.given, start, np.zeros_like(start)))
    steps_to_prepare = len(manifest.windows) * manifest.options.walkers * _STEPS_TO_PREPARE
    return preparing + seconds_per_step * steps_to_prepare, per_step + seconds_per_step


def _seconds_of(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def _seconds_per_step_of_a_cycle(runner: Runner) -> float:
    sampler = runner.driver.sampler
    with sampler.overriding(timestep=1e-4):
        return seconds_per_step(sampler.sample, sampler.settings.steps_per_cycle)


def _preparation_steps(runner: Runner, manifest: Manifest) -> float:
    """Return the steps that prepare a walker with a short route, including its scans and its tuning."""
    options = manifest.options
    steps: float = options.preparation_steps
    steps += sum(move.learning_steps for move in runner.driver.sampler.schedule.moves.values())
    if manifest.settings.timestep is None:
        steps += max(fewest_tuning_steps(runner.driver) - 2 * options.equilibration_steps / 3, 0)
    return steps


def _extra_steering_steps(driver: Driver, setup: WorkerSetup, manifest: Manifest, walkers: list[WalkerPlace]) -> float:
    """Return the steps that all walkers' routes need beyond the half of an equilibration that is allowed for each."""
    start = driver.coordinates.values(driver.sampler.positions)
    slopes = driver.manifold.slopes(driver.sampler.point)
    stride = 1 + len(walkers) // _MOST_ROUTES
    steps = 0.0
    for window, index in walkers[::stride]:
        upwards = None if manifest.is_slow_growth else index % 2 == 0
        route = np.array([start, *waypoints(setup, window, start, upwards)])
        length = (np.abs(np.diff(route, axis=0)) / slopes).max(axis=1).sum()
        moves = length / STRIDE
        steps += stride * max(_STEPS_PER_MOVE * moves - manifest.options.equilibration_steps / 2, 0)
    return steps


def _rehearse(runner: Runner, campaign: ResolvedCampaign, walkers: list[WalkerPlace]) -> tuple[float, float]:
    """Run walkers drawn at random for a while. Return the seconds to prepare one, and those of a production step."""
    manifest = campaign.manifest
    steps = max(_REHEARSED_PROPOSALS * manifest.settings.steps_per_proposal, 2 * manifest.settings.steps_per_cycle)

    def timed(window: Window, index: int) -> tuple[float, float]:
        began = time.perf_counter()
        start = None
        if campaign.starts:
            start = campaign.starts.nearest(window.targets, manifest.options.walkers)[index]
        walker = runner.start(window, index, 0, start)
        prepared = time.perf_counter()
        runner.produce(window, index, walker, steps, np.inf, WalkerOutput())
        return prepared - began, time.perf_counter() - prepared

    timed(*walkers[0])  # the first may compile
    preparing = []
    producing = []
    for drawn in np.random.default_rng(0).permutation(len(walkers)):
        to_prepare, to_produce = timed(*walkers[drawn])
        preparing.append(to_prepare)
        producing.append(to_produce)
        if sum(preparing) > _REHEARSAL:
            break
    return float(np.mean(preparing)), float(np.mean(producing)) / steps
