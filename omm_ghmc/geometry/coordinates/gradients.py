"""A test of the gradients that come from outside. One that does not belong to its value would bias the sampling."""

import numpy as np

from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array, wrap

from .table import CoordinateSet

_PROBE = 1e-6  # nm, the step of the finite differences
_ASIDE = 0.003  # nm that each atom moves to leave a kink or a stationary point
_TOLERANCE = 1e-3  # relative to the gradient's length


def check_gradients(coordinates: CoordinateSet, positions: Array) -> None:
    """Refuse a Force or a function whose gradient differs from finite differences of its value.

    The start may be a special point, as it is for the RMSD from that same structure, which has a kink there. So a
    gradient that vanishes or fails at the start is judged at a point nearby.
    """
    for k in np.flatnonzero(coordinates.table.result_registers < 0).tolist():
        claimed, measured, length = _slopes(coordinates, k, positions)
        if abs(measured - claimed) < _TOLERANCE * length:
            continue
        nearby = positions + _ASIDE * np.random.default_rng(1).standard_normal(positions.shape)
        claimed, measured, length = _slopes(coordinates, k, nearby)
        if not abs(measured - claimed) <= _TOLERANCE * length:
            raise GHMCError(
                f"The gradient of {coordinates.coordinates[k]!r} does not match its value: it gives a slope of "
                f"{claimed:.6g} where finite differences give {measured:.6g}. Check the gradient's formula and sign."
            )


def _slopes(coordinates: CoordinateSet, k: int, positions: Array) -> tuple[float, float, float]:
    """Return coordinate k's slope in one direction by its gradient and by finite differences, and that gradient's norm.

    The direction lies partly along the gradient, so that the slope is large, and is partly random.
    """
    gradient = coordinates.values_and_gradients(positions)[1][k]
    length = float(np.linalg.norm(gradient))
    noise = np.random.default_rng(0).standard_normal(gradient.shape)
    direction = 0.5 * noise / np.linalg.norm(noise)
    if 0 < length < np.inf:
        direction += gradient / length
    step = np.zeros_like(positions)
    step[coordinates.atoms[k]] = _PROBE * direction
    rise = coordinates.values(positions + step)[k] - coordinates.values(positions - step)[k]
    measured = wrap(rise, coordinates.coordinates[k].period) / (2 * _PROBE)
    return float(np.vdot(gradient, direction)), float(measured), length
