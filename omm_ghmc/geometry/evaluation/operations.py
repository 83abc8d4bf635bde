"""Each operation of an expression, with its partial derivatives."""

import math
from enum import IntEnum

import numpy as np

from omm_ghmc.support.jit.compiled import inline, kernel
from omm_ghmc.support.jit.records import Floats, Floats2D, Indices
from omm_ghmc.support.jit.vectors import Vector, cross, dot, minus, nearest_image, plus_times, times


class Operation(IntEnum):
    """The operations, named as in OpenMM's expressions. Kernels tell the groups apart by their order."""

    # Of points, each of which is three arguments.
    POINTDISTANCE = 0
    POINTANGLE = 1
    POINTDIHEDRAL = 2
    # The components of the nearest image of one point less another. OpenMM has no such functions.
    GAP_X = 3
    GAP_Y = 4
    GAP_Z = 5
    # Of three numbers.
    SELECT = 6
    # Of two numbers.
    ADD = 7
    SUBTRACT = 8
    MULTIPLY = 9
    DIVIDE = 10
    POW = 11
    ATAN2 = 12
    MIN = 13
    MAX = 14
    # Of one number.
    SQUARE = 15
    SQRT = 16
    CUBE = 17
    RECIP = 18
    EXP = 19
    LOG = 20
    SIN = 21
    COS = 22
    SEC = 23
    CSC = 24
    TAN = 25
    COT = 26
    ASIN = 27
    ACOS = 28
    ATAN = 29
    SINH = 30
    COSH = 31
    TANH = 32
    ERF = 33
    ERFC = 34
    ABS = 35
    FLOOR = 36
    CEIL = 37
    STEP = 38
    DELTA = 39


# The number of arguments of each operation.
ARITY = {operation: 2 if operation < Operation.SQUARE else 1 for operation in Operation} | {
    Operation.POINTDISTANCE: 6,
    Operation.POINTANGLE: 9,
    Operation.POINTDIHEDRAL: 12,
    Operation.SELECT: 3,
}


@kernel
def geometric(operation: int, registers: Floats, arguments: Indices, box: Floats2D, partials: Floats) -> float:
    """Return a distance, a component of one, an angle or a dihedral. Its gradient at each point goes to `partials`."""
    a = nearest_image(minus(_point(registers, arguments, 0), _point(registers, arguments, 1)), box)
    if operation == Operation.POINTDISTANCE:
        return _distance(a, partials)
    if operation >= Operation.GAP_X:
        return _component(a, operation - Operation.GAP_X.value, partials)
    b = nearest_image(minus(_point(registers, arguments, 2), _point(registers, arguments, 1)), box)
    normal = cross(a, b)
    if operation == Operation.POINTANGLE:
        return _angle(a, b, normal, partials)
    c = nearest_image(minus(_point(registers, arguments, 2), _point(registers, arguments, 3)), box)
    return _dihedral(a, b, c, normal, partials)


@inline
def _point(registers: Floats, arguments: Indices, k: int) -> Vector:
    """Return an instruction's point number k."""
    return registers[arguments[3 * k]], registers[arguments[3 * k + 1]], registers[arguments[3 * k + 2]]


@inline
def _set_gradient(partials: Floats, k: int, gradient: Vector) -> None:
    """Store an instruction's gradient at its point number k."""
    partials[3 * k], partials[3 * k + 1], partials[3 * k + 2] = gradient


@inline
def _distance(a: Vector, partials: Floats) -> float:
    """Return |a|, where a = p₀ - p₁."""
    distance = math.sqrt(dot(a, a))
    _set_gradient(partials, 0, times(1 / distance, a))
    _set_gradient(partials, 1, times(-1 / distance, a))
    return distance


@inline
def _component(a: Vector, axis: int, partials: Floats) -> float:
    """Return the component along an axis of a = p₀ - p₁."""
    direction = (1.0 if axis == 0 else 0.0), (1.0 if axis == 1 else 0.0), (1.0 if axis == 2 else 0.0)
    _set_gradient(partials, 0, direction)
    _set_gradient(partials, 1, times(-1.0, direction))
    return dot(a, direction)


@inline
def _angle(a: Vector, b: Vector, normal: Vector, partials: Floats) -> float:
    """Return atan2(|n|, a · b), where a = p₀ - p₁, b = p₂ - p₁ and the normal is n = a × b."""
    area = math.sqrt(dot(normal, normal))
    first = times(1 / (dot(a, a) * area), cross(a, normal))
    last = times(-1 / (dot(b, b) * area), cross(b, normal))
    _set_gradient(partials, 0, first)
    _set_gradient(partials, 1, minus(times(-1.0, first), last))
    _set_gradient(partials, 2, last)
    return math.atan2(area, dot(a, b))


@inline
def _dihedral(a: Vector, b: Vector, c: Vector, normal: Vector, partials: Floats) -> float:
    """Return atan2(|b| a · m, n · m), with a, b and n as for an angle, c = p₂ - p₃ and the far normal m = b × c."""
    far_normal = cross(b, c)
    axis_length = math.sqrt(dot(b, b))
    first = times(axis_length / dot(normal, normal), normal)
    last = times(-axis_length / dot(far_normal, far_normal), far_normal)
    shift = plus_times(times(dot(a, b) / axis_length**2, first), -dot(c, b) / axis_length**2, last)
    _set_gradient(partials, 0, first)
    _set_gradient(partials, 1, minus(shift, first))
    _set_gradient(partials, 2, minus(times(-1.0, shift), last))
    _set_gradient(partials, 3, last)
    return math.atan2(axis_length * dot(a, far_normal), dot(normal, far_normal))


@kernel
def binary(operation: int, x: float, y: float) -> tuple[float, float, float]:
    """Return f(x, y), ∂f/∂x and ∂f/∂y."""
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
    takes_x = x < y if operation == Operation.MIN else not x < y
    if takes_x:
        return x, 1.0, 0.0
    return y, 0.0, 1.0


@kernel
def unary(operation: int, x: float) -> tuple[float, float]:
    """Return f(x) and df/dx."""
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
        return _trigonometric(operation, math.sin(x), math.cos(x))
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
    return 1.0 if x == 0 else 0.0, 0.0  # DELTA


@inline
def _trigonometric(operation: int, sine: float, cosine: float) -> tuple[float, float]:
    """Return f(x) and df/dx, from the sine and the cosine of x."""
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
