"""Hands windows to an executor in short tasks, and saves each result as it arrives."""

import time
from collections import Counter, deque
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

from omm_ghmc.support.errors import GHMCError, warn
from omm_ghmc.support.units import Array

from .executors import shared_with, was_lost
from .progress import Display
from .runs.directory import RunDirectory
from .runs.manifest import Manifest
from .runs.windows import Progress
from .starts import Starts
from .windows.allocation import pilot_noise, shares
from .windows.flattening import learn_biases, learn_pull_biases
from .windows.records import Flattening, Survey, Task, Walker, WalkerOutput, Window, WorkerSetup
from .windows.tasks import advance

MANIFEST_WAIT = 600  # seconds to wait for the manifest's lock

# A task's length is what a kill can lose. It grows with the run, so that saving stays a small part of the work.
_SHORTEST_TASK = 1.0  # seconds
_LONGEST_TASK = 60.0  # seconds
_RETRIES = 2  # of a window whose worker was lost
_POLLING_INTERVAL = 5.0  # seconds; waiting on futures misses some cancellations
# Of the tuned time step. The middle of a path may be stiffer than its ends, and a pull has no Metropolis test.
_PULL_TIMESTEP_FRACTION = 0.85


@dataclass(frozen=True, eq=False)
class _RunningTask:
    """A task under way, with what its window had saved before it. It holds that window's lock."""

    future: Future[tuple[list[Walker], list[WalkerOutput]]]
    number: int
    before: Progress
    lock: ExitStack


class Scheduler:
    """Runs windows on an executor, up to `capacity` tasks at a time.

    Attributes
    ----------
    manifest
        The run's manifest, as it was last read or written.
    failures
        The error of each window that failed, by its number.
    """

    def __init__(
        self,
        directory: RunDirectory,
        manifest: Manifest,
        setup: WorkerSetup,
        starts: Starts | None,
        report: Display | None,
        executor: Executor,
        capacity: int,
    ) -> None:
        self.manifest = manifest
        self.failures: dict[int, BaseException] = {}
        self._directory = directory
        self._setup = shared_with(executor, setup)
        self._starts = starts
        self._report = report
        self._executor = executor
        self._capacity = capacity
        self._began = time.monotonic()
        # By window number:
        self._crashes: Counter[int] = Counter()
        self._steps_done: dict[int, int] = {}
        self._walkers_ready: dict[int, int] = {}
        self._calls: dict[int, int] = {}
        self._pilot_noise: dict[int, Array] = {}

    def run(self, numbers: list[int]) -> None:
        """Prepare the walkers of these windows, let the windows share what they have learnt, and produce."""
        for number in numbers:
            try:
                self._record(number, self._repair(number))
            except GHMCError as error:
                self.failures[number] = error
        self._report_progress()
        undecided = [number for number in numbers if self._awaits_others(self._window(number))]
        if undecided:
            self._run_tasks(undecided, producing=False)
            self._decide_together([number for number in undecided if number not in self.failures])
        self._run_tasks(numbers, producing=True)

    @contextmanager
    def changing_the_manifest(self) -> Iterator[Manifest]:
        """Yield the manifest, read afresh under its lock, and then write it. Tasks of a job array change it too."""
        with self._directory.lock("the-settings", MANIFEST_WAIT):
            self.manifest = self._directory.read_manifest()
            yield self.manifest
            self._directory.write_manifest(self.manifest)

    def _window(self, number: int) -> Window:
        return self.manifest.windows[number]

    def _repair(self, number: int) -> Progress:
        """Return what a window has saved. If its files are damaged, warn, and cut them back to what is intact."""
        folder = self._directory.window(self.manifest, self._window(number))
        progress = folder.inspect()
        if progress.losses or progress.lost_frames:
            with self._directory.lock(f"window-{number}"):
                progress = folder.inspect()
                for loss in progress.losses + progress.lost_frames:
                    warn(loss)
                folder.commit(progress)
        return progress

    def _record(self, number: int, progress: Progress) -> None:
        """Keep how far a window has come, and how noisy its pilot runs were."""
        walkers = progress.walkers
        goal = self.manifest.goal(self._window(number))
        production = sum(min(walker.steps, goal) for walker in walkers)
        self._steps_done[number] = len(walkers) * self.manifest.options.preparation_steps + production
        self._walkers_ready[number] = len(walkers)
        self._calls[number] = sum(walker.evaluations for walker in walkers)
        self._pilot_noise[number] = pilot_noise([walker.pilot for walker in walkers], len(self.manifest.labels))

    def _report_progress(self) -> None:
        if not self._report:
            return
        options = self.manifest.options
        total = 0
        for number in self._steps_done:
            total += options.walkers * (options.preparation_steps + self.manifest.goal(self._window(number)))
        remarks = ["in this round"] if options.target_error else []
        ready = sum(self._walkers_ready.values())
        wanted = options.walkers * len(self._walkers_ready)
        if ready < wanted:
            remarks.append(f"{ready} of {wanted} walkers equilibrated")
        if options.spares_calls:
            remarks.append(f"{sum(self._calls.values()):,} calls so far")
        self._report(sum(self._steps_done.values()), total or 1, remarks)

    def _awaits_others(self, window: Window) -> bool:
        """Return whether a window lacks something that is decided once all windows are prepared."""
        lacks_timestep = self._pulls_need_a_timestep() and not window.timestep
        lacks_bias = self.manifest.options.sweeps > 0 and window.flattening is None
        return window.share is None or lacks_timestep or lacks_bias

    def _pulls_need_a_timestep(self) -> bool:
        """Return whether this is slow growth with a tuned time step, on which its chains must agree."""
        return self.manifest.is_slow_growth and not self.manifest.settings.timestep

    def _decide_together(self, numbers: list[int]) -> None:
        """Decide the shares of the steps, the biases, and the time step of slow growth, for these prepared windows."""
        manifest = self.manifest
        noise = {number: self._pilot_noise[number] for number in numbers if self._window(number).share is None}
        new_shares = shares(manifest.labels, [window.targets for window in manifest.windows], noise) if noise else {}
        walkers = self._prepared_walkers() if manifest.options.sweeps or manifest.is_slow_growth else []
        surveys = [(window, walker.survey) for window, walker in walkers]
        with self.changing_the_manifest() as manifest:
            for number in numbers:
                window = self._window(number)
                window = replace(window, share=window.share or new_shares[number])
                if manifest.options.sweeps and window.flattening is None:
                    window = replace(window, flattening=self._flattening(window, surveys))
                if self._pulls_need_a_timestep():
                    window = replace(window, timestep=self._pull_timestep(walkers))
                manifest.windows[number] = window

    def _prepared_walkers(self) -> list[tuple[Window, Walker]]:
        """Return the saved walkers of all windows that are being run and have not failed, each with its window."""
        found = []
        for number in sorted(self._steps_done.keys() - self.failures.keys()):
            window = self._window(number)
            progress = self._directory.window(self.manifest, window).read_progress()
            found += [(window, walker) for walker in progress.walkers]
        return found

    def _pull_timestep(self, walkers: list[tuple[Window, Walker]]) -> float:
        """Return the time step that some chain has agreed to already, or else one below the shortest that was tuned."""
        for window in self.manifest.windows:
            if window.timestep:
                return window.timestep
        return _PULL_TIMESTEP_FRACTION * min(walker.snapshot.numbers["timestep"] for _, walker in walkers)

    def _flattening(self, window: Window, surveys: list[tuple[Window, Survey]]) -> Flattening:
        """Return a window's biases, learnt from the sweeps in these surveys."""
        manifest = self.manifest
        kt = manifest.settings.kt
        if not manifest.is_slow_growth:
            return learn_biases(window, surveys, manifest.labels, manifest.watched, kt)
        agreed = next((other.flattening for other in manifest.windows if other.flattening is not None), None)
        return learn_pull_biases(window, surveys, manifest.labels, manifest.watched, kt, agreed)

    def _run_tasks(self, numbers: list[int], producing: bool) -> None:
        """Run these windows until they are prepared, or with `producing` until they are done.

        Windows take turns, so a partial run covers the whole grid.
        """
        queue = deque(number for number in numbers if number not in self.failures)
        running: list[_RunningTask] = []
        try:
            while queue or running:
                while queue and len(running) < self._capacity:
                    submitted = self._submit(queue.popleft(), producing)
                    if submitted:
                        running.append(submitted)
                wait([task.future for task in running], _POLLING_INTERVAL, FIRST_COMPLETED)
                finished = [task for task in running if task.future.done()]
                for task in finished:
                    running.remove(task)
                    with task.lock:
                        self._collect(task)
                    if task.number not in self.failures:
                        queue.append(task.number)
        finally:
            for task in running:
                task.future.cancel()
                task.lock.close()

    def _submit(self, number: int, producing: bool) -> _RunningTask | None:
        """Lock a window and start its next task. Return None if it has reached its goal, or fails."""
        window = self._window(number)
        goal = self.manifest.goal(window) if producing else 0
        with ExitStack() as lock:
            try:
                lock.enter_context(self._directory.lock(f"window-{number}"))
                folder = self._directory.window(self.manifest, window)
                progress = folder.read_progress()
            except GHMCError as error:
                self.failures[number] = error
                return None
            walkers = self.manifest.options.walkers
            if sum(walker.steps >= goal for walker in progress.walkers) == walkers:
                return None
            task = Task(
                window, progress.walkers, progress.salvaged, goal, self._task_seconds(), (), folder.read_journal()
            )
            if self._starts and len(progress.walkers) < walkers:
                task = replace(task, starts=self._starts.nearest(window.targets, walkers))
            try:
                future = self._executor.submit(advance, self._setup, task)
            except Exception as error:  # the executor is broken or shut down
                self.failures[number] = error
                return None
            return _RunningTask(future, number, progress, lock.pop_all())

    def _task_seconds(self) -> float:
        """Return how long the next task may run. In slow growth it stays short, so a finished pull is saved at once."""
        if self.manifest.is_slow_growth:
            return _SHORTEST_TASK
        elapsed = time.monotonic() - self._began
        return min(_LONGEST_TASK, max(_SHORTEST_TASK, elapsed / 20))

    def _collect(self, task: _RunningTask) -> None:
        """Save a task's result, or record its window's failure. A lost worker is forgiven a few times."""
        number = task.number
        try:
            walkers, outputs = task.future.result()
        except Exception as error:
            self._crashes[number] += 1
            if not was_lost(error) or self._crashes[number] > _RETRIES:
                self.failures[number] = error
            return
        folder = self._directory.window(self.manifest, self._window(number))
        self._record(number, folder.save(task.before, walkers, outputs))
        self._report_progress()
