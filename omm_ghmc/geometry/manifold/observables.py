"""What thermodynamic integration needs at a point: the constraint force and the weights."""

import math

from omm_ghmc.support.jit.compiled import entry, kernel
from omm_ghmc.support.jit.records import Floats, Floats2D
from omm_ghmc.support.jit.vectors import dot, minus, plus_times, row, set_row, set_to_zero

from .projections import Constraints, Metric, Point, differentiate
from .sparse import solve
from .tiles import tile_log_determinant_ratio

_PROBE = 1e-5  # nm; balances truncation against rounding in the central difference


@kernel
def _subtract_curvatures(constraints: Constraints, point: Point, v: Floats2D, out: Floats) -> None:
    """out_k ← out_k - vᵀ ∇²ξ_k v, by a central difference of the gradient along v."""
    atoms = constraints.atoms
    slots = constraints.slots
    probe = constraints.scratch
    fastest = 1e-100  # the greatest v², kept above zero
    for i in range(len(atoms)):
        fastest = max(fastest, dot(row(v, atoms[i]), row(v, atoms[i])))
    h = _PROBE / math.sqrt(fastest)
    for side in range(2):
        shift = h if side == 0 else -h
        for i in range(len(atoms)):
            set_row(probe.positions, atoms[i], plus_times(row(point.positions, atoms[i]), shift, row(v, atoms[i])))
        differentiate(constraints, probe.positions, probe.residuals, probe.gradient)
        for slot in range(len(slots)):
            atom, k = slots[slot, 0], slots[slot, 1]
            change = minus(row(probe.gradient, slot), row(point.gradient, slot))
            out[k] -= dot(change, row(v, atom)) / (2 * shift)


@kernel
def constraint_forces(
    constraints: Constraints, metric: Metric, point: Point, factors: Floats, v: Floats2D, forces: Floats2D, out: Floats
) -> None:
    """Fill `out` with λ = G⁻¹ [∇ξᵀ M⁻¹ ∇V - vᵀ ∇²ξ v], by row. Its mean is dF_rigid/dz at any time step."""
    slots = constraints.slots
    set_to_zero(out)
    for slot in range(len(slots)):
        atom, k = slots[slot, 0], slots[slot, 1]
        out[k] -= metric.inverse_masses[atom] * dot(row(point.gradient, slot), row(forces, atom))
    _subtract_curvatures(constraints, point, v, out)
    solve(constraints.pattern, factors, out)


@kernel
def fixman_weight(constraints: Constraints, factors: Floats) -> float:
    """Return Z^(-1/2). Z = det G(all) / det G(bonds) is the product of the last pivots, those of the coordinates."""
    weight = 1.0
    for k in range(len(constraints.targets)):
        weight *= math.sqrt(factors[len(constraints.bonds) + k])
    return weight


@entry
def log_determinant(constraints: Constraints, metric: Metric, point: Point) -> float:
    """Return ln det G, up to a constant."""
    no_divisor = metric.couplings[:0]
    total = tile_log_determinant_ratio(constraints.tiles, metric.couplings, no_divisor, point.positions)
    for k in range(len(point.residuals)):
        total -= math.log(point.factors[k])
    return total


@kernel
def log_mass_weight(
    constraints: Constraints, physical: Metric, sampling: Metric, point: Point, factors: Floats
) -> float:
    """Return ln √(det G(M) / det G(M')), up to a constant: the weight from sampling masses M' to the physical M.

    `factors` belong to M and the point's own to M'.
    """
    total = tile_log_determinant_ratio(constraints.tiles, physical.couplings, sampling.couplings, point.positions)
    bonds = constraints.bonds
    for k in range(len(point.residuals)):
        ratio = point.factors[k] / factors[k]
        if k < len(bonds):  # dividing out the constant diagonal keeps the weight near 1
            i, j = bonds[k, 0], bonds[k, 1]
            ratio *= sampling.inverse_masses[i] + sampling.inverse_masses[j]
            ratio /= physical.inverse_masses[i] + physical.inverse_masses[j]
        total += math.log(ratio)
    return total / 2
