"""What the commands print."""

from pathlib import Path

from rich.console import Console

from omm_ghmc.campaign.results.report import binding_line
from omm_ghmc.campaign.results.results import Results
from omm_ghmc.estimators.core.showing import USUAL, Shown
from omm_ghmc.estimators.display.tables import conventions, text_lines


def say(text: str, style: str | None = None, error: bool = False) -> None:
    """Print users' text as it is, never as markup."""
    console = Console(stderr=error, markup=False, highlight=False, emoji=False, soft_wrap=True)
    console.print(text.encode(console.encoding, "replace").decode(console.encoding), style=style)


def summary(results: Results, directory: Path, shown: Shown = USUAL) -> None:
    profile, binding = results.profile, results.binding()
    title, *lines = text_lines(profile, shown)
    say(title, "bold")
    say("\n".join(lines))
    say(conventions(profile, shown), "dim")
    if binding and (line := binding_line(*binding[:2], shown)):
        say(line, "bold")
    warnings = [*profile.warnings, *(binding[2] if binding else ())]
    for warning in warnings:
        say(f"Warning: {warning}", "yellow")
    if not warnings:
        say("No warnings.", "green")
    say(f"Results are in {directory}: profile.csv, profile.png and report.html.")
