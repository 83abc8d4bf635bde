"""Functions that exist only inside the entries that call them.

`numba.njit` optimises each function together with all that it calls, and makes machine code of the whole. So the
innermost function of a deep chain of calls is compiled again at every level, and once more for each constant that is
passed to it. Here a function is only translated to LLVM's language, once for each list of argument types. The entry
that links it in does the rest.
"""

from collections.abc import Callable, Mapping
from functools import cache

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompileResult, Flags, compile_extra
from numba.core.registry import cpu_target
from numba.core.typing import Signature
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin


class _OptimisedLibrary(JITCodeLibrary):
    """LLVM code that is never turned into machine code."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _PlainLibrary(_OptimisedLibrary):
    """LLVM code that is not optimised either, since the entry would only do that again."""

    def _optimize_final_module(self) -> None:
        pass


def link_into_callers(function: Callable[..., object], options: Mapping[str, object]) -> None:
    """Let compiled code call the function, with positional arguments. `options` are those of `numba.jit`."""

    @cache
    def translate(arguments: tuple[types.Type, ...]) -> CompileResult:
        flags = cpu_target.options.parse_as_flags(Flags(), {**options, "no_cpython_wrapper": True})
        flags.no_compile = True
        typing, target = cpu_target.typing_context, cpu_target.target_context
        # An inline function is small and is copied to many places, so it is worth simplifying first.
        kind = _OptimisedLibrary if flags.forceinline else _PlainLibrary
        library = kind(target.codegen(), function.__qualname__)
        return compile_extra(typing, target, function, arguments, None, flags, {}, library=library)

    class Typing(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple[types.Type, ...], keywords: dict[str, types.Type]) -> Signature | None:
            """Return the call's signature. numba offers constants as such only if their plain types fail."""
            return None if keywords else translate(tuple(arguments)).signature

    infer_global(function, types.Function(Typing))

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        translated = translate(signature.args)
        context.add_linking_libs([translated.library])
        return context.call_internal(builder, translated.fndesc, signature, values)
