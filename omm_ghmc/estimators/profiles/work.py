"""From the work of pulls in both directions to a Profile.

The difference between the ends is Bennett's estimate, and the values between are Minh and Adib's (2008). In every
sequence of chains, the even ones pull upwards.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy
from numpy.typing import NDArray

from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.estimators.core.network import Network
from omm_ghmc.estimators.core.quadrature import best_rule, rival_rule, spline
from omm_ghmc.estimators.core.spread import Spread
from omm_ghmc.sampling.statistics import Statistics
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import BOLTZMANN, Array

from .profile import Profile
from .pulls import PullDiagnostics, Pulls, block_length, by_direction, stack_ascending

_RESAMPLINGS = 200  # of the bootstrap
_BRACKET_MARGIN = 50  # kT beyond the largest work, within which Bennett's root is sought


class TooFewPullsError(GHMCError):
    """Too few pulls have arrived for there to be a profile yet."""


def _log_sum(logarithms: Array, weights: Array | float = 1.0) -> Array:
    """Return ln Σ weight exp(logarithm) over the pulls. SciPy's logsumexp would take most of a bootstrap's time."""
    largest = logarithms.max(axis=0)
    return largest + np.log((weights * np.exp(logarithms - largest)).sum(axis=0))


def bennett(up: Array, down: Array) -> float:
    """Return ΔF between the ends from the whole work W of each pull, all in kT. It is NaN unless some arrived each way.

    With M = ln(n_up / n_down), it solves Σ_up 1 / (1 + exp(M + W - ΔF)) = Σ_down 1 / (1 + exp(W + ΔF - M)).
    """
    log_ratio = np.log(len(up) / len(down))
    if not np.isfinite(up).any() or not np.isfinite(down).any():
        return np.nan

    def imbalance(difference: float) -> Array:
        upward_terms = -np.logaddexp(0, log_ratio + up - difference)
        downward_terms = -np.logaddexp(0, down + difference - log_ratio)
        return _log_sum(upward_terms) - _log_sum(downward_terms)

    magnitudes = np.abs(np.append(up, down))
    reach = magnitudes[np.isfinite(magnitudes)].max() + _BRACKET_MARGIN
    return scipy.optimize.brentq(imbalance, -reach, reach)


def _log_shares(up: Pulls, down: Pulls, difference: float) -> Array:
    """Return the logarithm of each pull's share in exp(-F/kT) at each value: upward pulls first, values ascending.

    With w a pull's work so far, W its whole work and ΔF the `difference` between the ends, all in kT, the share is
    exp(-w) / (n_up + n_down exp(ΔF - W)) upwards, and exp(-w) / (n_down exp(ΔF) + n_up exp(-W)) downwards.
    """
    log_n_up, log_n_down = np.log([len(up), len(down)])
    upward = -up.works - np.logaddexp(log_n_up, log_n_down + difference - up.totals[:, None])
    downward = -down.works - np.logaddexp(log_n_down + difference, log_n_up - down.totals[:, None])
    return stack_ascending(upward, downward)


def _log_found_fraction(log_shares: Array, up: Pulls, down: Pulls) -> Array:
    """Return the logarithm of the fraction of exp(-F/kT) at each value that pulls can find. It is 0 if none failed.

    A state on the way lies on a path that reaches both ends, one of them, or neither. No pull finds the last kind, so
    their weight is inferred from the others', as if failures before and after the state were independent.
    """
    failed = np.isinf(np.append(up.totals, down.totals))
    is_upward = np.arange(len(log_shares)) < len(up)
    both_ends = np.logaddexp.reduce(log_shares[~failed], axis=0)
    lower_end_only = np.logaddexp.reduce(log_shares[failed & is_upward], axis=0)
    upper_end_only = np.logaddexp.reduce(log_shares[failed & ~is_upward], axis=0)
    neither_end = lower_end_only + upper_end_only - both_ends
    found = _log_sum(log_shares)
    return found - np.logaddexp(found, neither_end)


def _estimates(up: Pulls, down: Pulls, closed: bool) -> Array:
    """Return one row, in kT: F at each value of the path, F_rigid at each value, and then Bennett's difference."""
    difference = bennett(up.totals, down.totals)
    if np.isnan(difference):  # a resampling can draw only pulls that failed
        return np.full(2 * up.works.shape[1] + 1, np.nan)
    log_shares = _log_shares(up, down, 0.0 if closed else difference)
    correction = _log_found_fraction(log_shares, up, down)
    free_energy = correction - _log_sum(log_shares, stack_ascending(up.weights, down.weights))
    rigid = correction - _log_sum(log_shares, stack_ascending(up.mass_weights, down.mass_weights))
    return np.concatenate([free_energy, rigid, [difference]])


def equilibrium_states(axis: Axis, chains: Sequence[Pulls]) -> tuple[Array, Array]:
    """Return the traced coordinates by pull and value, with weights.

    Averages over the pulls with these weights are those of the equilibrium conditional on each value.
    """
    up, down = by_direction(chains)
    log_shares = _log_shares(up, down, 0.0 if axis.closed else bennett(up.totals, down.totals))
    weights = np.exp(log_shares - log_shares.max(axis=0)) * stack_ascending(up.weights, down.weights)
    return stack_ascending(up.traced, down.traced), weights


def profile_from_work(
    axis: Axis, chains: Sequence[Pulls], temperature: float, notes: Sequence[str], statistics: Sequence[Statistics]
) -> Profile:
    """Return the profile with errors from a bootstrap. Its warnings begin with the `notes`.

    `statistics` are those of each chain's proposals between its pulls.
    """
    kt = BOLTZMANN * temperature
    up, down = by_direction(chains)
    if min(np.isfinite(up.totals).sum(), np.isfinite(down.totals).sum()) < 2:
        raise TooFewPullsError(
            "Fewer than two pulls have reached the end in each direction. Let the run go on, or run it again to resume "
            "it. If its pulls fail on the way, use more steps or a shorter time step."
        )
    best = kt * _estimates(up, down, axis.closed)
    # Where that row holds each part. Round a circle, the repeat of the first value is left out.
    free = slice(len(axis))
    rigid = slice(len(axis.knots), len(axis.knots) + len(axis))
    difference = best[-1]

    at_lower_end = sum(statistics[0::2], Statistics())
    at_upper_end = sum(statistics[1::2], Statistics())
    diagnostics = PullDiagnostics(axis, chains, kt)
    diagnostics.check_work(difference / kt)
    disagreeing = diagnostics.check_walkers()
    diagnostics.check_pull_weights()
    diagnostics.check_moves(dict(zip(diagnostics.ends, (at_lower_end, at_upper_end), strict=True)))

    draws = kt * _bootstrap(chains, axis.closed, whole_chains=bool(disagreeing))
    derivative = spline(axis)(axis.values, 1)
    forces = derivative @ best[rigid]
    drawn_forces = draws[:, rigid] @ derivative.T
    closure = None
    if axis.closed:
        difference_error = draws[:, -1].std()
        closure = (float(difference), float(difference_error))
        diagnostics.check_closure(np.array([difference]), np.array([difference_error]), circles=[(0, 0)])
    network = Network([axis], np.ones(len(axis), bool))
    rule_gaps = network.rises(best_rule) - network.rises(rival_rule)
    diagnostics.check_grid(rule_gaps @ forces, (rule_gaps @ drawn_forces.T).std(axis=1), network.edge_starts)

    between_ends = [Statistics()] * (len(axis) - 2)
    profile = Profile(
        axes=[axis],
        heights=best[free],
        spread=Spread.of_parts(np.cov(draws[:, rigid].T, (draws[:, free] - draws[:, rigid]).T)),
        temperature=temperature,
        mean_force=(forces, drawn_forces.std(axis=0)),
        fixman_term=(best[free] - best[rigid], (draws[:, free] - draws[:, rigid]).std(axis=0)),
        warnings=[*notes, *diagnostics.warnings],
        window_statistics=[at_lower_end, *between_ends, at_upper_end],
        closure=closure,
    )
    profile.work = _work_table(up, down, kt)
    return profile


def _work_table(up: Pulls, down: Pulls, kt: float) -> Array:
    """Return a row for each direction with the work of each pull, in kJ/mol. NaN pads the shorter row."""
    table = np.full((2, max(len(up), len(down))), np.nan)
    table[0, : len(up)] = kt * up.totals
    table[1, : len(down)] = kt * down.totals
    return table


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
    """Return `_estimates` for resampled pulls, a row for each draw. Chains that disagree are drawn as wholes first."""
    rng = np.random.default_rng(0)
    upward_chains = [chain for chain in chains[0::2] if len(chain)]
    downward_chains = [chain for chain in chains[1::2] if len(chain)]
    up = Pulls.joined(upward_chains)
    down = Pulls.joined(downward_chains)
    draws = []
    for _ in range(_RESAMPLINGS):
        if whole_chains:
            up = _resampled_chains(rng, upward_chains)
            down = _resampled_chains(rng, downward_chains)
        drawn_up = up[_moving_blocks(rng, len(up))]
        drawn_down = down[_moving_blocks(rng, len(down))]
        draws.append(_estimates(drawn_up, drawn_down, closed))
    table = np.array(draws)
    return table[np.isfinite(table).all(axis=1)]


def _resampled_chains(rng: np.random.Generator, chains: list[Pulls]) -> Pulls:
    """Return the pulls of as many chains, drawn with replacement."""
    return Pulls.joined([chains[i] for i in rng.integers(len(chains), size=len(chains))])


def _moving_blocks(rng: np.random.Generator, count: int) -> NDArray[np.intp]:
    """Return `count` indices drawn in blocks that may wrap round, since successive pulls start from one chain."""
    length = block_length(count)
    starts = rng.integers(count, size=(math.ceil(count / length), 1))
    indices = (starts + np.arange(length)) % count
    return indices.ravel()[:count]
