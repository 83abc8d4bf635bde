"""The figures of a report. They use no global matplotlib state, so they work without a screen."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from omm_ghmc.estimators.core.display_units import DisplayUnits
from omm_ghmc.estimators.core.record import ProfileRecord, error_of
from omm_ghmc.sampling.statistics import OF_PROPOSALS
from omm_ghmc.support.units import Array

from . import drawing, tables, wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_BARS = 200  # more would take long to draw


@dataclass(frozen=True)
class WatchedCoordinate:
    """What a coordinate that was not held did, in the `windows` of the flattened grid that followed it.

    `densities` has a row of weights for each window, over even bins of a torsion's circle or of another's range.
    """

    name: str
    is_torsion: bool
    windows: list[int]
    densities: Array
    crossings: list[int]


def png(figure: Figure) -> bytes:
    """Return a figure as the contents of a PNG file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def free_energy_figure(
    record: ProfileRecord,
    shown: DisplayUnits,
    bound: Sequence[float] | None = None,
    plateau: Sequence[float] | None = None,
) -> Figure:
    """Draw a profile with its bound range and its plateau, or a surface beside its errors."""
    figure, panels = new_figure(len(record.axes), titled=bool(record.conditions or record.warnings))
    drawing.draw_free_energy(panels[0], record, shown, bound, plateau)
    if record.is_surface:
        label = f"standard error ({shown.energy_unit})"
        drawing.draw_cells(panels[1], record.axes, shown, shown.energy * record.error, label)
    return figure


def mean_force_figure(record: ProfileRecord, shown: DisplayUnits) -> Figure:
    """Draw a profile's mean force beside its Fixman term, or the two mean forces of a surface."""
    figure, panels = new_figure(2)
    if record.is_surface:
        for k, panel in enumerate(panels):
            force = tables.mean_force_column(record, k, shown)
            drawing.draw_cells(panel, record.axes, shown, force.values, f"{force.name} ({force.unit})", signed=True)
        return figure

    axis = record.axes[0]
    left, right = panels
    force = tables.mean_force_column(record, 0, shown)
    drawing.draw_band(left, axis, shown, force)
    left.set_ylabel(f"mean force, +dF_rigid/dz ({force.unit})")
    factor, _ = shown.forces(axis.label)
    drawing.widen(left, factor * drawing.NEGLIGIBLE * record.kt / axis.widths.sum())

    drawing.draw_band(right, axis, shown, tables.fixman_column(record, shown))
    right.set_ylabel(f"Fixman term ({shown.energy_unit})")
    drawing.widen(right, shown.energy * drawing.NEGLIGIBLE * record.kt)
    return figure


def convergence_figure(
    history: Mapping[float, ProfileRecord], shown: DisplayUnits, bindings: Mapping[float, tuple[float, float]]
) -> Figure:
    """Draw how the profile, its error and one number from it changed as the samples grew.

    `history` holds the profile from each fraction of the samples, on the grid of the final one at 1.0. The number is
    the binding free energy, if `bindings` has it and its error by fraction, and otherwise the profile's range.
    """
    figure, (left, middle, right) = new_figure(3)
    final = history[1.0]
    unit = shown.energy_unit
    least_range = shown.energy * drawing.NEGLIGIBLE * final.kt

    changes = {}
    for fraction, early in history.items():
        if fraction < 1:
            change = shown.energy * (early.free_energy - final.free_energy).ravel()
            changes[fraction] = change - np.nanmean(change)
    x = _place_windows(left, final, shown, degrees=120)
    for fraction, change in changes.items():
        left.plot(x, change, label=f"first {100 * fraction:g}%")
    left.set_ylabel(f"F - final F, offset removed ({unit})")
    drawing.widen(left, least_range)
    if changes:
        drawing.legend_on_top(left, columns=2)

    errors = [shown.energy * _root_mean_square(early.error) for early in history.values()]
    middle.plot(list(changes), list(map(_root_mean_square, changes.values())), "o-", label="distance from final F")
    middle.plot(list(history), errors, "s-", label="estimated error")
    middle.set(xlabel="fraction of the samples", ylabel=f"root mean square ({unit})", xlim=(0, 1.05))
    middle.set_ylim(0, max(1.05 * middle.get_ylim()[1], least_range))
    drawing.legend_on_top(middle, columns=1)

    name = "binding free energy" if bindings else "highest F - lowest F"
    estimates = bindings or {fraction: _range_of(early, final) for fraction, early in history.items()}
    values, value_errors = shown.energy * np.transpose(list(estimates.values()))
    right.errorbar(list(estimates), values, drawing.BAND_WIDTH * value_errors, fmt="o-", capsize=3)
    right.set(xlabel="fraction of the samples", ylabel=f"{name} ({unit})", xlim=(0, 1.05))
    drawing.widen(right, least_range)
    return figure


def _root_mean_square(values: Array) -> float:
    return float(np.sqrt(np.nanmean(values**2)))


def _range_of(early: ProfileRecord, final: ProfileRecord) -> tuple[float, float]:
    """Return an early profile's rise from the final one's lowest window to its highest, and the error of that."""
    weights = np.zeros(final.free_energy.size)
    weights[np.nanargmax(final.free_energy)] += 1
    weights[final.lowest] -= 1
    return float(np.nansum(weights * early.free_energy.ravel())), error_of(early.spread, weights)


def watched_figure(record: ProfileRecord, shown: DisplayUnits, watched: WatchedCoordinate) -> Figure:
    """Draw where a watched coordinate lay in each window, beside how often it changed basin."""
    from matplotlib.ticker import MultipleLocator, ScalarFormatter

    figure, (left, right) = new_figure(2, titled=True)
    name = wording.in_words(watched.name)
    figure.suptitle(drawing.plain(name[:1].upper() + name[1:]), fontsize="medium", y=0.95)

    x = _place_windows(left, record, shown)[watched.windows]
    bins = watched.densities.shape[1]
    y = (np.arange(bins) + 0.5) / bins
    if watched.is_torsion:
        y = 360 * y - 180
        left.set_ylabel("torsion (deg)")
        left.yaxis.set_major_locator(MultipleLocator(60))
    else:
        left.set_ylabel("place in its range")
    image = left.pcolormesh(x, y, np.sqrt(watched.densities.T), shading="nearest", cmap="Blues")
    figure.colorbar(image, ax=left, label="square root of the weight")

    _place_windows(right, record, shown)
    right.plot(x, watched.crossings, "o", clip_on=False)
    right.set(ylabel="crossings between basins", yscale="symlog", ylim=(0, max(10, 1.5 * max(watched.crossings))))
    right.yaxis.set_major_formatter(ScalarFormatter())
    return figure


def work_figure(work: Array, shown: DisplayUnits) -> Figure:
    """Draw the distributions of the work in the two directions. Failed pulls are left out."""
    from matplotlib.ticker import MaxNLocator

    figure, (panel,) = new_figure(1)
    upwards, downwards = (shown.energy * row[np.isfinite(row)] for row in work)
    panel.hist([upwards, -downwards], "auto", histtype="stepfilled", alpha=0.5, label=["upwards", "downwards, negated"])
    panel.set(xlabel=f"work ({shown.energy_unit})", ylabel="pulls")
    panel.yaxis.set_major_locator(MaxNLocator(integer=True))
    drawing.legend_on_top(panel, columns=2)
    return figure


def acceptance_figure(record: ProfileRecord, shown: DisplayUnits) -> Figure:
    """Draw the share of each outcome of the proposals, stacked in each window."""
    from matplotlib.ticker import PercentFormatter

    figure, (panel,) = new_figure(1)
    x = _place_windows(panel, record, shown)
    width = 0.9 * np.diff(x).min() if len(x) > 1 else 1
    bottom = np.zeros(len(x))
    for k, name in enumerate(OF_PROPOSALS[1:]):
        shares = np.array([getattr(window, name) / max(window.proposals, 1) for window in record.window_statistics])
        if not shares.any():
            continue
        if len(x) > _MOST_BARS:
            panel.fill_between(x, bottom, bottom + shares, step="mid", color=f"C{k}", label=wording.outcome(name))
        else:
            panel.bar(x, shares, width, bottom=bottom, color=f"C{k}", label=wording.outcome(name))
        bottom = bottom + shares
    panel.set(ylabel="share of proposals", ylim=(0, 1.02), yticks=np.linspace(0, 1, 6))
    panel.yaxis.set_major_formatter(PercentFormatter(1))
    if bottom.any():
        drawing.legend_on_top(panel, columns=3)
    return figure


def new_figure(panels: int, titled: bool = False) -> tuple[Figure, list[Axes]]:
    """Return a figure with panels side by side. Its margins are fixed, since a layout engine is slower than drawing."""
    from matplotlib.figure import Figure

    width = 7.5 if panels == 1 else 11  # inches
    figure = Figure(figsize=(width, 4.6 if titled else 4.2))
    margins = {
        "left": 0.85 / width,
        "right": 1 - 0.45 / width,
        "top": 0.86 if titled else 0.96,
        "bottom": 0.13,
        "wspace": 0.32,
    }
    return figure, list(figure.subplots(1, panels, squeeze=False, gridspec_kw=margins)[0])


def _place_windows(panel: Axes, record: ProfileRecord, shown: DisplayUnits, degrees: int = 60) -> Array:
    """Label the horizontal side of a panel, and return where each window lies along it. A surface's are numbered."""
    if record.is_surface:
        panel.set_xlabel("row of the table of values")
        return np.arange(1.0, record.free_energy.size + 1)
    drawing.label_side(panel.xaxis, record.axes[0], shown, degrees)
    return drawing.places(record.axes[0], shown)
