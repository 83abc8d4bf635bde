"""Hands pairs of shots to an executor, and saves them as they come back."""

import math
from collections import deque
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait

import numpy as np

from omm_ghmc.campaign.executors import describe_failure, shared_with, was_lost
from omm_ghmc.campaign.progress import Display
from omm_ghmc.campaign.windows.records import WorkerSetup
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

from .shots import shoot
from .starts import Starts
from .storage import ShotFolder

_TASK_SECONDS = 1  # a task has as many pairs as fit in this, and at least one
_POLLING_INTERVAL = 0.5  # seconds; a wait without an end could not be interrupted on every system
_RETRIES = 3  # of a pair whose worker was lost


class ShotScheduler:
    """Keeps up to `capacity` tasks on an executor. What a pair gives does not depend on its task."""

    def __init__(
        self, setup: WorkerSetup, starts: Starts, folder: ShotFolder, executor: Executor, capacity: int
    ) -> None:
        self._setup = shared_with(executor, setup)
        self._starts = starts
        self._folder = folder
        self._executor = executor
        self._capacity = capacity
        self._queue: deque[int] = deque()  # the numbers of the pairs that wait
        self._running: dict[Future[tuple[Array, float]], list[int]] = {}
        self._losses: dict[int, int] = {}  # by the number of the pair
        self._pairs_per_task = 1
        self._failure: Exception | None = None

    def run(self, numbers: list[int], progress: Display | None) -> None:
        """Run these pairs. After a failure, save those under way and then raise an error."""
        self._queue.extend(numbers)
        total = self._folder.count + len(numbers)
        even_share = math.ceil(len(numbers) / self._capacity)
        try:
            while True:
                if progress:
                    progress(2 * self._folder.count, 2 * total, [])
                while self._queue and len(self._running) < self._capacity and not self._failure:
                    self._submit(min(self._pairs_per_task, even_share, len(self._queue)))
                if not self._running:
                    break
                finished, _ = wait(self._running, _POLLING_INTERVAL, FIRST_COMPLETED)
                rows = [row for future in finished for row in self._collect(future)]
                if rows:
                    self._folder.append(np.array(rows))
        finally:
            for future in self._running:
                future.cancel()
        if self._failure:
            saved = f" The {2 * self._folder.count:,} that finished are saved." if self._folder.count else ""
            raise GHMCError(f"The shots failed: {describe_failure(self._failure)}{saved}") from self._failure

    def _submit(self, count: int) -> None:
        numbers = [self._queue.popleft() for _ in range(count)]
        starts = [self._starts.of_pair(number) for number in numbers]
        try:
            self._running[self._executor.submit(shoot, self._setup, self._folder.protocol, starts)] = numbers
        except Exception as error:  # the executor is broken or shut down
            self._failure = error

    def _collect(self, future: Future[tuple[Array, float]]) -> list[Array]:
        """Return a finished task's rows. If its worker was lost, its pairs go back in the queue, a few times."""
        numbers = self._running.pop(future)
        try:
            rows, seconds = future.result()
        except Exception as error:
            for number in numbers:
                self._losses[number] = self._losses.get(number, 0) + 1
            if was_lost(error) and all(self._losses[number] <= _RETRIES for number in numbers):
                self._queue.extendleft(reversed(numbers))
            else:
                self._failure = self._failure or error
            return []
        self._pairs_per_task = max(1, int(_TASK_SECONDS / max(seconds, 1e-4)))
        return list(rows)
