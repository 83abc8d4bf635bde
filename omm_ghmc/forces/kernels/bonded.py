"""Forces between listed atoms, in double precision.

Each kernel takes a row of atoms and a row of values for each term, and a box that is zero without periodicity. It
adds the forces, and returns the energy up to a constant.
"""

import math

from omm_ghmc.support.jit.compiled import entry, inline
from omm_ghmc.support.jit.records import Floats2D, Indices2D
from omm_ghmc.support.jit.vectors import Vector, add_to_row, cross, dot, minus, nearest_image, plus_times, row, times
from omm_ghmc.support.units import COULOMB

from .radial import Polynomial, horner


@inline
def _gap(positions: Floats2D, box: Floats2D, start: int, end: int) -> Vector:
    gap = minus(row(positions, end), row(positions, start))
    return nearest_image(gap, box) if box[0, 0] > 0 else gap


@entry
def add_bonds(positions: Floats2D, box: Floats2D, atoms: Indices2D, values: Floats2D, out: Floats2D) -> float:
    """Add the forces of k (r - r₀)² / 2. The values are r₀ and k."""
    energy = 0.0
    for term in range(len(atoms)):
        gap = _gap(positions, box, atoms[term, 0], atoms[term, 1])
        r = math.sqrt(dot(gap, gap))
        energy += values[term, 1] * (r - values[term, 0]) ** 2 / 2
        if r > 0:
            pull = values[term, 1] * (1 - values[term, 0] / r)
            add_to_row(out, atoms[term, 0], pull, gap)
            add_to_row(out, atoms[term, 1], -pull, gap)
    return energy


@entry
def add_angles(positions: Floats2D, box: Floats2D, atoms: Indices2D, values: Floats2D, out: Floats2D) -> float:
    """Add the forces of k (θ - θ₀)² / 2. The values are θ₀ and k."""
    energy = 0.0
    for term in range(len(atoms)):
        a = _gap(positions, box, atoms[term, 1], atoms[term, 0])
        b = _gap(positions, box, atoms[term, 1], atoms[term, 2])
        per_a = 1 / dot(a, a)
        per_b = 1 / dot(b, b)
        per_both = math.sqrt(per_a * per_b)
        cosine = min(max(dot(a, b) * per_both, -1.0), 1.0)
        sine = math.sqrt(max(1 - cosine * cosine, 1e-12))
        bend = math.acos(cosine) - values[term, 0]
        energy += values[term, 1] * bend * bend / 2
        strength = values[term, 1] * bend / sine  # -dV / d(cos θ)
        on_first = plus_times(times(per_both, b), -cosine * per_a, a)
        on_last = plus_times(times(per_both, a), -cosine * per_b, b)
        add_to_row(out, atoms[term, 0], strength, on_first)
        add_to_row(out, atoms[term, 1], -strength, plus_times(on_first, 1.0, on_last))
        add_to_row(out, atoms[term, 2], strength, on_last)
    return energy


@entry
def add_torsions(positions: Floats2D, box: Floats2D, atoms: Indices2D, values: Floats2D, out: Floats2D) -> float:
    """Add the forces of a Fourier series in φ. The values are the factors of cos φ, sin φ, cos 2φ, ... in -dV/dφ."""
    energy = 0.0
    for term in range(len(atoms)):
        a = _gap(positions, box, atoms[term, 0], atoms[term, 1])
        axis = _gap(positions, box, atoms[term, 1], atoms[term, 2])
        c = _gap(positions, box, atoms[term, 2], atoms[term, 3])
        near = cross(a, axis)
        far = cross(axis, c)
        per_near = 1 / dot(near, near)
        per_far = 1 / dot(far, far)
        per_both = math.sqrt(per_near * per_far)
        length = math.sqrt(dot(axis, axis))
        cosine = dot(near, far) * per_both
        sine = length * dot(a, far) * per_both
        torque = 0.0
        cos_n = cosine
        sin_n = sine
        for column in range(0, values.shape[1], 2):
            torque += values[term, column] * cos_n + values[term, column + 1] * sin_n
            energy += (values[term, column + 1] * cos_n - values[term, column] * sin_n) / (column // 2 + 1)
            cos_n, sin_n = cos_n * cosine - sin_n * sine, sin_n * cosine + cos_n * sine
        on_first = times(-torque * length * per_near, near)
        on_last = times(torque * length * per_far, far)
        lever = times(1 / dot(axis, axis), plus_times(times(dot(c, axis), on_last), -dot(a, axis), on_first))
        add_to_row(out, atoms[term, 0], 1.0, on_first)
        add_to_row(out, atoms[term, 1], 1.0, minus(lever, on_first))
        add_to_row(out, atoms[term, 2], -1.0, plus_times(lever, 1.0, on_last))
        add_to_row(out, atoms[term, 3], 1.0, on_last)
    return energy


@entry
def add_pair_terms(positions: Floats2D, box: Floats2D, atoms: Indices2D, values: Floats2D, out: Floats2D) -> float:
    """Add the forces of c₁₂ / r¹² + c₆ / r⁶ and Coulomb's, with no cutoff. The values are c₁₂, c₆ and q₁ q₂."""
    energy = 0.0
    for term in range(len(atoms)):
        gap = _gap(positions, box, atoms[term, 0], atoms[term, 1])
        inverse_2 = 1 / dot(gap, gap)
        inverse_6 = inverse_2 * inverse_2 * inverse_2
        coulomb = COULOMB * values[term, 2] * math.sqrt(inverse_2)
        energy += (values[term, 0] * inverse_6 + values[term, 1]) * inverse_6 + coulomb
        virial = (12 * values[term, 0] * inverse_6 + 6 * values[term, 1]) * inverse_6 + coulomb
        add_to_row(out, atoms[term, 0], -virial * inverse_2, gap)
        add_to_row(out, atoms[term, 1], virial * inverse_2, gap)
    return energy


@entry
def remove_meshed(
    screening: Polynomial,
    cutoff: float,
    alpha: float,
    positions: Floats2D,
    box: Floats2D,
    atoms: Indices2D,
    values: Floats2D,
    out: Floats2D,
) -> float:
    """Take away the forces that the mesh gives to excluded pairs. The value is q₁ q₂. No energy is needed of it."""
    for term in range(len(atoms)):
        gap = _gap(positions, box, atoms[term, 0], atoms[term, 1])
        squared = dot(gap, gap)
        if squared < cutoff * cutoff:
            meshed = horner(screening, squared - cutoff * cutoff / 2)
        else:
            u = alpha * math.sqrt(squared)
            meshed = (math.erf(u) - 2 / math.sqrt(math.pi) * u * math.exp(-u * u)) * (alpha / u) ** 3
        strength = COULOMB * values[term, 0] * meshed
        add_to_row(out, atoms[term, 0], strength, gap)
        add_to_row(out, atoms[term, 1], -strength, gap)
    return 0.0
