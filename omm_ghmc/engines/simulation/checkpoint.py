"""Checkpoints: OpenMM's own, so that a plain Simulation can load them, then the chain's state.

The second part is complete in itself, so it also opens on another platform or OpenMM release.
Layout: OpenMM's bytes, an archive (see storage.pack), the archive's length as 8 bytes, and a mark.
"""

from typing import Any

import numpy as np
import openmm
from openmm import unit

from omm_ghmc.engines.driver.driver import Driver
from omm_ghmc.sampling.sampler import Snapshot
from omm_ghmc.support.contexts.states import box_of, set_shared_parameters
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.files.storage import pack, unpack

FORMAT_VERSION = 2
_MARK = b"omm_ghmc checkpoint"


def create(driver: Driver, extras: dict[str, Any]) -> bytes:
    snapshot, state = driver.sampler.snapshot(), driver.context.getState(parameters=True)
    numbers = {
        "chain": snapshot.numbers | {"targets": driver.targets},
        "settled": driver.settled,
        "coordinates": [repr(coordinate) for coordinate in driver.coordinates.coordinates],
        "time": state.getTime().value_in_unit(unit.picosecond),
        "step_count": state.getStepCount(),
        "parameters": dict(state.getParameters()),
        **extras,
    }
    box = box_of(state.getPeriodicBoxVectors())
    archive = pack(FORMAT_VERSION, numbers, positions=snapshot.positions, velocities=snapshot.velocities, box=box)
    return driver.context.createCheckpoint() + _MARK + archive + len(archive).to_bytes(8, "little") + _MARK


def load(driver: Driver, content: bytes) -> tuple[Snapshot, dict[str, Any]] | None:
    """Put a checkpoint's state in the Context. Returns the chain's state and extras, if it has them."""
    context = driver.context
    if not content.endswith(_MARK):
        if _MARK in content:
            raise GHMCError("The checkpoint is cut short. Load an earlier one.")
        try:
            context.loadCheckpoint(content)
        except openmm.OpenMMException as error:
            raise GHMCError(f"Cannot load the checkpoint: {error}. A state from saveState is more portable.") from None
        return None
    end = len(content) - len(_MARK) - 8
    size = int.from_bytes(content[end : end + 8], "little")
    numbers, arrays = unpack(content[end - size : end], FORMAT_VERSION, "The checkpoint")
    if len(arrays["positions"]) != len(driver.model.masses):
        raise GHMCError(
            f"The checkpoint has {len(arrays['positions'])} particles, but the System has {len(driver.model.masses)}."
        )
    for name in ("positions", "velocities", "box"):
        if not np.isfinite(arrays[name]).all():
            raise GHMCError(f"The checkpoint has NaN or infinity in its {name}. Load an earlier one.")
    context.setPeriodicBoxVectors(*arrays["box"])
    context.setTime(numbers["time"])
    context.setStepCount(numbers["step_count"])
    set_shared_parameters(context, numbers["parameters"])
    driver.reader.place(arrays["positions"])
    context.setVelocities(arrays["velocities"])
    return Snapshot(arrays["positions"], arrays["velocities"], numbers.pop("chain")), numbers
