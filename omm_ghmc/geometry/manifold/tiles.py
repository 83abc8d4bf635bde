"""Clusters of up to three bonds (water, CH3, NH), solved many at a time with vector instructions.

Moving along the normals d_l by multipliers θ_l changes bond vector k by Σ_l C_kl θ_l d_l, where C holds signed
inverse masses. So every such cluster is the same 3 x 3 problem, padded with bonds that are always satisfied.
A tile holds LANES clusters, with each quantity contiguous across them.
"""

import math

from omm_ghmc.support.jit.compiled import entry, inline, kernel
from omm_ghmc.support.jit.records import Floats, Floats2D, Indices2D, record
from omm_ghmc.support.jit.vectors import Vector, add_to_row, cross, dot, minus, plus_times, row, times

LANES = 16
# Offsets in the work array. Constant offsets into one array let the compiler prove that lanes are independent.
_NORMALS, _BONDS, _THETA, _CHANGE, _COUPLING = (LANES * rows for rows in (0, 9, 18, 21, 22))
_LENGTHS, WORK_SIZE = 31 * LANES, 34 * LANES

Matrix = tuple[Vector, Vector, Vector]


@record
class Tiles:
    first: Indices2D  # [tile, bond * LANES + lane]: an atom, or -1 for padding
    second: Indices2D
    squared_lengths: Floats2D
    flexible: Indices2D  # [tile, lane]: whether the cluster's shape can change
    work: Floats


@inline
def _get(work: Floats, at: int) -> Vector:
    return work[at], work[at + LANES], work[at + 2 * LANES]


@inline
def _put(work: Floats, at: int, a: Vector) -> None:
    work[at], work[at + LANES], work[at + 2 * LANES] = a


@inline
def _matrix(work: Floats, at: int) -> Matrix:
    return _get(work, at), _get(work, at + 3 * LANES), _get(work, at + 6 * LANES)


@inline
def _products(coupling: Vector, r: Vector, d: Matrix) -> Vector:
    return coupling[0] * dot(r, d[0]), coupling[1] * dot(r, d[1]), coupling[2] * dot(r, d[2])


@inline
def _jacobian(c: Matrix, r: Matrix, d: Matrix) -> Matrix:
    """J_kl = C_kl r_k · d_l, which is G when r = d."""
    return _products(c[0], r[0], d), _products(c[1], r[1], d), _products(c[2], r[2], d)


@inline
def _solve(a: Matrix, b: Vector) -> Vector:
    first, second, third = cross(a[1], a[2]), cross(a[2], a[0]), cross(a[0], a[1])
    return times(1 / dot(a[0], first), plus_times(plus_times(times(b[0], first), b[1], second), b[2], third))


@inline
def _moved(r: Vector, coupling: Vector, theta: Vector, d: Matrix) -> Vector:
    r = plus_times(r, coupling[0] * theta[0], d[0])
    return plus_times(plus_times(r, coupling[1] * theta[1], d[1]), coupling[2] * theta[2], d[2])


@entry
def set_couplings(tiles: Tiles, inverse_masses: Floats, couplings: Floats2D) -> None:
    """Fill [tile, (3k + l) * LANES + lane] with C_kl."""
    first, second = tiles.first, tiles.second
    for tile in range(len(first)):
        for at in range(9 * LANES):
            k, other, lane = at // (3 * LANES), at // LANES % 3, at % LANES
            i, j = first[tile, k * LANES + lane], second[tile, k * LANES + lane]
            a, b = first[tile, other * LANES + lane], second[tile, other * LANES + lane]
            coupling = inverse_masses[i] * (int(i == a) - int(i == b)) - inverse_masses[j] * (int(j == a) - int(j == b))
            couplings[tile, at] = coupling if i >= 0 else 1.0 if k == other else 0.0


@kernel
def _gather(tiles: Tiles, tile: int, vectors: Floats2D, at: int, padding: float) -> None:
    first, second, work = tiles.first[tile], tiles.second[tile], tiles.work
    for bond in range(3):
        for lane in range(LANES):
            i, j = first[bond * LANES + lane], second[bond * LANES + lane]
            difference = minus(row(vectors, i), row(vectors, j)) if i >= 0 else (padding, 0.0, 0.0)
            _put(work, at + 3 * bond * LANES + lane, difference)


@kernel
def _load_couplings(tiles: Tiles, couplings: Floats) -> None:
    work = tiles.work
    for i in range(9 * LANES):
        work[_COUPLING + i] = couplings[i]


@kernel
def _scatter(tiles: Tiles, tile: int, inverse_masses: Floats, vectors: Floats2D) -> None:
    first, second, work = tiles.first[tile], tiles.second[tile], tiles.work
    for bond in range(3):
        for lane in range(LANES):
            i, j = first[bond * LANES + lane], second[bond * LANES + lane]
            if i >= 0:
                push = times(work[_THETA + bond * LANES + lane], _get(work, _NORMALS + 3 * bond * LANES + lane))
                add_to_row(vectors, i, inverse_masses[i], push)
                add_to_row(vectors, j, -inverse_masses[j], push)


@kernel
def _newton_iteration(work: Floats) -> None:
    for lane in range(LANES):
        d, start, c = _matrix(work, _NORMALS + lane), _matrix(work, _BONDS + lane), _matrix(work, _COUPLING + lane)
        theta, goal = _get(work, _THETA + lane), _get(work, _LENGTHS + lane)
        r = _moved(start[0], c[0], theta, d), _moved(start[1], c[1], theta, d), _moved(start[2], c[2], theta, d)
        residual = times(0.5, minus((dot(r[0], r[0]), dot(r[1], r[1]), dot(r[2], r[2])), goal))
        step = _solve(_jacobian(c, r, d), residual)
        _put(work, _THETA + lane, minus(theta, step))
        moves = (c[0][0] * step[0]) ** 2, (c[1][1] * step[1]) ** 2, (c[2][2] * step[2]) ** 2
        work[_CHANGE + lane] = dot(moves, goal)


@kernel
def _newton(work: Floats, tolerance: float, iterations: int) -> bool:
    for i in range(3 * LANES):
        work[_THETA + i] = 0.0
    for _ in range(iterations):
        _newton_iteration(work)
        converged = 0
        for lane in range(LANES):
            converged += work[_CHANGE + lane] <= tolerance * tolerance
        if converged == LANES:
            return True
    return False


@kernel
def project_tile_positions(
    tiles: Tiles, couplings: Floats2D, inverse_masses: Floats, q: Floats2D, x: Floats2D, tolerance: float, most: int
) -> bool:
    """Move x onto the bonds along the normals at q, within `most` iterations."""
    work, lengths = tiles.work, tiles.squared_lengths
    for tile in range(len(couplings)):
        _gather(tiles, tile, q, _NORMALS, 1.0)
        _gather(tiles, tile, x, _BONDS, 1.0)
        _load_couplings(tiles, couplings[tile])
        for i in range(3 * LANES):
            work[_LENGTHS + i] = lengths[tile, i]
        if not _newton(work, tolerance, most):
            return False
        _scatter(tiles, tile, inverse_masses, x)
    return True


@kernel
def project_tile_velocities(
    tiles: Tiles, couplings: Floats2D, inverse_masses: Floats, q: Floats2D, v: Floats2D
) -> None:
    work = tiles.work
    for tile in range(len(couplings)):
        _gather(tiles, tile, q, _NORMALS, 1.0)
        _gather(tiles, tile, v, _BONDS, 0.0)
        _load_couplings(tiles, couplings[tile])
        for lane in range(LANES):
            d, u, c = _matrix(work, _NORMALS + lane), _matrix(work, _BONDS + lane), _matrix(work, _COUPLING + lane)
            _put(
                work, _THETA + lane, _solve(_jacobian(c, d, d), (-dot(d[0], u[0]), -dot(d[1], u[1]), -dot(d[2], u[2])))
            )
        _scatter(tiles, tile, inverse_masses, v)


@inline
def _scaled_determinant(c: Matrix, d: Matrix) -> float:
    g = _jacobian(c, d, d)
    return dot(g[0], cross(g[1], g[2])) / (g[0][0] * g[1][1] * g[2][2])


@kernel
def tile_log_determinant_ratio(tiles: Tiles, above: Floats2D, below: Floats2D, q: Floats2D) -> float:
    """ln det G with the couplings `above`, less that with `below` if it has any, up to a constant."""
    work, total = tiles.work, 0.0
    for tile in range(len(above)):
        flexible, ratio, gathered = tiles.flexible[tile], 1.0, False
        for lane in range(LANES):
            if flexible[lane]:
                if not gathered:
                    _gather(tiles, tile, q, _NORMALS, 1.0)
                    gathered = True
                d = _matrix(work, _NORMALS + lane)
                ratio *= _scaled_determinant(_matrix(above[tile], lane), d)
                if len(below):
                    ratio /= _scaled_determinant(_matrix(below[tile], lane), d)
        total += math.log(ratio)
    return total
