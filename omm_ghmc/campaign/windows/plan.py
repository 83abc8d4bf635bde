"""What a worker needs to run any window of a campaign."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from omm_ghmc.estimators.profiles.culprits import Watched
from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.restraint import Restraint
from omm_ghmc.model.options import Held
from omm_ghmc.sampling.sampler import Snapshot
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.support.contexts.transport import PythonForces
from omm_ghmc.support.units import Array

from .options import Options


@dataclass(frozen=True)
class Inputs:
    """The molecular system and its starting state, as data that can cross to another machine."""

    system: str  # OpenMM's XML
    topology: dict[str, Any]
    positions: Array
    box: Array
    parameters: dict[str, float]
    python_forces: PythonForces | None = None  # which `system` lacks


@dataclass(frozen=True)
class Extras:
    """The user's further coordinates. The held ones have their targets."""

    held: Held = Held()
    restraints: tuple[Restraint, ...] = ()
    flattened: tuple[Coordinate, ...] = ()

    def definitions(self) -> dict[str, Any]:
        """What a run directory stores to recognise them."""
        held = zip(self.held.coordinates, self.held.targets, strict=True)
        lists = {
            "constraints": [[coordinate._definition(), round(target or 0, 9)] for coordinate, target in held],
            "restraints": [restraint._definition() for restraint in self.restraints],
            "flatten": [coordinate._definition() for coordinate in self.flattened],
        }
        return {name: items for name, items in lists.items() if items}

    def conditions(self) -> list[str]:
        held = zip(self.held.coordinates, self.held.targets, strict=True)
        return [f"{c!r} held at {c._show(target or 0)}" for c, target in held] + list(map(repr, self.restraints))


@dataclass(frozen=True)
class Plan:
    inputs: Inputs
    coordinates: list[Coordinate]
    settings: ChainSettings
    options: Options
    extras: Extras = Extras()
    watched: Sequence[Watched] = ()
    path: Sequence[float] = ()  # of slow growth
    pull_steps: int = 0
    alone: bool = False  # whether the window is a task of a job array, which sees no other
    shares_machine: bool = False  # whether other workers may run beside this one
    key: str = field(default_factory=lambda: uuid.uuid4().hex)  # lets a worker keep its Context between tasks

    @property
    def held(self) -> list[Coordinate]:
        return [*self.coordinates, *self.extras.held.coordinates]


@dataclass(frozen=True)
class Window:
    """`sides` gives, for each coordinate, the ends of the grid that walkers come from, or None round a circle."""

    number: int
    targets: list[float]
    sides: list[list[float] | None]
    share: float | None = None  # of the average steps; None until the pilot runs are in
    allotted: int | None = None  # steps, where a target error decides them
    flattening: dict[str, Any] | None = None  # the frozen bias, by watched coordinate; None until the sweeps are in
    timestep: float | None = None  # that all pulls of slow growth share


@dataclass(frozen=True)
class Walker:
    snapshot: Snapshot
    steps: int = 0  # of production
    pilot: list[list[float]] = field(default_factory=list)  # the discarded pilot run's mean forces, and their errors
    survey: dict[str, Any] = field(default_factory=dict)  # what it learnt of the torsions nearby


@dataclass
class Harvest:
    """What a walker produced in one task."""

    samples: list[Array] = field(default_factory=list)
    frames: list[Array] = field(default_factory=list)
    boxes: list[Array] = field(default_factory=list)
    frame_weights: list[tuple[float, float]] = field(default_factory=list)  # step, weight


@dataclass(frozen=True)
class Task:
    """Bring a window's walkers towards `goal` steps, for about `seconds`. New ones start at their `salvaged` steps."""

    window: Window
    walkers: list[Walker]
    salvaged: list[int]
    goal: int
    seconds: float
    starts: Sequence[tuple[Array, Array]] = ()  # positions and box, by walker, in place of the run's start
