"""The covariance of a profile's heights, kept as the linear map that gives it.

As a matrix it would grow with the square of the number of windows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from omm_ghmc.support.units import Array

_HEIGHTS_AT_A_TIME = 256  # bounds the memory that `errors` needs


@dataclass(frozen=True)
class Spread:
    """The covariance of `size` heights that depend linearly on inputs whose own covariance is `inputs`.

    A combination is a column of weights. `pull_back` takes combinations of the heights to the combinations of the
    inputs that equal them.

    In a profile that has Fixman terms, they are the last `size` inputs.
    """

    size: int
    inputs: Array | sparse.csr_array
    pull_back: Callable[[Array], Array] = np.asarray

    @classmethod
    def of_matrix(cls, covariance: Array) -> Self:
        """Wrap a covariance that is known as a matrix, so that the heights are their own inputs."""
        return cls(len(covariance), covariance)

    @classmethod
    def of_parts(cls, covariance: Array) -> Self:
        """Wrap the covariance matrix of F_rigid followed by the Fixman terms, whose sums are the heights."""
        return cls(len(covariance) // 2, covariance, _of_both_parts)

    def covariance(self, combinations: Array) -> Array:
        """Return the covariance matrix of combinations of the heights."""
        weights = self.pull_back(combinations)
        return weights.T @ (self.inputs @ weights)

    def differences(self, reference: int, heights: slice | NDArray[np.intp] = slice(None)) -> Array:
        """Return the combinations that measure some of the heights, by default all, from the one at `reference`."""
        chosen = np.arange(self.size)[heights]
        combinations = np.zeros((self.size, len(chosen)))
        combinations[chosen, np.arange(len(chosen))] = 1
        combinations[reference] -= 1
        return combinations

    def errors(self, reference: int) -> Array:
        """Return the standard error of each height, measured from the one at `reference`."""
        variances = []
        for first in range(0, self.size, _HEIGHTS_AT_A_TIME):
            weights = self.pull_back(self.differences(reference, slice(first, first + _HEIGHTS_AT_A_TIME)))
            variances.append(np.einsum("ij,ij->j", weights, self.inputs @ weights))
        return np.sqrt(np.maximum(np.concatenate(variances), 0))


def _of_both_parts(combinations: Array) -> Array:
    return np.vstack([combinations, combinations])
