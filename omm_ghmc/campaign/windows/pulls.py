"""Slow growth. A window is a chain at one end of the path, from which pulls to the other end set out."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from omm_ghmc.estimators.profiles.culprits import Watched
from omm_ghmc.sampling.growth import pull
from omm_ghmc.sampling.observer import MASS_WEIGHT, WEIGHT
from omm_ghmc.support.units import Array

from .plan import Harvest, Walker, Window
from .walkers import Runner

_REST, _FEWEST_RESTING_PROPOSALS = 0.2, 4  # of a pull's steps, at the end of the path, between pulls
_SCANNING_PROPOSALS = 20


def resting_steps(pull_steps: int, steps_per_proposal: int) -> int:
    return max(round(_REST * pull_steps), _FEWEST_RESTING_PROPOSALS * steps_per_proposal)


class Puller(Runner):
    """Even windows pull upwards. `Pulls.from_rows` describes the row that a pull leaves."""

    def _is_scanned(self, item: Watched) -> bool:
        """In solvent a scan sees little, but for a torsion that is not swept it is the only sign of another basin."""
        if not self.plan.options.traces_pulls:
            return False
        return super()._is_scanned(item) or (bool(item.atoms) and not item.treatment)

    def _survey(self, window: Window, index: int) -> dict[str, Any]:
        """Scan on a copy of the chain, since the moves learn from a scan and those of all pulls must stay the same."""
        sampler = self.driver.sampler
        if not (self._rotors and self.plan.options.traces_pulls):
            return super()._survey(window, index)
        before = sampler.snapshot()
        with sampler.schedule.learning():
            for _ in range(_SCANNING_PROPOSALS):
                sampler.sample_one()
        survey = super()._survey(window, index)
        sampler.restore(replace(before, numbers=before.numbers | {"rng": sampler.rng.bit_generator.state}))
        sampler.evaluate()
        return survey | {"jumping": self._scans()["jumping"]}

    def produce(
        self, window: Window, index: int, walker: Walker, goal: int, seconds: float, harvest: Harvest
    ) -> Walker:
        """Run one pull, and further ones only if they should end within the time: those before wait to be saved."""
        sampler, steps = self.driver.sampler, self.plan.pull_steps
        deadline = time.monotonic() + seconds
        while walker.steps < goal:
            began = time.monotonic()
            self._resume(window, walker)
            sampler.advance(resting_steps(steps, self.plan.settings.steps_per_proposal))
            self.driver.coordinates.check_centres(sampler.positions)
            survey = walker.survey | {"settled": True}
            walker = replace(walker, snapshot=sampler.snapshot(), steps=walker.steps + steps, survey=survey)
            sampler.reseed(self._seed(window, window.number, walker.steps, 1))
            harvest.samples.append(self._pull(downwards=window.number % 2 == 1)[None])
            ended = time.monotonic()
            if ended + (ended - began) > deadline:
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
        works = [0.0]
        states = [np.append(self._weights(), self._traced_values())]
        for (count, steps), start, end in zip(legs, path, path[1:], strict=False):
            work = 0.0
            for goal in np.linspace(start, end, count + 1)[1:].tolist():
                work += pull(sampler.chain, sampler.rng, goal, steps)
                if work == math.inf:
                    return self._row(works, states)
                if goal == end:
                    before = self._weights()
                sampler.schedule.run_all(downwards)
            works.append(works[-1] + work)
            # The opposite pulls see these moves in reverse, so only the mean of before and after is the same for both.
            states.append(np.append((before + self._weights()) / 2, self._traced_values()))
        return self._row(works, states)

    def _weights(self) -> Array:
        return self.driver.sampler.observe()[[WEIGHT, MASS_WEIGHT]]

    def _traced_values(self) -> Array:
        return self._traced.values(self.driver.sampler.positions) if self._traced else np.zeros(0)

    def _row(self, works: list[float], states: list[Array]) -> Array:
        """The values that a failed pull did not reach get zeros."""
        table = np.zeros((len(self.plan.path), 1 + len(states[0])))
        table[: len(works)] = np.column_stack([works, states])
        if not self.plan.options.traces_pulls:
            table = table[:, :2]
        return np.concatenate([[self.plan.pull_steps, len(works)], table.T.ravel()])
