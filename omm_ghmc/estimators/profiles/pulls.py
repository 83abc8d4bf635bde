"""What the pulls of slow growth recorded, and a campaign's checks as they apply to that."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import expit

from omm_ghmc.estimators.core.estimates import FEWEST_SAMPLES, Contrast, Series, estimate
from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.sampling.statistics import Statistics
from omm_ghmc.support.units import Array

from .diagnostics import Diagnostics, beyond_chance

_LEAST_OVERLAP = 2.5  # pulls
_MANY_FAILURES = 0.1
_HIDDEN = (
    "A slow motion that the coordinate does not describe (a hidden barrier) is the usual cause. List it under flatten "
    "or jumps, or raise steps. thermodynamic_integration saves trajectories in which to find it."
)


@dataclass(frozen=True)
class Pulls:
    """Arrays by pull, and then by value of the path in the order in which these pulls pass them.

    u is the weight that undoes sampling masses and the bias, and Z is that of the Fixman term.
    """

    works: Array  # so far, in kT; infinite from a failed step on
    weights: Array  # u Z^(-1/2)
    mass_weights: Array  # u
    traced: Array  # has a last axis for the watched coordinates, and then the restrained ones

    @classmethod
    def from_rows(cls, rows: Array, values: int, kt: float) -> Self:
        """A row holds the pull's steps, the number of values that it reached, and then each quantity at all `values`.

        The rows of runs begun before format version 3 end after the weights.
        """
        table = rows[:, 2:].reshape(len(rows), (rows.shape[1] - 2) // values, values)
        works = np.where(np.arange(values) < rows[:, [1]], table[:, 0] / kt, np.inf)
        mass_weights = table[:, 2] if table.shape[1] > 2 else np.ones_like(works)
        return cls(works, table[:, 1], mass_weights, table[:, 3:].swapaxes(1, 2))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(
            np.concatenate([part.works for part in parts]),
            np.concatenate([part.weights for part in parts]),
            np.concatenate([part.mass_weights for part in parts]),
            np.concatenate([part.traced for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.works)

    def __getitem__(self, chosen: Any) -> Self:
        return type(self)(self.works[chosen], self.weights[chosen], self.mass_weights[chosen], self.traced[chosen])

    @property
    def totals(self) -> Array:
        return self.works[:, -1]


def block_length(pulls: int) -> int:
    """Return how many successive pulls of one direction the bootstrap keeps together."""
    return max(1, round(pulls ** (1 / 3) - 0.5))


def as_series(forces: Array, weights: Array) -> Series:
    """Return the samples of a walker that had observed these forces, with these weights u."""
    return Series(np.ones(len(forces)), np.column_stack([weights, weights, weights * forces]), Statistics())


class PullDiagnostics(Diagnostics):
    """Each end of the path counts as a window, and its chains as the walkers. Their mean force is work over length.

    The ends are numbered as the path's values are, so round a circle the upper one is one past the axis's last.
    """

    fewest_samples = 8
    disagreement = (
        "Chains disagree on the work of the pulls from WINDOWS. The error bars are widened, but may still be too "
        "small. " + _HIDDEN
    )
    drift = (
        "The work drifts between the first and second half of the pulls from WINDOWS. Raise pulls, or start a new run "
        "with more equilibration_steps."
    )
    more_samples = "pulls"
    points = "values"
    on_a_coarse_grid = (
        " The free energy at the values themselves is not affected, but the mean force, basins and a binding free "
        "energy are interpolated between them."
    )

    def __init__(self, axis: Axis, chains: Sequence[Pulls], kt: float) -> None:
        """Even `chains` pull upwards."""
        super().__init__([axis], {}, kt)
        self.ends = 0, len(axis.knots) - 1
        self._length = float(np.ptp(axis.knots))
        self._chains = chains
        self._works: dict[int, list[Array]] = {}
        for side, end in enumerate(self.ends):
            works = [chain.totals[np.isfinite(chain.totals)] for chain in chains[side::2]]
            series = [as_series(kt * own / self._length, np.ones(len(own))) for own in works]
            self._works[end] = [own for own in works if len(own) >= FEWEST_SAMPLES]
            if found := estimate(series, kt):
                self.estimates[end] = found

    def _index(self, window: int) -> tuple[int, ...]:
        return (window % len(self.axes[0]),)

    def widths(self, window: int) -> Array:
        return np.array([self._length])

    def _is_real(self, window: int, contrast: Contrast, parts: int) -> Any:
        """A chain may have only a few pulls, so the means that were taken out of the error count."""
        samples, walkers = self.estimates[window].samples, len(self._works[window])
        freedom = samples - parts * walkers
        if freedom < 1:
            return False
        comparisons = math.comb(walkers, 2) if parts == 1 else 1
        errors = contrast.error * math.sqrt(samples / freedom)
        return beyond_chance(contrast.difference, errors, len(self.ends) * comparisons, freedom)

    def _is_correlated(self, window: int) -> bool:
        """Whether successive pulls are more alike than chance makes them, and for longer than the bootstrap allows."""
        works, found = self._works[window], self.estimates[window]
        changes = np.concatenate([np.diff(own) for own in works])
        correlation = 1 - np.mean(changes**2) / (2 * np.concatenate(works).var(ddof=1) + 1e-300)
        alike = beyond_chance(np.maximum(correlation, 0.0), 1 / np.sqrt(len(changes)), 1)
        outlasts_a_block = found.independent_blocks < found.samples / block_length(found.samples)
        return bool(alike) and (outlasts_a_block or super()._is_correlated(window))

    def _not_closed(self, gap: str, axis: int, first: int) -> str:
        return f"The profile does not close: the work round the circle gives {gap} kJ/mol instead of 0. {_HIDDEN}"

    def check_work(self, difference: float) -> None:
        """`difference` is that of the free energy between the ends, in kT."""
        up, down = (Pulls.joined(self._chains[side::2]).totals for side in (0, 1))
        overlap = expit(difference - up - np.log(len(up) / len(down))).sum()
        if overlap < _LEAST_OVERLAP:
            lost = self.kt * (np.mean(up[np.isfinite(up)]) + np.mean(down[np.isfinite(down)])) / 2
            self.warnings.append(
                f"The work distributions of the two directions hardly overlap: a pull dissipates {lost:.3g} kJ/mol. "
                "The profile can be off by more than its error bars. Raise steps to pull more slowly, or raise pulls."
            )
        if min(len(up), len(down)) < self.fewest_samples:
            self.warnings.append(f"Too few pulls for a reliable error bar. Use {self.fewest_samples} or more.")
            self.estimates.clear()  # nor are there enough to compare the chains
        failed = np.mean(np.isinf(np.append(up, down)))
        if failed > _MANY_FAILURES:
            self.warnings.append(
                f"{failed:.0%} of the pulls ended at a step that failed, which can bias the profile beyond its error "
                "bars. Use a shorter time step, or more steps."
            )

    def check_pull_weights(self) -> None:
        up, down = (Pulls.joined(self._chains[side::2]) for side in (0, 1))
        weights = np.vstack([up.mass_weights, down.mass_weights[:, ::-1]])
        reached = np.isfinite(np.vstack([up.works, down.works[:, ::-1]]))
        shares = {}
        for value in range(len(self.axes[0])):
            own = weights[reached[:, value], value]
            shares[value] = float(own.mean() ** 2 / np.mean(own**2)), len(own)
        self.check_weights(shares)
