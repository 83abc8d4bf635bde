"""Small operations on OpenMM's Contexts and States."""

import gc
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import unit

from omm_ghmc.support.units import Array

PREFIX = "ghmc_"  # of the name and the parameter of each force that GHMCIntegrator adds to a System
_ONE_AT_A_TIME = threading.Lock()


def context_of(integrator: openmm.Integrator) -> openmm.Context | None:
    """The Context that an integrator is bound to. OpenMM keeps no link that way, so this searches, which is slow."""
    contexts = (item for item in gc.get_objects() if issubclass(type(item), openmm.Context))
    return next((context for context in contexts if getattr(context, "_integrator", None) is integrator), None)


def set_shared_parameters(context: openmm.Context, parameters: dict[str, float]) -> None:
    """Those that the Context lacks are left out."""
    for name in parameters.keys() & context.getParameters().keys():
        context.setParameter(name, parameters[name])


def box_of(vectors: Any) -> Array:
    return np.array([vector.value_in_unit(unit.nanometer) for vector in vectors], dtype=float)


def group_mask(groups: Any) -> int:
    """Force groups as OpenMM's signed 32-bit mask."""
    mask = sum(1 << group for group in set(groups))
    return mask - (1 << 32) if mask >> 31 else mask


def read_state(file: Any) -> openmm.State:
    """From a path or an open file, as `saveState` writes it."""
    return openmm.XmlSerializer.deserialize(
        Path(file).read_text() if isinstance(file, str | os.PathLike) else file.read()
    )


def adopt_state(context: openmm.Context, state: openmm.State) -> None:
    """setState, without another integrator's variables and without parameters that the Context lacks."""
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
    """A Context takes its PME grid from the default box. The System, which may be the caller's, gets its own back."""
    with _ONE_AT_A_TIME:
        before = system.getDefaultPeriodicBoxVectors()
        system.setDefaultPeriodicBoxVectors(*box)
        try:
            yield
        finally:
            system.setDefaultPeriodicBoxVectors(*before)
