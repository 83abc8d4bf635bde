"""Sharing steps among windows, from pilot runs whose samples are not kept."""

import numpy as np

from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.geometry.coordinates.label import Label
from omm_ghmc.support.units import Array

# A short pilot can miss a window's slow motions, which its neighbours' pilots may have seen.
_EVEN_PART = 1 / 3  # of the steps, which all windows share evenly
_NEIGHBOURS_PART = 0.4  # of a window's noise, which is taken from its neighbours

Place = tuple[int, ...]  # a window's index along each axis


def pilot_noise(pilots: list[list[list[float]]], dimensions: int) -> Array:
    """Return the error of one walker's pilot run, by coordinate, from the mean forces and errors of each walker.

    The scatter between the walkers shows slow motions that each alone would miss.
    """
    runs = np.array([pilot for pilot in pilots if pilot])
    if not len(runs):
        return np.zeros(dimensions)
    mean_forces = runs[:, 0]
    errors = runs[:, 1]
    return np.sqrt(np.mean(errors**2, axis=0) + np.var(mean_forces, axis=0))


def shares(labels: list[Label], targets: list[list[float]], noise: dict[int, Array]) -> dict[int, float]:
    """Return, for the windows in `noise`, their steps over the average. `targets` lists every window of the grid.

    Steps in proportion to noise times width minimise the summed variance of the free energy's rises.
    """
    axes = [Axis.through(label, column) for label, column in zip(labels, np.transpose(targets), strict=True)]
    places = {number: _place(axes, targets[number]) for number in noise}
    noise_at = {place: noise[number] for number, place in places.items()}
    weights = {}
    for number, place in places.items():
        own = noise_at[place]
        nearby = [noise_at[other] for other in _neighbours(axes, place) if other in noise_at]
        blended = (1 - _NEIGHBOURS_PART) * own + _NEIGHBOURS_PART * np.mean(nearby or [own], axis=0)
        widths = [axis.widths[index] for axis, index in zip(axes, place, strict=True)]
        weights[number] = float(np.linalg.norm(blended * widths))
    if not any(weights.values()):
        return dict.fromkeys(noise, 1.0)
    mean = sum(weights.values()) / len(weights)
    return {number: _EVEN_PART + (1 - _EVEN_PART) * weight / mean for number, weight in weights.items()}


def _place(axes: list[Axis], targets: list[float]) -> Place:
    return tuple(axis.index(target) for axis, target in zip(axes, targets, strict=True))


def _neighbours(axes: list[Axis], place: Place) -> list[Place]:
    """Return the places one step away along each axis. Those beyond an open end belong to no window."""
    neighbours = []
    for dimension, axis in enumerate(axes):
        for step in (-1, 1):
            other = list(place)
            other[dimension] += step
            if axis.closed:
                other[dimension] %= len(axis)
            neighbours.append(tuple(other))
    return neighbours
