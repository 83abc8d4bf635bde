"""Coordination numbers: the sum of f(s) = (1 - sⁿ) / (1 - sᵐ), s = r / r₀, over pairs of points and their images.

With t = sᵍ, where g divides n and m, f = (1 + t + ... + t^(n/g - 1)) / (1 + t + ... + t^(m/g - 1)), which has no 0 / 0
at s = 1.

The sum over images converges slowly, so it is split by a smooth weight w(r) that falls from 1 to 0 far out. The terms
f w are summed. The rest, f (1 - w), is small and varies slowly, and is replaced by its mean over the box.
"""

import math

import numpy as np

from omm_ghmc.support.jit.compiled import inline, kernel
from omm_ghmc.support.jit.records import Floats, Floats2D, Indices, Indices2D, record
from omm_ghmc.support.jit.vectors import Vector, dot, minus, plus_times, row, times

from .centres import read_vector, write_vector

_FURTHEST = 1e16  # nm², the square of a gap beyond which the images cannot be counted


@record
class Coordinations:
    """Several coordination numbers, by their place among all coordinates. Each atom is a point with three registers."""

    registers: Indices2D  # where those of a begin, where those of b begin, and where they end
    powers: Indices2D  # g, n / g and m / g
    lengths: Floats2D  # the squares of r₀, of where w begins to fall, and of where it reaches 0
    tails: Floats  # ∫ f (1 - w) d³r, times the number of pairs
    twins: Indices  # by register: where a holds an atom that b has too, that atom's register in b


@kernel
def coordination(sums: Coordinations, k: int, registers: Floats, box: Floats2D, adjoints: Floats) -> float:
    """Return coordinate k, and add its gradient at each point to `adjoints`."""
    first_a, first_b, end = sums.registers[k, 0], sums.registers[k, 1], sums.registers[k, 2]
    powers = sums.powers[k, 0], sums.powers[k, 1], sums.powers[k, 2]
    lengths = row(sums.lengths, k)
    is_periodic = box[0, 0] > 0
    total = sums.tails[k] / (box[0, 0] * box[1, 1] * box[2, 2]) if is_periodic else 0.0
    for a in range(first_a, first_b, 3):
        for b in range(first_b, end, 3):
            if b == sums.twins[a]:
                continue
            gap = minus(read_vector(registers, b), read_vector(registers, a))
            if is_periodic:
                value, gradient = _over_images(gap, box, powers, lengths)
            else:
                value, slope = _switch(dot(gap, gap), powers, lengths[0])
                gradient = times(2 * slope, gap)
            total += value
            write_vector(adjoints, a, minus(read_vector(adjoints, a), gradient))
            write_vector(adjoints, b, plus_times(read_vector(adjoints, b), 1.0, gradient))
    return total


@inline
def _over_images(gap: Vector, box: Floats2D, powers: tuple[int, int, int], lengths: Vector) -> tuple[float, Vector]:
    """Return the sum of f w over the images of a gap, and its gradient. The box is triangular."""
    unit, inner, outer = lengths
    if not dot(gap, gap) < _FURTHEST:
        return math.nan, (math.nan, math.nan, math.nan)
    total = 0.0
    gradient = 0.0, 0.0, 0.0
    layer = _first_within(gap, box, 2, outer)
    while layer[2] < 0 or layer[2] * layer[2] < outer:
        left_in_layer = outer - layer[2] * layer[2]
        line = _first_within(layer, box, 1, left_in_layer)
        while line[1] < 0 or line[1] * line[1] < left_in_layer:
            left_in_line = left_in_layer - line[1] * line[1]
            image = _first_within(line, box, 0, left_in_line)
            while image[0] < 0 or image[0] * image[0] < left_in_line:
                square = dot(image, image)
                value, slope = _switch(square, powers, unit)
                weight, weight_slope = fading(square, inner, outer)
                total += value * weight
                gradient = plus_times(gradient, 2 * (slope * weight + value * weight_slope), image)
                image = plus_times(image, 1.0, row(box, 0))
            line = plus_times(line, 1.0, row(box, 1))
        layer = plus_times(layer, 1.0, row(box, 2))
    return total, gradient


@inline
def _first_within(gap: Vector, box: Floats2D, axis: int, square: float) -> Vector:
    """Return the image along one box vector whose component on that axis is the lowest above -√square."""
    steps = np.ceil((-math.sqrt(max(square, 0.0)) - gap[axis]) * (1 / box[axis, axis]))
    return plus_times(gap, steps, row(box, axis))


@inline
def _switch(square: float, powers: tuple[int, int, int], unit: float) -> tuple[float, float]:
    """Return f and df/d(r²), given r² and r₀²."""
    common, above, below = powers
    reduced = square * (1 / unit)
    t_over_reduced = 1 / math.sqrt(reduced) if common % 2 else 1.0
    for _ in range((common - 1) // 2):
        t_over_reduced *= reduced
    t = t_over_reduced * reduced
    numerator, numerator_slope = _geometric_series(t, above)
    denominator, denominator_slope = _geometric_series(t, below)
    inverse = 1 / denominator
    value = numerator * inverse
    return value, (numerator_slope - value * denominator_slope) * inverse * t_over_reduced * (common / 2 / unit)


@inline
def _geometric_series(t: float, terms: int) -> tuple[float, float]:
    """Return 1 + t + ... + t^(terms - 1), and its derivative."""
    value = 1.0
    slope = 0.0
    for _ in range(terms - 1):
        slope = slope * t + value
        value = value * t + 1
    return value, slope


@inline
def fading(square: float, inner: float, outer: float) -> tuple[float, float]:
    """Return w and dw/d(r²), given the squares of r and of where w begins and ends to fall. w″ is continuous."""
    x = min(max((square - inner) * (1 / (outer - inner)), 0.0), 1.0)
    return 1 - x * x * x * (10 - 15 * x + 6 * x * x), x * x * (1 - x) * (1 - x) * (-30 / (outer - inner))
