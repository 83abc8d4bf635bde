"""What Ewald's mesh would give among a compact cloud of charges, without the mesh, whose cost follows the whole box.

The mesh's potential of a charge is erf(αr) / r, plus that of its periodic images. The first is summed over all pairs.
The second is taken to second order in r, so it is good while the cloud is well under half the box across.
"""

import math

import numpy as np

from omm_ghmc.support.jit.compiled import entry
from omm_ghmc.support.jit.lanes import LANES, aligned_zeros, broadcast, load, square_root, store, where_less
from omm_ghmc.support.jit.records import Singles, Singles2D
from omm_ghmc.support.units import COULOMB, Array

from .radial import Polynomial, fitted_polynomial, horner, meshed_part

_REACH = 3.3  # times 1/α; beyond it, erf(αr) is 1
_WAVES = 6  # along each axis, for the images


@entry
def _sum_pairs(
    places: Singles2D, charges: Singles, screening: Polynomial, squared_reach: float, out: Singles2D
) -> None:
    """Write Σ_j q_i q_j (x_i - x_j) f(r) for each atom i, where f is the mesh's part of 1/r³."""
    xs, ys, zs = places[0], places[1], places[2]
    for first in range(0, len(charges), LANES):
        fx = fy = fz = broadcast(0)
        for j in range(len(charges)):
            dx = load(xs, first) - xs[j]
            dy = load(ys, first) - ys[j]
            dz = load(zs, first) - zs[j]
            squared = dx * dx + dy * dy + dz * dz
            near = horner(screening, squared - squared_reach / 2)
            strength = where_less(squared, squared_reach, near, 1 / (squared * square_root(squared))) * charges[j]
            fx += strength * dx
            fy += strength * dy
            fz += strength * dz
        store(out[0], first, fx * load(charges, first))
        store(out[1], first, fy * load(charges, first))
        store(out[2], first, fz * load(charges, first))


def _curvature_of_images(box: Array) -> Array:
    """Return the Hessian, at a unit charge, of the potential of its images and the neutralising background."""
    alpha = 4.5 / box.diagonal().min()  # any α serves at which the images lie in the reciprocal sum alone
    counts = np.ceil(_WAVES * np.linalg.norm(box, axis=1) / box.diagonal().min()).astype(int)
    numbers = np.indices(2 * counts + 1).reshape(3, -1).T - counts
    waves = 2 * math.pi * numbers[numbers.any(axis=1)] @ np.linalg.inv(box).T
    squares = (waves**2).sum(axis=1)
    weights = 4 * math.pi / box.diagonal().prod() * np.exp(-squares / (4 * alpha**2)) / squares
    return 4 * alpha**3 / (3 * math.sqrt(math.pi)) * np.eye(3) - (waves.T * weights) @ waves


class Cloud:
    def __init__(self, charges: Array, alpha: float, box: Array) -> None:
        self._charges = charges
        self._reach = _REACH / alpha
        self._screening = fitted_polynomial(lambda r: meshed_part(alpha, r), self._reach)
        self._curvature = _curvature_of_images(box)
        padded = -(-len(charges) // LANES) * LANES
        self._padded_charges = aligned_zeros(padded)
        self._padded_charges[: len(charges)] = charges
        self._places = aligned_zeros((3, padded))
        self._sums = aligned_zeros((3, padded))

    def forces(self, positions: Array) -> Array:
        """Return the forces at these positions, which must all lie in one image of the cloud."""
        charges = self._charges
        self._places[:, : len(charges)] = positions.T
        _sum_pairs(self._places, self._padded_charges, self._screening, self._reach**2, self._sums)
        of_images = -charges[:, None] * (charges.sum() * positions - charges @ positions) @ self._curvature
        return COULOMB * (self._sums[:, : len(charges)].T + of_images)
