"""Projections onto ξ(q) = z and onto its tangent space, with G = ∇ξᵀ M⁻¹ ∇ξ.

Small clusters of bonds go to the tiles. The *core* is everything else: large clusters, the reaction coordinates and
every cluster that shares an atom with one. It is one sparse system, with the coordinates as its last rows.
A bond's ξ is (r² - d²) / 2.
"""

import math

import numpy as np

from omm_ghmc.geometry.evaluation.tape import CoordinateTable, evaluate
from omm_ghmc.support.jit.compiled import entry, kernel
from omm_ghmc.support.jit.records import Floats, Floats2D, Indices, Indices2D, record
from omm_ghmc.support.jit.vectors import add_to_row, dot, minus, row, set_row, set_to_zero, times

from .sparse import Pattern, factorize, solve
from .tiles import Tiles, project_tile_positions, project_tile_velocities

DIVERGED = 1e200  # nm², the square of a move beyond which Newton's method is given up


@record
class Metric:
    """The masses, in the form that the projections need."""

    inverse_masses: Floats  # 0 for frozen atoms and virtual sites
    couplings: Floats2D  # of the tiles


@record
class Point:
    """A configuration, with the core's constraints linearised there."""

    positions: Floats2D
    residuals: Floats  # ξ - z, by row
    gradient: Floats2D  # by slot: the coordinates' slots, then two for each bond
    factors: Floats  # of G


@record
class Constraints:
    """All the constraints. A *row* is one of the core's, and a *slot* is one atom's part in the gradient of one row."""

    tiles: Tiles
    coordinates: CoordinateTable
    targets: Floats  # z, by coordinate
    bonds: Indices2D  # of the core, by row
    squared_lengths: Floats
    atoms: Indices  # of the core
    slots: Indices2D  # atom, row
    products: Indices2D  # the terms of G: entry, atom, left slot, right slot
    pattern: Pattern  # of G
    tolerance: float  # of Newton's method, in nm
    max_iterations: int
    scratch: Point
    moves: Floats2D  # of the atoms, in one iteration


@entry
def linearize(constraints: Constraints, metric: Metric, point: Point) -> bool:
    """Complete a point from its positions. Return False where G is not positive definite."""
    differentiate(constraints, point.positions, point.residuals, point.gradient)
    factorize_products(constraints, metric, point.gradient, point.gradient, point.factors)
    regular = True
    for k in range(len(point.residuals)):
        regular &= 0 < point.factors[k] < math.inf and math.isfinite(point.residuals[k])
    return regular


@entry
def project_positions(constraints: Constraints, metric: Metric, origin: Point, x: Floats2D) -> bool:
    """Solve ξ(x + M⁻¹ ∇ξ(origin) θ) = z by Newton's method, moving x in place. Return whether it converged.

    It starts from θ = 0, because the reverse check needs a result that depends on the origin and x alone.
    It stops once no atom moves by more than the tolerance.
    """
    tolerance = constraints.tolerance
    iterations = constraints.max_iterations
    if not project_tile_positions(
        constraints.tiles, metric.couplings, metric.inverse_masses, origin.positions, x, tolerance, iterations
    ):
        return False
    atoms = constraints.atoms
    for _ in range(iterations):
        _find_newton_moves(constraints, metric, origin, x)
        converged = True
        for i in range(len(atoms)):
            move = row(constraints.moves, atoms[i])
            if not dot(move, move) < DIVERGED:
                return False
            converged &= dot(move, move) <= tolerance * tolerance
            add_to_row(x, atoms[i], 1.0, move)
        if converged:
            return True
    return False


@kernel
def _find_newton_moves(constraints: Constraints, metric: Metric, origin: Point, x: Floats2D) -> None:
    """moves ← -M⁻¹ ∇ξ(origin) [∇ξ(x)ᵀ M⁻¹ ∇ξ(origin)]⁻¹ (ξ(x) - z)"""
    trial = constraints.scratch
    differentiate(constraints, x, trial.residuals, trial.gradient)
    factorize_products(constraints, metric, trial.gradient, origin.gradient, trial.factors)
    theta = trial.residuals
    solve(constraints.pattern, trial.factors, theta)
    for i in range(len(constraints.atoms)):
        set_row(constraints.moves, constraints.atoms[i], (0.0, 0.0, 0.0))
    _subtract_normals(constraints, metric, origin.gradient, theta, constraints.moves)


@entry
def project_velocities(constraints: Constraints, metric: Metric, point: Point, factors: Floats, v: Floats2D) -> None:
    """v ← v - M⁻¹ ∇ξ G⁻¹ ∇ξᵀ v, where `factors` are those of the core's G in this metric."""
    project_tile_velocities(constraints.tiles, metric.couplings, metric.inverse_masses, point.positions, v)
    project_core_velocities(constraints, metric, point, factors, v)


@kernel
def project_core_velocities(
    constraints: Constraints, metric: Metric, point: Point, factors: Floats, v: Floats2D
) -> None:
    """Do the core's part of `project_velocities`."""
    slots = constraints.slots
    gradient = point.gradient
    theta = constraints.scratch.residuals
    set_to_zero(theta)
    for slot in range(len(slots)):
        atom, k = slots[slot, 0], slots[slot, 1]
        theta[k] += dot(row(gradient, slot), row(v, atom))
    solve(constraints.pattern, factors, theta)
    _subtract_normals(constraints, metric, gradient, theta, v)


@kernel
def differentiate(constraints: Constraints, x: Floats2D, residuals: Floats, gradient: Floats2D) -> None:
    """Fill `residuals` with the core's ξ(x) - z, and `gradient` with its ∇ξ(x)."""
    bonds = constraints.bonds
    table = constraints.coordinates
    first_slot = len(table.slot_atoms)
    for k in range(len(bonds)):
        r = minus(row(x, bonds[k, 0]), row(x, bonds[k, 1]))
        residuals[k] = 0.5 * (dot(r, r) - constraints.squared_lengths[k])
        set_row(gradient, first_slot + 2 * k, r)
        set_row(gradient, first_slot + 2 * k + 1, times(-1.0, r))
    offsets = residuals[len(bonds) :]
    evaluate(table, x, offsets, gradient)
    for k in range(len(offsets)):
        offsets[k] -= constraints.targets[k]
        period = table.periods[k]
        if period > 0:
            offsets[k] -= period * np.floor(offsets[k] / period + 0.5)


@kernel
def factorize_products(constraints: Constraints, metric: Metric, left: Floats2D, right: Floats2D, out: Floats) -> None:
    """Fill `out` with the factors of leftᵀ M⁻¹ right, where `left` and `right` are gradients."""
    products = constraints.products
    inverse_masses = metric.inverse_masses
    set_to_zero(out)
    for i in range(len(products)):
        element, atom, left_slot, right_slot = products[i, 0], products[i, 1], products[i, 2], products[i, 3]
        out[element] += inverse_masses[atom] * dot(row(left, left_slot), row(right, right_slot))
    factorize(constraints.pattern, out)


@kernel
def _subtract_normals(constraints: Constraints, metric: Metric, gradient: Floats2D, theta: Floats, x: Floats2D) -> None:
    """x ← x - M⁻¹ ∇ξ θ"""
    slots = constraints.slots
    inverse_masses = metric.inverse_masses
    for slot in range(len(slots)):
        atom, k = slots[slot, 0], slots[slot, 1]
        add_to_row(x, atom, -inverse_masses[atom] * theta[k], row(gradient, slot))
