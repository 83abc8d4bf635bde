"""From the windows' samples to a Profile."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from omm_ghmc.estimators.core.estimates import Estimate, Series, estimate
from omm_ghmc.estimators.core.grid import Axis, flat_index
from omm_ghmc.estimators.core.network import Network
from omm_ghmc.estimators.core.quadrature import best_rule, rival_rule, trapezoid_rule
from omm_ghmc.estimators.core.spread import Spread
from omm_ghmc.geometry.coordinates.label import Label
from omm_ghmc.sampling.statistics import Statistics
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import BOLTZMANN, Array

from .diagnostics import Diagnostics
from .profile import Profile

# The error of the quadrature over one interval is taken as the larger of these multiples.
_TIMES_THE_GAP = 2.0  # of the gap between the best rule and its rival
_TIMES_THE_CURVATURE = 0.07  # of the gap between the best rule and the trapezoid rule
_NOISE = 1.7  # standard errors, within which a gap between rules is put down to chance

Window: TypeAlias = tuple[Sequence[float], list[Series]]  # its targets and its walkers


class _Measured(NamedTuple):
    """Quantities with their standard errors."""

    values: Array
    errors: Array


class _WindowMeans:
    """The means of all windows, ordered by quantity and then by window, with their covariance.

    The quantities are the mean force along each axis, and then the Fixman term. A window without samples has zeros.
    """

    def __init__(self, estimates: dict[int, Estimate], shape: tuple[int, ...]) -> None:
        size = int(np.prod(shape))
        quantities = len(shape) + 1
        self._shape = shape
        self._means = np.zeros((quantities, size))
        self.present = np.zeros(size, bool)
        for window, result in estimates.items():
            self._means[:, window] = result.means
            self.present[window] = True
        self.forces = self._means[:-1].ravel()
        self.fixman_terms = self._means[-1]

        # Windows are independent of each other, so each has a block of its own.
        blocks = sparse.block_diag([result.covariance for result in estimates.values()], format="coo")
        places = np.concatenate([np.arange(quantities) * size + window for window in estimates])
        entries = (blocks.data, (places[blocks.row], places[blocks.col]))
        self.covariance = sparse.csr_array(entries, shape=(quantities * size, quantities * size))
        self._force_covariance = self.covariance[:-size, :-size]

    def measure(self, linear_map: sparse.sparray) -> _Measured:
        """Return what a linear map gives from the mean forces."""
        variances = (linear_map @ self._force_covariance).multiply(linear_map).sum(axis=1)
        return _Measured(linear_map @ self.forces, np.sqrt(np.maximum(variances, 0)))

    def on_grid(self, quantities: int | slice) -> _Measured:
        """Return some of the quantities in the shape of the grid, with NaN where a window has no samples."""
        errors = np.sqrt(self.covariance.diagonal()).reshape(self._means.shape)
        return _Measured(self._reshaped(self._means)[..., quantities], self._reshaped(errors)[..., quantities])

    def _reshaped(self, table: Array) -> Array:
        return np.where(self.present, table, np.nan).T.reshape(*self._shape, -1)


def assemble(
    labels: list[Label],
    windows: Sequence[Window],
    temperature: float,
    notes: Sequence[str] = (),
    circles_of_rounds: Sequence[bool] | None = None,
) -> Profile:
    """Return the profile F = ∫ ⟨λ⟩ dz - kT ln ⟨Z^(-1/2)⟩, whose warnings begin with the `notes`.

    Windows without samples are left out of a profile, and are NaN on a surface. A run in rounds says which of its axes
    are circles, since its gaps are uneven. Its errors then include the quadrature's.
    """
    kt = BOLTZMANN * temperature
    is_surface = len(labels) > 1
    axes, estimates = _estimates_on_grid(labels, windows, kt, circles_of_rounds or [False] * len(labels))
    shape = tuple(len(axis) for axis in axes)
    means = _WindowMeans(estimates, shape)
    network = Network(axes, means.present.reshape(shape))

    rises = network.rises(best_rule)
    rule_gaps = means.measure(rises - network.rises(rival_rule))
    quadrature_variances = np.zeros(0)
    if circles_of_rounds:
        curvatures = means.measure(rises - network.rises(trapezoid_rule)).values
        quadrature_variances = _quadrature_variances(rule_gaps, curvatures)
    heights, spread = _integrate(network, rises, means, quadrature_variances)

    circle_sums, circles = network.circles()
    cell_sums, corners = network.cells()
    closures = means.measure(circle_sums @ rises)
    curls = means.measure(cell_sums @ rises)

    diagnostics = Diagnostics(axes, estimates, kt)
    diagnostics.check_closure(closures.values, closures.errors, circles)
    diagnostics.check_windows()
    diagnostics.check_curl(curls.values, curls.errors, corners)
    if is_surface or not circles_of_rounds:  # rounds refine the grid of one coordinate themselves
        diagnostics.check_grid(rule_gaps.values, rule_gaps.errors, network.edge_starts)
    if is_surface:
        diagnostics.check_holes(network.connected)

    closure = None
    curl = None
    if is_surface:
        curl = np.full(shape, np.nan)
        curl.flat[corners] = curls.values
    elif circles:
        closure = (float(closures.values[0]), float(closures.errors[0]))
    return Profile(
        axes=axes,
        heights=np.where(network.connected, heights, np.nan),
        spread=spread,
        temperature=temperature,
        mean_force=means.on_grid(slice(-1) if is_surface else 0),
        fixman_term=means.on_grid(-1),
        warnings=[*notes, *diagnostics.warnings],
        window_statistics=[estimates[i].statistics if i in estimates else Statistics() for i in range(len(heights))],
        closure=closure,
        curl=curl,
    )


def _estimates_on_grid(
    labels: list[Label], windows: Sequence[Window], kt: float, closed: Sequence[bool]
) -> tuple[list[Axis], dict[int, Estimate]]:
    """Return the axes, and the estimate of each window that has samples, in the order of the flattened grid."""
    sampled = []
    for targets, walkers in windows:
        result = estimate(walkers, kt)
        if result is not None:
            sampled.append((targets, result))
    if not sampled:
        raise GHMCError("No window has samples yet. Let the run go on, or run it again to resume it.")

    is_surface = len(labels) > 1
    points = [targets for targets, _ in windows] if is_surface else [targets for targets, _ in sampled]
    axes = [Axis.through(label, [point[k] for point in points], closed[k]) for k, label in enumerate(labels)]
    estimates = {flat_index(axes, targets): result for targets, result in sampled}
    return axes, dict(sorted(estimates.items()))


def _quadrature_variances(rule_gaps: _Measured, curvatures: Array) -> Array:
    """Return the variance that the quadrature adds to each rise.

    On a coarse grid two high-order rules can agree by chance, so the trapezoid rule has a say through `curvatures`.
    """
    beyond_noise = rule_gaps.values**2 - (_NOISE * rule_gaps.errors) ** 2
    return np.maximum(_TIMES_THE_GAP**2 * beyond_noise, (_TIMES_THE_CURVATURE * curvatures) ** 2)


def _integrate(
    network: Network, rises: sparse.csr_array, means: _WindowMeans, quadrature_variances: Array
) -> tuple[Array, Spread]:
    """Return the heights and their covariance.

    If there are `quadrature_variances`, the error of each rise is one more input, with a mean of zero. These inputs
    stand between the mean forces and the Fixman terms.
    """
    variances = means.measure(rises).errors ** 2
    covariance = means.covariance
    added = len(quadrature_variances)
    if added:
        variances += quadrature_variances
        covariance = _with_independent_inputs(covariance, quadrature_variances, before=len(means.forces))
    fit = network.fit(sparse.hstack([rises, sparse.eye_array(len(variances), added)]), variances)
    heights = fit.heights(np.concatenate([means.forces, np.zeros(added), means.fixman_terms]))
    return heights, Spread(len(heights), covariance, fit.pull_back)


def _with_independent_inputs(covariance: sparse.csr_array, variances: Array, before: int) -> sparse.csr_array:
    """Return a covariance with further inputs of these variances, put in before the input numbered `before`."""
    count = covariance.shape[0]
    appended = sparse.csr_array(sparse.block_diag([covariance, sparse.diags_array(variances)], format="csr"))
    order = np.concatenate([np.arange(before), count + np.arange(len(variances)), np.arange(before, count)])
    return appended[order][:, order]
