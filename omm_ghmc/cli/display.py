"""What the commands print."""

from pathlib import Path

from rich.console import Console

from omm_ghmc.campaign.results.report import Outcome
from omm_ghmc.campaign.results.results import Results
from omm_ghmc.estimators.core.display_units import DEFAULT_UNITS, DisplayUnits
from omm_ghmc.estimators.display import tables, wording


def say(text: str, style: str | None = None, error: bool = False) -> None:
    """Print users' text as it is, never as markup. An `error` goes to the standard error stream."""
    console = Console(stderr=error, markup=False, highlight=False, emoji=False, soft_wrap=True)
    printable = text.encode(console.encoding, "replace").decode(console.encoding)
    console.print(printable, style=style)


def summary(results: Results, directory: Path, shown: DisplayUnits = DEFAULT_UNITS) -> None:
    """Print a run's table, its conventions, its binding free energy, its rates and its warnings."""
    outcome = Outcome.of(results, shown)
    record = outcome.record
    say(wording.title(record), "bold")
    lines = [*tables.text_table(record, shown), wording.headline(record, shown), *wording.remarks(record, shown)]
    say("\n".join(lines))
    say(wording.conventions(record, shown), "dim")
    if outcome.binding:
        say(outcome.binding, "bold")
    for answer in outcome.kinetics.answers:
        say(answer, "bold")
    for warning in outcome.warnings:
        say(f"Warning: {warning}", "yellow")
    if not outcome.warnings:
        say("No warnings.", "green")
    say(f"Results are in {directory}: profile.csv, profile.png and report.html.")
