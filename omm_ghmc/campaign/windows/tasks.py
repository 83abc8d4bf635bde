"""The work of one window, as a pure function from its saved state to its next one.

Workers write nothing, so a task can be killed, repeated or moved to another machine without changing the result.
"""

import threading
import time

from .plan import Harvest, Plan, Task, Walker
from .pulls import Puller
from .walkers import Runner

_cache = threading.local()


def advance(plan: Plan, task: Task) -> tuple[list[Walker], list[Harvest]]:
    """Equilibrate the walkers that are missing, then run each towards the goal."""
    if getattr(_cache, "key", None) != plan.key:
        release()
        _cache.runner, _cache.key = (Puller if plan.path else Runner)(plan), plan.key
    runner, deadline, walkers = _cache.runner, time.monotonic() + task.seconds, list(task.walkers)
    window, goal = task.window, task.goal
    harvests = [Harvest() for _ in range(plan.options.walkers)]
    while len(walkers) < plan.options.walkers:
        index = len(walkers)
        walkers.append(runner.start(window, index, task.salvaged[index], task.starts[index] if task.starts else None))
        if plan.path or time.monotonic() > deadline:  # a pull cannot be cut short, so the chain is saved first
            return walkers, harvests
    behind = [i for i, walker in enumerate(walkers) if walker.steps < goal]
    for turn, i in enumerate(behind):
        allowance = (deadline - time.monotonic()) / (len(behind) - turn)
        walkers[i] = runner.produce(window, i, walkers[i], goal, allowance, harvests[i])
    return walkers, harvests


def release() -> None:
    """Free this thread's Context."""
    _cache.runner = _cache.key = None
