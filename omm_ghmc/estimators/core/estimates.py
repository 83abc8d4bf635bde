"""One window's mean force and Fixman term, with their covariance and the signs that they cannot be trusted."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from omm_ghmc.sampling.observer import FORCES, MASS_WEIGHT, OBSERVATION, OUTCOME, STEPS, WEIGHT
from omm_ghmc.sampling.state import Outcome
from omm_ghmc.sampling.statistics import Statistics
from omm_ghmc.support.files.storage import Json
from omm_ghmc.support.units import Array

from .correlation import BLOCKS, block_means, variance_of_mean

FEWEST_SAMPLES = 2  # of a walker that is used

_DISAGREEMENT = 3  # standard errors between two walkers, beyond which their gap sets the error bar
_LONG_BLOCKS = BLOCKS // 8  # of each walker, for the correlations between the means
_TINY = 1e-300  # keeps a constant series from giving 0 / 0


@dataclass(frozen=True)
class Series:
    """What one walker saw: an observation (see sampling.observer) in each row, and how many steps it stands for."""

    steps: Array
    observations: Array
    statistics: Statistics

    @classmethod
    def from_samples(
        cls, samples: Array, forces: int | None = None, moves: Json | None = None, evaluations: int = 0
    ) -> Self:
        """Read a walker's rows of samples, with the forces on the first `forces` held coordinates, by default all.

        `moves` is what the walker's Schedule saved.
        """
        end = None if forces is None else OBSERVATION + FORCES + forces
        counts = np.bincount(samples[:, OUTCOME].astype(int), minlength=len(Outcome))
        statistics = Statistics._from_outcomes(counts, moves, evaluations)
        return cls(samples[:, STEPS], samples[:, OBSERVATION:end], statistics)


@dataclass(frozen=True)
class Contrast:
    """A difference in the mean force that should be zero, and its standard error, by coordinate."""

    difference: Array
    error: Array


@dataclass(frozen=True)
class Estimate:
    """The result of one window, with the measures that the diagnostics judge it by."""

    means: Array  # the mean force along each coordinate, then the Fixman term
    covariance: Array  # of `means`
    samples: int
    independent_blocks: float  # their effective number, for the force that decorrelates most slowly
    effective_share: float  # the effective sample size that the weights leave, over `samples`
    walker_gap: Contrast  # between the two walkers that differ most
    drift: Contrast  # between the second half and the first
    statistics: Statistics


def estimate(walkers: list[Series], kt: float) -> Estimate | None:
    """Pool the walkers of a window. Return None if they hold too little for an error bar.

    With u the weight that undoes sampling masses and the bias, the mean force is ⟨uλ⟩ / ⟨u⟩, and the Fixman term is
    -kT ln(⟨u Z^(-1/2)⟩ / ⟨u⟩).
    """
    walkers = [walker for walker in walkers if len(walker.steps) >= FEWEST_SAMPLES]
    if not walkers:
        return None
    steps = np.array([walker.steps.sum() for walker in walkers])
    mean = sum(walker.steps @ walker.observations for walker in walkers) / steps.sum()
    mean_forces = mean[FORCES:] / mean[MASS_WEIGHT]
    fixman_term = -kt * np.log(mean[WEIGHT] / mean[MASS_WEIGHT])

    # Each walker's deviations, in blocks of about the same length. The last column is the Fixman term's.
    blocks = []
    for walker, own_steps in zip(walkers, steps, strict=True):
        count = max(2, round(BLOCKS * own_steps / steps.max()))
        blocks.append(block_means(_deviations(walker.observations, mean, kt), walker.steps, count))

    variances = variance_of_mean(blocks)
    gap = _walker_gap(blocks)
    disagree = np.abs(gap.difference) > _DISAGREEMENT * gap.error
    least_variances = np.where(disagree, (gap.difference / 2) ** 2, 0)
    variances[:-1] = np.maximum(variances[:-1], least_variances)

    weights = np.concatenate([walker.observations[:, MASS_WEIGHT] for walker in walkers]) / mean[MASS_WEIGHT]
    return Estimate(
        means=np.append(mean_forces, fixman_term),
        covariance=_correlations(blocks) * np.sqrt(np.outer(variances, variances)),
        samples=sum(len(walker.steps) for walker in walkers),
        independent_blocks=_independent_blocks(blocks, variances),
        effective_share=effective_share(weights),
        walker_gap=gap,
        drift=_drift(blocks),
        statistics=sum((walker.statistics for walker in walkers), Statistics()),
    )


def effective_share(weights: Array) -> float:
    """Return Kish's effective sample size as a share of the samples: ⟨w⟩² / ⟨w²⟩."""
    return float(weights.mean() ** 2 / (weights**2).mean())


def _deviations(observations: Array, mean: Array, kt: float) -> Array:
    """Return how each observation moves the mean forces and the Fixman term, to first order about the `mean` one."""
    weights = observations[:, [MASS_WEIGHT]] / mean[MASS_WEIGHT]
    mean_forces = mean[FORCES:] / mean[MASS_WEIGHT]
    of_forces = observations[:, FORCES:] / mean[MASS_WEIGHT] - weights * mean_forces
    of_fixman_term = -kt * (observations[:, [WEIGHT]] / mean[WEIGHT] - weights)
    return np.hstack([of_forces, of_fixman_term])


def _independent_blocks(blocks: list[Array], variances: Array) -> float:
    """Return the variance of one block over that of the mean, for the force where this is least.

    A force that never varies counts as well sampled, with 100.
    """
    of_one_block = np.mean(np.vstack(blocks)[:, :-1] ** 2, axis=0)
    return float(np.min((of_one_block + _TINY) / (variances[:-1] + 1e-302)))


def _correlations(blocks: list[Array]) -> Array:
    """Return the columns' correlations, from blocks long enough to hold the slow motions that dominate the errors."""
    long_blocks = np.vstack([block_means(series, np.ones(len(series)), _LONG_BLOCKS) for series in blocks])
    normalised = long_blocks / np.maximum(np.linalg.norm(long_blocks, axis=0), _TINY)
    correlations = normalised.T @ normalised
    np.fill_diagonal(correlations, 1)
    return correlations


def _variance_per_block(parts: list[Array]) -> Array:
    """Return the variance of the mean forces times the number of blocks, with each part measured from its own mean."""
    centred = [part - part.mean(axis=0) for part in parts]
    return variance_of_mean(centred)[:-1] * sum(len(part) for part in parts)


def _walker_gap(blocks: list[Array]) -> Contrast:
    """Return the highest walker's mean force minus the lowest's."""
    means = np.array([series.mean(axis=0)[:-1] for series in blocks])
    sizes = np.array([len(series) for series in blocks])
    highest = means.argmax(axis=0)
    lowest = means.argmin(axis=0)
    variance = _variance_per_block(blocks) * (1 / sizes[highest] + 1 / sizes[lowest])
    return Contrast(np.ptp(means, axis=0), np.sqrt(variance))


def _drift(blocks: list[Array]) -> Contrast:
    """Return the mean force over the second halves of the walkers minus that over their first halves."""
    first_halves = [series[: len(series) // 2] for series in blocks]
    second_halves = [series[len(series) // 2 :] for series in blocks]
    early = np.vstack(first_halves)
    late = np.vstack(second_halves)
    difference = late.mean(axis=0) - early.mean(axis=0)
    variance = _variance_per_block(first_halves + second_halves) * (1 / len(early) + 1 / len(late))
    return Contrast(difference[:-1], np.sqrt(variance))
