"""Lennard-Jones and short-range Coulomb forces in single precision, for proposals."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from omm_ghmc.support.jit.compiled import entry, summing
from omm_ghmc.support.jit.records import Floats2D, Indices2D
from omm_ghmc.support.jit.vectors import add_to_row, dot, minus, nearest_image, row
from omm_ghmc.support.units import COULOMB, Array

from .neighbours import REACH, Cells, Neighbours, Partners, Singles, X, Y, Z, gather, padded, release, set_excluded

_CHARGE, _RADIUS, _DEPTH, _FORCE, _SCALAR, _INVERSE = 0, 1, 2, 3, 6, 7
_Polynomial = tuple[np.float32, ...]
_DEGREE = 9
single = np.float32

# The work on one slot and all others is cut into loops with short chains of dependent operations, which a CPU overlaps.
# They hand on each pair's force over r as _SCALAR, and 1/r as _INVERSE. Both are zero for a pair that does not count.


@summing
def _coulomb(own: int, count: int, near: Singles, more: Singles, c: _Polynomial, scale: np.float32) -> None:
    """The polynomial `c` is the part of the force over r that is left out."""
    x, y, z, charge = near[X, own], near[Y, own], near[Z, own], single(COULOMB) * more[_CHARGE, own]
    xs, ys, zs, reaches, charges = near[X], near[Y], near[Z], near[REACH], more[_CHARGE]
    scalars, inverses = more[_SCALAR], more[_INVERSE]
    for j in range(count):
        dx, dy, dz = xs[j] - x, ys[j] - y, zs[j] - z
        squared = dx * dx + dy * dy + dz * dz
        scalars[j] = scale * squared * single(squared < reaches[j]) - single(1)
        inverses[j] = single(squared < reaches[j]) / math.sqrt(squared + single(1e-12))
    for j in range(count):
        u, inverse = scalars[j], inverses[j]
        w = u * u
        even = c[0] + w * (c[2] + w * (c[4] + w * (c[6] + w * c[8])))
        odd = c[1] + w * (c[3] + w * (c[5] + w * (c[7] + w * c[9])))
        scalars[j] = single(inverse > 0) * charge * charges[j] * (inverse * inverse * inverse - even - u * odd)


@summing
def _lennard_jones(own: int, count: int, more: Singles, switch: np.float32, per_width: np.float32) -> None:
    radii, depths, scalars, inverses = more[_RADIUS], more[_DEPTH], more[_SCALAR], more[_INVERSE]
    radius, depth, one = radii[own], depths[own], single(1)
    for j in range(count):
        inverse = inverses[j]
        ratio = (radius + radii[j]) * inverse
        ratio *= ratio
        sixth = ratio * ratio * ratio
        attraction = depth * depths[j] * sixth
        force = attraction * (single(12) * sixth - single(6)) * inverse
        if per_width != 0:
            t = min(max((one / inverse - switch) * per_width, single(0)), one)
            force *= one - t * t * t * (single(10) - t * (single(15) - single(6) * t))
            force += attraction * (sixth - one) * single(30) * per_width * t * t * (one - t) * (one - t)
        scalars[j] += force * inverse


@summing
def _push(own: int, count: int, near: Singles, more: Singles) -> None:
    xs, ys, zs, scalars = near[X], near[Y], near[Z], more[_SCALAR]
    fx, fy, fz = more[_FORCE + X], more[_FORCE + Y], more[_FORCE + Z]
    x, y, z, sx, sy, sz = xs[own], ys[own], zs[own], single(0), single(0), single(0)
    for j in range(count):
        a, b, c = scalars[j] * (xs[j] - x), scalars[j] * (ys[j] - y), scalars[j] * (zs[j] - z)
        fx[j], fy[j], fz[j], sx, sy, sz = fx[j] + a, fy[j] + b, fz[j] + c, sx + a, sy + b, sz + c
    fx[own], fy[own], fz[own] = fx[own] - sx, fy[own] - sy, fz[own] - sz


@entry
def _add_pairs(
    cells: Cells,
    partners: Partners,
    atoms: Singles,
    more: Singles,
    smooth: _Polynomial,
    lengths: Singles,
    out: Floats2D,
) -> None:
    for cluster in range(len(cells.clusters) - 1):
        count = gather(cells, cluster, partners)
        for slot in range(count):
            atom = np.uint64(partners.owners[slot])
            for k in range(3):
                more[k, slot], more[_FORCE + k, slot] = atoms[atom, k], 0
        for own in range(cells.clusters[cluster + 1] - cells.clusters[cluster]):
            set_excluded(partners, own, -1.0)
            _coulomb(own, padded(count), partners.rows, more, smooth, lengths[0])
            set_excluded(partners, own, cells.cutoff**2)
            if more[_DEPTH, own] and lengths[2]:
                _lennard_jones(own, padded(count), more, lengths[1], lengths[2])
            elif more[_DEPTH, own]:  # the constants take the switch out of the loop
                _lennard_jones(own, padded(count), more, single(0), single(0))
            _push(own, padded(count), partners.rows, more)
        for slot in range(count):
            atom = np.uint64(partners.owners[slot])
            for k in range(3):
                out[atom, k] += more[_FORCE + k, slot]
        release(partners, count)


@entry
def add_exceptions(
    positions: Floats2D, box: Floats2D, pairs: Indices2D, values: Floats2D, alpha: float, out: Floats2D
) -> None:
    """A row of `values` is the pair's charge product, σ and ε, and the charge product that the mesh has counted."""
    for k in range(len(pairs)):
        gap = nearest_image(minus(row(positions, pairs[k, 1]), row(positions, pairs[k, 0])), box)
        squared = dot(gap, gap)
        if squared > 1e-12:
            r, sixth = math.sqrt(squared), (values[k, 1] ** 2 / squared) ** 3
            meshed = math.erf(alpha * r) - 2 / math.sqrt(math.pi) * alpha * r * math.exp(-alpha * alpha * squared)
            force = COULOMB * (values[k, 0] - values[k, 3] * meshed) / r + 24 * values[k, 2] * sixth * (2 * sixth - 1)
            add_to_row(out, pairs[k, 1], force / squared, gap)
            add_to_row(out, pairs[k, 0], -force / squared, gap)


class DirectForces:
    """`atoms` has a row of charge, σ and ε for each. `smooth(r)` is the part of 1/r³ that Coulomb's force over r lacks.

    Lennard-Jones is switched off from `switch`, if that is below the cutoff.
    """

    def __init__(
        self, atoms: Array, excluded: Indices2D, cutoff: float, switch: float, smooth: Callable[[Array], Array]
    ) -> None:
        self._neighbours = Neighbours(len(atoms), cutoff, excluded)
        self._atoms = np.column_stack([atoms[:, 0], atoms[:, 1] / 2, 2 * np.sqrt(atoms[:, 2])]).astype(single)
        self._more = np.zeros((_INVERSE + 1, self._neighbours.partners.rows.shape[1]), single)
        nodes = chebyshev.chebpts1(_DEGREE + 1)
        powers = np.linalg.solve(np.vander(nodes, increasing=True), smooth(cutoff * np.sqrt((nodes + 1) / 2)))
        self._smooth = tuple(powers.astype(single))
        self._lengths = np.array([2 / cutoff**2, switch, 1 / (cutoff - switch) if switch < cutoff else 0], single)

    def add(self, positions: Array, box: Array, out: Array) -> None:
        cells, partners = self._neighbours.sort(positions, box), self._neighbours.partners
        _add_pairs(cells, partners, self._atoms, self._more, self._smooth, self._lengths, out)
