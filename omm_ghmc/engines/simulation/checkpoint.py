"""Checkpoints: OpenMM's own, so that a plain Simulation can load them, then the chain's state.

The second part is complete in itself, so it also opens on another platform or OpenMM release.
Layout: OpenMM's bytes, a mark, an archive (see storage.pack), the archive's length as 8 bytes, and the mark again.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import openmm
from openmm import unit

from omm_ghmc.engines.driver.driver import Driver
from omm_ghmc.sampling.sampler import Snapshot
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.support.contexts.states import box_of, set_shared_parameters
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.files.storage import pack, unpack

FORMAT_VERSION = 2
_MARK = b"omm_ghmc checkpoint"
_LENGTH_BYTES = 8

# The settings that a checkpoint keeps: two that always go with its chain, and three that go with a tuned time step.
ALWAYS_KEPT = ("cutoff_energy", "proposal_forces")
_KEPT = (*ALWAYS_KEPT, "splitting", "steps_per_proposal", "sampling_hydrogen_mass")


@dataclass(frozen=True)
class SavedChain:
    """What a checkpoint holds besides the Context's state."""

    snapshot: Snapshot
    settled: bool  # whether the state had been projected onto the constraints
    coordinates: list[str]  # the repr of each held one
    first_targets: list[float | None]  # as the simulation was created with them
    tuned: bool  # whether the chain had a time step yet
    settings: dict[str, object] | None  # None in format 1

    @property
    def torsions(self) -> list[list[int]] | None:
        """The atoms of the torsions that jumped, or None if there were no jumps."""
        return self.snapshot.numbers.get("moves", {}).get("jumps", {}).get("rotors")

    def belongs_to(self, driver: Driver, first_targets: Sequence[float | None]) -> bool:
        """Return whether it is of a simulation with these constraints. A target of None suits any saved one."""
        if self.coordinates != _held_names(driver):
            return False
        for saved, own in zip(self.first_targets, first_targets, strict=True):
            if own is not None and (saved is None or not np.isclose(saved, own, rtol=0, atol=1e-12)):
                return False
        return True


def _held_names(driver: Driver) -> list[str]:
    return [repr(coordinate) for coordinate in driver.coordinates.coordinates]


def kept_settings(settings: ChainSettings) -> dict[str, object]:
    """Return those of the settings that a checkpoint keeps, by name."""
    return {name: getattr(settings, name) for name in _KEPT}


def create(driver: Driver, first_targets: Sequence[float | None], tuned: bool) -> bytes:
    """Return a checkpoint of the driver's chain and Context. `SavedChain` describes the other arguments."""
    snapshot = driver.sampler.snapshot()
    state = driver.context.getState(parameters=True)
    numbers = {
        "chain": snapshot.numbers | {"targets": driver.targets},
        "settled": driver.settled,
        "coordinates": _held_names(driver),
        "time": state.getTime().value_in_unit(unit.picosecond),
        "step_count": state.getStepCount(),
        "parameters": dict(state.getParameters()),
        "first_targets": list(first_targets),
        "tuned": tuned,
        "settings": kept_settings(driver.settings),
    }
    box = box_of(state.getPeriodicBoxVectors())
    archive = pack(FORMAT_VERSION, numbers, positions=snapshot.positions, velocities=snapshot.velocities, box=box)
    length = len(archive).to_bytes(_LENGTH_BYTES, "little")
    return driver.context.createCheckpoint() + _MARK + archive + length + _MARK


def load(driver: Driver, content: bytes) -> SavedChain | None:
    """Put a checkpoint's state in the Context, and return its chain. One from another integrator has none."""
    context = driver.context
    if not content.endswith(_MARK):
        _load_plain(context, content)
        return None
    end = len(content) - len(_MARK) - _LENGTH_BYTES
    length = int.from_bytes(content[end : end + _LENGTH_BYTES], "little")
    numbers, arrays = unpack(content[end - length : end], FORMAT_VERSION, "The checkpoint")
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
    return SavedChain(
        snapshot=Snapshot(arrays["positions"], arrays["velocities"], numbers["chain"]),
        settled=numbers["settled"],
        coordinates=numbers["coordinates"],
        first_targets=numbers["first_targets"],
        tuned=numbers["tuned"],
        settings=numbers.get("settings"),
    )


def _load_plain(context: openmm.Context, content: bytes) -> None:
    """Load a checkpoint that does not end in our part."""
    if _MARK in content:
        raise GHMCError("The checkpoint is cut short. Load an earlier one.")
    try:
        context.loadCheckpoint(content)
    except openmm.OpenMMException as error:
        raise GHMCError(f"Cannot load the checkpoint: {error}. A state from saveState is more portable.") from None
