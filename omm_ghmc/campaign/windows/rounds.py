"""With a target error: what the next round runs, from the profile so far."""

from dataclasses import dataclass, field

import numpy as np

from omm_ghmc.estimators.profiles.diagnostics import FEWEST_ALONG_A_LINE
from omm_ghmc.estimators.profiles.profile import Profile
from omm_ghmc.support.units import Array

RELEVANT = 10  # kT above the minimum
# A round aims a little below the target. If it aimed at it, runs would stop just when their errors looked smallest.
_AIM, _MOST_GROWTH, _LEAST_GROWTH = 0.98, 4.0, 1.04
_LONG_ROUND, _PART_TAKEN = 0.3, 0.8  # a long round stops short, since the errors that planned it were rough
_QUADRATURES_SHARE, _FINEST, _MOST_JUDGED = 0.2, 1 / 7, 200
_FEWEST_ROUND_A_CIRCLE = 12


@dataclass(frozen=True)
class Decision:
    """Steps by window of the profile and new windows, or else the verdict that ends the run."""

    steps: Array
    new_values: list[float] = field(default_factory=list)
    verdict: str | None = None


def worst_error(profile: Profile) -> float:
    return float(profile.error[profile.free_energy < RELEVANT * profile._kt].max())


def decide(profile: Profile, steps: Array, target: float, most: int, first_spacing: float) -> Decision:
    """`steps` are what each window of the profile has had, and `most` is the limit to their mean."""
    knots, period = profile._axes[0].knots, profile._axes[0].label.period
    middles = (knots[1:] + knots[:-1]) / 2
    # A threefold torsion can hide between fewer windows, where no two rules would disagree.
    if period and len(profile._axes) == 1 and (wide := np.diff(knots) > 1.001 * period / _FEWEST_ROUND_A_CIRCLE).any():
        return Decision(steps, middles[wide].tolist())
    if len(profile._axes) == 1 and len(steps) < FEWEST_ALONG_A_LINE:
        return Decision(steps, middles.tolist())
    if worst_error(profile) < target:
        return Decision(steps, verdict="target")
    spread, size, dimensions = profile._spread, len(steps), len(profile._axes)
    relevant = np.flatnonzero(profile.free_energy < RELEVANT * profile._kt)
    judged = relevant[np.argsort(-profile.error.ravel()[relevant], kind="stable")[:_MOST_JUDGED]]
    squares, variances = spread.pull_back(spread.differences(profile._lowest, judged)) ** 2, spread.inputs.diagonal()
    edges = slice(dimensions * size, -size)
    of_quadrature = squares[edges] * variances[edges, None]
    if dimensions == 1 and of_quadrature.sum(axis=0).max() > _QUADRATURES_SHARE * target**2:
        blame = of_quadrature.max(axis=1)
        blame *= np.diff(knots) > 2 * _FINEST * first_spacing
        if blame.max() > _QUADRATURES_SHARE * target**2 / len(blame):
            return Decision(steps, middles[blame > 0.25 * blame.max()].tolist())
    if of_quadrature.sum(axis=0).max() > target**2:
        return Decision(steps, verdict="grid")
    room = most * size - steps.sum()
    if room < 0.01 * steps.sum():
        return Decision(steps, verdict="budget")
    # [window, judged height]: the variance that one step of the window would leave there
    noise = np.append(variances[: edges.start], variances[-size:]).reshape(-1, size) * steps
    if dimensions == 1:  # a short run can miss slow motions that its neighbours have seen
        padded = np.pad(noise, ((0, 0), (1, 1)), "wrap" if profile._axes[0].closed else "edge")
        noise = 0.6 * noise + 0.2 * (padded[:, 2:] + padded[:, :-2])
    costs = (
        np.vstack([squares[: edges.start], squares[-size:]]).reshape(-1, size, len(judged)) * noise[..., None]
    ).sum(0)
    allowed = np.maximum((_AIM * target) ** 2 - of_quadrature.sum(axis=0), target**2 / 4)
    extra = _fewest_steps(costs / allowed, steps) - steps
    extra *= _PART_TAKEN if extra.sum() > _LONG_ROUND * steps.sum() else 1
    extra = np.minimum(extra, (_MOST_GROWTH - 1) * steps)
    if extra.sum() < (_LEAST_GROWTH - 1) * steps.sum():
        favour = extra if extra.any() else np.sqrt(costs[:, 0] + 1e-30)
        extra = favour / favour.sum() * (_LEAST_GROWTH - 1) * steps.sum()
    return Decision(steps + np.floor(extra * min(1, room / extra.sum())))


def _fewest_steps(costs: Array, least: Array) -> Array:
    """Minimise Σ n subject to Σ_w costs[w, i] / n_w ≤ 1 for each i, by raising the multipliers of those that fail."""
    multipliers = np.full(costs.shape[1], least.sum() / costs.shape[1])
    for _ in range(300):
        steps = np.maximum(least, np.sqrt(costs @ multipliers))
        multipliers *= np.maximum((1 / steps) @ costs, 0.1)
    return steps
