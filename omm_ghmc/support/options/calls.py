"""Public functions whose parameters are declared options, so that help(), editors and mypy show the real ones."""

import functools
import inspect
from collections.abc import Callable
from typing import Concatenate, ParamSpec, TypeVar, cast

from .declaration import Declared
from .docstrings import with_parameters

Parameters = ParamSpec("Parameters")
Call = TypeVar("Call", bound=Declared)
Owner = TypeVar("Owner")
Result = TypeVar("Result")


def takes(call: Callable[Parameters, Call]) -> Callable[[Callable[[Call], Result]], Callable[Parameters, Result]]:
    """Give a function the parameters of the class `call`, and add them to its docstring.

    The function receives them parsed, as one object of that class.
    """
    declaration = cast(type[Declared], call)

    def decorate(function: Callable[[Call], Result]) -> Callable[Parameters, Result]:
        @functools.wraps(function)
        def public(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
            return function(call(*arguments, **keywords))

        _replace_last_parameter(public, declaration)
        public.__doc__ = with_parameters(function.__doc__, declaration)
        return public

    return decorate


def method_takes(
    call: Callable[Parameters, Call],
) -> Callable[[Callable[[Owner, Call], None]], Callable[Concatenate[Owner, Parameters], None]]:
    """Do what `takes` does, for a constructor. The parameters are added to the docstring of its class."""
    declaration = cast(type[Declared], call)

    def decorate(method: Callable[[Owner, Call], None]) -> Callable[Concatenate[Owner, Parameters], None]:
        @functools.wraps(method)
        def public(self: Owner, /, *arguments: Parameters.args, **keywords: Parameters.kwargs) -> None:
            method(self, call(*arguments, **keywords))

        _replace_last_parameter(public, declaration)
        # With no docstring at all, help() would show that of OpenMM's constructor.
        public.__doc__ = method.__doc__ or "The docstring of the class describes the parameters."
        return cast("Callable[Concatenate[Owner, Parameters], None]", _PendingConstructor(public, declaration))

    return decorate


class _PendingConstructor:
    """Stands for a constructor until its class exists. It then documents the class, and gives way to the function."""

    def __init__(self, constructor: Callable[..., None], call: type[Declared]) -> None:
        self._constructor = constructor
        self._call = call

    def __set_name__(self, owner: type, name: str) -> None:
        owner.__doc__ = with_parameters(owner.__doc__, self._call)
        setattr(owner, name, self._constructor)


def _replace_last_parameter(public: Callable[..., object], call: type[Declared]) -> None:
    """Make a function's signature show the parameters of `call`, in place of the one that receives them."""
    own = inspect.signature(public)
    leading = list(own.parameters.values())[:-1]
    vars(public)["__signature__"] = own.replace(parameters=[*leading, *call.signature.parameters.values()])
