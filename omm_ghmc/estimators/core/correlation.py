"""The error of a mean over correlated samples, from several walkers."""

import numpy as np

from omm_ghmc.support.units import Array

BLOCKS = 64


def block_means(values: Array, weights: Array, count: int) -> Array:
    """Means of the rows of `values` over `count` consecutive blocks, or fewer if there are fewer rows."""
    count = min(count, len(values))
    starts = np.arange(count) * len(values) // count
    return np.add.reduceat(values * weights[:, None], starts) / np.add.reduceat(weights, starts)[:, None]


def variance_of_mean(deviations: list[Array]) -> Array:
    """For each column, by Geyer's initial monotone sequence over the walkers' pooled autocovariance.

    Each walker gives a series of deviations from a mean. If that mean is the one of all walkers, an offset between
    them appears as a correlation that never decays, and widens the error as it should.
    """
    total, longest = sum(map(len, deviations)), max(map(len, deviations))
    spectra = (np.abs(np.fft.rfft(series, 2 * longest, axis=0)) ** 2 for series in deviations)
    autocovariance = np.fft.irfft(sum(spectra), axis=0)[: longest + longest % 2] / total
    pairs = np.maximum(np.minimum.accumulate(autocovariance[0::2] + autocovariance[1::2]), 0)
    # Blocks are too long to be anticorrelated, so a sum below the plain variance is noise.
    summed = np.maximum(2 * pairs.sum(axis=0) - autocovariance[0], autocovariance[0])
    # Subtracting the sample's own mean takes one independent sample out of the sum.
    correlation_time = np.divide(summed, autocovariance[0], out=np.ones_like(summed), where=autocovariance[0] > 0)
    return summed / np.maximum(total - correlation_time, total / 2)
