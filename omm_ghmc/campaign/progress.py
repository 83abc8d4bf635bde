"""Showing progress: a bar in a terminal or a notebook, and a line now and then in a batch job's log."""

import datetime
import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .call import ProgressCallback

# Takes the steps done, their total, and remarks on where the run stands.
Display = Callable[[int, int, list[str]], None]

_SECONDS_BETWEEN_LOG_LINES = 20
_ENOUGH_SECONDS = 3  # to judge the pace from
_ENOUGH_WORK = 0.03  # of the total, likewise


def duration(seconds: float) -> str:
    """Return a time as hours, minutes and seconds."""
    return str(datetime.timedelta(seconds=round(seconds)))


class Clock:
    """Estimates the time left. The first task includes starting up, so the pace counts from its end."""

    def __init__(self) -> None:
        self._done_at_start: int | None = None
        self._first_task: tuple[float, int] | None = None  # when it ended, and the steps done by then

    def left(self, done: int, total: int) -> str:
        """Return the time left in words, or nothing while it is too early to tell."""
        now = time.monotonic()
        if self._done_at_start is None:
            self._done_at_start = done
        if self._first_task is None:
            if done > self._done_at_start:
                self._first_task = (now, done)
            return ""
        since, done_before = self._first_task
        seconds = now - since
        steps = done - done_before
        if seconds < _ENOUGH_SECONDS or steps < _ENOUGH_WORK * total:
            return ""
        return f"{duration(seconds * (total - done) / steps)} left"


@contextmanager
def showing(choice: ProgressCallback | bool | None) -> Iterator[Display | None]:
    """Yield the function that shows progress, or None, for a value of the keyword `progress`."""
    if callable(choice):
        yield lambda done, total, _: choice(done, total)
    elif choice is False:
        yield None
    elif _in_a_notebook():
        yield _notebook_bar()
    elif sys.stderr and sys.stderr.isatty():
        with _terminal_bar() as update:
            yield update
    elif choice:
        yield _log_lines()
    else:
        yield None


def _status(time_left: str, remarks: list[str]) -> str:
    """Return what follows the share that is done."""
    return ", ".join([time_left, *remarks] if time_left else remarks)


def _in_a_notebook() -> bool:
    if "IPython" not in sys.modules:
        return False
    return hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def _notebook_bar() -> Display:
    """Show a bar in the notebook, and return the function that updates it."""
    from IPython.display import HTML, display

    clock = Clock()
    handle = display(HTML("sampling"), display_id=True)

    def update(done: int, total: int, remarks: list[str]) -> None:
        bar = f'<progress value="{done}" max="{total}"></progress>'
        handle.update(HTML(f"sampling {bar} {done / total:.0%} {_status(clock.left(done, total), remarks)}"))

    return update


@contextmanager
def _terminal_bar() -> Iterator[Display]:
    """Show a bar on stderr during the block, and yield the function that updates it."""
    from rich import progress
    from rich.console import Console

    # The spinner shows that the run is alive while a long task gives no news.
    columns = (progress.SpinnerColumn("line"), "sampling", progress.BarColumn(20), progress.TaskProgressColumn())
    with progress.Progress(*columns, "{task.fields[status]}", console=Console(stderr=True)) as bar:
        clock = Clock()
        task = bar.add_task("", total=None, status="")

        def update(done: int, total: int, remarks: list[str]) -> None:
            bar.update(task, completed=done, total=total, status=_status(clock.left(done, total), remarks))

        yield update


def _log_lines() -> Display:
    """Return a function that prints the progress to stderr: at first, once the time left is known, and now and then."""
    clock = Clock()
    last_logged = -math.inf
    has_given_a_time = False

    def update(done: int, total: int, remarks: list[str]) -> None:
        nonlocal last_logged, has_given_a_time
        left = "nothing left" if done == total else clock.left(done, total)
        is_first_time = bool(left) and not has_given_a_time
        if is_first_time or time.monotonic() - last_logged > _SECONDS_BETWEEN_LOG_LINES:
            last_logged = time.monotonic()
            has_given_a_time |= is_first_time
            status = _status(left, remarks)
            print(f"sampling: {done / total:.0%} done{', ' if status else ''}{status}", file=sys.stderr)

    return update
