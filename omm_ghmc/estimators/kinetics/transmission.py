"""The transmission coefficient, from pairs of shots that leave one frame with opposite velocities.

    κ(t) = ⟨Z^(-1/2) ξ̇₀ θ(ξ_t - z‡)⟩ / ⟨Z^(-1/2) ξ̇₀ θ(ξ̇₀)⟩

Frames are drawn in proportion to their flux: their weight, which holds Z^(-1/2), times the coordinate's thermal speed s
there. So a pair adds |ξ̇₀| / s to the denominator, and to the numerator that times θ of its upward shot less θ of its
downward one. Any s above zero gives the same κ, and the true one gives the least noise.
"""

from dataclasses import dataclass

import numpy as np

from omm_ghmc.estimators.core.correlation import BLOCKS, variance_of_mean
from omm_ghmc.support.units import Array

_GOLDEN = (5**0.5 - 1) / 2
_LARGEST_DRIFT = 0.05  # of κ, over the second half of the time
_CHANCE = 3  # standard errors
_LEAST_DEFLECTION = 0.5  # of the distance that the coordinate would fly freely
_FEWEST_FRAMES = 20
_LARGEST_RELATIVE_ERROR = 0.5


@dataclass(frozen=True)
class Pairs:
    """Pairs of shots. Each array but `times` has a row for each pair, and the paths have a column for each time."""

    times: Array  # ps
    walkers: Array  # that gave the frames
    steps: Array  # the walker's step count at the frame
    thermal_speeds: Array  # s
    speeds: Array  # |ξ̇₀|
    upward: Array  # ξ_t - z‡ of the shot that set out upwards, without wrapping
    downward: Array


@dataclass(frozen=True)
class Transmission:
    """κ and its standard error at each time in ps, from so many shots, with the reasons not to trust the last value."""

    times: Array
    curve: Array
    errors: Array
    shots: int
    warnings: list[str]

    @property
    def value(self) -> float:
        """κ at the last time."""
        return float(self.curve[-1])

    @property
    def error(self) -> float:
        """The standard error of `value`."""
        return float(self.errors[-1])


def frame_of_pair(number: int, cumulative_fluxes: Array, offset: float) -> int:
    """Return the frame that a pair starts from. However many pairs there are, frames get them as they have flux."""
    place = (offset + number * _GOLDEN) % 1
    return int(np.searchsorted(cumulative_fluxes[:-1], place * cumulative_fluxes[-1], side="right"))


def estimate_transmission(pairs: Pairs) -> Transmission:
    """Return κ against time."""
    passages = (pairs.upward > 0).astype(float) - (pairs.downward > 0)
    curve, errors = _flux_means(pairs, passages)
    # Where no shot has come back, the scatter is zero, but the next one might.
    errors = np.maximum(errors, 1 / len(pairs.speeds))
    warnings = _plateau_warnings(pairs, passages, curve[-1]) + _sampling_warnings(pairs, curve[-1], errors[-1])
    return Transmission(pairs.times, curve, errors, 2 * len(pairs.speeds), warnings)


def _flux_means(pairs: Pairs, values: Array) -> tuple[Array, Array]:
    """Return the means of the columns over the pairs, weighted by their flux, and the standard errors.

    Pairs from one frame are correlated, and so are a walker's frames. So the errors come from blocks of whole frames,
    unless those of independent pairs are larger.
    """
    fluxes = pairs.speeds / pairs.thermal_speeds
    shares = fluxes / fluxes.sum()
    means = shares @ values
    deviations = shares[:, None] * (values - means)
    walkers = [pairs.walkers == walker for walker in np.unique(pairs.walkers)]
    blocks = [_block_sums(pairs.steps[own], deviations[own]) for own in walkers]
    count = sum(len(sums) for sums in blocks)
    variances = np.maximum(count**2 * variance_of_mean(blocks), (deviations**2).sum(axis=0))
    return means, np.sqrt(variances)


def _block_sums(steps: Array, values: Array) -> Array:
    """Return the sums of one walker's rows over blocks of successive frames."""
    frames, ranks = np.unique(steps, return_inverse=True)
    count = min(BLOCKS, len(frames))
    sums = np.zeros((count, values.shape[1]))
    np.add.at(sums, ranks * count // len(frames), values)
    return sums


def _plateau_warnings(pairs: Pairs, passages: Array, last: float) -> list[str]:
    """Warn if κ still changes in the second half of the time, or has had no time to start changing."""
    time = pairs.times[-1]
    free_flight = np.outer(pairs.speeds, pairs.times)
    flown = (pairs.upward - pairs.downward) / 2
    deflections = np.linalg.norm(flown - free_flight, axis=0) / np.linalg.norm(free_flight, axis=0)
    if deflections.max() < _LEAST_DEFLECTION:
        return [
            f"κ has no plateau yet: after {time:g} ps the shots still fly almost freely, so none has had time to turn "
            "back. Use a longer time."
        ]
    late = pairs.times >= time / 2
    changes, errors = _flux_means(pairs, passages[:, [-1]] - passages[:, late])
    drifting = np.abs(changes) > np.maximum(_LARGEST_DRIFT * abs(last), _CHANCE * errors)
    if not drifting.any():
        return []
    worst = np.argmax(drifting * np.abs(changes))
    return [
        f"κ has no plateau: from {pairs.times[late][worst]:.3g} to {time:g} ps it still changes by "
        f"{changes[worst]:.2g} ± {errors[worst]:.1g}. Use a longer time. If it never levels off, the barrier is too "
        "low, or the friction too weak, for one rate to describe the reaction."
    ]


def _sampling_warnings(pairs: Pairs, value: float, error: float) -> list[str]:
    """Warn of too few frames for an error bar, and of a κ that is lost in its noise."""
    warnings = []
    _, counts = np.unique(np.column_stack([pairs.walkers, pairs.steps]), axis=0, return_counts=True)
    frames = counts.sum() ** 2 / (counts**2).sum()
    if frames < _FEWEST_FRAMES:
        more_frames = "Extend the run, or run it anew with a shorter trajectory_interval"
        remedy = more_frames if counts.sum() >= 2 * _FEWEST_FRAMES else "Use more shots"
        warnings.append(
            f"The shots come from only {frames:.0f} frames in effect, too few to trust the error of κ. {remedy}."
        )
    if error > _LARGEST_RELATIVE_ERROR * value:
        warnings.append(
            f"κ = {value:.2g} ± {error:.2g} cannot be told from zero. Use more shots. A small κ may also mean that the "
            "window is not at the top of the barrier, or that the coordinate does not describe the reaction."
        )
    return warnings
