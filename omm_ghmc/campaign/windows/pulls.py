"""Slow growth. A window is a chain at one end of the path, from which pulls to the other end set out."""

import math
import time
from dataclasses import replace

import numpy as np

from omm_ghmc.sampling.growth import pull
from omm_ghmc.sampling.observer import WEIGHT
from omm_ghmc.support.units import Array

from .plan import Harvest, Walker, Window
from .walkers import Runner

_REST, _FEWEST_RESTING_PROPOSALS = 0.2, 4  # of a pull's steps, at the end of the path, between pulls


def resting_steps(pull_steps: int, steps_per_proposal: int) -> int:
    return max(round(_REST * pull_steps), _FEWEST_RESTING_PROPOSALS * steps_per_proposal)


class Puller(Runner):
    """Even windows pull upwards. A pull's row is its steps, how many of the path's values it reached, and at each
    value in its own order the work so far, and then the Fixman weight."""

    def produce(
        self, window: Window, index: int, walker: Walker, goal: int, seconds: float, harvest: Harvest
    ) -> Walker:
        driver, sampler, steps = self.driver, self.driver.sampler, self.plan.pull_steps
        deadline = time.monotonic() + seconds
        while walker.steps < goal:
            driver.restore(walker.snapshot)
            sampler.chain.timestep = window.timestep or sampler.chain.timestep
            sampler.evaluate()
            sampler.advance(resting_steps(steps, self.plan.settings.steps_per_proposal))
            walker = replace(walker, snapshot=sampler.snapshot(), steps=walker.steps + steps)
            sampler.reseed(self._seed(window, window.number, walker.steps, 1))
            harvest.samples.append(self._pull(downwards=window.number % 2 == 1)[None])
            if time.monotonic() > deadline:
                break
        return walker

    def _stretches(self, fraction: float) -> tuple[int, int]:
        """For a part of the path: how many stretches of how many steps. Further moves run between them."""
        sampler, length = self.driver.sampler, self.plan.settings.steps_per_proposal
        stages, moves = len(sampler.chain.stages), sampler.schedule.moves.values()
        cost = sum(move.tries for move in moves)
        steps = fraction * self.plan.pull_steps * length / (length + cost)
        count = max(1, round(steps / length))
        return count, stages * max(1, round(steps / count / stages))

    def _pull(self, downwards: bool) -> Array:
        sampler, path = self.driver.sampler, np.array(self.plan.path)
        legs = [self._stretches(fraction) for fraction in np.diff(path) / np.ptp(path)]
        path, legs = (path[::-1], legs[::-1]) if downwards else (path, legs)
        sampler.manifold.targets[0] = path[0]
        works, weights, reached = np.zeros(len(path)), np.zeros(len(path)), 1
        weights[0] = sampler.observe()[WEIGHT]
        for (count, steps), start, end in zip(legs, path, path[1:], strict=False):
            work = 0.0
            for goal in np.linspace(start, end, count + 1)[1:].tolist():
                work += pull(sampler.chain, sampler.rng, goal, steps)
                if work == math.inf:
                    return np.concatenate([[self.plan.pull_steps, reached], works, weights])
                before = sampler.observe()[WEIGHT] if goal == end else 0.0
                sampler.schedule.run_all(downwards)
            # The opposite pulls see these moves in reverse, so only the mean of before and after is the same for both.
            works[reached], weights[reached] = works[reached - 1] + work, (before + sampler.observe()[WEIGHT]) / 2
            reached += 1
        return np.concatenate([[self.plan.pull_steps, reached], works, weights])
