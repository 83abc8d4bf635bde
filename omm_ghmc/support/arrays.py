"""Arrays of atom indices."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray


def as_pairs(pairs: Iterable[Iterable[int]]) -> NDArray[np.int64]:
    """Return the pairs as an array with two columns, even if there are none."""
    return np.array(list(pairs), dtype=np.int64).reshape(-1, 2)
