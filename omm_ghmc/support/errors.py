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
_RECORDED_WARNINGS: ContextVar[list[str]] = ContextVar("recorded_warnings")


class GHMCError(Exception):
    """The root of every error that the package raises on purpose.

    Its message names the cause and the remedy. A rejected proposal is no error: `Statistics` counts it.

    Examples
    --------
    >>> from omm_ghmc import GHMCError, load_profile
    >>> try:
    ...     load_profile("nowhere")
    ... except GHMCError as error:
    ...     print(error)
    nowhere is not a run directory: it has no run.json. Name a run's output folder.
    """


class GHMCWarning(UserWarning):
    """The root of the package's warnings: something is probably not what was meant, but the work can go on.

    Each of a Profile's `warnings` is also issued as one. Python's warning filters apply as usual.

    Examples
    --------
    Make every such warning stop the program:

    >>> import warnings
    >>> from omm_ghmc import GHMCSimulation, GHMCWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", GHMCWarning)
    ...     GHMCSimulation(topology, system, temperature=25, timestep=0.002)
    Traceback (most recent call last):
        ...
    omm_ghmc.support.errors.GHMCWarning: temperature=25 means 25 K. If that is Celsius ...
    """


class ProfileWarning(GHMCWarning):
    """A reason not to trust a result, which the Profile also keeps in its `warnings`."""


def warn(message: str, kind: type[GHMCWarning] = GHMCWarning) -> None:
    """Issue a GHMCWarning at the first caller outside the package."""
    package = f"{PACKAGE}{os.sep}"
    frame = sys._getframe(1)
    level = 2  # of that frame, as warnings.warn counts
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    messages = _RECORDED_WARNINGS.get(None)
    if messages is not None:
        messages.append(message)
    warnings.warn(message, kind, stacklevel=level)


@contextmanager
def recorded() -> Iterator[list[str]]:
    """Yield a list that collects the message of every warning issued within the block."""
    messages: list[str] = []
    token = _RECORDED_WARNINGS.set(messages)
    try:
        yield messages
    finally:
        _RECORDED_WARNINGS.reset(token)


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known word, or all of them."""
    choices = {choice.lower(): choice for choice in known}
    nearest = difflib.get_close_matches(word.lower(), choices, n=1)
    if nearest:
        return f"Did you mean '{choices[nearest[0]]}'?"
    return f"Choose from: {', '.join(choices.values())}."


def choice(value: object, known: Iterable[str], name: str) -> str:
    """Return the known word that `value` spells, in any letter case. The error calls the value `name`."""
    words = list(known)
    for word in words:
        if isinstance(value, str) and word.lower() == value.strip().lower():
            return word
    raise GHMCError(f"Unknown {name} {value!r}. {suggestion(str(value), words)}")
