"""A run as one HTML page that needs no other file and no network."""

import base64
from collections.abc import Iterable
from dataclasses import asdict
from html import escape
from pathlib import Path
from typing import Any

from ..files.storage import write_atomically
from . import plots
from .results import Results
from .tables import columns, conventions, profile_csv

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; color: #1c2330 }
img { max-width: 100% } h2 { margin-top: 2rem; border-bottom: 1px solid #d5d9e0 }
.table { overflow: auto; max-height: 34rem } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .7rem; text-align: left; border-bottom: 1px solid #e6e9ee; vertical-align: top }
.warning, .sound { padding: .6rem 1rem; border-left: 5px solid #b3261e; background: #fdeeed }
.sound { border-color: #1e7a3c; background: #edf7f0 }
"""


def _image(content: bytes, description: str) -> str:
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(content).decode()}">'


def _cell(value: Any) -> str:
    text = f"{value:.5g}" if isinstance(value, float) else str(value)
    return escape(text if len(text) < 300 else text[:297] + "...")


def _table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    head = "".join(f"<th>{_cell(name)}</th>" for name in header)
    body = "".join("<tr>" + "".join(f"<td>{_cell(value)}</td>" for value in row) + "</tr>\n" for row in rows)
    return f'<div class="table"><table><tr>{head}</tr>\n{body}</table></div>'


def write_results(results: Results, folder: Path | None = None) -> None:
    """Write the table, the plot and the report, by default into the run directory."""
    path, plot = folder or results.directory.path, plots.png(plots.free_energy_figure(results.profile))
    write_atomically(path / "profile.csv", profile_csv(results.profile))
    write_atomically(path / "profile.png", plot)
    write_atomically(path / "report.html", _page(results, plot))


def _page(results: Results, free_energy_plot: bytes) -> str:
    profile, manifest = results.profile, results.manifest
    title = escape(f"Free energy along {' and '.join(profile.names)}")
    verdict = "".join(f'<p class="warning">{escape(warning)}</p>' for warning in profile.warnings)
    closure = "Round the circle, the mean force integrates to {:.2f} ± {:.2f} kJ/mol; the exact value is 0."
    settings = {
        "steps": manifest.steps,
        **manifest.settings.by_name(),
        **manifest.options.by_name(),
        **manifest.versions,
    }
    settings |= {
        "timestep": manifest.settings.timestep or "auto",
        **dict(zip(profile.names, manifest.coordinates, strict=True)),
    }
    table, totals = columns(profile), asdict(profile.statistics)
    windows = [
        (window.number, manifest.show(window), steps, ", ".join(f"{1000 * step:.3g}" for step in timesteps))
        for window, steps, timesteps in zip(manifest.windows, results.steps, results.timesteps, strict=True)
    ]
    sections = {
        "Warnings": verdict or '<p class="sound">None. No check found a reason to distrust this run.</p>',
        "Free energy": _image(free_energy_plot, "Free energy") + f"<p>{escape(conventions(profile))}</p>",
        "Mean force": _image(plots.png(plots.mean_force_figure(profile)), "Mean force")
        + (f"<p>{closure.format(*profile.closure)}</p>" if profile.closure else ""),
        "Convergence over time": _image(plots.png(plots.convergence_figure(results.history())), "Convergence"),
        "Acceptance by cause": _image(plots.png(plots.acceptance_figure(profile)), "Acceptance")
        + _table(totals, [totals.values()]),
        "Values": _table([name.replace("_", " ") for name in table], zip(*table.values(), strict=True)),
        "Windows": _table(["folder", "targets", "production steps", "time step of each walker (fs)"], windows),
        "Settings": "<p>In nm, ps, K, kJ/mol and daltons.</p>" + _table(["setting", "value"], settings.items()),
    }
    body = "\n".join(f"<h2>{name}</h2>\n{content}" for name, content in sections.items())
    return (
        f'<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8"><title>{title}</title>\n'
        f'<meta name="viewport" content="width=device-width, initial-scale=1"><style>{_STYLE}</style></head>\n'
        f"<body><h1>{title}</h1>\n{body}\n</body></html>\n"
    )
