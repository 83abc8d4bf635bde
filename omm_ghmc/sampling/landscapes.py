"""Basins and passes of a free energy in kT, given on an even grid."""

from typing import Any

import numpy as np
import scipy

from omm_ghmc.support.units import Array


def smoothed(values: Array, bins: float, periodic: bool) -> Array:
    return scipy.ndimage.gaussian_filter1d(values, bins, mode="wrap" if periodic else "nearest")


def highest_pass(heights: Array, periodic: bool, within: float, depth: float) -> float:
    """How far above the minimum one must climb to reach every basin that lies `within` of it and is `depth` deep."""
    lowest = int(heights.argmin())
    ahead = np.roll(heights - heights[lowest], -lowest)
    forwards, backwards = np.maximum.accumulate(ahead), np.append(0, np.maximum.accumulate(ahead[:0:-1])[::-1])
    behind = np.arange(len(ahead)) >= len(ahead) - lowest
    climbs = np.minimum(forwards, backwards) if periodic else np.where(behind, backwards, forwards)
    return float(climbs[(ahead < within) & (climbs > ahead + depth)].max(initial=0))


def basin_floors(heights: Array, periodic: bool, depth: float) -> Any:
    """For each point, the lowest point of its basin. A basin that is less than `depth` deep joins its neighbour."""
    count, floors = len(heights), np.full(len(heights), -1)
    for point in np.argsort(heights, kind="stable").tolist():
        sides = (side % count for side in (point - 1, point + 1) if periodic or 0 <= side < count)
        near = sorted({int(floors[side]) for side in sides} - {-1}, key=heights.__getitem__)
        floors[point] = near[0] if near else point
        if len(near) == 2 and heights[point] - heights[near[1]] < depth:
            floors[floors == near[1]] = near[0]
    return floors
