"""Three-vectors as tuples, which kernels keep in registers."""

import numpy as np

from .compiled import inline, kernel
from .records import Floats, Floats2D

Vector = tuple[float, float, float]


@inline
def row(array: Floats2D, i: int) -> Vector:
    return array[i, 0], array[i, 1], array[i, 2]


@inline
def set_row(array: Floats2D, i: int, a: Vector) -> None:
    array[i, 0], array[i, 1], array[i, 2] = a


@inline
def add_to_row(array: Floats2D, i: int, factor: float, a: Vector) -> None:
    """Add `factor` times a to row i."""
    array[i, 0] += factor * a[0]
    array[i, 1] += factor * a[1]
    array[i, 2] += factor * a[2]


@inline
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def times(factor: float, a: Vector) -> Vector:
    return factor * a[0], factor * a[1], factor * a[2]


@inline
def plus_times(a: Vector, factor: float, b: Vector) -> Vector:
    """Return a + factor b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inline
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def copy_rows(source: Floats2D, destination: Floats2D) -> None:
    """Copy an array into one of the same shape, without the temporary that a slice assignment may allocate."""
    numbers = source.flat
    copies = destination.flat
    for i in range(source.size):
        copies[i] = numbers[i]


@inline
def copy_numbers(source: Floats, destination: Floats) -> None:
    for i in range(len(source)):
        destination[i] = source[i]


@inline
def set_to_zero(numbers: Floats) -> None:
    for i in range(len(numbers)):
        numbers[i] = 0.0


@kernel
def nearest_image(d: Vector, box: Floats2D) -> Vector:
    """Wrap a displacement as OpenMM does. `box` holds reduced box vectors, or zeros without periodicity."""
    if box[0, 0] > 0:
        d = plus_times(d, -np.floor(d[2] / box[2, 2] + 0.5), row(box, 2))
        d = plus_times(d, -np.floor(d[1] / box[1, 1] + 0.5), row(box, 1))
        d = plus_times(d, -np.floor(d[0] / box[0, 0] + 0.5), row(box, 0))
    return d
