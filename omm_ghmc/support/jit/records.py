"""Named records of arrays that Python and kernels share.

A kernel receives a record as one pointer to a table of numbers and array addresses. That takes some LLVM written by
hand, so pyproject.toml bounds numba's version. numba's own means cost too much on a small molecule: a step of alanine
dipeptide took 11% longer with structref, which counts references, and 18% longer with named tuples, which are copied
field by field at every call.

The table is made of 64-bit words. A number takes one, and so does the address of another record's table. An array takes
one for its address and one for the length of each axis.
"""

import zlib
from dataclasses import dataclass
from typing import Annotated, NoReturn, Protocol, TypeVar, dataclass_transform, get_args, get_type_hints

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.pythonapi import _UnboxContext
from numba.core.typing import Signature
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, lower_getattr_generic, lower_setattr_generic, models, register_model, unbox
from numba.np.arrayobj import populate_array
from numpy.typing import ArrayLike, NDArray

Floats = Annotated[NDArray[np.float64], types.float64[::1]]
Floats2D = Annotated[NDArray[np.float64], types.float64[:, ::1]]
Indices = Annotated[NDArray[np.int64], types.int64[::1]]
Indices2D = Annotated[NDArray[np.int64], types.int64[:, ::1]]
Singles = Annotated[NDArray[np.float32], types.float32[::1]]
Singles2D = Annotated[NDArray[np.float32], types.float32[:, ::1]]
Unsigned = Annotated[NDArray[np.uint32], types.uint32[::1]]  # as an index, it spares numba's test for a negative one
Unsigned2D = Annotated[NDArray[np.uint32], types.uint32[:, ::1]]

Class = TypeVar("Class")
_Layout = dict[str, tuple[int, types.Type]]  # for each field, its first word and its type
_WORD = ir.IntType(64)


class _Instance(Protocol):
    """What each record holds, behind its fields."""

    _table: NDArray[np.int64]
    _floats: NDArray[np.float64]  # the same memory
    _address: int
    _held: dict[str, object]  # the arrays and records whose addresses are in the table, which this keeps alive


class _RecordType(types.Type):
    """numba's type for a record. The layout is part of its name, so code for another layout is never taken for it."""

    def __init__(self, name: str, layout: _Layout) -> None:
        self.layout = layout
        fields = " ".join(f"{field}:{kind.name}" for field, (_, kind) in layout.items())
        super().__init__(f"{name}_{zlib.crc32(fields.encode()):08x}")


@dataclass_transform()
def record(cls: type[Class]) -> type[Class]:
    """Make a dataclass of ints, floats, arrays and other records usable in kernels."""
    layout: _Layout = {}
    size = 0
    for name, hint in get_type_hints(cls, include_extras=True).items():
        kind = _numba_type(hint)
        layout[name] = size, kind
        size += 1 + getattr(kind, "ndim", 0)

    def allocate(subclass: type[_Instance], *_: object, **__: object) -> _Instance:
        self = object.__new__(subclass)
        self._table = np.zeros(size, np.int64)
        self._floats = self._table.view(np.float64)
        self._address = self._table.ctypes.data
        self._held = {}
        return self

    def refuse_copy(self: _Instance, protocol: int) -> NoReturn:
        raise TypeError(f"{cls.__name__} holds addresses, so it cannot be copied or pickled.")

    members: dict[str, object] = {name: _field(name, word, kind) for name, (word, kind) in layout.items()}
    members["__new__"] = staticmethod(allocate)
    members["__reduce_ex__"] = refuse_copy
    members["_numba_type_"] = _RecordType(cls.__name__, layout)
    made = dataclass(eq=False, repr=False)(cls)
    for name, member in members.items():
        setattr(made, name, member)
    return made


def _numba_type(hint: object) -> types.Type:
    """Return numba's type for the annotation of a field."""
    if hint is int:
        return types.int64
    if hint is float:
        return types.float64
    if hasattr(hint, "_numba_type_"):
        return hint._numba_type_
    return get_args(hint)[1]


def _field(name: str, word: int, kind: types.Type) -> property:
    """Return the property through which Python reads and writes a field."""

    def write_integer(self: _Instance, value: int) -> None:
        self._table[word] = value

    def write_float(self: _Instance, value: float) -> None:
        self._floats[word] = value

    def write_record(self: _Instance, value: _Instance) -> None:
        self._table[word] = value._address
        self._held[name] = value

    def write_array(self: _Instance, value: ArrayLike) -> None:
        array = np.ascontiguousarray(value, dtype=str(kind.dtype))
        self._table[word : word + 1 + kind.ndim] = (array.ctypes.data, *array.shape)
        self._held[name] = array

    if kind == types.int64:
        return property(lambda self: self._table.item(word), write_integer)
    if kind == types.float64:
        return property(lambda self: self._floats.item(word), write_float)
    return property(lambda self: self._held[name], write_record if isinstance(kind, _RecordType) else write_array)


@register_model(_RecordType)
class _RecordModel(models.PrimitiveModel):
    """In machine code, a record is a pointer to its table."""

    def __init__(self, manager: DataModelManager, kind: _RecordType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@unbox(_RecordType)
def _unbox(_: _RecordType, instance: ir.Value, context: _UnboxContext) -> NativeValue:
    """Generate the code that turns an argument from Python into that pointer."""
    address = context.pyapi.object_getattr_string(instance, "_address")
    table = context.builder.bitcast(context.pyapi.long_as_voidptr(address), _WORD.as_pointer())
    context.pyapi.decref(address)
    return NativeValue(table)


@infer_getattr
class _RecordFields(AttributeTemplate):
    """Tells numba the type of each field."""

    key = _RecordType

    def generic_resolve(self, kind: _RecordType, name: str) -> types.Type | None:
        return kind.layout[name][1] if name in kind.layout else None


def _pointer(builder: ir.IRBuilder, table: ir.Value, word: int, content: ir.Type) -> ir.Value:
    """Generate a pointer to one word of the table, which holds `content`."""
    return builder.bitcast(builder.gep(table, [_WORD(word)]), content.as_pointer())


@lower_getattr_generic(_RecordType)
def _load(context: BaseContext, builder: ir.IRBuilder, owner: _RecordType, table: ir.Value, name: str) -> ir.Value:
    """Generate the code that reads a field."""
    word, kind = owner.layout[name]
    if not isinstance(kind, types.Array):
        return builder.load(_pointer(builder, table, word, context.get_value_type(kind)))
    data = builder.load(_pointer(builder, table, word, context.get_value_type(kind.dtype).as_pointer()))
    shape = [builder.load(_pointer(builder, table, word + 1 + axis, _WORD)) for axis in range(kind.ndim)]
    itemsize = _WORD(kind.dtype.bitwidth // 8)
    strides = [builder.mul(length, itemsize) for length in shape[1:]] + [itemsize]
    array = context.make_array(kind)(context, builder)
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=None)
    return array._getvalue()


@lower_setattr_generic(_RecordType)
def _store(context: BaseContext, builder: ir.IRBuilder, call: Signature, values: list[ir.Value], name: str) -> None:
    """Generate the code that writes a field which is a number."""
    owner, given = call.args
    table, value = values
    word, kind = owner.layout[name]
    converted = context.cast(builder, value, given, kind)
    builder.store(converted, _pointer(builder, table, word, context.get_value_type(kind)))
