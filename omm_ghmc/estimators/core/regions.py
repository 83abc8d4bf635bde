"""The free energy of a point or a basin, interpolated between the windows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TypeAlias

import numpy as np

from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array, Number, Numbers

from .grid import SAME, Axis
from .quadrature import spline

Extent: TypeAlias = Number | Numbers | None  # along one coordinate: a value, a pair (low, high), or None for all
Region: TypeAlias = Extent | Sequence[Extent]  # on a surface, an extent for each coordinate

_POINTS_PER_INTERVAL = 4


@dataclass(frozen=True)
class Nodes:
    """Quadrature points along one axis: the matrix that interpolates from the windows to them, and their weights."""

    interpolation: Array
    weights: Array

    @property
    def is_range(self) -> bool:
        """Whether the nodes cover a range, and not a single value."""
        return len(self.weights) > 1


def nodes_of_region(axes: list[Axis], region: Region) -> list[Nodes]:
    """Return the nodes along each axis for a region as users give it."""
    if len(axes) == 1:
        return [nodes_along(axes[0], region)]
    if not hasattr(region, "__len__") or len(region) != 2:  # type: ignore[arg-type]
        raise GHMCError("On a surface, give a pair: a value, a (low, high) range or None for each coordinate.")
    return [nodes_along(axis, region[k]) for k, axis in enumerate(axes)]  # type: ignore[index]


def nodes_along(axis: Axis, extent: Extent) -> Nodes:
    """Return one node for a value, and Gauss-Legendre nodes for a range."""
    label = axis.label
    first = axis.knots[0]
    last = axis.knots[-1]
    if extent is None:
        bounds = np.array([first, last])
    else:
        bounds = units.coordinate_values(extent, units.unit_of(label.symbol), label.name)
    if bounds.shape not in ((), (2,)):
        raise GHMCError(f"Give a value of {label.name}, or a pair (low, high).")

    low = bounds.flat[0]
    high = bounds.flat[-1]
    if label.period:
        span = high - low
        if high < low:
            span += label.period
        low = first + (low - first + SAME) % label.period - SAME
        high = low + min(span, label.period)
    is_range = bounds.ndim == 1
    if is_range and not low < high:
        raise GHMCError(f"A basin of {label.name} needs its low end below its high end.")
    if not axis.closed and not first - SAME <= low <= high <= last + SAME:
        raise GHMCError(f"That lies outside the windows, which run from {label.show(first)} to {label.show(last)}.")
    if not is_range:
        return Nodes(spline(axis)([low]), np.ones(1))

    points, weights = np.polynomial.legendre.leggauss(_POINTS_PER_INTERVAL)
    starts = np.linspace(low, high, len(axis), endpoint=False)
    half_width = (high - low) / len(axis) / 2
    places = (starts[:, None] + half_width * (1 + points)).ravel()
    return Nodes(spline(axis)(places), np.tile(half_width * weights, len(axis)))


def integrated_free_energy(free_energy: Array, kt: float, nodes: list[Nodes]) -> tuple[float, Array]:
    """Return -kT ln Σ weight exp(-F/kT) over the nodes, and its gradient with respect to `free_energy`."""
    if np.isnan(free_energy).any():
        raise GHMCError("The surface has windows without samples. Finish the run first.")
    matrices = [along.interpolation for along in nodes]
    weights = reduce(np.multiply.outer, [along.weights for along in nodes])
    heights = _transform(free_energy, matrices)
    terms = weights * np.exp((heights.min() - heights) / kt)
    gradient = _transform(terms / terms.sum(), [matrix.T for matrix in matrices])
    return float(heights.min() - kt * np.log(terms.sum())), gradient


def _transform(array: Array, matrices: list[Array]) -> Array:
    """Apply one matrix along each axis of the array."""
    if len(matrices) == 1:
        return matrices[0] @ array
    return matrices[0] @ array @ matrices[1].T
