"""What the pulls of slow growth recorded, and a campaign's checks as they apply to that."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from omm_ghmc.estimators.core.estimates import FEWEST_SAMPLES, Contrast, Series, effective_share, estimate
from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.sampling.statistics import Statistics
from omm_ghmc.support.units import Array

from .diagnostics import Diagnostics, beyond_chance

_LEAST_OVERLAP = 2.5  # pulls
_MANY_FAILURES = 0.1  # of the pulls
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
        """Read the stored samples of one chain, on a path of so many `values`.

        A row holds the pull's steps, the number of values that it reached, and then each quantity at all values. The
        rows of runs begun before format version 3 end after the weights.
        """
        quantities = (rows.shape[1] - 2) // values
        table = rows[:, 2:].reshape(len(rows), quantities, values)
        reached = np.arange(values) < rows[:, [1]]
        works = np.where(reached, table[:, 0] / kt, np.inf)
        mass_weights = table[:, 2] if quantities > 2 else np.ones_like(works)
        return cls(works, weights=table[:, 1], mass_weights=mass_weights, traced=table[:, 3:].swapaxes(1, 2))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Return the pulls of all parts, one part after another."""
        return cls(
            np.concatenate([part.works for part in parts]),
            np.concatenate([part.weights for part in parts]),
            np.concatenate([part.mass_weights for part in parts]),
            np.concatenate([part.traced for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.works)

    def __getitem__(self, chosen: NDArray[np.intp] | NDArray[np.bool_]) -> Self:
        return type(self)(self.works[chosen], self.weights[chosen], self.mass_weights[chosen], self.traced[chosen])

    @property
    def totals(self) -> Array:
        """The whole work of each pull, in kT, which is infinite if it failed."""
        return self.works[:, -1]


def by_direction(chains: Sequence[Pulls]) -> tuple[Pulls, Pulls]:
    """Return all upward pulls, which are those of the even chains, and all downward pulls."""
    return Pulls.joined(chains[0::2]), Pulls.joined(chains[1::2])


def stack_ascending(upward: Array, downward: Array) -> Array:
    """Join two arrays by pull and value into one with the upward pulls first, and the values ascending in all."""
    return np.concatenate([upward, downward[:, ::-1]])


def block_length(pulls: int) -> int:
    """Return how many successive pulls of one direction the bootstrap keeps together."""
    return max(1, round(pulls ** (1 / 3) - 0.5))


def as_series(forces: Array, weights: Array) -> Series:
    """Return the samples of a walker that had observed these forces, with these weights u."""
    return Series(np.ones(len(forces)), np.column_stack([weights, weights, weights * forces]), Statistics())


class PullDiagnostics(Diagnostics):
    """Collects the warnings of a profile from slow growth.

    Each end of the path counts as a window, and its chains as the walkers. Their mean force is work over length. The
    ends are numbered as the path's values are, so round a circle the upper one is one past the axis's last.
    """

    fewest_samples = 8
    samples_are_cycles = False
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
        """Estimate the mean work from each end. Even `chains` pull upwards."""
        super().__init__([axis], {}, kt)
        self.ends = (0, len(axis.knots) - 1)
        self._length = float(np.ptp(axis.knots))
        self._up, self._down = by_direction(chains)
        self._works: dict[int, list[Array]] = {}  # by end and by chain, of the pulls that arrived
        for side, end in enumerate(self.ends):
            works = [chain.totals[np.isfinite(chain.totals)] for chain in chains[side::2]]
            self._works[end] = [own for own in works if len(own) >= FEWEST_SAMPLES]
            walkers = [as_series(kt * own / self._length, np.ones(len(own))) for own in works]
            result = estimate(walkers, kt)
            if result is not None:
                self.estimates[end] = result

    def _index(self, window: int) -> tuple[int, ...]:
        return (window % len(self.axes[0]),)

    def widths(self, window: int) -> Array:
        """Return the length of the path, since every pull covers all of it."""
        return np.array([self._length])

    def _significant(self, window: int, contrast: Contrast, parts: int) -> NDArray[np.bool_]:
        """Return whether a contrast is beyond chance.

        A chain may have only a few pulls, so each mean that was taken out of the error costs a degree of freedom.
        """
        pulls = self.estimates[window].samples
        chains = len(self._works[window])
        freedom = pulls - parts * chains
        if freedom < 1:
            return np.array([False])
        comparisons = math.comb(chains, 2) if parts == 1 else 1
        errors = contrast.error * math.sqrt(pulls / freedom)
        return beyond_chance(contrast.difference, errors, len(self.ends) * comparisons, freedom)

    def _is_correlated(self, window: int) -> bool:
        """Return whether successive pulls are more alike than by chance, and for longer than the bootstrap allows."""
        works = self._works[window]
        result = self.estimates[window]
        changes = np.concatenate([np.diff(own) for own in works])
        variance = np.concatenate(works).var(ddof=1)
        correlation = 1 - np.mean(changes**2) / (2 * variance + 1e-300)  # at a lag of one, by von Neumann's ratio
        are_alike = beyond_chance(np.maximum(correlation, 0.0), 1 / np.sqrt(len(changes)), tests=1)
        outlasts_a_block = result.independent_blocks < result.samples / block_length(result.samples)
        return bool(are_alike) and (outlasts_a_block or super()._is_correlated(window))

    def _not_closed(self, gap: str, axis: int, first: int) -> str:
        return f"The profile does not close: the work round the circle gives {gap} kJ/mol instead of 0. {_HIDDEN}"

    def check_work(self, difference: float) -> None:
        """Check that the two directions overlap, and that enough pulls arrived.

        `difference` is that of the free energy between the ends, in kT.
        """
        up = self._up.totals
        down = self._down.totals
        overlap = expit(difference - up - np.log(len(up) / len(down))).sum()  # either side of Bennett's equation
        if overlap < _LEAST_OVERLAP:
            dissipated = self.kt * (np.mean(up[np.isfinite(up)]) + np.mean(down[np.isfinite(down)])) / 2
            self.warnings.append(
                f"The work distributions of the two directions hardly overlap: a pull dissipates "
                f"{dissipated:.3g} kJ/mol. The profile can be off by more than its error bars. Raise steps to pull "
                "more slowly, or raise pulls."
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
        """Look for uneven weights among the pulls that reached each value."""
        weights = stack_ascending(self._up.mass_weights, self._down.mass_weights)
        reached = np.isfinite(stack_ascending(self._up.works, self._down.works))
        shares = {}
        for value in range(len(self.axes[0])):
            own = weights[reached[:, value], value]
            shares[value] = (effective_share(own), len(own))
        self.check_weights(shares)
