"""Small operations on OpenMM's Contexts and States."""

import gc
import os
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
import openmm
from openmm import unit

from omm_ghmc.support.units import Array

PREFIX = "ghmc_"  # of the name and the parameter of each force that GHMCIntegrator adds to a System
_DEFAULT_BOX_LOCK = threading.Lock()  # threads may share a System


def context_of(integrator: openmm.Integrator) -> openmm.Context | None:
    """Return the Context that an integrator is bound to. OpenMM keeps no link that way, so this is a slow search."""
    for item in gc.get_objects():
        if issubclass(type(item), openmm.Context) and getattr(item, "_integrator", None) is integrator:
            return item
    return None


def set_shared_parameters(context: openmm.Context, parameters: dict[str, float]) -> None:
    """Set those of the global parameters that the Context has."""
    for name in parameters.keys() & context.getParameters().keys():
        context.setParameter(name, parameters[name])


def box_of(vectors: Iterable[unit.Quantity]) -> Array:
    """Return box vectors as the rows of an array, in nm."""
    return np.array([vector.value_in_unit(unit.nanometer) for vector in vectors], dtype=float)


def group_mask(groups: Iterable[int]) -> int:
    """Return force groups as OpenMM's signed 32-bit mask, which is negative if it holds group 31."""
    mask = sum(1 << group for group in set(groups))
    if mask >= 2**31:
        return mask - 2**32
    return mask


def read_state(file: str | os.PathLike[str] | IO[str]) -> openmm.State:
    """Return the State that `saveState` wrote, from a path or an open file."""
    xml = Path(file).read_text() if isinstance(file, str | os.PathLike) else file.read()
    return openmm.XmlSerializer.deserialize(xml)


def adopt_state(context: openmm.Context, state: openmm.State) -> None:
    """Do what `setState` does, but leave out another integrator's variables and parameters that the Context lacks."""
    context.setPeriodicBoxVectors(*state.getPeriodicBoxVectors())
    context.setPositions(state.getPositions(asNumpy=True))
    context.setTime(state.getTime())
    context.setStepCount(state.getStepCount())
    if state.getDataTypes() & state.Velocities:
        context.setVelocities(state.getVelocities(asNumpy=True))
    if state.getDataTypes() & state.Parameters:
        set_shared_parameters(context, dict(state.getParameters()))


@contextmanager
def default_box(system: openmm.System, box: Array) -> Iterator[None]:
    """Give a System another default box within the block, since a new Context takes its PME grid from that.

    The System, which may be the caller's, then gets its own box back.
    """
    with _DEFAULT_BOX_LOCK:
        before = system.getDefaultPeriodicBoxVectors()
        system.setDefaultPeriodicBoxVectors(*box)
        try:
            yield
        finally:
            system.setDefaultPeriodicBoxVectors(*before)
