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
MOST_BONDS = 3  # in a cluster
# Offsets in the work array. Constant offsets into one array let the compiler prove that lanes are independent.
_NORMALS = 0  # d_k, the bond vectors at the origin
_BONDS = 9 * LANES  # the bond vectors, or their rates of change, that are to be projected
_THETA = 18 * LANES
_CHANGE = 21 * LANES  # the sum of the squared changes of the bonds, in the last iteration
_COUPLING = 22 * LANES  # C
_LENGTHS = 31 * LANES  # the squared lengths to be reached
WORK_SIZE = 34 * LANES

Matrix = tuple[Vector, Vector, Vector]


@record
class Tiles:
    """The two atoms and the length of each bond, by tile."""

    first: Indices2D  # [tile, bond * LANES + lane]: an atom, or -1 for padding
    second: Indices2D
    squared_lengths: Floats2D
    flexible: Indices2D  # [tile, lane]: whether the cluster's shape can change
    work: Floats


@inline
def _get(work: Floats, at: int) -> Vector:
    """Return one lane's vector."""
    return work[at], work[at + LANES], work[at + 2 * LANES]


@inline
def _put(work: Floats, at: int, a: Vector) -> None:
    """Store one lane's vector."""
    work[at], work[at + LANES], work[at + 2 * LANES] = a


@inline
def _matrix(work: Floats, at: int) -> Matrix:
    """Return one lane's three vectors."""
    return _get(work, at), _get(work, at + 3 * LANES), _get(work, at + 6 * LANES)


@inline
def _products(coupling: Vector, r: Vector, d: Matrix) -> Vector:
    """Return one row of the Jacobian."""
    return coupling[0] * dot(r, d[0]), coupling[1] * dot(r, d[1]), coupling[2] * dot(r, d[2])


@inline
def _jacobian(c: Matrix, r: Matrix, d: Matrix) -> Matrix:
    """Return J_kl = C_kl r_k · d_l, which is G when r = d."""
    return _products(c[0], r[0], d), _products(c[1], r[1], d), _products(c[2], r[2], d)


@inline
def _solve(a: Matrix, b: Vector) -> Vector:
    """Return A⁻¹ b, by Cramer's rule."""
    first, second, third = cross(a[1], a[2]), cross(a[2], a[0]), cross(a[0], a[1])
    determinant = dot(a[0], first)
    return times(1 / determinant, plus_times(plus_times(times(b[0], first), b[1], second), b[2], third))


@inline
def _moved(r: Vector, coupling: Vector, theta: Vector, d: Matrix) -> Vector:
    """Return r_k + Σ_l C_kl θ_l d_l, given row k of C."""
    r = plus_times(r, coupling[0] * theta[0], d[0])
    r = plus_times(r, coupling[1] * theta[1], d[1])
    return plus_times(r, coupling[2] * theta[2], d[2])


@entry
def set_couplings(tiles: Tiles, inverse_masses: Floats, couplings: Floats2D) -> None:
    """Fill [tile, (3k + l) * LANES + lane] with C_kl."""
    first, second = tiles.first, tiles.second
    for tile in range(len(first)):
        for at in range(9 * LANES):
            bond, other, lane = at // (3 * LANES), at // LANES % 3, at % LANES
            i, j = first[tile, bond * LANES + lane], second[tile, bond * LANES + lane]
            a, b = first[tile, other * LANES + lane], second[tile, other * LANES + lane]
            if i >= 0:
                couplings[tile, at] = inverse_masses[i] * _sign(i, a, b) - inverse_masses[j] * _sign(j, a, b)
            else:
                couplings[tile, at] = 1.0 if bond == other else 0.0


@inline
def _sign(atom: int, first: int, second: int) -> int:
    """Return the sign with which an atom enters the vector of a bond, or 0 if it is not in that bond."""
    return int(atom == first) - int(atom == second)


@inline  # so that `at` is a constant
def _gather(tiles: Tiles, tile: int, vectors: Floats2D, at: int, padding: float) -> None:
    """Store the difference of `vectors` across each bond of a tile, from `at` on. Padding gets (`padding`, 0, 0)."""
    first, second = tiles.first[tile], tiles.second[tile]
    work = tiles.work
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
    """Add M⁻¹ ∇ξ θ to the `vectors` of a tile's atoms."""
    first, second = tiles.first[tile], tiles.second[tile]
    work = tiles.work
    for bond in range(3):
        for lane in range(LANES):
            i, j = first[bond * LANES + lane], second[bond * LANES + lane]
            if i >= 0:
                push = times(work[_THETA + bond * LANES + lane], _get(work, _NORMALS + 3 * bond * LANES + lane))
                add_to_row(vectors, i, inverse_masses[i], push)
                add_to_row(vectors, j, -inverse_masses[j], push)


@kernel
def _newton_iteration(work: Floats) -> None:
    """θ ← θ - J⁻¹ ξ, in every lane."""
    for lane in range(LANES):
        d = _matrix(work, _NORMALS + lane)
        start = _matrix(work, _BONDS + lane)
        c = _matrix(work, _COUPLING + lane)
        theta = _get(work, _THETA + lane)
        goal = _get(work, _LENGTHS + lane)
        r = _moved(start[0], c[0], theta, d), _moved(start[1], c[1], theta, d), _moved(start[2], c[2], theta, d)
        residual = times(0.5, minus((dot(r[0], r[0]), dot(r[1], r[1]), dot(r[2], r[2])), goal))
        step = _solve(_jacobian(c, r, d), residual)
        _put(work, _THETA + lane, minus(theta, step))
        moves = (c[0][0] * step[0]) ** 2, (c[1][1] * step[1]) ** 2, (c[2][2] * step[2]) ** 2
        work[_CHANGE + lane] = dot(moves, goal)


@kernel
def _newton(work: Floats, tolerance: float, iterations: int) -> bool:
    """Iterate from θ = 0, and return whether all lanes converged."""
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
    tiles: Tiles,
    couplings: Floats2D,
    inverse_masses: Floats,
    q: Floats2D,
    x: Floats2D,
    tolerance: float,
    iterations: int,
) -> bool:
    """Move x onto the bonds along the normals at q, and return whether Newton's method converged."""
    work = tiles.work
    lengths = tiles.squared_lengths
    for tile in range(len(couplings)):
        _gather(tiles, tile, q, _NORMALS, 1.0)
        _gather(tiles, tile, x, _BONDS, 1.0)
        _load_couplings(tiles, couplings[tile])
        for i in range(3 * LANES):
            work[_LENGTHS + i] = lengths[tile, i]
        if not _newton(work, tolerance, iterations):
            return False
        _scatter(tiles, tile, inverse_masses, x)
    return True


@kernel
def project_tile_velocities(
    tiles: Tiles, couplings: Floats2D, inverse_masses: Floats, q: Floats2D, v: Floats2D
) -> None:
    """v ← v - M⁻¹ ∇ξ G⁻¹ ∇ξᵀ v, with the normals at q."""
    work = tiles.work
    for tile in range(len(couplings)):
        _gather(tiles, tile, q, _NORMALS, 1.0)
        _gather(tiles, tile, v, _BONDS, 0.0)
        _load_couplings(tiles, couplings[tile])
        for lane in range(LANES):
            d = _matrix(work, _NORMALS + lane)
            u = _matrix(work, _BONDS + lane)
            c = _matrix(work, _COUPLING + lane)
            gram = _jacobian(c, d, d)
            theta = _solve(gram, (-dot(d[0], u[0]), -dot(d[1], u[1]), -dot(d[2], u[2])))
            _put(work, _THETA + lane, theta)
        _scatter(tiles, tile, inverse_masses, v)


@inline
def _scaled_determinant(c: Matrix, d: Matrix) -> float:
    """Return det G over the product of its diagonal, which is constant on the manifold."""
    g = _jacobian(c, d, d)
    return dot(g[0], cross(g[1], g[2])) / (g[0][0] * g[1][1] * g[2][2])


@kernel
def tile_log_determinant_ratio(tiles: Tiles, above: Floats2D, below: Floats2D, q: Floats2D) -> float:
    """Return ln det G with the couplings `above`, less that with `below` if it has any, up to a constant."""
    work = tiles.work
    total = 0.0
    for tile in range(len(above)):
        flexible = tiles.flexible[tile]
        ratio = 1.0
        gathered = False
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
