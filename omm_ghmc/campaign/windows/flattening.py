"""From the sweeps of a window and of its neighbours to the bias that it then keeps."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.estimators.profiles.culprits import Watched
from omm_ghmc.geometry.coordinates.label import Label
from omm_ghmc.sampling.landscapes import highest_pass, smoothed
from omm_ghmc.sampling.terms import KNOTS
from omm_ghmc.support.units import Array, wrap

from .plan import Window

# In kT: a basin that can matter, allowing for a sweep's noise; its depth; and a pass that dynamics crosses rarely.
_WITHIN, _DEPTH, _RARELY_CROSSED = 8, 1.5, 4
_REACH = 1.2  # in windows

Sweep = tuple[float, int, Array]  # its weight, its direction and its points


def learn_biases(
    window: Window,
    surveys: Sequence[tuple[Window, dict[str, Any]]],
    labels: list[Label],
    watched: Sequence[Watched],
    kt: float,
) -> dict[str, Any]:
    """By watched coordinate: the grid, the density that the sweeps expect, and the bias, if it needs one."""
    axes = [Axis.through(label, [other.targets[k] for other, _ in surveys]) for k, label in enumerate(labels)]
    spacings = [np.median(axis.widths) for axis in axes]

    def squared_distance(other: Window) -> float:
        gaps = zip(window.targets, other.targets, labels, spacings, strict=True)
        return sum((wrap(a - b, label.period) / spacing / _REACH) ** 2 for a, b, label, spacing in gaps)

    distances, found = [squared_distance(other) for other, _ in surveys], {}
    for k, item in enumerate(watched):
        seen = [
            (distance, direction, np.array(points))
            for distance, (_, survey) in zip(distances, surveys, strict=True)
            for number, direction, points in survey.get("sweeps", ())
            if number == k and len(points) > 3
        ]
        nearest = min((distance for distance, *_ in seen), default=0)
        sweeps = [(math.exp((nearest - d) / 2), direction, points) for d, direction, points in seen if d < nearest + 9]
        if sweeps:
            start, spacing, heights = _free_energy(sweeps, item.period, kt)
            top = highest_pass(heights, bool(item.period), _WITHIN, _DEPTH)
            found[k] = start, spacing, heights, top * (top > (_RARELY_CROSSED if item.listed < 0 else _DEPTH))
    # Each flat stretch wastes weight, and those of several coordinates multiply.
    level = 1 + math.log(max(1, sum(top > 0 for *_, top in found.values())))
    return {
        str(k): {
            "start": start,
            "spacing": spacing,
            "density": np.round(np.exp(-heights), 4).tolist(),
            "bias": np.round(-kt * np.logaddexp(0, np.minimum(heights, top) - level), 4).tolist() if top else None,
        }
        for k, (start, spacing, heights, top) in found.items()
    }


def learn_pull_biases(
    window: Window,
    surveys: Sequence[tuple[Window, dict[str, Any]]],
    labels: list[Label],
    watched: Sequence[Watched],
    kt: float,
    agreed: dict[str, Any] | None,
) -> dict[str, Any]:
    """Return the same for a chain of slow growth, with the density that the sweeps at its own end expect.

    All pulls must run under one bias. It is the `agreed` one that another chain has, or else is learnt from both ends.
    """
    if agreed is None:
        agreed = learn_biases(window, [(window, survey) for _, survey in surveys], labels, watched, kt)
    at_this_end = [(window, survey) for other, survey in surveys if other.number % 2 == window.number % 2]
    own = learn_biases(window, at_this_end, labels, watched, kt)
    return {key: learnt | {"density": own.get(key, learnt)["density"]} for key, learnt in agreed.items()}


def _free_energy(sweeps: list[Sweep], period: float | None, kt: float) -> tuple[float, float, Array]:
    """A grid's start and spacing, and heights in kT. The two directions count equally, so that their drag cancels."""
    low, high = min(p[:, 0].min() for *_, p in sweeps), max(p[:, 0].max() for *_, p in sweeps)
    start, spacing = (-period / 2, period / KNOTS) if period else (float(low), float(high - low) / (KNOTS - 1))
    grid, sums = start + spacing * np.arange(KNOTS), np.zeros((2, 2, KNOTS))
    for weight, direction, points in sweeps:
        x, slopes = points[np.argsort(points[:, 0])].T
        places = x[0] - spacing + (grid - x[0] + spacing) % period if period else grid
        whole = len(x) == KNOTS and bool(period)
        weights = weight * (whole | ((places >= x[0] - spacing) & (places <= x[-1] + spacing)))
        sums[int(direction > 0)] += weights, weights * np.interp(places, x, slopes)
    directions = (sums[:, 0] > 0).sum(axis=0)
    slopes = (sums[:, 1] / np.maximum(sums[:, 0], 1e-300)).sum(axis=0) / np.maximum(directions, 1)
    order = np.arange(KNOTS)
    if period and directions.all():
        slopes -= slopes.mean()
    else:
        order = np.roll(order, -int(directions.argmin()) if period else 0)
        runs = np.split(order, np.flatnonzero(directions[order] == 0))
        order = max((run[directions[run] > 0] for run in runs), key=len)
    rises = smoothed(slopes[order], 1, periodic=len(order) == KNOTS and bool(period)) * spacing / kt
    heights = np.full(KNOTS, np.inf)
    heights[order] = np.cumsum(rises) - rises / 2
    return start, spacing, heights - heights.min()
