"""An estimate of a job's run time. A quick system rehearses some real walkers, and for a slow one steps are counted."""

import time
from dataclasses import replace

import numpy as np

from omm_ghmc.campaign.engines import seconds_per_step
from omm_ghmc.campaign.resolution import ResolvedCampaign
from omm_ghmc.campaign.runs.manifest import Manifest
from omm_ghmc.campaign.windows.pulls import resting_steps
from omm_ghmc.campaign.windows.records import WalkerOutput, Window
from omm_ghmc.campaign.windows.walkers import Runner
from omm_ghmc.engines.driver.steering import STRIDE
from omm_ghmc.engines.driver.tuning import fewest_tuning_steps

_REHEARSAL = 1.5  # seconds
_REHEARSED_PROPOSALS = 40  # of each walker's production
_STARTING_AND_REPORTING = 4.0  # seconds
_STEPS_PER_MOVE = 4  # of steering
_MOST_ROUTES = 200  # that are measured; a larger grid is sampled

WalkerPlace = tuple[Window, int]  # a window, and the walker's index in it


def estimate_seconds(campaign: ResolvedCampaign, workers: int) -> float:
    """Return about how long a campaign would take on this many workers."""
    manifest = campaign.manifest
    # Slow growth is timed as plain sampling, whose steps cost about the same.
    runner = Runner(replace(campaign.worker_setup(manifest), path=(), shares_machine=workers > 1))
    walkers = [(window, index) for window in manifest.windows for index in range(manifest.options.walkers)]
    sampler = runner.driver.sampler
    runner.driver.settle_in_place()
    sampler.evaluate()
    sampler.compile()

    steering = 0.0 if campaign.starts else _extra_steering_steps(runner, manifest, walkers)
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
    seconds = len(walkers) * seconds_to_prepare + _production_steps(manifest) * pace
    return _STARTING_AND_REPORTING + seconds_for_the_box + seconds / workers


def _seconds_per_step_of_a_cycle(runner: Runner) -> float:
    sampler = runner.driver.sampler
    with sampler.overriding(timestep=1e-4):
        return seconds_per_step(sampler.sample, sampler.settings.steps_per_cycle)


def _production_steps(manifest: Manifest) -> float:
    """Return the steps of all walkers after their preparation, with the rests between the pulls of slow growth."""
    steps = float(manifest.options.walkers * sum(manifest.goal(window) for window in manifest.windows))
    if manifest.is_slow_growth:
        steps *= 1 + resting_steps(manifest.steps, manifest.settings) / manifest.steps
    return steps


def _preparation_steps(runner: Runner, manifest: Manifest) -> float:
    """Return the steps that prepare a walker with a short route, including its scans and its tuning."""
    options = manifest.options
    steps: float = options.preparation_steps
    steps += sum(move.learning_steps for move in runner.driver.sampler.schedule.moves.values())
    if manifest.settings.timestep is None:
        steps += max(fewest_tuning_steps(runner.driver) - 2 * options.equilibration_steps / 3, 0)
    return steps


def _extra_steering_steps(runner: Runner, manifest: Manifest, walkers: list[WalkerPlace]) -> float:
    """Return the steps that all walkers' routes need beyond the half of an equilibration that is allowed for each."""
    driver = runner.driver
    slopes = driver.manifold.slopes(driver.sampler.point)
    stride = 1 + len(walkers) // _MOST_ROUTES
    steps = 0.0
    for window, index in walkers[::stride]:
        route = np.array([driver.manifold.targets, *runner.route(window, index, straight=manifest.is_slow_growth)])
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
