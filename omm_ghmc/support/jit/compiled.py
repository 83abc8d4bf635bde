"""How kernels are compiled and cached, and how they call back into Python."""

import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
from llvmlite import binding
from numba.core import cgutils, event
from numba.core.caching import FunctionCache
from numba.extending import intrinsic

from omm_ghmc.support.errors import PACKAGE

Function = TypeVar("Function", bound=Callable[..., Any])

# Division by zero gives NaN, which the sampler counts as a rejection. No fast-math flag may assume NaN away.
# Kernels never allocate, so reference counting is off.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False, "no_cfunc_wrapper": True}


def _cache_directory() -> str | None:
    """A folder named after the source of all kernels and the CPU, or None if none can be written.

    numba checks only a kernel's own file, so a change to a function that it calls would leave it stale. And nodes with
    different CPUs would race for the same files.
    """
    sources = (source.read_bytes() for source in sorted(PACKAGE.rglob("*.py")))
    digest = hashlib.sha256(
        b"".join(filter(re.compile(rb"\n@(kernel|entry|inline|summing|record)\n|numba").search, sources))
    )
    features = numba.config.CPU_FEATURES or binding.get_host_cpu_features().flatten()
    digest.update(f"{numba.config.CPU_NAME or binding.get_host_cpu_name()} {features} {numba.__version__}".encode())
    root = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for find in (lambda: Path(root, "omm_ghmc"), _private_temporary_folder):
        with suppress(OSError):
            folder = find() / digest.hexdigest()[:16]
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
                file.write(b"there is room")
            return str(folder)
    return None


def _private_temporary_folder() -> Path:
    """The cache holds code, so nobody else may be able to write there."""
    user = os.getuid() if hasattr(os, "getuid") else None
    folder = Path(tempfile.gettempdir(), f"omm_ghmc-{user}")
    folder.mkdir(mode=0o700, exist_ok=True)
    if user is not None and (folder.lstat().st_uid != user or folder.lstat().st_mode & 0o077):
        raise PermissionError(folder)
    return folder


class _ForgivingCache(FunctionCache):
    """A full disk or a damaged file costs a compilation, and nothing more."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


_CACHE = _cache_directory()


def kernel(function: Function) -> Function:
    """Compile a function that only other kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inline(function: Function) -> Function:
    """Compile a small function into its callers."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def summing(function: Function) -> Function:
    """`inline`, for a loop whose sum may be taken in any order, which lets it use vector instructions."""
    options = _OPTIONS | {"fastmath": {"contract", "reassoc", "nsz"}}
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **options)(function)


def entry(function: Function) -> Function:
    """Compile a kernel that Python calls, and keep it on disk."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    if _CACHE:
        users_choice, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE
        with suppress(RuntimeError):  # the folder has gone
            dispatcher._cache = _ForgivingCache(function)
        numba.config.CACHE_DIR = users_choice
    return dispatcher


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
        if not self.shown and str(started.data["dispatcher"].py_func.__module__).startswith("omm_ghmc."):
            self.shown = True
            print("omm_ghmc: compiling kernels, which later runs reuse. This can take a minute.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        """Only the start is announced."""


event.register("numba:compile", _CompileNotice())
