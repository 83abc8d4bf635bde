"""Showing progress: a bar in a terminal or a notebook, and a line now and then in a batch job's log."""

import datetime
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from .call import ProgressCallback

_SECONDS_BETWEEN_LOG_LINES = 20
_ENOUGH_SECONDS, _ENOUGH_WORK = 3, 0.03


def duration(seconds: float) -> str:
    return str(datetime.timedelta(seconds=round(seconds)))


class Clock:
    """The time left. The first task includes starting up, so the pace counts from its end, once there is enough."""

    def __init__(self) -> None:
        self._marks: list[tuple[float, int]] = []

    def left(self, done: int, total: int) -> str:
        now = time.monotonic()
        if len(self._marks) < 2 and not (self._marks and done <= self._marks[0][1]):
            self._marks.append((now, done))
        since, before = self._marks[-1]
        if len(self._marks) < 2 or now - since < _ENOUGH_SECONDS or done - before < _ENOUGH_WORK * total:
            return ""
        return f"{duration((now - since) * (total - done) / (done - before))} left"


def _in_a_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


@contextmanager
def showing(choice: ProgressCallback | bool | None) -> Iterator[ProgressCallback | None]:
    """True asks for lines in a log too."""
    if callable(choice) or choice is False:
        yield choice or None
    elif _in_a_notebook():
        yield _notebook_bar()
    elif sys.stderr and sys.stderr.isatty():
        with _terminal_bar() as update:
            yield update
    else:
        yield _log_lines() if choice else None


def _notebook_bar() -> ProgressCallback:
    from IPython.display import HTML, display

    clock, handle = Clock(), display(HTML("sampling"), display_id=True)

    def update(done: int, total: int) -> None:
        bar = f'<progress value="{done}" max="{total}"></progress>'
        handle.update(HTML(f"sampling {bar} {done / total:.0%} {clock.left(done, total)}"))

    return update


@contextmanager
def _terminal_bar() -> Iterator[ProgressCallback]:
    from rich import progress
    from rich.console import Console

    columns = "sampling", progress.BarColumn(), progress.TaskProgressColumn(), "{task.fields[left]}"
    with progress.Progress(*columns, console=Console(stderr=True)) as bar:
        clock, task = Clock(), bar.add_task("", total=None, left="")
        yield lambda done, total: bar.update(task, completed=done, total=total, left=clock.left(done, total))


def _log_lines() -> ProgressCallback:
    clock, logged = Clock(), [-float("inf")]

    def update(done: int, total: int) -> None:
        left = clock.left(done, total)
        if (left or done == total) and time.monotonic() - logged[0] > _SECONDS_BETWEEN_LOG_LINES:
            logged[0] = time.monotonic()
            print(f"sampling: {done / total:.0%} done, {left or 'nothing left'}", file=sys.stderr)

    return update
