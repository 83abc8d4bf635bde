"""The figures of a funnel: over the structure before a run, and with where the guest went after it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from omm_ghmc.estimators.core.display_units import DEFAULT_UNITS, DisplayUnits
from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.geometry.coordinates.funnel import FunnelShape
from omm_ghmc.support.units import Array

from . import drawing
from .figures import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WALL_POINTS = 200
_QUANTILES = (0.05, 0.5, 0.95)


@dataclass(frozen=True)
class Structure:
    """Atoms by their height along a funnel's axis and two distances across it, in nm. `bonds` has both ends of each."""

    host: Array
    guest: Array
    bonds: Array


@dataclass(frozen=True)
class Pose:
    """The values of the guest's orientation in rad, or else of the water in its site, by window and by walker."""

    is_orientation: bool
    traces: Mapping[int, list[Array]]


def _wall(axis: Axis, shape: FunnelShape) -> tuple[Array, Array]:
    """Return heights from the first window to the last, and the wall's radius at each."""
    heights = np.linspace(axis.values[0], axis.values[-1], _WALL_POINTS)
    return heights, shape.radius_at(heights)


def structure_figure(axis: Axis, shape: FunnelShape, structure: Structure, bound: Sequence[float] | None) -> Figure:
    """Draw a complex from two sides, with the funnel, the windows and the bound range."""
    from matplotlib.collections import LineCollection

    figure, panels = new_figure(2, titled=True)
    heights, radii = _wall(axis, shape)
    for side, panel in enumerate(panels, 1):
        view = [0, side]
        panel.add_collection(LineCollection(list(structure.bonds[..., view]), colors="0.55", linewidths=0.8))
        panel.plot(*structure.host[:, view].T, "o", color="0.35", markersize=3, label="host")
        panel.plot(*structure.guest[:, view].T, "o", color="C3", markersize=5, label="guest")
        panel.plot(heights, radii, color="C0", label="wall for the guest's centre")
        panel.plot(heights, -radii, color="C0")
        panel.plot(axis.values, np.zeros(len(axis)), "|", color="C0", label="windows")
        drawing.shade_ranges(panel, 1.0, bound, None, top=1.0)
        drawing.label_side(panel.xaxis, axis, DEFAULT_UNITS)
        panel.set_ylabel(f"across the axis, view {side} (nm)")
        panel.set_aspect("equal", adjustable="datalim")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="upper center", ncols=5, frameon=False)
    return figure


def visits_figure(
    axis: Axis,
    shape: FunnelShape,
    visits: Mapping[int, tuple[Array, Array]],
    shown: DisplayUnits,
    bound: Sequence[float] | None,
    plateau: Sequence[float] | None,
) -> Figure:
    """Draw the wall, and how far from the axis the guest was. `visits` has those distances and weights by window."""
    figure, (panel,) = new_figure(1)
    factor, symbol = shown.values(axis.label)
    heights, radii = _wall(axis, shape)
    panel.plot(factor * heights, factor * radii, color="C0", label="wall")
    sampled = [place for place, (_, weights) in visits.items() if weights.sum() > 0]
    low, median, high = factor * np.reshape([_quantiles(*visits[place]) for place in sampled], (-1, 3)).T
    panel.errorbar(factor * axis.values[sampled], median, [median - low, high - median], fmt="oC3", label="guest")
    drawing.shade_ranges(panel, factor, bound, plateau)
    drawing.label_side(panel.xaxis, axis, shown)
    panel.set_ylabel(f"distance from the axis ({symbol})")
    panel.set_ylim(bottom=0)
    drawing.legend_on_top(panel, columns=4)
    return figure


def pose_figure(axis: Axis, poses: Sequence[Pose], shown: DisplayUnits) -> Figure:
    """Draw the guest's orientation and the water in its site, walker by walker."""
    figure, panels = new_figure(len(poses))
    factor, _ = shown.values(axis.label)
    for panel, pose in zip(panels, poses, strict=True):
        scale, label = (
            (180 / np.pi, "guest's angle to the axis (deg)") if pose.is_orientation else (1, "water in the site")
        )
        for side, name in enumerate(("from below", "from above")):
            rows = []
            for place, walkers in pose.traces.items():
                x = factor * (axis.values[place] + (side - 0.5) * 0.2 * axis.widths.min())
                rows += [[x, *scale * np.quantile(values, _QUANTILES)] for values in walkers[side::2] if len(values)]
            x, low, median, high = np.reshape(rows, (-1, 4)).T
            panel.errorbar(x, median, [median - low, high - median], fmt="o", markersize=4, label=f"walkers {name}")
        drawing.label_side(panel.xaxis, axis, shown)
        panel.set_ylabel(label)
        drawing.legend_on_top(panel, columns=2)
    return figure


def _quantiles(values: Array, weights: Array) -> Array:
    order = np.argsort(values)
    return values[order][np.searchsorted(np.cumsum(weights[order]), np.multiply(_QUANTILES, weights.sum()))]
