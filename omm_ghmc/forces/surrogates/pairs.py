"""Pairs of atoms, and their *closeness* s = 1 / √(r² + a²), which describes a structure to a fitted model.

Each pair keeps the periodic image that it was found with. So s is smooth and bounded wherever the atoms go.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from omm_ghmc.support.arrays import image_shifts
from omm_ghmc.support.jit.compiled import inline
from omm_ghmc.support.jit.records import Floats2D, Indices2D, record
from omm_ghmc.support.jit.vectors import Vector, dot, minus, plus_times, row
from omm_ghmc.support.units import Array

_SOFTENING = 0.05  # nm; this is a


@record
class Pairs:
    """The two atoms of each pair, and the lattice vector that is added to the second."""

    atoms: Indices2D
    shifts: Floats2D


@inline
def gap_and_closeness(pairs: Pairs, k: int, positions: Floats2D) -> tuple[Vector, float]:
    """Return the vector d from the first atom of pair k to its second, and s. The gradient of s is -s³ d."""
    between = minus(row(positions, pairs.atoms[k, 1]), row(positions, pairs.atoms[k, 0]))
    gap = plus_times(between, 1.0, row(pairs.shifts, k))
    return gap, 1 / math.sqrt(dot(gap, gap) + _SOFTENING**2)


def _gaps(pairs: Pairs, positions: Array) -> Array:
    return positions[pairs.atoms[:, 1]] - positions[pairs.atoms[:, 0]] + pairs.shifts


def closeness(pairs: Pairs, positions: Array) -> Array:
    """Return s for each pair."""
    return 1 / np.sqrt((_gaps(pairs, positions) ** 2).sum(axis=1) + _SOFTENING**2)


def closeness_gradient(pairs: Pairs, positions: Array, mobile: NDArray[np.bool_]) -> Array:
    """Return ∂s/∂x, with a row for each pair and three columns for each mobile atom."""
    slopes = -(closeness(pairs, positions)[:, None] ** 3) * _gaps(pairs, positions)
    gradient = np.zeros((len(slopes), *positions.shape))
    rows = np.arange(len(slopes))
    gradient[rows, pairs.atoms[:, 1]] = slopes
    gradient[rows, pairs.atoms[:, 0]] = -slopes
    return gradient[:, mobile].reshape(len(slopes), -1)


def near_pairs(positions: Array, box: Array, reaches: Array, partners: Sequence[int]) -> Pairs:
    """Return the pairs of `partners`, over all periodic images, that lie within the reach of either atom.

    `reaches` has one for each atom, in nm. `box` is zero without periodicity.
    """
    reaching = [atom for atom in partners if reaches[atom] > 0]
    distinct = {(min(one, other), max(one, other)) for one in reaching for other in partners if one != other}
    atoms = np.array(sorted(distinct), dtype=np.int64).reshape(-1, 2)
    gaps = positions[atoms[:, 1]] - positions[atoms[:, 0]]
    shifts = np.zeros((len(atoms), 1, 3))
    if box.any():
        furthest = np.floor(reaches.max() / box.diagonal() + 1).astype(int)
        cells = np.array(list(itertools.product(*(range(-count, count + 1) for count in furthest))))
        shifts = image_shifts(gaps, box)[:, None] + cells @ box
    distances = np.linalg.norm(gaps[:, None] + shifts, axis=2)
    pair, image = np.nonzero(distances < reaches[atoms].max(axis=1)[:, None])
    return Pairs(atoms[pair], shifts[pair, image])
