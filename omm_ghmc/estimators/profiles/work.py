"""From the work of pulls in both directions to a Profile: Bennett's estimate of the whole difference, and Minh and
Adib's (2008) of the values between."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
from scipy.special import expit, logsumexp

from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.estimators.core.quadrature import spline
from omm_ghmc.estimators.core.spread import Spread
from omm_ghmc.sampling.statistics import Statistics
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import BOLTZMANN, Array

from .profile import Profile

_RESAMPLINGS = 200
_LEAST_OVERLAP, _FEW_PULLS, _MANY_FAILURES = 2.5, 8, 0.1


def _unpacked(rows: Array, kt: float) -> tuple[Array, Array]:
    """The work in kT, which is infinite from a failed step on, and the weights."""
    works, weights = np.split(rows[:, 2:], 2, axis=1)
    return np.where(np.arange(works.shape[1]) < rows[:, [1]], works / kt, np.inf), weights


def bennett(up: Array, down: Array) -> float:
    """The difference in kT, from the total work of each pull."""
    shift, finite = np.log(len(up) / len(down)), np.abs(np.append(up, down))
    reach = finite[np.isfinite(finite)].max(initial=0) + 50

    def imbalance(difference: float) -> float:
        forth, back = np.logaddexp(0, shift + up - difference), np.logaddexp(0, down + difference - shift)
        return logsumexp(-forth) - logsumexp(-back)

    return (
        scipy.optimize.brentq(imbalance, -reach, reach) if np.isfinite(up).any() and np.isfinite(down).any() else np.nan
    )


def _heights(up: tuple[Array, Array], down: tuple[Array, Array], closed: bool) -> Array:
    """In kT, by value: the free energy with the Fixman term, and without it. Then Bennett's difference.

    A state on the way lies on a path that reaches both ends, one of them, or neither. No pull finds the last kind, so
    their weight is inferred from the others', as if failures before and after the state were independent.
    """
    whole = bennett(up[0][:, -1], down[0][:, -1])
    difference, counts = 0.0 if closed else whole, np.log([len(up[0]), len(down[0])])
    rising = -up[0] - np.logaddexp(counts[0], counts[1] + difference - up[0][:, -1:])
    falling = -down[0] - np.logaddexp(counts[1] + difference, counts[0] - down[0][:, -1:])
    terms, weights = np.vstack([rising, falling[:, ::-1]]), np.vstack([up[1], down[1][:, ::-1]])
    failed, upwards = np.isinf(np.append(up[0][:, -1], down[0][:, -1])), np.arange(len(terms)) < len(rising)
    kinds = ~failed, failed & upwards, failed & ~upwards
    both, first, last = (np.logaddexp.reduce(terms[kind], axis=0) for kind in kinds)
    found = logsumexp(terms, axis=0)
    inferred = found - np.logaddexp(found, first + last - both)
    return np.concatenate([inferred - logsumexp(terms, axis=0, b=weights), inferred - found, [whole]])


def profile_from_work(
    axis: Axis, chains: Sequence[Array], temperature: float, notes: Sequence[str], statistics: Sequence[Statistics]
) -> Profile:
    """`chains` holds the rows of each window. Even ones pull upwards."""
    kt, count = BOLTZMANN * temperature, len(axis.knots)
    up, down = (_unpacked(np.vstack(chains[side::2]), kt) for side in (0, 1))
    if min(np.isfinite(works[:, -1]).sum() for works, _ in (up, down)) < 2:
        raise GHMCError(
            "Fewer than two pulls have reached the end in each direction. Let the run go on, or run it again to resume "
            "it. If its pulls fail on the way, use more steps or a shorter time step."
        )
    rng, draws = np.random.default_rng(0), []
    for _ in range(_RESAMPLINGS):
        picks = (_resampled(rng, len(works)) for works, _ in (up, down))
        first, second = ((works[pick], weights[pick]) for pick, (works, weights) in zip(picks, (up, down), strict=True))
        draws.append(kt * _heights(first, second, axis.closed))
    best, table = kt * _heights(up, down, axis.closed), np.array(draws)
    table = table[np.isfinite(table).all(axis=1)]
    whole, rigid = slice(len(axis)), slice(count, count + len(axis))
    derivative = spline(axis)(axis.values, 1)
    profile = Profile(
        axes=[axis],
        heights=best[whole],
        spread=Spread.of_matrix(np.cov(table[:, whole].T)),
        temperature=temperature,
        mean_force=(derivative @ best[rigid], (table[:, rigid] @ derivative.T).std(axis=0)),
        fixman_term=(best[whole] - best[rigid], (table[:, whole] - table[:, rigid]).std(axis=0)),
        warnings=[*notes, *_doubts(up[0][:, -1], down[0][:, -1], best[-1] / kt, kt)],
        window_statistics=[
            sum(statistics[::2], Statistics()),
            *[Statistics()] * (len(axis) - 2),
            sum(statistics[1::2], Statistics()),
        ],
        closure=(float(best[-1]), float(table[:, -1].std())) if axis.closed else None,
    )
    profile.work = np.full((2, max(len(up[0]), len(down[0]))), np.nan)
    for row, (works, _) in zip(profile.work, (up, down), strict=True):
        row[: len(works)] = kt * works[:, -1]
    if profile.closure and abs(profile.closure[0]) > 3.5 * profile.closure[1] + 0.1 * kt:
        profile.warnings.append(
            "The profile does not close: the work round the circle gives {:.2f} ± {:.2f} kJ/mol instead of 0. "
            "Raise steps.".format(*profile.closure)
        )
    return profile


def _resampled(rng: np.random.Generator, count: int) -> Any:
    """In blocks, since successive pulls start from one chain."""
    block = max(1, round(count ** (1 / 3) - 0.5))
    return ((rng.integers(count, size=(-(-count // block), 1)) + np.arange(block)) % count).ravel()[:count]


def _doubts(up: Array, down: Array, difference: float, kt: float) -> list[str]:
    doubts, failed = [], np.mean(np.isinf(np.append(up, down)))
    overlap = expit(difference - up - np.log(len(up) / len(down))).sum()
    if overlap < _LEAST_OVERLAP:
        lost = kt * (np.mean(up[np.isfinite(up)]) + np.mean(down[np.isfinite(down)])) / 2
        doubts.append(
            f"The work distributions of the two directions hardly overlap: a pull dissipates {lost:.3g} kJ/mol. The "
            "profile can be off by more than its error bars. Raise steps to pull more slowly, or raise pulls."
        )
    if min(len(up), len(down)) < _FEW_PULLS:
        doubts.append(f"Too few pulls for a reliable error bar. Use {_FEW_PULLS} or more.")
    if failed > _MANY_FAILURES:
        doubts.append(
            f"{failed:.0%} of the pulls ended at a step that failed, which can bias the profile beyond its error bars. "
            "Use a shorter time step, or more steps."
        )
    return doubts
