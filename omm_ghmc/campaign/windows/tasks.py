"""The work of one window, as a pure function from its saved state to its next one.

Workers write nothing, so a task can be killed, repeated or moved to another machine without changing the result.
"""

import threading
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from omm_ghmc.support.contexts.journal import OutOfTime
from omm_ghmc.support.contexts.python_forces import take_warning

from .pulls import Puller
from .records import Task, Walker, WalkerOutput, WorkerSetup
from .sparing import SparingRunner
from .walkers import Runner

_cache = threading.local()


def advance(setup: WorkerSetup, task: Task) -> tuple[list[Walker], list[WalkerOutput]]:
    """Equilibrate the walkers that are missing, then run each towards the goal. Return them, and what they produced."""
    runner = _runner_for(setup)
    deadline = time.monotonic() + task.seconds
    walkers = list(task.walkers)
    outputs = [WalkerOutput() for _ in range(setup.options.walkers)]
    for index in range(len(walkers), setup.options.walkers):
        try:
            walkers.append(_counted(runner, partial(runner.next_walker, task, tuple(walkers))))
        except OutOfTime as interrupted:
            outputs[index].journal = interrupted.journal
            return walkers, outputs
        if setup.path or time.monotonic() > deadline:  # a pull cannot be cut short, so the chain is saved first
            return walkers, outputs
    behind = [index for index, walker in enumerate(walkers) if walker.steps < task.goal]
    for turn, index in enumerate(behind):
        seconds = (deadline - time.monotonic()) / (len(behind) - turn)
        produce = partial(runner.produce, task.window, index, walkers[index], task.goal, seconds, outputs[index])
        walkers[index] = _counted(runner, produce)
    return walkers, outputs


def _counted(runner: Runner, work: Callable[[], Walker]) -> Walker:
    """Return the walker that the work gives, with the evaluations that it took added to its own."""
    before = runner.evaluations
    take_warning()  # one from before this work is not the walker's
    walker = work()
    if warning := take_warning():
        walker = replace(walker, survey=walker.survey | {"warning": warning})
    return replace(walker, evaluations=walker.evaluations + runner.evaluations - before)


def make_runner(setup: WorkerSetup) -> Runner:
    """Return the kind of runner that a campaign needs."""
    if setup.path:
        return Puller(setup)
    return SparingRunner(setup) if setup.options.spares_calls else Runner(setup)


def _runner_for(setup: WorkerSetup) -> Runner:
    """Return this thread's runner, which is kept between the tasks of one campaign."""
    if getattr(_cache, "key", None) != setup.key:
        release()
        _cache.runner = make_runner(setup)
        _cache.key = setup.key
    return _cache.runner


def release() -> None:
    """Free this thread's Context."""
    _cache.runner = None
    _cache.key = None
