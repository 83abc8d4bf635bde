"""Projections onto ξ(q) = z and onto its tangent space, with G = ∇ξᵀ M⁻¹ ∇ξ.

Small clusters of bonds go to the tiles. The *core* is everything else: large clusters, the reaction coordinates and
every cluster that shares an atom with one. It is one sparse system, with the coordinates as its last rows.
A bond's ξ is (r² - d²) / 2.
"""

import math

import numpy as np

from omm_ghmc.geometry.coordinates.table import CoordinateTable, evaluate
from omm_ghmc.support.jit.compiled import entry, kernel
from omm_ghmc.support.jit.records import Floats, Floats2D, Indices, Indices2D, record
from omm_ghmc.support.jit.vectors import add_to_row, dot, minus, row, set_row, times

from .sparse import Pattern, factorize, solve
from .tiles import Tiles, project_tile_positions, project_tile_velocities


@record
class Metric:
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
    tiles: Tiles
    coordinates: CoordinateTable
    targets: Floats
    bonds: Indices2D  # of the core, by row
    squared_lengths: Floats
    atoms: Indices  # of the core
    slots: Indices2D  # atom, row
    products: Indices2D  # the terms of G: entry, atom, left slot, right slot
    pattern: Pattern
    tolerance: float
    max_iterations: int
    scratch: Point
    moves: Floats2D


@kernel
def differentiate(constraints: Constraints, x: Floats2D, residuals: Floats, gradient: Floats2D) -> None:
    """ξ(x) - z and ∇ξ(x) for the core."""
    bonds, table = constraints.bonds, constraints.coordinates
    first_slot = len(table.slot_atoms)
    for k in range(len(bonds)):
        r = minus(row(x, bonds[k, 0]), row(x, bonds[k, 1]))
        residuals[k] = 0.5 * (dot(r, r) - constraints.squared_lengths[k])
        set_row(gradient, first_slot + 2 * k, r)
        set_row(gradient, first_slot + 2 * k + 1, times(-1.0, r))
    values = residuals[len(bonds) :]
    evaluate(table, x, values, gradient)
    for k in range(len(values)):
        values[k] -= constraints.targets[k]
        if table.periods[k] > 0:
            values[k] -= table.periods[k] * np.floor(values[k] / table.periods[k] + 0.5)


@kernel
def factorize_products(constraints: Constraints, metric: Metric, left: Floats2D, right: Floats2D, out: Floats) -> None:
    """The factors of leftᵀ M⁻¹ right."""
    products, inverse_masses = constraints.products, metric.inverse_masses
    for i in range(len(out)):
        out[i] = 0.0
    for i in range(len(products)):
        out[products[i, 0]] += inverse_masses[products[i, 1]] * dot(
            row(left, products[i, 2]), row(right, products[i, 3])
        )
    factorize(constraints.pattern, out)


@kernel
def _subtract_normals(constraints: Constraints, metric: Metric, gradient: Floats2D, theta: Floats, x: Floats2D) -> None:
    """x ← x - M⁻¹ ∇ξ θ"""
    slots, inverse_masses = constraints.slots, metric.inverse_masses
    for slot in range(len(slots)):
        add_to_row(x, slots[slot, 0], -inverse_masses[slots[slot, 0]] * theta[slots[slot, 1]], row(gradient, slot))


@entry
def linearize(constraints: Constraints, metric: Metric, point: Point) -> bool:
    """Complete a point from its positions. False where G is not positive definite."""
    differentiate(constraints, point.positions, point.residuals, point.gradient)
    factorize_products(constraints, metric, point.gradient, point.gradient, point.factors)
    regular = True
    for k in range(len(point.residuals)):
        regular &= 0 < point.factors[k] < math.inf and math.isfinite(point.residuals[k])
    return regular


@entry
def project_positions(constraints: Constraints, metric: Metric, origin: Point, x: Floats2D) -> bool:
    """Newton's method for ξ(x + M⁻¹ ∇ξ(origin) θ) = z, moving x in place. False if it does not converge.

    It starts from θ = 0, because the reverse check needs a result that depends on the origin and x alone.
    It stops once no atom moves by more than the tolerance.
    """
    tolerance, most = constraints.tolerance, constraints.max_iterations
    if not project_tile_positions(
        constraints.tiles, metric.couplings, metric.inverse_masses, origin.positions, x, tolerance, most
    ):
        return False
    atoms, moves, trial = constraints.atoms, constraints.moves, constraints.scratch
    for _ in range(most):
        differentiate(constraints, x, trial.residuals, trial.gradient)
        factorize_products(constraints, metric, trial.gradient, origin.gradient, trial.factors)
        solve(constraints.pattern, trial.factors, trial.residuals)
        for i in range(len(atoms)):
            set_row(moves, atoms[i], (0.0, 0.0, 0.0))
        _subtract_normals(constraints, metric, origin.gradient, trial.residuals, moves)
        converged = True
        for i in range(len(atoms)):
            move = row(moves, atoms[i])
            if not dot(move, move) < 1e200:
                return False
            converged &= dot(move, move) <= tolerance * tolerance
            add_to_row(x, atoms[i], 1.0, move)
        if converged:
            return True
    return False


@kernel
def project_core_velocities(
    constraints: Constraints, metric: Metric, point: Point, factors: Floats, v: Floats2D
) -> None:
    """v ← v - M⁻¹ ∇ξ G⁻¹ ∇ξᵀ v, where `factors` are those of G in this metric."""
    slots, rates, gradient = constraints.slots, constraints.scratch.residuals, point.gradient
    for k in range(len(rates)):
        rates[k] = 0.0
    for slot in range(len(slots)):
        rates[slots[slot, 1]] += dot(row(gradient, slot), row(v, slots[slot, 0]))
    solve(constraints.pattern, factors, rates)
    _subtract_normals(constraints, metric, gradient, rates, v)


@entry
def project_velocities(constraints: Constraints, metric: Metric, point: Point, factors: Floats, v: Floats2D) -> None:
    project_tile_velocities(constraints.tiles, metric.couplings, metric.inverse_masses, point.positions, v)
    project_core_velocities(constraints, metric, point, factors, v)
