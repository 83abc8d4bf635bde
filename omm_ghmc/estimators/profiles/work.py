"""From the work of pulls in both directions to a Profile: Bennett's estimate of the whole difference, and Minh and
Adib's (2008) of the values between."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.estimators.core.quadrature import Network, best_rule, rival_rule, spline
from omm_ghmc.estimators.core.spread import Spread
from omm_ghmc.sampling.statistics import Statistics
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import BOLTZMANN, Array

from .profile import Profile
from .pulls import PullDiagnostics, Pulls, block_length

_RESAMPLINGS = 200


class TooFewPullsError(GHMCError):
    """There is no profile yet."""


def _log_sum(logarithms: Array, weights: Array | float = 1.0) -> Any:
    """Return ln Σ weight exp(logarithm) over the pulls. SciPy's logsumexp would take most of a bootstrap's time."""
    largest = logarithms.max(axis=0)
    return largest + np.log((weights * np.exp(logarithms - largest)).sum(axis=0))


def bennett(up: Array, down: Array) -> float:
    """The difference in kT, from the total work of each pull."""
    shift, finite = np.log(len(up) / len(down)), np.abs(np.append(up, down))
    reach = finite[np.isfinite(finite)].max(initial=0) + 50

    def imbalance(difference: float) -> float:
        forth, back = np.logaddexp(0, shift + up - difference), np.logaddexp(0, down + difference - shift)
        return _log_sum(-forth) - _log_sum(-back)

    return (
        scipy.optimize.brentq(imbalance, -reach, reach) if np.isfinite(up).any() and np.isfinite(down).any() else np.nan
    )


def _terms(up: Pulls, down: Pulls, difference: float) -> Array:
    """Return the logarithm of each pull's share in exp(-F/kT) at each value: upward pulls first, values ascending."""
    counts = np.log([len(up), len(down)])
    rising = -up.works - np.logaddexp(counts[0], counts[1] + difference - up.works[:, -1:])
    falling = -down.works - np.logaddexp(counts[1] + difference, counts[0] - down.works[:, -1:])
    return np.vstack([rising, falling[:, ::-1]])


def _heights(up: Pulls, down: Pulls, closed: bool) -> Array:
    """In kT, by value: the free energy with the Fixman term, and without it. Then Bennett's difference.

    A state on the way lies on a path that reaches both ends, one of them, or neither. No pull finds the last kind, so
    their weight is inferred from the others', as if failures before and after the state were independent.
    """
    whole = bennett(up.totals, down.totals)
    if np.isnan(whole):  # a resampling can draw only pulls that failed
        return np.full(2 * up.works.shape[1] + 1, np.nan)
    terms = _terms(up, down, 0.0 if closed else whole)
    failed = np.isinf(np.append(up.totals, down.totals))
    upwards = np.arange(len(terms)) < len(up)
    kinds = ~failed, failed & upwards, failed & ~upwards
    both, first, last = (np.logaddexp.reduce(terms[kind], axis=0) for kind in kinds)
    found = _log_sum(terms)
    inferred = found - np.logaddexp(found, first + last - both)
    free = inferred - _log_sum(terms, np.vstack([up.weights, down.weights[:, ::-1]]))
    rigid = inferred - _log_sum(terms, np.vstack([up.mass_weights, down.mass_weights[:, ::-1]]))
    return np.concatenate([free, rigid, [whole]])


def equilibrium_states(axis: Axis, chains: Sequence[Pulls]) -> tuple[Array, Array]:
    """Return the traced coordinates by pull and value, and the weights that make averages over the pulls conditional
    on each value. Even `chains` pull upwards."""
    up, down = Pulls.joined(chains[::2]), Pulls.joined(chains[1::2])
    terms = _terms(up, down, 0.0 if axis.closed else bennett(up.totals, down.totals))
    weights = np.exp(terms - terms.max(axis=0)) * np.vstack([up.weights, down.weights[:, ::-1]])
    return np.concatenate([up.traced, down.traced[:, ::-1]]), weights


def profile_from_work(
    axis: Axis, chains: Sequence[Pulls], temperature: float, notes: Sequence[str], statistics: Sequence[Statistics]
) -> Profile:
    """Even `chains` pull upwards. `statistics` are those of their proposals between the pulls."""
    kt = BOLTZMANN * temperature
    up, down = Pulls.joined(chains[::2]), Pulls.joined(chains[1::2])
    if min(np.isfinite(pulls.totals).sum() for pulls in (up, down)) < 2:
        raise TooFewPullsError(
            "Fewer than two pulls have reached the end in each direction. Let the run go on, or run it again to resume "
            "it. If its pulls fail on the way, use more steps or a shorter time step."
        )
    best = kt * _heights(up, down, axis.closed)
    lower, upper = sum(statistics[::2], Statistics()), sum(statistics[1::2], Statistics())
    diagnostics = PullDiagnostics(axis, chains, kt)
    diagnostics.check_work(best[-1] / kt)
    disagreeing = diagnostics.check_walkers()
    diagnostics.check_pull_weights()
    diagnostics.check_moves(dict(zip(diagnostics.ends, (lower, upper), strict=True)))

    draws = kt * _bootstrap(chains, axis.closed, whole_chains=bool(disagreeing))
    free = slice(len(axis))
    rigid = slice(len(axis.knots), len(axis.knots) + len(axis))
    derivative = spline(axis)(axis.values, 1)
    forces, drawn_forces = derivative @ best[rigid], draws[:, rigid] @ derivative.T
    if axis.closed:
        diagnostics.check_closure(best[-1:], draws[:, -1:].std(axis=0), [(0, 0)])
    network = Network([axis], np.ones(len(axis), bool))
    gaps = network.rises(best_rule) - network.rises(rival_rule)
    diagnostics.check_grid(gaps @ forces, (gaps @ drawn_forces.T).std(axis=1), network.edge_starts)

    profile = Profile(
        axes=[axis],
        heights=best[free],
        spread=Spread.of_matrix(np.cov(draws[:, free].T)),
        temperature=temperature,
        mean_force=(forces, drawn_forces.std(axis=0)),
        fixman_term=(best[free] - best[rigid], (draws[:, free] - draws[:, rigid]).std(axis=0)),
        warnings=[*notes, *diagnostics.warnings],
        window_statistics=[lower, *[Statistics()] * (len(axis) - 2), upper],
        closure=(float(best[-1]), float(draws[:, -1].std())) if axis.closed else None,
    )
    profile.work = np.full((2, max(len(up), len(down))), np.nan)
    for row, pulls in zip(profile.work, (up, down), strict=True):
        row[: len(pulls)] = kt * pulls.totals
    return profile


def blank_profile(axis: Axis, temperature: float, reason: str) -> Profile:
    """Return a profile that is NaN beyond its first value, with the reason as its warning."""
    unknown = np.full(len(axis), np.nan)
    return Profile(
        axes=[axis],
        heights=np.append(0.0, unknown[1:]),
        spread=Spread.of_matrix(np.zeros((len(axis), len(axis)))),
        temperature=temperature,
        mean_force=(unknown, unknown),
        fixman_term=(unknown, unknown),
        warnings=[reason],
        window_statistics=[Statistics()] * len(axis),
    )


def _bootstrap(chains: Sequence[Pulls], closed: bool, whole_chains: bool) -> Array:
    """Return `_heights` for resampled pulls, a row for each draw. Chains that disagree are drawn as wholes first."""
    rng = np.random.default_rng(0)
    sides = [[chain for chain in chains[side::2] if len(chain)] for side in (0, 1)]
    joined = [Pulls.joined(side) for side in sides]
    draws = []
    for _ in range(_RESAMPLINGS):
        if whole_chains:
            joined = [Pulls.joined([side[i] for i in rng.integers(len(side), size=len(side))]) for side in sides]
        up, down = (pulls[_resampled(rng, len(pulls))] for pulls in joined)
        draws.append(_heights(up, down, closed))
    table = np.array(draws)
    return table[np.isfinite(table).all(axis=1)]


def _resampled(rng: np.random.Generator, count: int) -> Any:
    """In blocks, since successive pulls start from one chain."""
    block = block_length(count)
    return ((rng.integers(count, size=(-(-count // block), 1)) + np.arange(block)) % count).ravel()[:count]
