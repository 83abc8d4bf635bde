"""The work of one window, as a pure function from its saved state to its next one.

Workers write nothing, so a task can be killed, repeated or moved to another machine without changing the result.
"""

import threading
import time

from .pulls import Puller
from .records import Task, Walker, WalkerOutput, WorkerSetup
from .walkers import Runner

_cache = threading.local()


def advance(setup: WorkerSetup, task: Task) -> tuple[list[Walker], list[WalkerOutput]]:
    """Equilibrate the walkers that are missing, then run each towards the goal. Return them, and what they produced."""
    runner = _runner_for(setup)
    deadline = time.monotonic() + task.seconds
    walkers = list(task.walkers)
    outputs = [WalkerOutput() for _ in range(setup.options.walkers)]
    for index in range(len(walkers), setup.options.walkers):
        start = task.starts[index] if task.starts else None
        walkers.append(runner.start(task.window, index, task.salvaged[index], start))
        if setup.path or time.monotonic() > deadline:  # a pull cannot be cut short, so the chain is saved first
            return walkers, outputs
    behind = [index for index, walker in enumerate(walkers) if walker.steps < task.goal]
    for turn, index in enumerate(behind):
        seconds = (deadline - time.monotonic()) / (len(behind) - turn)
        walkers[index] = runner.produce(task.window, index, walkers[index], task.goal, seconds, outputs[index])
    return walkers, outputs


def _runner_for(setup: WorkerSetup) -> Runner:
    """Return this thread's runner, which is kept between the tasks of one campaign."""
    if getattr(_cache, "key", None) != setup.key:
        release()
        _cache.runner = Puller(setup) if setup.path else Runner(setup)
        _cache.key = setup.key
    return _cache.runner


def release() -> None:
    """Free this thread's Context."""
    _cache.runner = None
    _cache.key = None
