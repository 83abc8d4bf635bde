"""The parameters of thermodynamic_integration and slow_growth."""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from typing import Any

import openmm
from openmm import unit

from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.geometric import Dihedral
from omm_ghmc.model.options import Bounded, Constrained, Molecular, Restrained
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.options.declaration import Declared, Option, option, redeclared
from omm_ghmc.support.options.parsers import as_given, count, is_word
from omm_ghmc.support.units import Number, Numbers

from .windows.options import Choices

ProgressCallback = Callable[[int, int], None]


def _executor(value: Any, name: str) -> Executor:
    if not hasattr(value, "submit"):
        raise GHMCError(f"executor must be a concurrent.futures.Executor, not {type(value).__name__}.")
    return value.get_executor(pure=False) if hasattr(value, "get_executor") else value  # a Dask Client


def _gpus(value: Any, name: str) -> tuple[int, ...]:
    return tuple(units.integer(gpu, "A GPU's index") for gpu in (value if isinstance(value, Iterable) else [value]))


def _bound(value: Any, name: str) -> list[float]:
    ends = units.to_array(value, unit.nanometer, name)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise GHMCError(f"bound is a pair of lengths (low, high), not {value!r}.")
    return ends.tolist()


class Subject(Molecular, kw_only=False):
    positions: Option[Sequence[Any] | Numbers | openmm.State, Any] = option(
        as_given, "The start. A State brings its box and parameters. None takes those stored in `output`"
    )
    coordinate: Option[Coordinate | Sequence[Coordinate], Any] = option(as_given, "One, or a list of two for a surface")
    values: Option[Numbers | Sequence[Numbers], Any] = option(as_given, "The windows; for a surface, a list of two")


class Sampling(ChainSettings, Choices):
    """What is computed. A job file's [sampling] table holds these."""

    timestep: Option[Number | str, float | None] = redeclared(ChainSettings, "timestep", default=None)
    jumps: Option[str | Iterable[Dihedral], str | list[list[int]]] = redeclared(ChainSettings, "jumps", default="auto")
    steps: Option[int, int] = option(
        count(1), "Production steps per window, on average; raise it later to extend the run", example=40_000
    )


class Execution(Declared):
    """Where it is computed, which changes no result."""

    output: Option[str | os.PathLike[str], str | os.PathLike[str] | None] = option(
        as_given, "A run directory, to create, resume or extend", default=None
    )
    workers: Option[int, int | None] = option(count(1), "Local processes; by default 1, or one per GPU", default=None)
    executor: Option[Executor, Executor | None] = option(_executor, "Runs the windows, as Dask's does", default=None)
    gpus: Option[Sequence[int], tuple[int, ...]] = option(_gpus, "One for each local worker", default=())
    window: Option[int, int | None] = option(count(), "Run only this one of the grid, for job arrays", default=None)
    progress: Option[ProgressCallback | bool, ProgressCallback | bool | None] = option(
        as_given,
        "Called with the steps done and the total. By default a bar in a terminal or notebook; False for none",
        default=None,
    )

    def worker_count(self) -> int:
        workers = self.workers or len(self.gpus) or 1
        if self.executor is not None and (workers > 1 or self.gpus):
            raise GHMCError("An executor brings its own workers. Drop workers and gpus, or drop executor.")
        if self.window is not None and self.output is None:
            raise GHMCError("window= runs one part of a campaign, so it needs the output folder that all parts share.")
        return workers


class CampaignCall(Subject, Sampling, Execution, Constrained, Restrained, Bounded):
    """The parameters of thermodynamic_integration."""

    starts: Option[Any, Any] = option(
        as_given, "Structures, States or an mdtraj trajectory; each walker starts from the nearest", default=None
    )
    bound: Option[Numbers, list[float] | None] = option(
        _bound, "The range (low, high) for which the report gives a binding free energy", default=None, unit="nm"
    )


class GrowthCall(CampaignCall):
    """The parameters of slow_growth."""

    steps: Option[int, int] = option(count(1), "Of each pull")
    pulls: Option[int, int] = option(count(2), "In each direction; raise it later to extend the run")

    def check(self) -> None:
        only_for_windows = {"walkers", "allocation", "trajectory_interval", "target_error", "starts"}
        for name in sorted(only_for_windows & self.given):
            if not any(is_word(getattr(self, name), word) for word in ("none", "auto")):
                raise GHMCError(f"{name} has no meaning in slow growth. Drop it, or use thermodynamic_integration.")
        if self.window is not None and self.timestep is None:
            raise GHMCError("All pulls need one time step, which tasks of a job array cannot agree on. Give timestep.")
