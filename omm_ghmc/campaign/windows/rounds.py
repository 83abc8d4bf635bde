"""With a target error: what the next round runs, from the profile so far."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from omm_ghmc.estimators.core.record import error_of
from omm_ghmc.estimators.profiles.diagnostics import FEWEST_ALONG_A_LINE
from omm_ghmc.estimators.profiles.profile import Profile
from omm_ghmc.support.units import Array

RELEVANT = 10  # kT above the minimum, up to which the errors must reach the target

# A round aims a little below the target. If it aimed at it, runs would stop just when their errors looked smallest.
_AIM = 0.98
_MOST_GROWTH = 4.0  # of a window's steps, in one round
_LEAST_GROWTH = 1.04  # of all steps, in one round
# A long round stops short, since the errors that planned it were rough.
_LONG_ROUND = 0.3  # of the steps so far
_PART_TAKEN = 0.8  # of a long round
_QUADRATURES_SHARE = 0.2  # of the target's variance, above which intervals are halved
_FINEST = 1 / 7  # of the first spacing; no interval is halved to less
_MOST_JUDGED = 200  # heights, of which those with the largest errors plan the round
_FEWEST_ROUND_A_CIRCLE = 12  # a threefold torsion can hide between fewer windows, where no two rules would disagree


@dataclass(frozen=True)
class Decision:
    """The steps for each window of the profile and the values of new windows, or else the verdict that ends the run."""

    steps: Array
    new_values: list[float] = field(default_factory=list)
    verdict: str | None = None


def worst_error(profile: Profile) -> float:
    """Return the largest error among the heights that a target error applies to."""
    return float(profile.error[profile.free_energy < RELEVANT * profile._kt].max())


def decide(
    profile: Profile, steps: Array, target: float, most: int, first_spacing: float, results: Sequence[Array] = ()
) -> Decision:
    """Plan the next round. `steps` are what each window of the profile has had, and `most` limits their mean.

    The target also applies to each of `results`, which is given by its gradient with respect to the heights.
    """
    is_surface = len(profile._axes) > 1
    missing = [] if is_surface else _values_for_the_fewest_windows(profile, len(steps))
    if missing:
        return Decision(steps, missing)
    if max([worst_error(profile), *(error_of(profile._spread, result) for result in results)]) < target:
        return Decision(steps, verdict="target")

    by_interval, costs = _sources_of_variance(profile, steps, _judged(profile, results))
    of_quadrature = by_interval.sum(axis=0)
    if not is_surface and of_quadrature.max() > _QUADRATURES_SHARE * target**2:
        refining = _values_that_refine(profile, by_interval, target, first_spacing)
        if refining:
            return Decision(steps, refining)
    if of_quadrature.max() > target**2:
        return Decision(steps, verdict="grid")

    room = most * len(steps) - steps.sum()
    if room < 0.01 * steps.sum():
        return Decision(steps, verdict="budget")
    allowed = np.maximum((_AIM * target) ** 2 - of_quadrature, target**2 / 4)
    extra = _extra_steps(costs, allowed, steps)
    return Decision(steps + np.floor(extra * min(1, room / extra.sum())))


def _midpoints(knots: Array) -> Array:
    return (knots[1:] + knots[:-1]) / 2


def _values_for_the_fewest_windows(profile: Profile, windows: int) -> list[float]:
    """Return new values for a profile whose grid is too coarse for its error to be judged at all."""
    axis = profile._axes[0]
    if axis.label.period:
        too_wide = np.diff(axis.knots) > 1.001 * axis.label.period / _FEWEST_ROUND_A_CIRCLE
        if too_wide.any():
            return _midpoints(axis.knots)[too_wide].tolist()
    if windows < FEWEST_ALONG_A_LINE:
        return _midpoints(axis.knots).tolist()
    return []


def _judged(profile: Profile, results: Sequence[Array]) -> Array:
    """Return the combinations of heights that plan a round, in columns, with the largest error first."""
    relevant = np.flatnonzero(profile.free_energy < RELEVANT * profile._kt)
    worst_first = np.argsort(-profile.error.ravel()[relevant], kind="stable")
    heights = relevant[worst_first[:_MOST_JUDGED]]
    combinations = np.column_stack([profile._spread.differences(profile._lowest, heights), *results])
    errors = np.append(profile.error.ravel()[heights], [error_of(profile._spread, result) for result in results])
    return combinations[:, np.argsort(-errors, kind="stable")]


def _sources_of_variance(profile: Profile, steps: Array, judged: Array) -> tuple[Array, Array]:
    """Return where the variance of the `judged` combinations of heights comes from, with a column for each.

    The first array has a row for each interval, with its quadrature's variance. The second has a row for each window,
    with the variance that it would leave if it had a single step.
    """
    spread = profile._spread
    windows = len(steps)
    # The inputs of the heights are the mean forces, then the intervals' quadrature errors, then the Fixman terms.
    squared_weights = spread.pull_back(judged) ** 2
    variances = spread.inputs.diagonal()
    mean_forces = slice(len(profile._axes) * windows)
    intervals = slice(mean_forces.stop, -windows)
    fixman_terms = slice(-windows, None)
    by_interval = squared_weights[intervals] * variances[intervals, None]

    # These have a row for each kind of sampled input, and then one entry for each window.
    noise = np.append(variances[mean_forces], variances[fixman_terms]).reshape(-1, windows) * steps
    sampled_weights = np.vstack([squared_weights[mean_forces], squared_weights[fixman_terms]])
    sampled_weights = sampled_weights.reshape(-1, windows, judged.shape[1])
    if len(profile._axes) == 1:  # a short run can miss slow motions that its neighbours have seen
        padded = np.pad(noise, ((0, 0), (1, 1)), "wrap" if profile._axes[0].closed else "edge")
        noise = 0.6 * noise + 0.2 * (padded[:, 2:] + padded[:, :-2])
    return by_interval, (sampled_weights * noise[..., None]).sum(axis=0)


def _values_that_refine(profile: Profile, by_interval: Array, target: float, first_spacing: float) -> list[float]:
    """Return the midpoints of the intervals that add most to the quadrature's error, of those that may be halved."""
    knots = profile._axes[0].knots
    can_halve = np.diff(knots) > 2 * _FINEST * first_spacing
    variances = np.where(can_halve, by_interval.max(axis=1), 0.0)
    if variances.max() > _QUADRATURES_SHARE * target**2 / len(variances):
        return _midpoints(knots)[variances > 0.25 * variances.max()].tolist()
    return []


def _extra_steps(costs: Array, allowed: Array, steps: Array) -> Array:
    """Return each window's further steps, to bring the variance of each judged height down to what is `allowed`."""
    extra = _fewest_steps(costs / allowed, steps) - steps
    if extra.sum() > _LONG_ROUND * steps.sum():
        extra *= _PART_TAKEN
    extra = np.minimum(extra, (_MOST_GROWTH - 1) * steps)
    if extra.sum() < (_LEAST_GROWTH - 1) * steps.sum():
        proportions = extra if extra.any() else np.sqrt(costs[:, 0] + 1e-30)  # the first height is the worst
        extra = proportions / proportions.sum() * (_LEAST_GROWTH - 1) * steps.sum()
    return extra


def _fewest_steps(costs: Array, least: Array) -> Array:
    """Return the steps n ≥ `least` that minimise Σ n, subject to Σ_w costs[w, i] / n_w ≤ 1 for each i.

    It raises the Lagrange multipliers of the conditions that fail, and lowers the others.
    """
    conditions = costs.shape[1]
    multipliers = np.full(conditions, least.sum() / conditions)
    for _ in range(300):
        steps = np.maximum(least, np.sqrt(costs @ multipliers))
        multipliers *= np.maximum((1 / steps) @ costs, 0.1)
    return steps
