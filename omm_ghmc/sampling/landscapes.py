"""Basins and passes of a free energy in kT, given on an even grid."""

import numpy as np
import scipy
from numpy.typing import NDArray

from omm_ghmc.support.units import Array


def smoothed(values: Array, bins: float, periodic: bool) -> Array:
    """Return the values, smoothed by a Gaussian whose standard deviation is so many `bins`."""
    return scipy.ndimage.gaussian_filter1d(values, bins, mode="wrap" if periodic else "nearest")


def highest_pass(heights: Array, periodic: bool, within: float, depth: float) -> float:
    """Return the climb from the minimum that reaches every basin which lies `within` of it and is `depth` deep."""
    lowest = int(heights.argmin())
    ahead = np.roll(heights - heights[lowest], -lowest)  # from the minimum on, round the circle
    forwards = np.maximum.accumulate(ahead)
    backwards = np.append(0, np.maximum.accumulate(ahead[:0:-1])[::-1])
    if periodic:
        climbs = np.minimum(forwards, backwards)
    else:
        lies_behind = np.arange(len(ahead)) >= len(ahead) - lowest
        climbs = np.where(lies_behind, backwards, forwards)
    in_a_basin = (ahead < within) & (climbs > ahead + depth)
    return float(climbs[in_a_basin].max(initial=0))


def basin_floors(heights: Array, periodic: bool, depth: float) -> NDArray[np.int64]:
    """Return for each point the lowest point of its basin. A basin that is less than `depth` deep joins its neighbour.

    The points are flooded from the lowest upwards. One that touches two basins is the pass between them.
    """
    count = len(heights)
    floors = np.full(count, -1)
    for point in np.argsort(heights, kind="stable").tolist():
        sides = [side % count for side in (point - 1, point + 1) if periodic or 0 <= side < count]
        touched = sorted({int(floors[side]) for side in sides} - {-1}, key=lambda floor: heights[floor])
        floors[point] = touched[0] if touched else point
        if len(touched) == 2:
            lower, higher = touched
            if heights[point] - heights[higher] < depth:
                floors[floors == higher] = lower
    return floors
