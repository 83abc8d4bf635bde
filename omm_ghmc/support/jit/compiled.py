"""The three kinds of compiled function, and the cache on disk.

Python calls an `entry`, which becomes machine code and is cached. A `kernel` or an `inline` function is called only by
other compiled functions, and becomes part of each entry that reaches it.
"""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TypeVar, cast

import numba
from filelock import FileLock
from llvmlite import binding
from numba import types
from numba.core.base import BaseContext
from numba.core.caching import FunctionCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from .linking import link_into_callers
from .notice import announce_compilation
from .sources import source_digest

Function = TypeVar("Function", bound=Callable[..., object])
_Signature = tuple[types.Type, ...]

_OPTIONS = {
    "nopython": True,
    "error_model": "numpy",  # division by zero gives NaN, which the sampler counts as a rejection
    "fastmath": {"contract"},  # fused multiply-add only: no flag may assume NaN away
    "_nrt": False,  # kernels never allocate, so they need no reference counting
    "no_cfunc_wrapper": True,
}
_LONGEST_WAIT = 120  # seconds, for another process that is compiling the same entry


def kernel(function: Function) -> Function:
    """Compile a function that only other kernels call."""
    link_into_callers(function, _OPTIONS)
    return function


def inline(function: Function) -> Function:
    """Compile a small function into its callers."""
    link_into_callers(function, _OPTIONS | {"forceinline": True})
    return function


def entry(function: Function) -> Function:
    """Compile a kernel that Python calls, and keep it on disk.

    numba checks only a kernel's own file, so a change to a function that it calls or a constant that it reads would
    leave it stale. Its folder is therefore named after all the source that it can depend on.
    """
    dispatcher = _Entry(function, locals={}, targetoptions=dict(_OPTIONS))
    if _CACHE:
        with suppress(OSError, RuntimeError):  # the source or the folder has gone
            folder = Path(_CACHE, source_digest(Path(function.__code__.co_filename)))
            dispatcher.cache_in(folder)
    return cast(Function, dispatcher)


class _Entry(CPUDispatcher):
    """A numba dispatcher that compiles once for each list of argument types, however many processes need it."""

    def cache_in(self, folder: Path) -> None:
        """Keep the machine code in the folder. numba takes that from its configuration, which is then put back."""
        users_choice = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(folder)
        try:
            self._cache = _ForgivingCache(self.py_func)
        finally:
            numba.config.CACHE_DIR = users_choice

    def get_call_template(self, arguments: _Signature, keywords: dict[str, types.Type]) -> object:
        """Type a call from another kernel. numba would compile again for each constant, such as True and False."""
        plain = tuple(types.unliteral(argument) for argument in arguments)
        return super().get_call_template(plain, keywords)

    def compile(self, signature: _Signature) -> object:
        """Load or compile the entry, and then let in the processes that wait for it."""
        with global_compiler_lock:
            if not isinstance(self._cache, _ForgivingCache):
                announce_compilation(None)
                return super().compile(signature)
            with self._cache.locks:
                return super().compile(signature)


class _ForgivingCache(FunctionCache):
    """A cache for which a full disk or a damaged file costs a compilation, and nothing more."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        self._lock_file = Path(self.cache_path, f"{function.__name__}.lock")
        self.locks = ExitStack()  # held from a miss until the compiled code is saved

    def load_overload(self, signature: _Signature, context: BaseContext) -> CompileResult | None:
        """Return the cached code, waiting for any process that is compiling it, or None if this one has to."""
        if (compiled := self._load(signature, context)) is not None:
            return compiled
        announce_compilation(_CACHE)
        with suppress(OSError, NotImplementedError):  # a timeout, or a file system without locks
            self.locks.enter_context(FileLock(self._lock_file, timeout=_LONGEST_WAIT))
        return self._load(signature, context)

    def _load(self, signature: _Signature, context: BaseContext) -> CompileResult | None:
        try:
            return super().load_overload(signature, context)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: _Signature, compiled: CompileResult) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


def _cache_directory() -> str | None:
    """Return a folder named after the CPU and numba's version, or None if none can be written.

    Nodes with different CPUs would otherwise race for the same files.
    """
    cpu = numba.config.CPU_NAME or binding.get_host_cpu_name()
    features = numba.config.CPU_FEATURES or binding.get_host_cpu_features().flatten()
    name = hashlib.sha256(f"{cpu} {features} {numba.__version__}".encode()).hexdigest()[:16]
    for find_root in (_usual_folder, _private_temporary_folder):
        with suppress(OSError):
            folder = find_root() / name
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
                file.write(b"there is room")
            return str(folder)
    return None


def _usual_folder() -> Path:
    root = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(root, "omm_ghmc")


def _private_temporary_folder() -> Path:
    """Return a temporary folder of this user's. The cache holds code, so nobody else may be able to write there."""
    user = os.getuid() if hasattr(os, "getuid") else None
    folder = Path(tempfile.gettempdir(), f"omm_ghmc-{user}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if user is not None and (status.st_uid != user or status.st_mode & 0o077):
        raise PermissionError(folder)
    return folder


_CACHE = _cache_directory()
