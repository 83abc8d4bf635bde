"""What passes between the function of a PythonForce and the code that evaluates a Context."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager

import openmm

from omm_ghmc.support.errors import GHMCError, warn
from omm_ghmc.support.units import Array

_latest = threading.local()


class RememberingFunction(ABC):
    """The function of a PythonForce that keeps results, or a guess for its next evaluation.

    OpenMM turns whatever a function raises, Ctrl-C included, into an exception of its own. So the original is set
    aside, for `original_error` to find.
    """

    def __call__(self, state: openmm.State) -> tuple[float, Array]:
        try:
            return self.evaluate(state)
        except BaseException as error:
            _latest.error = error
            raise

    @abstractmethod
    def evaluate(self, state: openmm.State) -> tuple[float, Array]:
        """Return the energy in kJ/mol and the forces in kJ/mol/nm."""

    @abstractmethod
    def forget(self) -> None:
        """Drop all that this thread's earlier evaluations have left."""

    @abstractmethod
    def forget_failures(self) -> None:
        """Stop holding this thread's failures so far against the function."""


def original_error(error: openmm.OpenMMException) -> BaseException:
    """Return what a RememberingFunction raised, if that is what OpenMM reports, and else OpenMM's own error."""
    original = vars(_latest).pop("error", None)
    if original is not None and str(original) == str(error):
        return original
    return error


def note_failure(message: str) -> None:
    """Keep what a function has to say of its latest failure, for `quoting_failures`."""
    _latest.failure = message


@contextmanager
def quoting_failures() -> Iterator[None]:
    """Add to a GHMCError of the block the latest failure of a function within it, which is the likely cause."""
    _latest.failure = None
    try:
        yield
    except GHMCError as error:
        if _latest.failure is None or _latest.failure.partition(". ")[2] in str(error):
            raise
        raise GHMCError(f"{error} {_latest.failure}") from None


def warn_from_function(message: str) -> None:
    """Issue a warning, and keep it for `take_warning`, since nobody may see what a worker prints."""
    _latest.warning = message
    warn(message)


def take_warning() -> str | None:
    """Return the latest warning of a function in this thread, once."""
    return vars(_latest).pop("warning", None)
