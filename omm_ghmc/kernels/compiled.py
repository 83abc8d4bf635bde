"""How kernels are compiled and cached, and how they call back into Python."""

import hashlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import cgutils, event
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

# Division by zero gives NaN, which the sampler counts as a rejection. No fast-math flag may assume NaN away.
# Kernels never allocate, so reference counting is off.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False, "no_cfunc_wrapper": True}


def _cache_directory() -> str:
    """A folder named after the source of all kernels.

    numba checks only a kernel's own file, so a change to a function that it calls would leave it stale.
    """
    package, layers = Path(__file__).parent.parent, ("kernels", "coordinates", "manifold", "sampling")
    sources = [source for layer in layers for source in sorted((package / layer).glob("*.py"))]
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()[:16]
    root = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return os.path.join(root, "omm_ghmc", digest)


_CACHE = _cache_directory()


def kernel(function: Function) -> Function:
    """Compile a function that only other kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inline(function: Function) -> Function:
    """Compile a small function into its callers."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def entry(function: Function) -> Function:
    """Compile a kernel that Python calls, and keep it on disk."""
    users_choice, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder is writable
        return numba.njit(**_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = users_choice


@intrinsic
def call_python(_: Any, address: Any, argument: Any) -> Any:
    """In a kernel, return `function(argument)` as a float, where `address` is `id(function)`.

    An exception, Ctrl-C included, passes through the kernel to its caller. A ctypes callback would swallow it.
    """

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        python = context.get_python_api(builder)
        boxed = python.long_from_longlong(values[1])
        result = python.call_function_objargs(builder.inttoptr(values[0], python.pyobj), [boxed])
        python.decref(boxed)
        with builder.if_then(cgutils.is_null(builder, result), likely=False):
            context.call_conv.return_exc(builder)
        number = python.float_as_double(result)
        python.decref(result)
        return number

    return numba.float64(numba.int64, numba.int64), generate


class _CompileNotice(event.Listener):
    shown = False

    def on_start(self, started: Any) -> None:
        if not self.shown and started.data["dispatcher"].py_func.__module__.startswith("omm_ghmc."):
            self.shown = True
            print("omm_ghmc: compiling kernels. This happens once and takes under a minute.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        """Only the start is announced."""


event.register("numba:compile", _CompileNotice())
