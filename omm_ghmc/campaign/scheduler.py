"""Hands windows to an executor in short tasks, and saves each result as it arrives."""

import time
from collections import Counter, deque
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from ..errors import GHMCError, warn
from ..free_energy.allocation import pilot_noise, shares
from ..free_energy.plan import Plan, Task, Window
from ..free_energy.walkers import advance
from ..runs.directory import RunDirectory
from ..runs.manifest import Manifest
from ..runs.windows import Progress
from ..units import Array
from .call import ProgressCallback
from .executors import shared_with, was_lost

# A task's length is what a kill can lose. It grows with the run, so that saving stays a small part of the work.
_SHORTEST_TASK, _LONGEST_TASK = 1.0, 60.0
_RETRIES, _LOOK_UP = 2, 5.0
MANIFEST_WAIT = 600


class Campaign:
    """Runs the windows with the given numbers. `failures` then holds the error of each one that failed."""

    def __init__(
        self,
        directory: RunDirectory,
        manifest: Manifest,
        plan: Plan,
        numbers: list[int],
        report: ProgressCallback | None,
    ) -> None:
        self._directory, self.manifest, self._plan, self._numbers, self._report = (
            directory,
            manifest,
            plan,
            numbers,
            report,
        )
        self._shared: Any = plan
        self.failures: dict[int, BaseException] = {}
        self._began, self._crashes = time.monotonic(), Counter[int]()
        self._done: dict[int, int] = {}
        self._pilot_noise: dict[int, Array] = {}

    def run(self, executor: Executor, capacity: int) -> None:
        self._shared = shared_with(executor, self._plan)
        for number in self._numbers:
            try:
                self._note(number, self._repaired(number))
            except GHMCError as error:
                self.failures[number] = error
        self._announce()
        unshared = [number for number in self._numbers if self._window(number).share is None]
        if unshared:
            self._drive(executor, capacity, unshared, producing=False)
            self._share_steps([number for number in unshared if number not in self.failures])
        self._drive(executor, capacity, self._numbers, producing=True)

    def _repaired(self, number: int) -> Progress:
        """Go on from what is intact."""
        folder = self._directory.window(self.manifest, self._window(number))
        progress = folder.inspect()
        if progress.losses or progress.lost_frames:
            with self._directory.lock(f"window-{number}"):
                progress = folder.inspect()
                for loss in progress.losses + progress.lost_frames:
                    warn(loss)
                folder.commit(progress)
        return progress

    def _window(self, number: int) -> Window:
        return self.manifest.windows[number]

    def _cost(self, walkers: int, production: int) -> int:
        return walkers * self.manifest.options.preparation_steps + production

    def _note(self, number: int, progress: Progress) -> None:
        goal = self.manifest.goal(self._window(number))
        self._done[number] = self._cost(len(progress.walkers), sum(min(w.steps, goal) for w in progress.walkers))
        self._pilot_noise[number] = pilot_noise([w.pilot for w in progress.walkers], len(self.manifest.labels))

    def _announce(self) -> None:
        if self._report:
            walkers = self.manifest.options.walkers
            goals = (walkers * self.manifest.goal(self._window(number)) for number in self._numbers)
            self._report(sum(self._done.values()), self._cost(walkers * len(self._numbers), sum(goals)))

    def _share_steps(self, numbers: list[int]) -> None:
        targets = [window.targets for window in self.manifest.windows]
        chosen = shares(self.manifest.labels, targets, {number: self._pilot_noise[number] for number in numbers})
        with self._directory.lock("the-settings", MANIFEST_WAIT):
            self.manifest = self._directory.read_manifest()
            for number, share in chosen.items():
                if self._window(number).share is None:
                    self.manifest.windows[number] = replace(self._window(number), share=share)
            self._directory.write_manifest(self.manifest)

    def _drive(self, executor: Executor, capacity: int, numbers: list[int], producing: bool) -> None:
        """Windows take turns, so a partial run covers the whole grid."""
        queue = deque(number for number in numbers if number not in self.failures)
        running: dict[Future[Any], tuple[int, Progress, ExitStack]] = {}
        try:
            while queue or running:
                while queue and len(running) < capacity:
                    running |= self._submit(executor, queue.popleft(), producing)
                wait(running, _LOOK_UP, FIRST_COMPLETED)  # which misses some cancellations
                for future in [future for future in running if future.done()]:
                    number, before, lock = running.pop(future)
                    with lock:
                        if self._collect(future, number, before):
                            queue.append(number)
        finally:
            for future, (*_, lock) in running.items():
                future.cancel()
                lock.close()

    def _submit(self, executor: Executor, number: int, producing: bool) -> dict[Future[Any], Any]:
        window = self._window(number)
        goal = self.manifest.goal(window) if producing else 0
        with ExitStack() as stack:
            try:
                stack.enter_context(self._directory.lock(f"window-{number}"))
                progress = self._directory.window(self.manifest, window).read_progress()
            except GHMCError as error:
                self.failures[number] = error
                return {}
            if sum(walker.steps >= goal for walker in progress.walkers) == self.manifest.options.walkers:
                return {}
            seconds = min(_LONGEST_TASK, max(_SHORTEST_TASK, (time.monotonic() - self._began) / 20))
            task = Task(window, progress.walkers, progress.salvaged, goal, seconds)
            try:
                future = executor.submit(advance, self._shared, task)
            except Exception as error:  # the executor is broken or shut down
                self.failures[number] = error
                return {}
            return {future: (number, progress, stack.pop_all())}

    def _collect(self, future: Future[Any], number: int, before: Progress) -> bool:
        """Save a task's result. False if its window has failed."""
        try:
            walkers, harvests = future.result()
        except Exception as error:
            self._crashes[number] += 1
            if was_lost(error) and self._crashes[number] <= _RETRIES:
                return True
            self.failures[number] = error
            return False
        self._note(number, self._directory.window(self.manifest, self._window(number)).save(before, walkers, harvests))
        self._announce()
        return True
