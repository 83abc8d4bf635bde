"""Stein control variates: terms with a mean of zero that cancel much of the noise in λ.

For any bounded function u, Lu has a mean of zero. It is d²u/dt² along constrained dynamics, averaged over the
velocities:

    Lu = ∇u · ⟨a⟩ + ⟨vᵀ ∇²u v⟩,     L(u w) = u Lw + w Lu + 2 ⟨(∇u · v) (∇w · v)⟩

Here u is the closeness s of a pair of atoms, or a product of two. A mean over velocities is a sum over one tangent
vector for each axis of each atom. Atoms that do not count as moving are held where they are, which keeps the mean zero.
"""

import math

from omm_ghmc.forces.surrogates.pairs import Pairs, gap_and_closeness
from omm_ghmc.geometry.manifold.observables import constraint_forces
from omm_ghmc.geometry.manifold.projections import Constraints, Metric, Point, project_core_velocities
from omm_ghmc.support.jit.compiled import entry, kernel
from omm_ghmc.support.jit.records import Floats, Floats2D, record
from omm_ghmc.support.jit.vectors import add_to_row, dot, minus, row, set_row, set_to_zero, times


@record
class Basis:
    """The functions u, and working arrays. There are products of the first few pairs, one for each of `centres`."""

    pairs: Pairs
    centres: Floats  # subtracted from s in a product
    mobilities: Floats  # by atom: 1 / mass, or 0 for one that is held
    kt: float
    terms: Floats  # the result: Ls for each pair, and then L of each product
    multipliers: Floats  # and λ by row, averaged over the velocities
    gaps: Floats2D
    closeness: Floats
    rates: Floats  # ∇s · v
    curvatures: Floats  # one tangent vector's part of λ
    vectors: Floats2D  # by atom; zero between uses
    no_forces: Floats2D


@entry
def find_terms(basis: Basis, constraints: Constraints, metric: Metric, point: Point, forces: Floats2D) -> None:
    """Fill in `terms` and `multipliers`, at a linearised point."""
    pairs = len(basis.closeness)
    for k in range(pairs):
        gap, basis.closeness[k] = gap_and_closeness(basis.pairs, k, point.positions)
        set_row(basis.gaps, k, gap)
    set_to_zero(basis.terms)
    constraint_forces(constraints, metric, point, point.factors, basis.no_forces, forces, basis.multipliers)
    for atom in range(len(forces)):
        if basis.mobilities[atom] > 0:
            for axis in range(3):
                _add_tangent_vector(basis, constraints, metric, point, atom, axis)
    _add_accelerations(basis, constraints, point, forces)
    product = pairs
    for a in range(len(basis.centres)):
        for b in range(a + 1):
            basis.terms[product] += (basis.closeness[a] - basis.centres[a]) * basis.terms[b]
            basis.terms[product] += (basis.closeness[b] - basis.centres[b]) * basis.terms[a]
            product += 1


@kernel
def _add_tangent_vector(
    basis: Basis, constraints: Constraints, metric: Metric, point: Point, atom: int, axis: int
) -> None:
    """Add the terms that are quadratic in v, for the thermal velocity of one atom along one axis."""
    v = basis.vectors
    v[atom, axis] = math.sqrt(basis.kt * basis.mobilities[atom])
    project_core_velocities(constraints, metric, point, point.factors, v)
    constraint_forces(constraints, metric, point, point.factors, v, basis.no_forces, basis.curvatures)
    for k in range(len(basis.multipliers)):
        basis.multipliers[k] += basis.curvatures[k]
    atoms = basis.pairs.atoms
    for k in range(len(atoms)):
        relative = minus(row(v, atoms[k, 1]), row(v, atoms[k, 0]))
        along = dot(row(basis.gaps, k), relative)
        s = basis.closeness[k]
        basis.rates[k] = -s * s * s * along
        basis.terms[k] += s * s * s * (3 * s * s * along * along - dot(relative, relative))
    product = len(atoms)
    for a in range(len(basis.centres)):
        for b in range(a + 1):
            basis.terms[product] += 2 * basis.rates[a] * basis.rates[b]
            product += 1
    for i in range(len(v)):
        set_row(v, i, (0.0, 0.0, 0.0))


@kernel
def _add_accelerations(basis: Basis, constraints: Constraints, point: Point, forces: Floats2D) -> None:
    """Add ∇s · ⟨a⟩, where ⟨a⟩ = M⁻¹ (f + ∇ξ ⟨λ⟩)."""
    a = basis.vectors
    for i in range(len(a)):
        set_row(a, i, times(basis.mobilities[i], row(forces, i)))
    slots = constraints.slots
    for slot in range(len(slots)):
        atom, k = slots[slot, 0], slots[slot, 1]
        add_to_row(a, atom, basis.mobilities[atom] * basis.multipliers[k], row(point.gradient, slot))
    atoms = basis.pairs.atoms
    for k in range(len(atoms)):
        s = basis.closeness[k]
        basis.terms[k] -= s * s * s * dot(row(basis.gaps, k), minus(row(a, atoms[k, 1]), row(a, atoms[k, 0])))
    for i in range(len(a)):
        set_row(a, i, (0.0, 0.0, 0.0))
