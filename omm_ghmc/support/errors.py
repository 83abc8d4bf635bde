"""The package's exceptions and warnings."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

PACKAGE = Path(__file__).parents[1]  # the folder of omm_ghmc
_RECORD: ContextVar[list[str]] = ContextVar("record")


class GHMCError(Exception):
    """Root of every error that the package raises on purpose."""


class GHMCWarning(UserWarning):
    """Something is probably not what the user meant, but the work can go on."""


class ProfileWarning(GHMCWarning):
    """One of a Profile's `warnings`."""


def warn(message: str, kind: type[GHMCWarning] = GHMCWarning) -> None:
    """Issue a GHMCWarning at the first caller outside the package."""
    package, level, frame = f"{PACKAGE}{os.sep}", 2, sys._getframe(1)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    _RECORD.get([]).append(message)
    warnings.warn(message, kind, stacklevel=level)


@contextmanager
def recorded() -> Iterator[list[str]]:
    """The messages of the warnings that are issued meanwhile."""
    messages: list[str] = []
    token = _RECORD.set(messages)
    try:
        yield messages
    finally:
        _RECORD.reset(token)


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or all of them."""
    choices = {choice.lower(): choice for choice in known}
    nearest = difflib.get_close_matches(word.lower(), choices, n=1)
    if nearest:
        return f"Did you mean '{choices[nearest[0]]}'?"
    return f"Choose from: {', '.join(choices.values())}."


def choice(value: object, known: Iterable[str], name: str) -> str:
    """The known word that `value` spells, in any letter case."""
    words = list(known)
    for word in words:
        if isinstance(value, str) and word.lower() == value.strip().lower():
            return word
    raise GHMCError(f"Unknown {name} {value!r}. {suggestion(str(value), words)}")
