"""The covariance of a profile's heights, kept as the linear map that gives it. As a matrix it would grow with the
square of the windows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from omm_ghmc.support.units import Array

_BLOCK = 256  # heights at a time


@dataclass(frozen=True)
class Spread:
    """Heights depend linearly on inputs whose covariance is `inputs`.

    `pull_back` takes combinations of the heights, as columns, to the same combinations of the inputs.
    """

    size: int
    inputs: Any
    pull_back: Callable[[Array], Array] = np.asarray

    @classmethod
    def of_matrix(cls, covariance: Array) -> "Spread":
        return cls(len(covariance), covariance)

    def covariance(self, combinations: Array) -> Array:
        weights = self.pull_back(combinations)
        return weights.T @ (self.inputs @ weights)

    def differences(self, reference: int, heights: Any = slice(None)) -> Array:
        """The combinations that measure `heights` from another."""
        chosen = np.arange(self.size)[heights]
        columns = sparse.csr_array((np.ones(len(chosen)), (chosen, np.arange(len(chosen)))), (self.size, len(chosen)))
        combinations = columns.toarray()
        combinations[reference] -= 1
        return combinations

    def errors(self, reference: int) -> Array:
        """Of each height, measured from that one."""
        parts = []
        for first in range(0, self.size, _BLOCK):
            weights = self.pull_back(self.differences(reference, slice(first, first + _BLOCK)))
            parts.append(np.einsum("ij,ij->j", weights, self.inputs @ weights))
        return np.sqrt(np.maximum(np.concatenate(parts), 0))
