"""Gaussian process regression on energies and forces, which gives a FittedModel.

The prior of the energy is a constant, plus the polynomials with random coefficients, plus a Gaussian kernel in z. Each
call of the potential gives a block of observations: its energy, and then the gradient on each mobile atom. The Cholesky
factor of their covariance grows by one block at a time. docs/surrogates.md says how the constants were chosen.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import NDArray

from omm_ghmc.support.units import Array

from .fitted import FittedModel
from .pairs import Pairs, closeness, closeness_gradient

_MOST_OBSERVATIONS = 4000  # the factor then takes 130 MB
_DEGREE = 6
_KERNEL_SPREAD = 500.0  # kJ/mol
_POLYNOMIAL_SPREAD = 300.0  # kJ/mol, of each term at the closest that such a pair starts
_CONSTANT_SPREAD = 5e4  # kJ/mol, about the first energy
_ENERGY_NOISE = 0.01  # kJ/mol
_FORCE_NOISE = 1.0  # kJ/mol/nm
_LEAST_MARGIN = 0.015  # times the greatest s, between the values that were seen and a wall
_MARGIN = 0.25  # times the range that was seen, likewise
_WALL_HEIGHT = 5.0  # kT, one margin into a wall


@dataclass(frozen=True)
class _Call:
    """One structure, with what the potential gave there."""

    closeness: Array
    gradient: Array  # ∂z/∂x
    polynomial_terms: Array  # a row for each observation, and a column for each kind of pair and each degree
    observed: Array


class Regression:
    """The calls so far, and the model that they give.

    `kinds` has a number for each atom, the same for those of one element. `start` sets the scales of the model.
    """

    def __init__(self, pairs: Pairs, mobile: NDArray[np.bool_], kinds: NDArray[np.int64], start: Array) -> None:
        self._pairs = pairs
        self.mobile = mobile
        self._block = 1 + 3 * int(mobile.sum())
        self.capacity = _MOST_OBSERVATIONS // self._block
        at_start = closeness(pairs, start)
        self._length = float(at_start.max())
        kind_of_pair = np.unique(np.sort(kinds[pairs.atoms], axis=1), axis=0, return_inverse=True)[1].ravel()
        self._of_kind = np.eye(kind_of_pair.max() + 1)[kind_of_pair]  # a row for each pair, and a column for each kind
        self._closest = (self._of_kind * at_start[:, None]).max(axis=0)[kind_of_pair]
        self._first_terms = self._terms(at_start)
        self._first_energy: float | None = None
        self._calls: list[_Call] = []
        self._factor = np.zeros((0, 0))

    def __len__(self) -> int:
        return len(self._calls)

    def _terms(self, s: Array) -> Array:
        """Return the sum of each power of s over each kind of pair."""
        return ((s / self._closest) ** np.arange(1, _DEGREE + 1)[:, None] @ self._of_kind).ravel()

    def add(self, positions: Array, energy: float, forces: Array) -> None:
        """Learn from one call. If there is no room, the older half of the calls is forgotten first."""
        if len(self) >= self.capacity:
            self.keep_latest(len(self) // 2)
        if self._first_energy is None:
            self._first_energy = energy
        s = closeness(self._pairs, positions)
        gradient = closeness_gradient(self._pairs, positions, self.mobile)
        slopes = [
            gradient.T @ (self._of_kind * (degree * (s / self._closest) ** degree / s)[:, None])
            for degree in range(1, _DEGREE + 1)
        ]
        terms = np.vstack([self._terms(s) - self._first_terms, np.hstack(slopes)])
        observed = np.append(energy - self._first_energy, -forces[self.mobile])
        self._append(_Call(s, gradient / self._length, _POLYNOMIAL_SPREAD * terms, observed))

    def keep_latest(self, count: int) -> None:
        """Forget all but so many calls."""
        if count < len(self):
            kept = self._calls[-count:]
            self._calls = []
            self._factor = np.zeros((0, 0))
            for call in kept:
                self._append(call)

    def _append(self, call: _Call) -> None:
        """Give the Cholesky factor the rows of one more call."""
        self._calls.append(call)
        known = len(self._factor)
        covariances = self._covariances(self._calls, call)
        solved = scipy.linalg.solve_triangular(self._factor, covariances[:known], lower=True, check_finite=False)
        noise = np.append(_ENERGY_NOISE, np.full(self._block - 1, _FORCE_NOISE))
        remaining = covariances[known:] - solved.T @ solved
        values, vectors = np.linalg.eigh(remaining)
        remaining = (vectors * np.maximum(values, 0)) @ vectors.T  # rounding can leave it slightly indefinite
        corner = np.linalg.cholesky(remaining + np.diag(noise**2))
        self._factor = np.block([[self._factor, np.zeros((known, self._block))], [solved.T, corner]])

    def _covariances(self, calls: Sequence[_Call], other: _Call) -> Array:
        """Return the prior covariance of each observation of the calls, by row, with each of the other's."""
        offsets = (np.array([call.closeness for call in calls]) - other.closeness) / self._length
        gradients = np.array([call.gradient.T for call in calls])
        own_slopes = np.einsum("mik,mk->mi", gradients, offsets)
        other_slopes = offsets @ other.gradient
        blocks = np.ones((len(calls), self._block, self._block))
        blocks[:, 1:, 0] = -own_slopes
        blocks[:, 0, 1:] = other_slopes
        blocks[:, 1:, 1:] = gradients @ other.gradient - own_slopes[:, :, None] * other_slopes[:, None]
        blocks *= _KERNEL_SPREAD**2 * np.exp(-(offsets**2).sum(axis=1) / 2)[:, None, None]
        blocks[:, 0, 0] += _CONSTANT_SPREAD**2
        terms = np.vstack([call.polynomial_terms for call in calls])
        return blocks.reshape(-1, self._block) + terms @ other.polynomial_terms.T

    def model(self, kt: float) -> FittedModel:
        """Return the mean of the posterior, up to a constant."""
        calls = self._calls
        observed = np.concatenate([call.observed for call in calls])
        # The transpose is in the memory order that LAPACK takes without a copy.
        weights = scipy.linalg.cho_solve((self._factor.T, False), observed, check_finite=False)
        terms = np.vstack([call.polynomial_terms for call in calls])
        by_kind = _POLYNOMIAL_SPREAD * (weights @ terms).reshape(_DEGREE, -1)
        by_call = _KERNEL_SPREAD**2 * weights.reshape(len(calls), -1)
        seen = np.array([call.closeness for call in calls])
        margins = _LEAST_MARGIN * self._length + _MARGIN * np.ptp(seen, axis=0)
        return FittedModel(
            pairs=self._pairs,
            polynomials=self._of_kind @ by_kind.T / self._closest[:, None] ** np.arange(1, _DEGREE + 1),
            length=self._length,
            centres=seen / self._length,
            heights=by_call[:, 0],
            slopes=np.array([call.gradient @ own[1:] for call, own in zip(calls, by_call, strict=True)]),
            lowest=seen.min(axis=0) - margins,
            highest=seen.max(axis=0) + margins,
            margins=margins,
            wall_height=_WALL_HEIGHT * kt,
            closeness=np.zeros(len(margins)),
            derivatives=np.zeros(len(margins)),
        )
