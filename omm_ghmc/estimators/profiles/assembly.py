"""From the windows' samples to a Profile."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from omm_ghmc.estimators.core.estimates import Estimate, Series, estimate
from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.estimators.core.quadrature import Network, best_rule, rival_rule, trapezoid_rule
from omm_ghmc.estimators.core.spread import Spread
from omm_ghmc.geometry.coordinates.label import Label
from omm_ghmc.sampling.statistics import Statistics
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import BOLTZMANN, Array

from .diagnostics import Diagnostics
from .profile import Profile

_OF_THE_GAP, _OF_THE_CURVATURE = 2.0, 0.07
_NOISE = 1.7  # standard errors, within which a gap between rules is put down to chance

Window = tuple[Sequence[float], list[Series]]  # its targets and its walkers


def assemble(
    labels: list[Label],
    windows: Sequence[Window],
    temperature: float,
    notes: Sequence[str] = (),
    circles_of_rounds: Sequence[bool] | None = None,
) -> Profile:
    """F = ∫ ⟨λ⟩ dz - kT ln ⟨Z^(-1/2)⟩. Windows without samples are left out of a profile, and NaN on a surface.

    A run in rounds says which of its axes are circles, since its gaps are uneven. Its errors include the quadrature's.
    """
    kt = BOLTZMANN * temperature
    found = [(targets, estimate(walkers, kt)) for targets, walkers in windows]
    if all(result is None for _, result in found):
        raise GHMCError("No window has samples yet. Let the run go on, or run it again to resume it.")
    kept = [targets for targets, result in found if result is not None or len(labels) > 1]
    closed = circles_of_rounds or [False] * len(labels)
    axes = [Axis.through(label, [targets[k] for targets in kept], closed[k]) for k, label in enumerate(labels)]
    shape = tuple(map(len, axes))
    estimates: dict[int, Estimate] = {}
    for targets, result in found:
        if result is not None:
            index = tuple(axis.index(target) for axis, target in zip(axes, targets, strict=True))
            estimates[int(np.ravel_multi_index(index, shape))] = result
    estimates = dict(sorted(estimates.items()))

    size, dimensions = int(np.prod(shape)), len(axes)
    present, means, covariances = np.zeros(size, bool), np.zeros((dimensions + 1, size)), {}
    for window, result in estimates.items():
        present[window], means[:, window], covariances[window] = True, result.means, result.covariance
    inputs = _input_covariance(covariances, dimensions + 1, size)
    forces, of_forces = means[:-1].ravel(), inputs[:-size, :-size]

    def measured(linear_map: Any) -> tuple[Array, Array]:
        return linear_map @ forces, np.sqrt(np.maximum((linear_map @ of_forces).multiply(linear_map).sum(axis=1), 0))

    network = Network(axes, present.reshape(shape))
    rises = network.rises(best_rule)
    gaps, variances = measured(rises - network.rises(rival_rule)), measured(rises)[1] ** 2
    unresolved = np.zeros(0)
    if circles_of_rounds:
        unresolved = _quadrature_variances(gaps, measured(rises - network.rises(trapezoid_rule))[0])
        variances += unresolved
    integrator = network.integrator(
        sparse.hstack([rises, sparse.eye_array(len(variances), len(unresolved))]), variances
    )
    heights = integrator.heights(np.concatenate([forces, 0 * unresolved, means[-1]]))
    spread = Spread(size, _with_more(inputs, unresolved, len(forces)), integrator.pull_back)

    diagnostics = Diagnostics(axes, estimates, kt)
    (circles, lines), (cells, corners) = network.circles(), network.cells()
    closure, curl = measured(circles @ rises), measured(cells @ rises)
    diagnostics.check_closure(*closure, lines)
    diagnostics.check_windows()
    diagnostics.check_curl(*curl, corners)
    if not circles_of_rounds or dimensions > 1:
        diagnostics.check_grid(*gaps, network.edge_starts)
    if dimensions > 1 and not network.connected.all():
        missing = diagnostics.names(np.flatnonzero(~network.connected))
        diagnostics.warnings.append(f"The surface has holes, given as NaN, at {missing}. Run those windows too.")

    errors = np.sqrt(inputs.diagonal()).reshape(dimensions + 1, size)
    means, errors = (np.where(present, values, np.nan).T.reshape(*shape, -1) for values in (means, errors))
    along = slice(-1) if dimensions > 1 else 0
    curls = np.full(size, np.nan)
    curls[corners] = curl[0]
    return Profile(
        axes=axes,
        heights=np.where(network.connected, heights, np.nan),
        spread=spread,
        temperature=temperature,
        mean_force=(means[..., along], errors[..., along]),
        fixman_term=(means[..., -1], errors[..., -1]),
        warnings=[*notes, *diagnostics.warnings],
        window_statistics=[estimates[i].statistics if i in estimates else Statistics() for i in range(size)],
        closure=(float(closure[0][0]), float(closure[1][0])) if dimensions == 1 and lines else None,
        curl=curls.reshape(shape) if dimensions > 1 else None,
    )


def _quadrature_variances(gaps: tuple[Array, Array], curvatures: Array) -> Array:
    """Of each rise. On a coarse grid two high-order rules can agree by chance, so the trapezoid rule has a say."""
    return np.maximum(_OF_THE_GAP**2 * (gaps[0] ** 2 - (_NOISE * gaps[1]) ** 2), (_OF_THE_CURVATURE * curvatures) ** 2)


def _with_more(covariance: Any, variances: Array, at: int) -> Any:
    """With further independent inputs put in before the one numbered `at`."""
    count = covariance.shape[0]
    order = np.concatenate([np.arange(at), count + np.arange(len(variances)), np.arange(at, count)])
    whole = sparse.block_diag([covariance, sparse.diags_array(variances)], format="csr") if len(variances) else None
    return covariance if whole is None else sparse.csr_array(whole)[order][:, order]


def _input_covariance(covariances: dict[int, Array], width: int, size: int) -> Any:
    """Of all windows' means, ordered by quantity and then by window. Windows are independent of each other."""
    blocks = sparse.block_diag(list(covariances.values()), format="coo")
    places = np.concatenate([np.arange(width) * size + window for window in covariances])
    return sparse.csr_array((blocks.data, (places[blocks.row], places[blocks.col])), shape=(width * size,) * 2)
