"""What is drawn on one of matplotlib's Axes, here called a panel, since an Axis is a coordinate's grid.

matplotlib is slow to import, and most scripts never need it, so functions import it when they run.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from omm_ghmc.estimators.core.display_units import DisplayUnits
from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.estimators.core.quadrature import spline
from omm_ghmc.estimators.core.record import ProfileRecord
from omm_ghmc.support.units import Array

from . import tables, wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis as Side
    from matplotlib.cm import ScalarMappable

BAND_WIDTH = 2  # standard errors, either side, of every band and error bar
NEGLIGIBLE = 0.02  # kT; no axis magnifies a smaller range, which would show only rounding
_HIGHEST_CONTOUR = 24  # kT; peaks above it would leave the basins without detail
_CURVE_POINTS = 240
_LEGEND_ROW = 0.075  # of a panel's height


def plain(text: str) -> str:
    """Escape dollar signs, since matplotlib would typeset what stands between them."""
    return text.replace("$", r"\$")


def axis_title(axis: Axis, shown: DisplayUnits) -> str:
    """Return a coordinate's name and unit."""
    _, symbol = shown.values(axis.label)
    return f"{axis.label.name} ({symbol})" if symbol else axis.label.name


def places(axis: Axis, shown: DisplayUnits) -> Array:
    """Return the windows' values in the unit shown."""
    factor, _ = shown.values(axis.label)
    return axis.values * factor


def label_side(side: Side, axis: Axis, shown: DisplayUnits, degrees: int = 60) -> None:
    """Name one side of a panel after a coordinate. A wide range of angles gets a tick every so many `degrees`."""
    from matplotlib.ticker import MultipleLocator

    side.set_label_text(plain(axis_title(axis, shown)))
    if axis.label.symbol == "rad" and np.ptp(axis.values) > 3:
        side.set_major_locator(MultipleLocator(degrees))


def widen(panel: Axes, least: float) -> None:
    """Make the vertical range at least `least` wide, and have its ticks give whole values with no offset."""
    low, high = panel.get_ylim()
    if high - low < least:
        middle = (low + high) / 2
        panel.set_ylim(middle - least / 2, middle + least / 2)
    panel.ticklabel_format(axis="y", useOffset=False)


def legend_on_top(panel: Axes, columns: int, title: str | None = None) -> None:
    """Add a legend, and raise the top of the panel so that it covers nothing."""
    entries = len(panel.get_legend_handles_labels()[1])
    rows = math.ceil(entries / columns)
    if title:
        rows += 1
    low, high = panel.get_ylim()
    panel.set_ylim(low, low + (high - low) / (1 - rows * _LEGEND_ROW))
    panel.legend(
        loc="upper center",
        ncols=columns,
        title=title,
        frameon=False,
        fontsize="small",
        title_fontsize="small",
        columnspacing=1.2,
    )


def draw_band(panel: Axes, axis: Axis, shown: DisplayUnits, column: tables.Column, label: str = "") -> None:
    """Draw a dot for each window, and a spline through them inside its band of errors."""
    (dots,) = panel.plot(places(axis, shown), column.values, "o", markersize=3.5, label=label)
    colour = dots.get_color()
    if len(axis) > 1:
        x, interpolation = _curve_points(axis, shown)
        curve = interpolation @ column.values
        width = BAND_WIDTH * np.abs(interpolation @ column.errors)
        panel.plot(x, curve, color=colour, linewidth=1.2)
        panel.fill_between(x, curve - width, curve + width, color=colour, alpha=0.25, linewidth=0)
    else:
        panel.errorbar(places(axis, shown), column.values, BAND_WIDTH * column.errors, color=colour, capsize=3)
    label_side(panel.xaxis, axis, shown)


def draw_cells(
    panel: Axes, axes: list[Axis], shown: DisplayUnits, values: Array, label: str, signed: bool = False
) -> None:
    """Colour a cell for each window of a surface. The scale starts at zero, or is centred there if `signed`."""
    largest = max(float(np.nanmax(np.abs(values))), 1e-3)
    image = panel.pcolormesh(
        places(axes[0], shown),
        places(axes[1], shown),
        values.reshape(len(axes[0]), len(axes[1])).T,
        shading="nearest",
        cmap="RdBu_r" if signed else "viridis",
        vmin=-largest if signed else 0,
        vmax=largest,
    )
    panel.set_facecolor("0.8")  # shows through where a window has no samples
    _label_surface(panel, axes, shown, image, label)


def draw_free_energy(
    panel: Axes,
    record: ProfileRecord,
    shown: DisplayUnits,
    bound: Sequence[float] | None = None,
    plateau: Sequence[float] | None = None,
) -> None:
    """Draw a profile or a surface, under a title with its conditions and warnings. The two ranges are shaded."""
    label = f"free energy ({shown.energy_unit})"
    if not record.is_surface:
        _draw_profile(panel, record, shown, bound, plateau)
        panel.set_ylabel(label)
    elif min(record.free_energy.shape) > 1 and np.isfinite(record.free_energy).all():
        _draw_contours(panel, record, shown, label)
    else:
        draw_cells(panel, record.axes, shown, shown.energy * record.free_energy, label)
    _add_caveats(panel, record, shown)


def _draw_profile(
    panel: Axes,
    record: ProfileRecord,
    shown: DisplayUnits,
    bound: Sequence[float] | None,
    plateau: Sequence[float] | None,
) -> None:
    axis = record.axes[0]
    draw_band(panel, axis, shown, tables.free_energy_column(record, shown), "F = -kT ln(density)")
    if record.has_shell_term:
        corrected = tables.corrected_column(record, shown)
        draw_band(panel, axis, shown, corrected, corrected.name)
    widen(panel, shown.energy * NEGLIGIBLE * record.kt)
    factor, _ = shown.values(axis.label)
    shade_ranges(panel, factor, bound, plateau, top=1 - 2 * _LEGEND_ROW)
    legend_on_top(panel, columns=4, title=f"band: ± {BAND_WIDTH} standard errors")


def shade_ranges(
    panel: Axes,
    factor: float,
    bound: Sequence[float] | None,
    plateau: Sequence[float] | None,
    top: float = 1 - _LEGEND_ROW,
) -> None:
    """Shade the ranges in which a guest counts as bound and as free, up to the share `top` of the panel's height."""
    for ends, colour, label in ((bound, "0.92", "bound range"), (plateau, "#e3f2e1", "plateau")):
        if ends is not None:
            panel.axvspan(factor * ends[0], factor * ends[1], 0, top, color=colour, zorder=0, label=label)


def _draw_contours(panel: Axes, record: ProfileRecord, shown: DisplayUnits, label: str) -> None:
    """Draw a complete surface as smooth contours, with a cross at its lowest window."""
    from matplotlib.ticker import MaxNLocator

    first, second = record.axes
    x, along = _curve_points(first, shown)
    y, across = _curve_points(second, shown)
    heights = np.maximum(along @ (shown.energy * record.free_energy) @ across.T, 0).T
    kt = shown.energy * record.kt
    top = np.clip(heights.max(), NEGLIGIBLE * kt, _HIGHEST_CONTOUR * kt)
    levels = MaxNLocator(14, steps=[1, 2, 2.5, 5, 10]).tick_values(0, top)
    image = panel.contourf(x, y, heights, levels=levels, extend="max" if heights.max() > levels[-1] else "neither")
    panel.contour(x, y, heights, levels=levels, colors="white", linewidths=0.3)
    i, j = np.unravel_index(record.lowest, record.free_energy.shape)
    panel.plot(places(first, shown)[i], places(second, shown)[j], "P", color="white", mec="black", clip_on=False)
    _label_surface(panel, record.axes, shown, image, label)


def _label_surface(panel: Axes, axes: list[Axis], shown: DisplayUnits, image: ScalarMappable, label: str) -> None:
    panel.figure.colorbar(image, ax=panel, label=plain(label), shrink=0.85)
    panel.set_box_aspect(1)
    label_side(panel.xaxis, axes[0], shown)
    label_side(panel.yaxis, axes[1], shown)


def _add_caveats(panel: Axes, record: ProfileRecord, shown: DisplayUnits) -> None:
    """Put the conditions and the number of warnings in the title, since a plot travels without its report."""
    lines = []
    if record.conditions:
        text = plain(f"Conditional on {wording.conditions(record, shown)}")
        lines += textwrap.wrap(text, 65 if record.is_surface else 95, max_lines=3, placeholder=" ...")
    if record.warnings:
        lines.append(f"{wording.counted(len(record.warnings), 'warning')} to read before using this")
    panel.set_title("\n".join(lines), fontsize="small", color="firebrick" if record.warnings else "black")


def _curve_points(axis: Axis, shown: DisplayUnits) -> tuple[Array, Array]:
    """Return closely spaced points in the unit shown, and the matrix that interpolates from the windows to them."""
    points = np.linspace(axis.knots[0], axis.knots[-1], _CURVE_POINTS)
    factor, _ = shown.values(axis.label)
    return points * factor, spline(axis)(points)
