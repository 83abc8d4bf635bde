"""Sharing steps among windows, from pilot runs whose samples are not kept."""

import numpy as np

from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.geometry.coordinates.label import Label
from omm_ghmc.support.units import Array

# A short pilot can miss a window's slow motions, which its neighbours' pilots may have seen.
_EVEN_PART, _NEIGHBOURS_PART = 1 / 3, 0.4


def pilot_noise(pilots: list[list[list[float]]], dimensions: int) -> Array:
    """By coordinate, the error of one walker's pilot. Their scatter shows slow motions that each alone would miss."""
    runs = np.array([pilot for pilot in pilots if pilot])
    if not len(runs):
        return np.zeros(dimensions)
    return np.sqrt(np.mean(runs[:, 1] ** 2, axis=0) + np.var(runs[:, 0], axis=0))


def shares(labels: list[Label], targets: list[list[float]], noise: dict[int, Array]) -> dict[int, float]:
    """For the windows in `noise`, their steps over the average. `targets` lists every window of the grid.

    Steps in proportion to noise times width minimise the summed variance of the free energy's rises.
    """
    axes = [Axis.through(label, column) for label, column in zip(labels, np.transpose(targets), strict=True)]
    places = {number: tuple(map(Axis.index, axes, targets[number])) for number in noise}
    at = {place: noise[number] for number, place in places.items()}
    weights = []
    for place in places.values():
        nearby = [at[other] for other in _neighbours(axes, place) if other in at] or [at[place]]
        blended = (1 - _NEIGHBOURS_PART) * at[place] + _NEIGHBOURS_PART * np.mean(nearby, axis=0)
        weights.append(float(np.linalg.norm(blended * [axis.widths[i] for axis, i in zip(axes, place, strict=True)])))
    if not any(weights):
        return dict.fromkeys(noise, 1.0)
    mean = sum(weights) / len(weights)
    return {n: _EVEN_PART + (1 - _EVEN_PART) * weight / mean for n, weight in zip(noise, weights, strict=True)}


def _neighbours(axes: list[Axis], place: tuple[int, ...]) -> list[tuple[int, ...]]:
    return [
        (*place[:k], (place[k] + side) % len(axis) if axis.closed else place[k] + side, *place[k + 1 :])
        for k, axis in enumerate(axes)
        for side in (-1, 1)
    ]
