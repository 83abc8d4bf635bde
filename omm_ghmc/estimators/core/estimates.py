"""One window's mean force and Fixman term, with their covariance and the signs that they cannot be trusted."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from omm_ghmc.sampling.observer import FORCES, MASS_WEIGHT, OBSERVATION, OUTCOME, STEPS, WEIGHT
from omm_ghmc.sampling.state import Outcome
from omm_ghmc.sampling.statistics import Statistics
from omm_ghmc.support.units import Array

from .correlation import BLOCKS, block_means, variance_of_mean

FEWEST_SAMPLES = 2


@dataclass(frozen=True)
class Series:
    """What one walker saw: an observation (see sampling.observer) in each row, and how many steps it stands for."""

    steps: Array
    observations: Array
    statistics: Statistics

    @classmethod
    def from_samples(cls, samples: Array, forces: int | None = None, moves: Any = None) -> Self:
        """Of the first `forces` held coordinates, by default all. `moves` is what the walker's Schedule saved."""
        counts = np.bincount(samples[:, OUTCOME].astype(int), minlength=len(Outcome))
        return cls(
            samples[:, STEPS],
            samples[:, OBSERVATION : forces and OBSERVATION + FORCES + forces],
            Statistics._from_outcomes(counts, moves),
        )


@dataclass(frozen=True)
class Contrast:
    """A difference in the mean force that should be zero, and its standard error, by coordinate."""

    difference: Array
    error: Array


@dataclass(frozen=True)
class Estimate:
    means: Array  # the mean force along each coordinate, then the Fixman term
    covariance: Array
    samples: int
    independent_blocks: float
    effective_share: float  # of the samples, that their weights leave
    walker_gap: Contrast  # between the two walkers that differ most
    drift: Contrast  # between the second half and the first
    statistics: Statistics


def estimate(walkers: list[Series], kt: float) -> Estimate | None:
    """Pool the walkers of a window. None if they hold too little for an error bar."""
    walkers = [walker for walker in walkers if len(walker.steps) >= FEWEST_SAMPLES]
    if not walkers:
        return None
    steps = np.array([walker.steps.sum() for walker in walkers])
    mean = sum(walker.steps @ walker.observations for walker in walkers) / steps.sum()
    forces = mean[FORCES:] / mean[MASS_WEIGHT]

    def deviations(rows: Array) -> Array:
        """To first order, how each row moves the two ratios ⟨uλ⟩ / ⟨u⟩ and -kT ln(⟨u Z^(-1/2)⟩ / ⟨u⟩)."""
        weights = rows[:, [MASS_WEIGHT]] / mean[MASS_WEIGHT]
        fixman = -kt * (rows[:, [WEIGHT]] / mean[WEIGHT] - weights)
        return np.hstack([rows[:, FORCES:] / mean[MASS_WEIGHT] - weights * forces, fixman])

    blocks = [
        block_means(deviations(walker.observations), walker.steps, max(2, round(BLOCKS * count / steps.max())))
        for walker, count in zip(walkers, steps, strict=True)
    ]
    variances, gap = variance_of_mean(blocks), _walker_gap(blocks)
    disagree = np.abs(gap.difference) > 3 * gap.error
    variances[:-1] = np.maximum(variances[:-1], disagree * (gap.difference / 2) ** 2)
    spread = np.mean(np.vstack(blocks)[:, :-1] ** 2, axis=0)
    weights = np.concatenate([walker.observations[:, MASS_WEIGHT] for walker in walkers]) / mean[MASS_WEIGHT]
    return Estimate(
        means=np.append(forces, -kt * np.log(mean[WEIGHT] / mean[MASS_WEIGHT])),
        covariance=_correlations(blocks) * np.sqrt(np.outer(variances, variances)),
        samples=sum(len(walker.steps) for walker in walkers),
        independent_blocks=float(np.min((spread + 1e-300) / (variances[:-1] + 1e-302))),
        effective_share=float(weights.mean() ** 2 / (weights**2).mean()),
        walker_gap=gap,
        drift=_drift(blocks),
        statistics=sum((walker.statistics for walker in walkers), Statistics()),
    )


def _correlations(blocks: list[Array]) -> Array:
    """Between the columns, from blocks long enough to hold the slow motions that dominate the errors."""
    coarse = np.vstack([block_means(series, np.ones(len(series)), BLOCKS // 8) for series in blocks])
    scaled = coarse / np.maximum(np.linalg.norm(coarse, axis=0), 1e-300)
    result = scaled.T @ scaled
    np.fill_diagonal(result, 1)
    return result


def _variance_per_block(parts: list[Array]) -> Array:
    """Of the mean forces, with each part measured from its own mean."""
    return variance_of_mean([part - part.mean(axis=0) for part in parts])[:-1] * sum(map(len, parts))


def _walker_gap(blocks: list[Array]) -> Contrast:
    means, sizes = np.array([series.mean(axis=0)[:-1] for series in blocks]), np.array(list(map(len, blocks)))
    shares = 1 / sizes[means.argmax(axis=0)] + 1 / sizes[means.argmin(axis=0)]
    return Contrast(np.ptp(means, axis=0), np.sqrt(_variance_per_block(blocks) * shares))


def _drift(blocks: list[Array]) -> Contrast:
    early, late = [series[: len(series) // 2] for series in blocks], [series[len(series) // 2 :] for series in blocks]
    first, second = np.vstack(early), np.vstack(late)
    error = np.sqrt(_variance_per_block(early + late) * (1 / len(first) + 1 / len(second)))
    return Contrast((second.mean(axis=0) - first.mean(axis=0))[:-1], error)
