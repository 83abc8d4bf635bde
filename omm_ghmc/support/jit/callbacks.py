"""How a kernel calls back into Python."""

from collections.abc import Callable

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic


@intrinsic
def call_python(_: Context, address: types.Type, argument: types.Type) -> tuple[Signature, Callable[..., ir.Value]]:
    """In a kernel, return `function(argument)` as a float, where `address` is `id(function)`.

    An exception, Ctrl-C included, passes through the kernel to its caller. A ctypes callback would swallow it.
    """

    def generate(context: BaseContext, builder: ir.IRBuilder, _: Signature, values: list[ir.Value]) -> ir.Value:
        python = context.get_python_api(builder)
        function = builder.inttoptr(values[0], python.pyobj)
        boxed = python.long_from_longlong(values[1])
        result = python.call_function_objargs(function, [boxed])
        python.decref(boxed)
        with builder.if_then(cgutils.is_null(builder, result), likely=False):
            context.call_conv.return_exc(builder)
        number = python.float_as_double(result)
        python.decref(result)
        return number

    return numba.float64(numba.int64, numba.int64), generate
