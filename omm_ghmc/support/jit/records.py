"""Named records of arrays that Python and kernels share.

A kernel receives a record as one pointer to a table of numbers and array addresses. That takes some LLVM written by
hand, so pyproject.toml bounds numba's version. numba's own means cost too much on a small molecule: a step of alanine
dipeptide took 11% longer with structref, which counts references, and 18% longer with named tuples, which are copied
field by field at every call.
"""

from dataclasses import dataclass
from typing import Annotated, Any, TypeVar, dataclass_transform, get_type_hints

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, lower_getattr_generic, lower_setattr_generic, models, register_model, unbox
from numba.np.arrayobj import populate_array
from numpy.typing import NDArray

Floats = Annotated[NDArray[np.float64], types.float64[::1]]
Floats2D = Annotated[NDArray[np.float64], types.float64[:, ::1]]
Indices = Annotated[NDArray[np.int64], types.int64[::1]]
Indices2D = Annotated[NDArray[np.int64], types.int64[:, ::1]]
Singles = Annotated[NDArray[np.float32], types.float32[::1]]
Singles2D = Annotated[NDArray[np.float32], types.float32[:, ::1]]
Unsigned = Annotated[NDArray[np.uint32], types.uint32[::1]]  # as an index, it spares numba's test for a negative one
Unsigned2D = Annotated[NDArray[np.uint32], types.uint32[:, ::1]]

_WORD = ir.IntType(64)
Class = TypeVar("Class")


class _RecordType(types.Type):
    def __init__(self, name: str, layout: dict[str, tuple[int, Any]]) -> None:
        self.layout = layout
        super().__init__(name)


def _field(name: str, slot: int, kind: Any) -> property:
    scalar = kind in (types.float64, types.int64)

    def read(self: Any) -> Any:
        if scalar:
            return (self._floats if kind == types.float64 else self._table).item(slot)
        return self._held[name]

    def write(self: Any, value: Any) -> None:
        if scalar:
            (self._floats if kind == types.float64 else self._table)[slot] = value
        elif isinstance(kind, _RecordType):
            self._table[slot], self._held[name] = value._address, value
        else:
            array = np.ascontiguousarray(value, dtype=str(kind.dtype))
            self._table[slot : slot + 1 + kind.ndim] = (array.ctypes.data, *array.shape)
            self._held[name] = array

    return property(read, write)


@dataclass_transform()
def record(cls: type[Class]) -> type[Class]:
    """Make a dataclass of ints, floats, arrays and other records usable in kernels."""
    layout, size = {}, 0
    for name, hint in get_type_hints(cls, include_extras=True).items():
        kind = {int: types.int64, float: types.float64}.get(hint) or getattr(hint, "_numba_type_", None)
        kind = kind or hint.__metadata__[0]
        layout[name] = (size, kind)
        size += 1 + getattr(kind, "ndim", 0)

    def allocate(subclass: Any, *_: Any, **__: Any) -> Any:
        self = object.__new__(subclass)
        self._table, self._held = np.zeros(size, np.int64), {}
        self._floats, self._address = self._table.view(np.float64), self._table.ctypes.data
        return self

    def refuse_copy(self: Any, _: Any) -> Any:
        raise TypeError(f"{cls.__name__} holds addresses, so it cannot be copied or pickled.")

    made: Any = dataclass(eq=False, repr=False)(cls)
    made.__new__, made.__reduce_ex__ = staticmethod(allocate), refuse_copy
    made._numba_type_ = _RecordType(cls.__name__, layout)
    for name, (slot, kind) in layout.items():
        setattr(made, name, _field(name, slot, kind))
    return made


@register_model(_RecordType)
class _RecordModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@unbox(_RecordType)
def _unbox(_: Any, instance: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(instance, "_address")
    table = c.builder.bitcast(c.pyapi.long_as_voidptr(address), _WORD.as_pointer())
    c.pyapi.decref(address)
    return NativeValue(table)


@infer_getattr
class _RecordFields(AttributeTemplate):
    key = _RecordType

    def generic_resolve(self, kind: Any, name: str) -> Any:
        return kind.layout[name][1] if name in kind.layout else None


def _pointer(builder: Any, table: Any, slot: int, content: Any) -> Any:
    return builder.bitcast(builder.gep(table, [_WORD(slot)]), content.as_pointer())


@lower_getattr_generic(_RecordType)
def _load(context: Any, builder: Any, owner: Any, table: Any, name: str) -> Any:
    slot, kind = owner.layout[name]
    if not isinstance(kind, types.Array):
        return builder.load(_pointer(builder, table, slot, context.get_value_type(kind)))
    data = builder.load(_pointer(builder, table, slot, context.get_value_type(kind.dtype).as_pointer()))
    shape = [builder.load(_pointer(builder, table, slot + 1 + axis, _WORD)) for axis in range(kind.ndim)]
    itemsize = _WORD(kind.dtype.bitwidth // 8)
    strides = [builder.mul(length, itemsize) for length in shape[1:]] + [itemsize]
    array = context.make_array(kind)(context, builder)
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=None)
    return array._getvalue()


@lower_setattr_generic(_RecordType)
def _store(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    slot, kind = signature.args[0].layout[name]
    value = context.cast(builder, values[1], signature.args[1], kind)
    builder.store(value, _pointer(builder, values[0], slot, context.get_value_type(kind)))
