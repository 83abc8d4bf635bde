"""Noticing that the user has changed a Context's forces or System. OpenMM itself sends no signal."""

import sys
from functools import cache

import openmm


class _Counting:
    """A mixin for a Context's class, which counts the calls that bring it changes of its System.

    `force.updateParametersInContext(context)` is a method of the force, so it cannot be overridden here. But SWIG reads
    the attribute `this` of every Context that a call receives, and the name of the caller then tells which call it is.
    """

    ghmc_rebuilds = 0
    ghmc_updates = 0
    ghmc_sees_calls = False  # whether SWIG has been seen to read `this`

    @property
    def this(self) -> object:
        """SWIG's pointer to the Context. Reading it for an update of parameters counts that update."""
        self.ghmc_sees_calls = True
        if sys._getframe(1).f_code.co_name == "updateParametersInContext":
            self.ghmc_updates += 1
        return vars(self)["this"]

    def reinitialize(self, preserveState: bool = False) -> None:
        """Count the call, and pass it on to the Context."""
        self.ghmc_rebuilds += 1
        self.ghmc_updates += 1
        super().reinitialize(preserveState)  # type: ignore[misc]


@cache
def _counting_class(kind: type) -> type:
    """Return the subclass of a class of Contexts that has the counters mixed in."""
    return type(kind.__name__, (_Counting, kind), {"__doc__": kind.__doc__})


def _counting(context: openmm.Context) -> _Counting:
    """Return the Context itself, after changing its class to one that counts."""
    if not isinstance(context, _Counting):
        kind: type = type(context)
        context.__class__ = _counting_class(kind)
        context.getStepCount()  # shows whether this build of OpenMM reads `this` as expected
    return context


def rebuild_count(context: openmm.Context) -> int:
    """Return how often the Context has been reinitialised since this module first saw it."""
    return _counting(context).ghmc_rebuilds


def update_count(context: openmm.Context) -> int:
    """Return a number that grows whenever the Context takes new parameters from its forces, or is reinitialised.

    If OpenMM's wrappers hide such updates, it grows at every call. That is slow, but never wrong.
    """
    counting = _counting(context)
    if not counting.ghmc_sees_calls:
        counting.ghmc_updates += 1
    return counting.ghmc_updates
