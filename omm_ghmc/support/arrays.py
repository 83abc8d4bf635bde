"""Small operations on arrays of atoms and of positions."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from .units import Array


def as_pairs(pairs: Iterable[Iterable[int]]) -> NDArray[np.int64]:
    """Return the pairs as an array with two columns, even if there are none."""
    return np.array(list(pairs), dtype=np.int64).reshape(-1, 2)


def image_shifts(gaps: Array, box: Array) -> Array:
    """Return the lattice vector that takes each gap to its nearest image, by OpenMM's rule."""
    shifts = np.zeros_like(gaps)
    for axis in (2, 1, 0):
        shifts -= np.round((gaps + shifts)[:, axis] / box[axis, axis])[:, None] * box[axis]
    return shifts
