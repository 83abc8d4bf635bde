"""The error of a mean over correlated samples, from several walkers."""

import numpy as np

from omm_ghmc.support.units import Array

BLOCKS = 64  # into which the longest walker's samples are cut


def block_means(values: Array, weights: Array, count: int) -> Array:
    """Return the weighted means of the rows over `count` consecutive blocks, or fewer if there are fewer rows."""
    count = min(count, len(values))
    starts = np.arange(count) * len(values) // count
    sums = np.add.reduceat(values * weights[:, None], starts)
    return sums / np.add.reduceat(weights, starts)[:, None]


def variance_of_mean(deviations: list[Array]) -> Array:
    """Return the variance of each column's mean, by Geyer's initial monotone sequence.

    Each walker gives a series of deviations from a mean, and their autocovariances are pooled. If that mean is the one
    of all walkers, an offset between them appears as a correlation that never decays, and widens the error as it
    should.
    """
    total = sum(len(series) for series in deviations)
    autocovariance = _lagged_products(deviations) / total
    variance = autocovariance[0]

    # For a reversible chain, the sums over pairs of successive lags are positive and decrease. The rest is noise.
    pairs = autocovariance[0::2] + autocovariance[1::2]
    pairs = np.maximum(np.minimum.accumulate(pairs), 0)
    # Blocks are too long to be anticorrelated, so a sum below the plain variance is noise.
    summed = np.maximum(2 * pairs.sum(axis=0) - variance, variance)
    # Subtracting the sample's own mean takes one independent sample out of the sum.
    correlation_time = np.divide(summed, variance, out=np.ones_like(summed), where=variance > 0)
    return summed / np.maximum(total - correlation_time, total / 2)


def _lagged_products(deviations: list[Array]) -> Array:
    """Return Σ x(t) x(t + lag) over all times and walkers, with a row for each of an even number of lags."""
    longest = max(len(series) for series in deviations)
    padded_length = 2 * longest  # so that no product wraps round
    power = sum(np.abs(np.fft.rfft(series, padded_length, axis=0)) ** 2 for series in deviations)
    return np.fft.irfft(power, axis=0)[: longest + longest % 2]
