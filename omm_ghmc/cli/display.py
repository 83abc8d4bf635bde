"""What the commands print."""

import datetime
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from rich import progress
from rich.console import Console

from ..analysis.tables import conventions
from ..campaign.call import ProgressCallback
from ..free_energy.grid import show_window
from ..free_energy.profile import Profile

_SECONDS_BETWEEN_LOG_LINES = 20


def say(text: str, style: str | None = None, error: bool = False) -> None:
    """Print users' text as it is, never as markup."""
    console = Console(stderr=error, markup=False, highlight=False, emoji=False, soft_wrap=True)
    console.print(text.encode(console.encoding, "replace").decode(console.encoding), style=style)


def duration(seconds: float) -> str:
    return str(datetime.timedelta(seconds=round(seconds)))


@contextmanager
def progress_bar() -> Iterator[ProgressCallback]:
    """A bar on a terminal; in a batch job's log, a line now and then."""
    console = Console(stderr=True)
    columns = "sampling", progress.BarColumn(), progress.TaskProgressColumn(), "{task.fields[left]}"
    first: list[float] = []
    logged = -np.inf
    with progress.Progress(*columns, console=console, disable=not console.is_terminal) as bar:
        task = bar.add_task("", total=None, left="")

        def update(done: int, total: int) -> None:
            nonlocal logged
            now = time.monotonic()
            first.extend(() if first else (now, done))
            left = f"{duration((now - first[0]) * (total - done) / (done - first[1]))} left" if done > first[1] else ""
            bar.update(task, completed=done, total=total, left=left)
            if not console.is_terminal and left and now - logged > _SECONDS_BETWEEN_LOG_LINES:
                logged = now
                say(f"sampling: {done / total:.0%} done, {left}", error=True)

        yield update


def summary(profile: Profile, directory: Path) -> None:
    axes, heights = profile._axes, profile.free_energy
    say(f"Free energy along {' and '.join(profile.names)}", "bold")
    if len(axes) == 1 and len(heights) <= 60:
        factor, symbol = axes[0].label.shown_unit
        columns = {"F": (heights, profile.error), "mean force": (profile.mean_force, profile.mean_force_error)}
        if axes[0].label.shell_power:
            columns[f"F + {axes[0].label.shell_term}"] = profile.jacobian_corrected()
        say(f"{symbol:>9}" + "".join(f"{name:>21}" for name in columns))
        for i, value in enumerate(profile.values):
            cells = "".join(f"{values[i]:12.2f} ± {errors[i]:6.2f}" for values, errors in columns.values())
            say(f"{round(value * factor, 9) + 0:9.4g}{cells}")
    lowest = tuple(map(int, np.unravel_index(np.nanargmin(heights), heights.shape)))
    say(
        f"Minimum at {show_window(axes, lowest)}; range {np.nanmax(heights):.2f} kJ/mol; largest error "
        f"{np.nanmax(profile.error):.2f} kJ/mol; {profile.statistics.acceptance:.0%} of proposals accepted."
    )
    say(conventions(profile), "dim")
    for warning in profile.warnings:
        say(f"Warning: {warning}", "yellow")
    if not profile.warnings:
        say("No warnings.", "green")
    say(f"Results are in {directory}: profile.csv, profile.png and report.html.")
