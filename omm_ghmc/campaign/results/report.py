"""The results of a run as files: profile.csv, profile.png and report.html."""

import math
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from omm_ghmc.campaign.kinetics.summary import Kinetics, kinetics_of
from omm_ghmc.estimators.core.display_units import DEFAULT_UNITS, DisplayUnits
from omm_ghmc.estimators.core.record import ProfileRecord
from omm_ghmc.estimators.display import figures, funnels, wording
from omm_ghmc.estimators.display.drawing import BAND_WIDTH
from omm_ghmc.estimators.display.tables import profile_csv
from omm_ghmc.estimators.kinetics.display import transmission_png
from omm_ghmc.estimators.profiles.binding import Binding
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.files.storage import write_atomically

from . import markup, report_tables
from .results import Results

_BANDS = f"Bands reach {BAND_WIDTH} standard errors either side."


@dataclass(frozen=True)
class Outcome:
    """What the report and the command line both say of a run, in the units shown.

    `binding` is the sentence with the binding free energy, and `bound` and `plateau` are its ranges in nm. Without
    one, they are empty and None. `warnings` includes those about the binding free energy and the rates.
    """

    record: ProfileRecord
    shown: DisplayUnits
    binding: str
    bound: list[float] | None
    kinetics: Kinetics
    plateau: tuple[float, float] | None
    warnings: list[str]

    @classmethod
    def of(cls, results: Results, shown: DisplayUnits) -> Self:
        """Gather the outcome of a run."""
        record = results.profile._record()
        value, error, binding_warnings, plateau = results.binding() or Binding(math.nan, math.nan, [])
        kinetics = kinetics_of(results.directory, results.manifest, record, results.manifest.reaction, shown)
        warnings = [*record.warnings, *binding_warnings, *kinetics.warnings]
        return cls(
            record=record,
            shown=shown,
            binding=wording.binding_sentence(value, error, shown),
            bound=results.manifest.bound if math.isfinite(value) else None,
            plateau=plateau,
            kinetics=kinetics,
            warnings=[shown.text(message, record.names) for message in warnings],
        )


def write_results(results: Results, folder: Path | None = None, shown: DisplayUnits = DEFAULT_UNITS) -> None:
    """Write the table, the plot and the report, by default into the run directory."""
    folder = folder or results.directory.path
    outcome = Outcome.of(results, shown)
    plot = figures.png(figures.free_energy_figure(outcome.record, shown, outcome.bound, outcome.plateau))
    write_atomically(folder / "profile.csv", profile_csv(outcome.record, shown))
    write_atomically(folder / "profile.png", plot)
    write_atomically(folder / "report.html", _page(results, outcome, plot))


def _page(results: Results, outcome: Outcome, free_energy_plot: bytes) -> str:
    """Return the text of report.html."""
    record = outcome.record
    shown = outcome.shown
    is_slow_growth = results.manifest.is_slow_growth

    opening = markup.paragraphs([outcome.binding, *outcome.kinetics.answers], "answer")
    if outcome.warnings:
        opening += markup.paragraphs(outcome.warnings, "warning")
    else:
        opening += markup.paragraphs(["No warnings: no check found a reason to distrust this run."], "sound")
    opening += markup.paragraphs(wording.remarks(record, shown))

    sections = {
        "Free energy": _free_energy_section(outcome, free_energy_plot),
        "The guest in the funnel": _funnel_section(results, outcome),
        "Mean force": _mean_force_section(record, shown),
        "Convergence": _convergence_section(results, outcome),
        "Transmission": _transmission_section(outcome.kinetics),
        "Work": _work_section(record, shown),
        "Orientation and water": _pose_section(results, record, shown),
        "Slowest torsions": _torsion_section(results, record, shown),
        "Acceptance": _acceptance_section(record, shown, by_window=not is_slow_growth),
        "Values": report_tables.values(record, shown, with_acceptance=not is_slow_growth),
        "Chains of pulls" if is_slow_growth else "Windows": report_tables.windows(results, shown),
        "Settings": report_tables.settings(results.manifest, shown),
    }
    return markup.page(wording.title(record), [_method(results), wording.headline(record, shown)], opening, sections)


def _method(results: Results) -> str:
    """Return one sentence with the method, the amount of sampling and the ensemble."""
    manifest = results.manifest
    if manifest.is_slow_growth:
        pulls = wording.counted(manifest.options.pulls, "pull")
        method = f"Slow growth: {pulls} each way of {manifest.steps:,} steps"
    else:
        windows = wording.counted(len(manifest.windows), "window")
        method = f"Thermodynamic integration: {windows}, {sum(results.steps):,} steps"
    ensemble = f"{manifest.settings.temperature:g} K"
    if manifest.settings.pressure is not None:
        ensemble += f", {manifest.settings.pressure:g} bar"
    return f"{method}; {wording.counted(manifest.atoms, 'particle')} at {ensemble}."


def _free_energy_section(outcome: Outcome, plot: bytes) -> str:
    record = outcome.record
    if record.is_surface:
        caption = "The right panel gives one standard error, relative to the lowest window."
    else:
        caption = _BANDS
    if outcome.bound is not None:
        factor, symbol = outcome.shown.values(record.axes[0].label)
        low, high = outcome.bound
        caption += (
            f" The ligand counts as bound in the shaded range, from {factor * low:g} to {factor * high:g} {symbol}."
        )
        if outcome.plateau is not None:
            first, last = outcome.plateau
            caption += f" It counts as free on the plateau, from {factor * first:g} to {factor * last:g} {symbol}."
    return markup.image(plot, "Free energy") + markup.paragraphs([caption, wording.conventions(record, outcome.shown)])


def _funnel_section(results: Results, outcome: Outcome) -> str:
    funnel = results.profile._binding_geometry.funnel
    if funnel is None or outcome.record.is_surface:
        return ""
    index, shape = funnel
    axis = outcome.record.axes[0]
    radii = shape.radius_at(axis.values)
    visits = {place: (radii[place] + beyond, weights) for place, beyond, weights in results.restrained_values(index)}
    figure = funnels.visits_figure(axis, shape, visits, outcome.shown, outcome.bound, outcome.plateau)
    caption = (
        "Each bar covers the middle 90% of the guest's distances from the axis, and its dot is the median. In the "
        "site the guest should stay clear of the wall, and on the plateau it should reach it."
    )
    return markup.image(figures.png(figure), "The guest in the funnel") + markup.paragraphs([caption])


def _pose_section(results: Results, record: ProfileRecord, shown: DisplayUnits) -> str:
    poses = [funnels.Pose(bool(pose.guest_ends), traces) for pose, traces in results.watched.poses()]
    if not poses or record.is_surface:
        return ""
    plot = figures.png(funnels.pose_figure(record.axes[0], poses, shown))
    caption = "Each bar covers the middle 90% of one walker's values. Those of a window should overlap."
    return markup.image(plot, "Orientation and water") + markup.paragraphs([caption])


def _mean_force_section(record: ProfileRecord, shown: DisplayUnits) -> str:
    sentences = [] if record.is_surface else [_BANDS]
    if record.closure:
        integral, error = record.closure
        sentences.append(
            f"Round the circle, the mean force integrates to {shown.energy * integral:.{shown.decimals}f} ± "
            f"{shown.energy * error:.{shown.decimals}f} {shown.energy_unit}; the exact value is 0."
        )
    plot = figures.png(figures.mean_force_figure(record, shown))
    return markup.image(plot, "Mean force") + markup.paragraphs([" ".join(sentences)])


def _convergence_section(results: Results, outcome: Outcome) -> str:
    history = {}
    bindings = {}
    for fraction, profile in results.history().items():
        if profile.free_energy.shape != outcome.record.free_energy.shape:  # some windows had no samples yet
            continue
        history[fraction] = profile._record()
        if outcome.bound is not None:
            with suppress(GHMCError):  # too early for a binding free energy
                binding = profile._binding(outcome.bound)
                bindings[fraction] = (binding.value, binding.error)
    plot = figures.png(figures.convergence_figure(history, outcome.shown, bindings))
    caption = f"From the first part of the samples alone. Bars reach {BAND_WIDTH} standard errors either side."
    return markup.image(plot, "Convergence") + markup.paragraphs([caption])


def _transmission_section(kinetics: Kinetics) -> str:
    if not kinetics.curves:
        return ""
    images = [markup.image(transmission_png(where, curve), f"κ at {where}") for where, curve in kinetics.curves]
    return "".join(images) + markup.paragraphs([f"κ is sound only if the curve has levelled off. {_BANDS}"])


def _work_section(record: ProfileRecord, shown: DisplayUnits) -> str:
    if record.work is None:
        return ""
    plot = figures.png(figures.work_figure(record.work, shown))
    return markup.image(plot, "Work") + markup.paragraphs(["The estimate is sound only if the two overlap."])


def _torsion_section(results: Results, record: ProfileRecord, shown: DisplayUnits) -> str:
    images = []
    for history in results.watched.slowest():
        windows = sorted(history.visits)
        watched = figures.WatchedCoordinate(
            name=history.coordinate.name,
            is_torsion=bool(history.coordinate.atoms),
            windows=windows,
            densities=np.array([history.visits[window].density for window in windows]),
            crossings=[history.visits[window].crossings for window in windows],
        )
        plot = figures.png(figures.watched_figure(record, shown, watched))
        images.append(markup.image(plot, wording.in_words(watched.name)))
    return "".join(images)


def _acceptance_section(record: ProfileRecord, shown: DisplayUnits, by_window: bool) -> str:
    if not record.statistics.proposals:
        return ""
    counts = report_tables.outcomes(record.statistics)
    if not by_window:
        return counts
    return markup.image(figures.png(figures.acceptance_figure(record, shown)), "Acceptance") + counts
