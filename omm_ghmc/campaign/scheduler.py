"""Hands windows to an executor in short tasks, and saves each result as it arrives."""

import time
from collections import Counter, deque
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from omm_ghmc.support.errors import GHMCError, warn
from omm_ghmc.support.units import Array

from .call import ProgressCallback
from .executors import shared_with, was_lost
from .runs.directory import RunDirectory
from .runs.manifest import Manifest
from .runs.windows import Progress
from .starts import Starts
from .windows.allocation import pilot_noise, shares
from .windows.flattening import learn_biases, learn_pull_biases
from .windows.plan import Plan, Task, Window
from .windows.tasks import advance

# A task's length is what a kill can lose. It grows with the run, so that saving stays a small part of the work.
_SHORTEST_TASK, _LONGEST_TASK = 1.0, 60.0
_RETRIES, _LOOK_UP = 2, 5.0
_CAUTION = 0.85  # the middle of a path may be stiffer than its ends, and a pull has no Metropolis test
MANIFEST_WAIT = 600


class Campaign:
    """Runs windows. `failures` then holds the error of each one that failed."""

    def __init__(
        self,
        directory: RunDirectory,
        manifest: Manifest,
        plan: Plan,
        starts: Starts | None,
        report: ProgressCallback | None,
    ) -> None:
        self._directory, self.manifest, self._plan, self._starts, self._report = (
            directory,
            manifest,
            plan,
            starts,
            report,
        )
        self._shared: Any = None
        self.failures: dict[int, BaseException] = {}
        self._began, self._crashes = time.monotonic(), Counter[int]()
        self._done: dict[int, int] = {}
        self._pilot_noise: dict[int, Array] = {}

    def run(self, executor: Executor, capacity: int, numbers: list[int]) -> None:
        """Prepare the walkers, let the windows share what they have learnt, and produce."""
        self._shared = self._shared or shared_with(executor, self._plan)
        for number in numbers:
            try:
                self._note(number, self._repaired(number))
            except GHMCError as error:
                self.failures[number] = error
        self._announce()
        if undecided := [number for number in numbers if self._awaits_others(self._window(number))]:
            self._drive(executor, capacity, undecided, producing=False)
            self._share([number for number in undecided if number not in self.failures])
        self._drive(executor, capacity, numbers, producing=True)

    def _awaits_others(self, window: Window) -> bool:
        manifest = self.manifest
        untimed = bool(manifest.path) and not (window.timestep or manifest.settings.timestep)
        return window.share is None or untimed or (manifest.options.sweeps > 0 and window.flattening is None)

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
            goals = (walkers * self.manifest.goal(self._window(number)) for number in self._done)
            self._report(sum(self._done.values()), self._cost(walkers * len(self._done), sum(goals)) or 1)

    @contextmanager
    def changing_the_manifest(self) -> Iterator[Manifest]:
        """Tasks of a job array change it too."""
        with self._directory.lock("the-settings", MANIFEST_WAIT):
            self.manifest = self._directory.read_manifest()
            yield self.manifest
            self._directory.write_manifest(self.manifest)

    def _share(self, numbers: list[int]) -> None:
        """Decide the windows' steps, their biases, and the time step of slow growth."""
        manifest, options = self.manifest, self.manifest.options
        unshared = {n: self._pilot_noise[n] for n in numbers if self._window(n).share is None}
        steps = shares(manifest.labels, [window.targets for window in manifest.windows], unshared) if unshared else {}
        known = [self._window(n) for n in sorted(self._done)] if options.sweeps or manifest.path else []
        surveys, timesteps = [], []
        for window in (window for window in known if window.number not in self.failures):
            for walker in self._directory.window(manifest, window).read_progress().walkers:
                surveys.append((window, walker.survey))
                timesteps.append(window.timestep or _CAUTION * walker.snapshot.numbers["timestep"])
        with self.changing_the_manifest() as manifest:
            for window in map(self._window, numbers):
                window = replace(window, share=window.share or steps[window.number])
                if options.sweeps and window.flattening is None:
                    window = replace(window, flattening=self._flattening(window, surveys))
                if manifest.path and not manifest.settings.timestep:
                    agreed = next((other.timestep for other in known if other.timestep), min(timesteps))
                    window = replace(window, timestep=agreed)
                manifest.windows[window.number] = window

    def _flattening(self, window: Window, surveys: list[tuple[Window, dict[str, Any]]]) -> dict[str, Any]:
        manifest = self.manifest
        arguments = window, surveys, manifest.labels, manifest.watched, manifest.settings.kt
        if not manifest.path:
            return learn_biases(*arguments)
        agreed = next((other.flattening for other in manifest.windows if other.flattening is not None), None)
        return learn_pull_biases(*arguments, agreed)

    def _task_seconds(self) -> float:
        """A task of slow growth stays short however long the run is, so that a finished pull is saved at once."""
        if self.manifest.path:
            return _SHORTEST_TASK
        return min(_LONGEST_TASK, max(_SHORTEST_TASK, (time.monotonic() - self._began) / 20))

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
            walkers = self.manifest.options.walkers
            starts = (
                self._starts.nearest(window.targets, walkers)
                if self._starts and len(progress.walkers) < walkers
                else ()
            )
            task = Task(window, progress.walkers, progress.salvaged, goal, self._task_seconds(), starts)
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
