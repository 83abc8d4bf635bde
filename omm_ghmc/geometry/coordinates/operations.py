"""Each operation of an expression, with its partial derivatives."""

import math
from enum import IntEnum

import numpy as np

from omm_ghmc.support.jit.compiled import inline, kernel
from omm_ghmc.support.jit.records import Floats, Floats2D, Indices
from omm_ghmc.support.jit.vectors import Vector, cross, dot, minus, nearest_image, plus_times, times


class Operation(IntEnum):
    """Named as in OpenMM's expressions, and ordered by the number of arguments."""

    POINTDISTANCE, POINTANGLE, POINTDIHEDRAL, SELECT = 0, 1, 2, 6
    GAP_X, GAP_Y, GAP_Z = range(3, 6)  # of the nearest image; these are ours alone
    ADD, SUBTRACT, MULTIPLY, DIVIDE, POW, ATAN2, MIN, MAX = range(7, 15)
    SQUARE, SQRT, CUBE, RECIP, EXP, LOG, SIN, COS, SEC, CSC, TAN, COT = range(15, 27)
    ASIN, ACOS, ATAN, SINH, COSH, TANH, ERF, ERFC, ABS, FLOOR, CEIL, STEP, DELTA = range(27, 40)


ARITY = {op: 2 if op < Operation.SQUARE else 1 for op in Operation} | {
    Operation.POINTDISTANCE: 6,
    Operation.POINTANGLE: 9,
    Operation.POINTDIHEDRAL: 12,
    Operation.SELECT: 3,
}


@inline
def _point(registers: Floats, arguments: Indices, k: int) -> Vector:
    return registers[arguments[3 * k]], registers[arguments[3 * k + 1]], registers[arguments[3 * k + 2]]


@inline
def _store(partials: Floats, k: int, gradient: Vector) -> None:
    partials[3 * k], partials[3 * k + 1], partials[3 * k + 2] = gradient


@kernel
def geometric(operation: int, registers: Floats, arguments: Indices, box: Floats2D, partials: Floats) -> float:
    """A distance, a component of one, an angle or a dihedral. Its gradient at each point goes to `partials`."""
    a = nearest_image(minus(_point(registers, arguments, 0), _point(registers, arguments, 1)), box)
    if operation == Operation.POINTDISTANCE:
        distance = math.sqrt(dot(a, a))
        _store(partials, 0, times(1 / distance, a))
        _store(partials, 1, times(-1 / distance, a))
        return distance
    if operation >= Operation.GAP_X:
        x, y = operation == Operation.GAP_X, operation == Operation.GAP_Y
        axis_vector = 1.0 * x, 1.0 * y, 1.0 - x - y
        _store(partials, 0, axis_vector)
        _store(partials, 1, times(-1.0, axis_vector))
        return dot(a, axis_vector)

    b = nearest_image(minus(_point(registers, arguments, 2), _point(registers, arguments, 1)), box)
    normal = cross(a, b)
    if operation == Operation.POINTANGLE:
        area = math.sqrt(dot(normal, normal))
        first = times(1 / (dot(a, a) * area), cross(a, normal))
        last = times(-1 / (dot(b, b) * area), cross(b, normal))
        _store(partials, 0, first)
        _store(partials, 1, minus(times(-1.0, first), last))
        _store(partials, 2, last)
        return math.atan2(area, dot(a, b))

    c = nearest_image(minus(_point(registers, arguments, 2), _point(registers, arguments, 3)), box)
    far_normal, axis = cross(b, c), math.sqrt(dot(b, b))
    first = times(axis / dot(normal, normal), normal)
    last = times(-axis / dot(far_normal, far_normal), far_normal)
    shift = plus_times(times(dot(a, b) / axis**2, first), -dot(c, b) / axis**2, last)
    _store(partials, 0, first)
    _store(partials, 1, minus(shift, first))
    _store(partials, 2, minus(times(-1.0, shift), last))
    _store(partials, 3, last)
    return math.atan2(axis * dot(a, far_normal), dot(normal, far_normal))


@kernel
def binary(operation: int, x: float, y: float) -> tuple[float, float, float]:
    """f(x, y), df/dx and df/dy."""
    if operation == Operation.ADD:
        return x + y, 1.0, 1.0
    if operation == Operation.SUBTRACT:
        return x - y, 1.0, -1.0
    if operation == Operation.MULTIPLY:
        return x * y, y, x
    if operation == Operation.DIVIDE:
        return x / y, 1 / y, -x / (y * y)
    if operation == Operation.POW:
        return x**y, y * x ** (y - 1), x**y * math.log(x)
    if operation == Operation.ATAN2:
        return math.atan2(x, y), y / (x * x + y * y), -x / (x * x + y * y)
    if (operation == Operation.MIN) == (x < y):
        return x, 1.0, 0.0
    return y, 0.0, 1.0


@kernel
def unary(operation: int, x: float) -> tuple[float, float]:
    """f(x) and df/dx."""
    if operation == Operation.SQUARE:
        return x * x, 2 * x
    if operation == Operation.SQRT:
        return math.sqrt(x), 0.5 / math.sqrt(x)
    if operation == Operation.CUBE:
        return x * x * x, 3 * x * x
    if operation == Operation.RECIP:
        return 1 / x, -1 / (x * x)
    if operation == Operation.EXP:
        return math.exp(x), math.exp(x)
    if operation == Operation.LOG:
        return math.log(x), 1 / x
    if operation <= Operation.COT:
        return _circular(operation, math.sin(x), math.cos(x))
    if operation == Operation.ASIN:
        return math.asin(x), 1 / math.sqrt(1 - x * x)
    if operation == Operation.ACOS:
        return math.acos(x), -1 / math.sqrt(1 - x * x)
    if operation == Operation.ATAN:
        return math.atan(x), 1 / (1 + x * x)
    if operation == Operation.SINH:
        return math.sinh(x), math.cosh(x)
    if operation == Operation.COSH:
        return math.cosh(x), math.sinh(x)
    if operation == Operation.TANH:
        return math.tanh(x), 1 - math.tanh(x) ** 2
    if operation == Operation.ERF:
        return math.erf(x), 2 / math.sqrt(math.pi) * math.exp(-x * x)
    if operation == Operation.ERFC:
        return math.erfc(x), -2 / math.sqrt(math.pi) * math.exp(-x * x)
    if operation == Operation.ABS:
        return abs(x), 1.0 if x >= 0 else -1.0
    if operation == Operation.FLOOR:
        return np.floor(x), 0.0
    if operation == Operation.CEIL:
        return np.ceil(x), 0.0
    if operation == Operation.STEP:
        return 1.0 if x >= 0 else 0.0, 0.0
    return 1.0 if x == 0 else 0.0, 0.0


@inline
def _circular(operation: int, sine: float, cosine: float) -> tuple[float, float]:
    if operation == Operation.SIN:
        return sine, cosine
    if operation == Operation.COS:
        return cosine, -sine
    if operation == Operation.SEC:
        return 1 / cosine, sine / (cosine * cosine)
    if operation == Operation.CSC:
        return 1 / sine, -cosine / (sine * sine)
    if operation == Operation.TAN:
        return sine / cosine, 1 / (cosine * cosine)
    return cosine / sine, -1 / (sine * sine)
