"""Calculators by name, as a job file gives them. Nothing is called unless it is known to be an ASE calculator."""

from __future__ import annotations

import importlib
import re
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from omm_ghmc.support.errors import GHMCError, suggestion, warn

if TYPE_CHECKING:
    from ase.calculators.calculator import BaseCalculator

_FURTHER_NAMES = {"tblite": "tblite.ase.TBLite"}  # that ASE does not list
_UNLISTED = ("mace_mp", "mattersim")  # that ASE finds all the same
_MODULE_AND_CLASS = re.compile(r"(?P<module>[A-Za-z]\w*(?:\.[A-Za-z]\w*)*)[.:](?P<name>[A-Za-z]\w*)")
_EXAMPLE = 'Name one as ASE does, such as "emt", or by its class, such as "tblite.ase.TBLite".'


@dataclass(frozen=True)
class NamedCalculator:
    """Makes the calculator of this name with these options, in whichever process calls it."""

    name: str
    options: Mapping[str, object]

    def __call__(self) -> BaseCalculator:
        make = find_calculator(self.name)
        try:
            calculator = make(**self.options)
        except Exception as error:
            raise GHMCError(
                f"The calculator '{self.name}' cannot be made: {type(error).__name__}: {error}. "
                "Check calculator_options."
            ) from None
        _check_options(calculator, self.options)
        return calculator


def find_calculator(name: str) -> Callable[..., BaseCalculator]:
    """Return the class of a calculator that ASE lists, or of one that is named with its module."""
    from ase.calculators import calculator as registry

    name = name.strip()
    listed = {known.lower(): known for known in [*registry.names, *registry.external_calculators, *_UNLISTED]}
    path = _MODULE_AND_CLASS.fullmatch(_FURTHER_NAMES.get(name.lower(), name))
    if path is None and name.lower() not in listed:
        hint = suggestion(name, [*listed, *_FURTHER_NAMES])
        raise GHMCError(f"Unknown calculator {name!r}. {hint} {_EXAMPLE}")
    if path and path["module"].partition(".")[0] in sys.stdlib_module_names:
        raise GHMCError(f"{name!r} is not an ASE calculator. {_EXAMPLE}")
    try:
        if path is None:
            return registry.get_calculator_class(listed[name.lower()])
        found = getattr(importlib.import_module(path["module"]), path["name"])
    except (ImportError, AttributeError) as error:
        raise GHMCError(
            f"The calculator {name!r} is not installed ({error}). Check its name, and install its package wherever "
            "the job runs."
        ) from None
    if not (isinstance(found, type) and issubclass(found, registry.BaseCalculator)):
        raise GHMCError(f"{name!r} is not an ASE calculator. {_EXAMPLE}")
    return found


def _check_options(calculator: BaseCalculator, options: Mapping[str, object]) -> None:
    """Warn of a likely misspelling of a parameter. Most calculators take any keyword, and ignore the unknown ones."""
    known = list(getattr(calculator, "default_parameters", None) or ())
    stored = getattr(calculator, "parameters", None) or ()
    for key in options:
        hint = suggestion(key, known) if known else ""
        if key in stored and key not in known and hint.startswith("Did you mean"):
            warn(f"{type(calculator).__name__} lists no option '{key}', and may ignore it. {hint}")
