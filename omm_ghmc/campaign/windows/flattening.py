"""From the sweeps of a window and of its neighbours to the bias that it then keeps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.estimators.profiles.hidden_barriers import Watched
from omm_ghmc.geometry.coordinates.label import Label
from omm_ghmc.sampling.landscapes import highest_pass, smoothed
from omm_ghmc.sampling.terms import KNOTS
from omm_ghmc.support.units import Array, wrap

from .records import Flattening, Survey, Window

_HIGHEST_BASIN = 8  # kT above the minimum at which a basin can matter, allowing for a sweep's noise
_BASIN_DEPTH = 1.5  # kT
_RARELY_CROSSED = 4  # kT, of a pass that dynamics crosses rarely
_REACH = 1.2  # in windows: the width of the Gaussian that weighs the neighbours' sweeps
_FEWEST_POINTS = 4  # of a sweep that is used


@dataclass(frozen=True)
class _Sweep:
    """The slope of the free energy at rising values of a swept coordinate, and the weight that it gets in a window."""

    weight: float
    direction: int
    values: Array
    slopes: Array


@dataclass(frozen=True)
class _Landscape:
    """The free energy along a swept coordinate, in kT, on an even grid. It is infinite where no sweep came."""

    start: float
    spacing: float
    heights: Array


def learn_biases(
    window: Window,
    surveys: Sequence[tuple[Window, Survey]],
    labels: list[Label],
    watched: Sequence[Watched],
    kt: float,
) -> Flattening:
    """Return a window's bias for each coordinate that was swept in it or near it.

    The bias is −kT ln(1 + exp(min(F, barrier) − level)), with F in kT. It lowers all up to the barrier to about that
    level, and leaves the basins below it as they are.
    """
    squared_distances = _squared_distances(window, [other for other, _ in surveys], labels)
    landscapes = {}
    barriers = {}  # in kT, of the coordinates that need a bias
    for index, item in enumerate(watched):
        sweeps = _nearby_sweeps(index, [survey for _, survey in surveys], squared_distances)
        if not sweeps:
            continue
        landscapes[index] = _landscape(sweeps, item.period, kt)
        barrier = highest_pass(landscapes[index].heights, bool(item.period), _HIGHEST_BASIN, _BASIN_DEPTH)
        user_listed_it = item.listed >= 0
        if barrier > (_BASIN_DEPTH if user_listed_it else _RARELY_CROSSED):
            barriers[index] = barrier

    # Each flat stretch wastes weight, and those of several coordinates multiply.
    level = 1 + math.log(max(1, len(barriers)))
    flattening: Flattening = {}
    for index, landscape in landscapes.items():
        bias = None
        if index in barriers:
            excess = np.minimum(landscape.heights, barriers[index]) - level
            bias = np.round(-kt * np.logaddexp(0, excess), 4).tolist()
        flattening[str(index)] = {
            "start": landscape.start,
            "spacing": landscape.spacing,
            "density": np.round(np.exp(-landscape.heights), 4).tolist(),
            "bias": bias,
        }
    return flattening


def learn_pull_biases(
    window: Window,
    surveys: Sequence[tuple[Window, Survey]],
    labels: list[Label],
    watched: Sequence[Watched],
    kt: float,
    agreed: Flattening | None,
) -> Flattening:
    """Return the biases of a chain of slow growth, with the density that the sweeps at its own end expect.

    All pulls must run under one bias. It is the `agreed` one that another chain has, or else is learnt from both ends.
    """
    if agreed is None:
        agreed = learn_biases(window, [(window, survey) for _, survey in surveys], labels, watched, kt)
    at_this_end = [(window, survey) for other, survey in surveys if other.number % 2 == window.number % 2]
    own = learn_biases(window, at_this_end, labels, watched, kt)
    return {key: learnt | {"density": own.get(key, learnt)["density"]} for key, learnt in agreed.items()}


def _squared_distances(window: Window, others: list[Window], labels: list[Label]) -> list[float]:
    """Return the squared distance from a window to each of the others, in units of the reach."""
    spacings = []
    for dimension, label in enumerate(labels):
        axis = Axis.through(label, [other.targets[dimension] for other in others])
        spacings.append(np.median(axis.widths))
    distances = []
    for other in others:
        squared = 0.0
        for here, there, label, spacing in zip(window.targets, other.targets, labels, spacings, strict=True):
            squared += (wrap(here - there, label.period) / spacing / _REACH) ** 2
        distances.append(squared)
    return distances


def _nearby_sweeps(index: int, surveys: list[Survey], squared_distances: list[float]) -> list[_Sweep]:
    """Return the sweeps of one watched coordinate, with Gaussian weights that are 1 for the nearest."""
    found = []
    for squared, survey in zip(squared_distances, surveys, strict=True):
        for swept, direction, points in survey.get("sweeps", ()):
            if swept == index and len(points) >= _FEWEST_POINTS:
                found.append((squared, direction, np.array(points)))
    nearest = min((squared for squared, _, _ in found), default=0)
    sweeps = []
    for squared, direction, points in found:
        if squared < nearest + 9:  # the others would weigh about 1% or less
            values, slopes = points[np.argsort(points[:, 0])].T
            sweeps.append(_Sweep(math.exp((nearest - squared) / 2), direction, values, slopes))
    return sweeps


def _landscape(sweeps: list[_Sweep], period: float | None, kt: float) -> _Landscape:
    """Return the integral of the sweeps' mean slope, over the longest stretch that they cover without a gap."""
    if period:
        start = -period / 2
        spacing = period / KNOTS
    else:
        start = float(min(sweep.values[0] for sweep in sweeps))
        spacing = float(max(sweep.values[-1] for sweep in sweeps) - start) / (KNOTS - 1)
    slopes, covered = _mean_slopes(sweeps, start, spacing, period)
    is_full_circle = bool(period) and bool(covered.all())
    if is_full_circle:
        slopes -= slopes.mean()  # so that the free energy closes
        stretch = np.arange(KNOTS)
    else:
        stretch = _longest_stretch(covered, periodic=bool(period))
    rises = smoothed(slopes[stretch], 1, periodic=is_full_circle) * spacing / kt
    heights = np.full(KNOTS, np.inf)
    heights[stretch] = np.cumsum(rises) - rises / 2
    return _Landscape(start, spacing, heights - heights.min())


def _mean_slopes(
    sweeps: list[_Sweep], start: float, spacing: float, period: float | None
) -> tuple[Array, NDArray[np.bool_]]:
    """Return the mean slope at each knot of a grid, and whether any sweep came there.

    The two directions count equally, so that their drag cancels.
    """
    grid = start + spacing * np.arange(KNOTS)
    total_weights = np.zeros((2, KNOTS))  # downwards, upwards
    weighted_slopes = np.zeros((2, KNOTS))
    for sweep in sweeps:
        low, high = sweep.values[0], sweep.values[-1]
        knots = grid
        if period:  # take the images of the knots that lie where the sweep ran
            knots = low - spacing + (grid - low + spacing) % period
        reached = (knots >= low - spacing) & (knots <= high + spacing)
        if period and len(sweep.values) == KNOTS:  # it went all the way round
            reached[:] = True
        weights = np.where(reached, sweep.weight, 0.0)
        row = 1 if sweep.direction > 0 else 0
        total_weights[row] += weights
        weighted_slopes[row] += weights * np.interp(knots, sweep.values, sweep.slopes)
    directions = (total_weights > 0).sum(axis=0)
    by_direction = weighted_slopes / np.maximum(total_weights, 1e-300)
    return by_direction.sum(axis=0) / np.maximum(directions, 1), directions > 0


def _longest_stretch(covered: NDArray[np.bool_], periodic: bool) -> NDArray[np.int_]:
    """Return the indices of the longest run of covered knots, which on a circle may pass the end of the grid."""
    order = np.arange(KNOTS)
    if periodic:
        first_gap = int(covered.argmin())
        order = np.roll(order, -first_gap)
    runs = np.split(order, np.flatnonzero(~covered[order]))
    return max((run[covered[run]] for run in runs), key=len)
