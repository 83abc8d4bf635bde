"""A run as one HTML page that needs no other file and no network."""

import base64
import math
from collections.abc import Iterable
from dataclasses import asdict
from html import escape
from pathlib import Path
from typing import Any

from omm_ghmc.estimators.core.showing import USUAL, Shown
from omm_ghmc.estimators.display.tables import columns, conventions, headline, profile_csv, remarks
from omm_ghmc.support.files.storage import write_atomically

from . import plots
from .results import Results

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; color: #1c2330 }
img { max-width: 100% } h2 { margin-top: 2rem; border-bottom: 1px solid #d5d9e0 }
.table { overflow: auto; max-height: 34rem } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .7rem; text-align: left; border-bottom: 1px solid #e6e9ee; vertical-align: top }
.warning, .sound { padding: .6rem 1rem; border-left: 5px solid #b3261e; background: #fdeeed }
header { margin-bottom: 1rem } h1 { margin: 0; font-size: 1.7rem } header p { margin: .2rem 0; color: #566074 }
nav a { margin-right: .9rem; white-space: nowrap; color: #1f5fa8 } th { position: sticky; top: 0; background: #fff }
.answer { padding: .6rem 1rem; border-left: 5px solid #1f5fa8; background: #eef4fb; font-size: 1.15rem }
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


def binding_line(value: float, error: float, shown: Shown) -> str:
    number = f"{shown.energy * value:.2f} ± {shown.energy * error:.2f} {shown.energy_unit}"
    return f"Standard binding free energy, at 1 mol/L: {number}" if math.isfinite(value) else ""


def write_results(results: Results, folder: Path | None = None, shown: Shown = USUAL) -> None:
    """Write the table, the plot and the report, by default into the run directory."""
    path, plot = folder or results.directory.path, plots.png(plots.free_energy_figure(results.profile, shown))
    write_atomically(path / "profile.csv", profile_csv(results.profile, shown))
    write_atomically(path / "profile.png", plot)
    write_atomically(path / "report.html", _page(results, plot, shown))


def _paragraphs(texts: Iterable[str], kind: str = "") -> str:
    return "".join(f'<p class="{kind}">{escape(text)}</p>' for text in texts if text)


def _header(results: Results, title: str, shown: Shown) -> str:
    manifest, profile, binding = results.manifest, results.profile, results.binding()
    method = f"Thermodynamic integration: {len(manifest.windows):,} windows, {sum(results.steps):,} steps"
    if manifest.path:
        method = f"Slow growth: {manifest.options.pulls:,} pulls each way of {manifest.steps:,} steps"
    pressure = f", {manifest.settings.pressure:g} bar" if manifest.settings.pressure is not None else ""
    about = f"{method}; {manifest.atoms:,} particles at {manifest.settings.temperature:g} K{pressure}."
    verdict = _paragraphs([*profile.warnings, *(binding[2] if binding else ())], "warning")
    return (
        f"<header><h1>{title}</h1>{_paragraphs([about, headline(profile, shown)])}</header>\n"
        + _paragraphs([binding_line(*binding[:2], shown)] if binding else [], "answer")
        + (verdict or '<p class="sound">No warnings: no check found a reason to distrust this run.</p>')
        + _paragraphs(remarks(profile))
    )


def _sections(results: Results, free_energy_plot: bytes, shown: Shown) -> dict[str, str]:
    profile, manifest, binding = results.profile, results.manifest, results.binding()

    def figure(draw: Any, description: str, *arguments: Any) -> str:
        return _image(plots.png(draw(*arguments)), description)

    closure = "Round the circle, the mean force integrates to {:.2f} ± {:.2f} kJ/mol; the exact value is 0."
    settings = {
        "steps": manifest.steps,
        **manifest.settings.by_name(),
        **manifest.options.by_name(),
        **manifest.versions,
    }
    settings |= {"timestep": manifest.settings.timestep or "auto"} | dict(
        zip(profile.names, manifest.coordinates, strict=True)
    )
    table, totals, torsions = columns(profile, shown), asdict(profile.statistics), results.torsions
    table.pop("conditional_on", None)
    windows = [
        (window.number, manifest.show(window), steps, ", ".join(f"{1000 * step:.3g}" for step in timesteps))
        for window, steps, timesteps in zip(manifest.windows, results.steps, results.timesteps, strict=True)
    ]
    bound = manifest.bound if binding and math.isfinite(binding[0]) else None
    return {
        "Free energy": _image(free_energy_plot, "Free energy") + _paragraphs([conventions(profile, shown)]),
        "Mean force": figure(plots.mean_force_figure, "Mean force", profile, shown)
        + (f"<p>{closure.format(*profile.closure)}</p>" if profile.closure else ""),
        "Convergence": figure(plots.convergence_figure, "Convergence", results.history(), shown, bound),
        "Work": "" if profile.work is None else figure(plots.work_figure, "Work", profile.work, shown),
        "Slowest torsions": "".join(
            figure(plots.torsion_figure, "Torsion", profile, shown, torsions.watched[k], torsions.records[k])
            for k in torsions.slowest()
        ),
        "Acceptance": ("" if manifest.path else figure(plots.acceptance_figure, "Acceptance", profile, shown))
        + _table([name.replace("_", " ") for name, count in totals.items() if count], [filter(None, totals.values())]),
        "Values": _table([name.replace("_", " ") for name in table], zip(*table.values(), strict=True)),
        "Windows": _table(["folder", "targets", "production steps", "time step of each walker (fs)"], windows),
        "Settings": "<p>In nm, ps, K, kJ/mol, bar and daltons.</p>" + _table(["setting", "value"], settings.items()),
    }


def _page(results: Results, free_energy_plot: bytes, shown: Shown) -> str:
    title = escape(f"Free energy along {' and '.join(results.profile.names)}")
    sections = [item for item in _sections(results, free_energy_plot, shown).items() if item[1]]
    links = " ".join(f'<a href="#s{i}">{name}</a>' for i, (name, _) in enumerate(sections))
    body = "\n".join(f'<h2 id="s{i}">{name}</h2>\n{content}' for i, (name, content) in enumerate(sections))
    return (
        f'<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8"><title>{title}</title>\n'
        f'<meta name="viewport" content="width=device-width, initial-scale=1"><style>{_STYLE}</style></head>\n'
        f"<body>{_header(results, title, shown)}\n<nav>{links}</nav>\n{body}\n</body></html>\n"
    )
