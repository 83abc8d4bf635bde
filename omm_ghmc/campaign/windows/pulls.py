"""Slow growth. A window is a chain at one end of the path, from which pulls to the other end set out."""

import math
import time
from dataclasses import replace

import numpy as np

from omm_ghmc.estimators.profiles.hidden_barriers import Watched
from omm_ghmc.sampling.growth import pull
from omm_ghmc.sampling.observer import MASS_WEIGHT, WEIGHT
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.support.units import Array

from .records import Survey, Walker, WalkerOutput, Window
from .walkers import Runner

_RESTING_FRACTION = 0.2  # of a pull's steps
_FEWEST_RESTING_PROPOSALS = 4
_SCANNING_PROPOSALS = 20
_WHOLE_BOX = -1  # in place of the number of a tier


def resting_steps(pull_steps: int, settings: ChainSettings) -> int:
    """Return how long a chain runs at its end of the path between two pulls."""
    return max(round(_RESTING_FRACTION * pull_steps), _FEWEST_RESTING_PROPOSALS * settings.steps_per_cycle)


class Puller(Runner):
    """Runs the chains of slow growth. Even windows pull upwards. `Pulls.from_rows` describes the row of a pull."""

    def _is_scanned(self, item: Watched) -> bool:
        """Also scan the torsions that get no treatment.

        In solvent a scan sees little, but for a torsion that is not swept it is the only sign of another basin.
        """
        if not self.setup.options.traces_pulls:
            return False
        is_untreated_torsion = bool(item.atoms) and not item.treatment
        return super()._is_scanned(item) or is_untreated_torsion

    def _survey(self, window: Window, index: int) -> Survey:
        """Scan on a copy of the chain, since the moves learn from a scan and those of all pulls must stay the same."""
        if not (self._rotors and self.setup.options.traces_pulls):
            return super()._survey(window, index)
        sampler = self.driver.sampler
        before = sampler.snapshot()
        with sampler.schedule.learning(), self.driver.whole_box_only():
            for _ in range(_SCANNING_PROPOSALS):
                sampler.sample_one()
        survey = super()._survey(window, index)
        sampler.restore(replace(before, numbers=before.numbers | {"rng": sampler.rng.bit_generator.state}))
        sampler.evaluate()
        return survey | {"jumping": self._scans()["jumping"]}

    def produce(
        self, window: Window, index: int, walker: Walker, goal: int, seconds: float, output: WalkerOutput
    ) -> Walker:
        """Run one pull, and further ones only if they should end within the time: those before wait to be saved."""
        sampler = self.driver.sampler
        pull_steps = self.setup.pull_steps
        deadline = time.monotonic() + seconds
        while walker.steps < goal:
            began = time.monotonic()
            self._resume(window, walker)
            sampler.advance(resting_steps(pull_steps, self.setup.settings))
            self.driver.coordinates.check_centres(sampler.positions)
            # The chain goes on from here. The pull is a branch of it, with random numbers of its own.
            survey = walker.survey | {"settled": True}
            walker = replace(walker, snapshot=sampler.snapshot(), steps=walker.steps + pull_steps, survey=survey)
            sampler.reseed(self._seed(window, window.number, walker.steps, 1))
            with self.driver.whole_box_only():  # the regions take their turns in the stretches
                row = self._pull(downwards=window.number % 2 == 1)
            output.samples.append(row[np.newaxis])
            ended = time.monotonic()
            if ended + (ended - began) > deadline:
                break
        return walker

    def _stretches(self, fraction: float) -> tuple[int, int]:
        """Return into how many stretches a fraction of the path is cut, and the steps of each.

        Jumps and volume moves run between the stretches, and their cost counts towards the pull's steps.
        """
        sampler = self.driver.sampler
        length = self.setup.settings.steps_per_cycle
        stages = len(sampler.chain.stages)
        cost_of_moves = sum(move.tries for move in sampler.schedule.moves.values())
        steps = fraction * self.setup.pull_steps * length / (length + cost_of_moves)
        count = max(1, round(steps / length))
        return count, stages * max(1, round(steps / count / stages))

    def _stretch(self, goal: float, steps: int, downwards: bool) -> float:
        """Pull on to `goal`, and return the work.

        With local moves, the whole box and the regions share the steps and the way as they share a cycle. The two
        directions take them in opposite orders, so that each is the other's reverse.
        """
        sampler = self.driver.sampler
        local = self.driver.local_moves
        if local is None:
            return pull(sampler.chain, sampler.rng, goal, steps)
        settings = self.setup.settings
        stages = len(sampler.chain.stages)
        turns = [*enumerate(tier.steps for tier in settings.tiers), (_WHOLE_BOX, settings.steps_per_proposal)]
        if downwards:
            turns.reverse()
        start = sampler.manifold.targets[0]
        steps_left = settings.steps_per_cycle
        work = 0.0
        for number, steps_in_a_cycle in turns:
            steps_left -= steps_in_a_cycle
            target = goal + (start - goal) * steps_left / settings.steps_per_cycle
            own_steps = steps * steps_in_a_cycle / settings.steps_per_cycle
            if number == _WHOLE_BOX:
                work += pull(sampler.chain, sampler.rng, target, stages * max(1, round(own_steps / stages)))
            else:
                work += local.pull(number, target, own_steps)
            if work == math.inf:
                break
        return work

    def _pull(self, downwards: bool) -> Array:
        """Pull the loaded state over the whole path, and return the row that records it."""
        sampler = self.driver.sampler
        path = np.array(self.setup.path)
        legs = [self._stretches(fraction) for fraction in np.diff(path) / np.ptp(path)]
        if downwards:
            path = path[::-1]
            legs = legs[::-1]
        sampler.manifold.targets[0] = path[0]
        works = [0.0]
        states = [np.append(self._weights(), self._traced_values())]
        for (count, steps), start, end in zip(legs, path[:-1], path[1:], strict=True):
            work = 0.0
            for target in np.linspace(start, end, count + 1)[1:].tolist():
                work += self._stretch(target, steps, downwards)
                if work == math.inf:
                    return self._row(works, states)
                if target == end:
                    weights_before_moves = self._weights()
                sampler.schedule.run_all(downwards)
            works.append(works[-1] + work)
            # The opposite pulls see these moves in reverse, so only the mean of before and after is the same for both.
            weights = (weights_before_moves + self._weights()) / 2
            states.append(np.append(weights, self._traced_values()))
        return self._row(works, states)

    def _weights(self) -> Array:
        """Return the present state's whole weight, and the part of it that undoes the sampling masses and the bias."""
        return self.driver.sampler.observe()[[WEIGHT, MASS_WEIGHT]]

    def _traced_values(self) -> Array:
        """Return the present values of the watched and the restrained coordinates."""
        if self._traced is None:
            return np.zeros(0)
        return self._traced.values(self.driver.sampler.positions)

    def _row(self, works: list[float], states: list[Array]) -> Array:
        """Return the row of a pull from its work and state at each value. Those that it did not reach get zeros."""
        reached = len(works)
        table = np.zeros((len(self.setup.path), 1 + len(states[0])))
        table[:reached] = np.column_stack([works, states])
        if not self.setup.options.traces_pulls:
            table = table[:, :2]
        return np.concatenate([[self.setup.pull_steps, reached], table.T.ravel()])
