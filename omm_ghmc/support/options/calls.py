"""Public functions whose parameters are declared options, so that help(), editors and mypy show the real ones."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

from .declaration import Declared

Parameters = ParamSpec("Parameters")
Call = TypeVar("Call", bound=Declared)
Owner = TypeVar("Owner")
Result = TypeVar("Result")


def takes(call: Callable[Parameters, Call]) -> Callable[[Callable[[Call], Result]], Callable[Parameters, Result]]:
    """Give a function the parameters of the class `call`. It receives them parsed, as one object of that class."""

    def decorate(function: Callable[[Call], Result]) -> Callable[Parameters, Result]:
        @functools.wraps(function)
        def public(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
            return function(call(*arguments, **keywords))

        _describe(public, call)
        return public

    return decorate


def method_takes(
    call: Callable[Parameters, Call],
) -> Callable[[Callable[[Owner, Call], None]], Callable[Concatenate[Owner, Parameters], None]]:
    """`takes`, for a constructor."""

    def decorate(method: Callable[[Owner, Call], None]) -> Callable[Concatenate[Owner, Parameters], None]:
        @functools.wraps(method)
        def public(self: Owner, /, *arguments: Parameters.args, **keywords: Parameters.kwargs) -> None:
            method(self, call(*arguments, **keywords))

        _describe(public, call)
        return public

    return decorate


def _describe(public: Any, call: Any) -> None:
    own = inspect.signature(public)
    public.__signature__ = own.replace(
        parameters=[*[*own.parameters.values()][:-1], *call.signature.parameters.values()]
    )
    lines = [
        f"{name}: {declared.help}." + f" A bare number is in {declared.unit}." * bool(declared.unit)
        for name, declared in call.options.items()
    ]
    public.__doc__ = "\n".join([inspect.cleandoc(public.__doc__), "", *lines] if public.__doc__ else lines)
