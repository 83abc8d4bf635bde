"""Eight numbers, or sixteen, that a kernel works on with one instruction.

`Lanes` is LLVM's own vector type, so the package needs no compiler and fits any CPU: where the registers are narrower,
LLVM uses several of them. Everything here works only inside kernels, and checks no index.
"""

import operator
from collections.abc import Callable
from typing import Protocol, Self, SupportsInt, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike, NDArray

LANES = 8
WIDE = 16  # lanes, for long sums in which few of them idle
_ALIGNMENT = 64  # bytes; a load that straddles two cache lines costs twice

# For indices. numba tests a signed one for being negative, and makes a float of a signed plus an unsigned one.
signed = cast(Callable[[SupportsInt], int], np.int64)
unsigned = cast(Callable[[SupportsInt], int], np.uint64)

_Arguments = tuple[ir.Value, ...]
_Generator = Callable[[BaseContext, ir.IRBuilder, Signature, _Arguments], ir.Value]
_Typed = tuple[Signature, _Generator]


class Lanes(Protocol):
    """What kernels may do with lanes. A plain number on either side of an operator counts in every lane."""

    def __add__(self, other: Self | float) -> Self: ...
    def __sub__(self, other: Self | float) -> Self: ...
    def __mul__(self, other: Self | float) -> Self: ...
    def __truediv__(self, other: Self | float) -> Self: ...
    def __radd__(self, other: float) -> Self: ...
    def __rsub__(self, other: float) -> Self: ...
    def __rmul__(self, other: float) -> Self: ...
    def __rtruediv__(self, other: float) -> Self: ...


def aligned_zeros(shape: int | tuple[int, ...], dtype: DTypeLike = np.float32) -> NDArray:
    """Return an array of zeros that starts on a cache line."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


class _LanesType(types.Type):
    def __init__(self, dtype: types.Number, count: int = LANES) -> None:
        self.dtype = dtype
        self.count = count
        super().__init__(f"Lanes({dtype}, {count})")


_SINGLES = _LanesType(types.float32)
_WIDE_SINGLES = _LanesType(types.float32, WIDE)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: _LanesType) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _shuffled(builder: ir.IRBuilder, vector: ir.Value, order: list[int]) -> ir.Value:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order))


def _as_lanes(
    context: BaseContext, builder: ir.IRBuilder, value: ir.Value, given: types.Type, wanted: _LanesType
) -> ir.Value:
    """Return lanes as they are, and a plain number in every lane."""
    if isinstance(given, _LanesType):
        return value
    number = context.cast(builder, value, given, wanted.dtype)
    empty = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    return _shuffled(builder, builder.insert_element(empty, number, ir.IntType(32)(0)), [0] * wanted.count)


def _operands(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Arguments) -> list[ir.Value]:
    pairs = zip(values, signature.args, strict=True)
    return [_as_lanes(context, builder, value, given, signature.return_type) for value, given in pairs]


def _define_operator(operation: Callable[..., object], of_floats: str, of_integers: str) -> None:
    """Make a Python operator work on lanes, by the names of LLVM's instructions."""

    def result_type(left: types.Type, right: types.Type) -> _LanesType | None:
        for lanes, other in ((left, right), (right, left)):
            if isinstance(lanes, _LanesType) and (other == lanes or isinstance(other, types.Number)):
                return lanes
        return None

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Arguments) -> ir.Value:
        left, right = _operands(context, builder, signature, values)
        if signature.return_type.dtype == types.float32:
            return getattr(builder, of_floats)(left, right, flags=["contract"])
        return getattr(builder, of_integers)(left, right)

    type_callable(operation)(lambda context: result_type)
    for pair in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(operation, *pair)(generate)


_define_operator(operator.add, "fadd", "add")
_define_operator(operator.iadd, "fadd", "add")
_define_operator(operator.sub, "fsub", "sub")
_define_operator(operator.isub, "fsub", "sub")
_define_operator(operator.mul, "fmul", "mul")
_define_operator(operator.imul, "fmul", "mul")
_define_operator(operator.truediv, "fdiv", "udiv")


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Arguments, kind: _LanesType
) -> ir.Value:
    """Return a pointer to the lanes that the first two arguments name: an array, and a flat index into it."""
    array_type, index_type = signature.args[:2]
    data = context.make_array(array_type)(context, builder, values[0]).data
    index = context.cast(builder, values[1], index_type, types.int64)
    return builder.bitcast(builder.gep(data, [index]), context.get_value_type(kind).as_pointer())


def _generate_load(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Arguments) -> ir.Value:
    return builder.load(_address(context, builder, signature, values, signature.return_type), align=4)


def _generate_broadcast(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Arguments
) -> ir.Value:
    return _operands(context, builder, signature, values)[0]


@intrinsic
def load(_: Context, array: types.Array, start: types.Integer) -> _Typed:
    """`load(array, start)` returns the entries from `start` on, counted as in `array.flat`."""
    return _LanesType(array.dtype)(array, start), _generate_load


@intrinsic
def load_wide(_: Context, array: types.Array, start: types.Integer) -> _Typed:
    """`load_wide(array, start)` does as `load`, for WIDE lanes."""
    return _LanesType(array.dtype, WIDE)(array, start), _generate_load


@intrinsic
def store(_: Context, array: types.Array, start: types.Integer, lanes: _LanesType) -> _Typed:
    """`store(array, start, lanes)` writes what `load` would read."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Arguments) -> ir.Value:
        builder.store(values[2], _address(context, builder, signature, values, signature.args[2]), align=4)
        return context.get_dummy_value()

    return types.none(array, start, _LanesType(array.dtype, lanes.count)), generate


@intrinsic
def broadcast(_: Context, number: types.Number) -> _Typed:
    """`broadcast(number)` returns the number in every lane, in single precision."""
    return _SINGLES(number), _generate_broadcast


@intrinsic
def broadcast_wide(_: Context, number: types.Number) -> _Typed:
    """`broadcast_wide(number)` does as `broadcast`, for WIDE lanes."""
    return _WIDE_SINGLES(number), _generate_broadcast


@intrinsic
def where_less(_: Context, a: types.Type, b: types.Type, then: types.Type, otherwise: types.Type) -> _Typed:
    """`where_less(a, b, then, otherwise)` chooses lane by lane. A NaN in the value that is not chosen does no harm."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Arguments) -> ir.Value:
        left, right, chosen, other = _operands(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered("<", left, right), chosen, other)

    result = _WIDE_SINGLES if _WIDE_SINGLES in (a, b, then, otherwise) else _SINGLES
    return result(a, b, then, otherwise), generate


@intrinsic
def where_bits(_: Context, bits: types.Integer, lanes: _LanesType) -> _Typed:
    """`where_bits(bits, lanes)` keeps lane k if bit k is set, and makes it zero otherwise, even if it is NaN."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Arguments) -> ir.Value:
        narrow = builder.trunc(values[0], ir.IntType(lanes.count))
        chosen = builder.bitcast(narrow, ir.VectorType(ir.IntType(1), lanes.count))
        return builder.select(chosen, values[1], ir.Constant(values[1].type, None))

    return lanes(bits, lanes), generate


@intrinsic
def bits_less(_: Context, a: _LanesType, b: _LanesType) -> _Typed:
    """`bits_less(a, b)` returns an integer in which bit k is set if a < b in lane k."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Arguments) -> ir.Value:
        bits = builder.bitcast(builder.fcmp_ordered("<", *values), ir.IntType(a.count))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(a, a), generate


@intrinsic
def lowest_bit(_: Context, bits: types.Integer) -> _Typed:
    """`lowest_bit(bits)` returns the place of the lowest bit that is set."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Arguments) -> ir.Value:
        return builder.cttz(values[0], cgutils.true_bit)

    return types.int64(types.int64), generate


def _root(builder: ir.IRBuilder, vector: ir.Value, flags: list[str]) -> ir.Value:
    kind = ir.FunctionType(vector.type, [vector.type])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{vector.type.count}f32")
    return builder.call(function, [vector], fastmath=flags)


@intrinsic
def square_root(_: Context, lanes: _LanesType) -> _Typed:
    """`square_root(lanes)` returns that of every lane."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Arguments) -> ir.Value:
        return _root(builder, values[0], [])

    return lanes(lanes), generate


@intrinsic
def inverse_root(_: Context, lanes: _LanesType) -> _Typed:
    """`inverse_root(lanes)` returns 1 / √x, from the CPU's estimate and a Newton step where it has one."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Arguments) -> ir.Value:
        flags = ["arcp", "afn", "contract", "ninf"]
        ones = ir.Constant(values[0].type, [1.0] * lanes.count)
        return builder.fdiv(ones, _root(builder, values[0], flags), flags=flags)

    return lanes(lanes), generate


@intrinsic
def total(_: Context, lanes: _LanesType) -> _Typed:
    """`total(lanes)` returns their sum."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Arguments) -> ir.Value:
        vector = values[0]
        while (half := vector.type.count // 2) > 0:
            lower = _shuffled(builder, vector, list(range(half)))
            upper = _shuffled(builder, vector, list(range(half, 2 * half)))
            vector = builder.fadd(lower, upper)
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float32(lanes), generate
