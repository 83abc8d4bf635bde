"""The plain data that passes between the scheduler, the workers and the run directory."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from omm_ghmc.estimators.profiles.hidden_barriers import Watched
from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.restraint import Restraint
from omm_ghmc.model.options import Held
from omm_ghmc.sampling.sampler import Snapshot
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.support.contexts.journal import Journal
from omm_ghmc.support.contexts.transport import PythonForces
from omm_ghmc.support.units import Array

from .settings import CampaignSettings

# These two are stored as JSON, and older runs lack some of their keys. A watched coordinate goes by its index.
#
# What a walker learnt of the watched coordinates:
#   "sweeps":  for each sweep, the coordinate, the direction, and rows of a value and the slope there
#   "scans":   by coordinate, what rigid turns showed
#   "jumping": the coordinates that go on as jumps
#   "settled": whether the walker has had its time to spread under the window's bias
#   "buried":  whether it came from the bound start in place of the far end of a funnel, since its window is so deep
# and on an expensive potential:
#   "control_variates": those that it keeps, if any
#   "evaluated":        the energy and the forces of its saved state
Survey: TypeAlias = dict[str, Any]
# By watched coordinate: the "start" and "spacing" of a grid, the "density" that the sweeps expect on it, and the
# "bias" in kJ/mol, or None if it needs none.
Flattening: TypeAlias = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Inputs:
    """The molecular system and its starting state, as data that can cross to another machine."""

    system: str  # OpenMM's XML
    topology: dict[str, Any]  # as model.topology describes it
    positions: Array
    box: Array
    parameters: dict[str, float]
    python_forces: PythonForces | None = None  # which `system` lacks
    surrogate: tuple[str, PythonForces | None] | None = None  # the user's cheaper System, in the same two parts


@dataclass(frozen=True)
class Conditions:
    """The user's further coordinates, which are held, restrained or flattened alike in every window."""

    held: Held = Held()  # each has a target
    restraints: tuple[Restraint, ...] = ()
    flattened: tuple[Coordinate, ...] = ()

    def _held_pairs(self) -> list[tuple[Coordinate, float]]:
        pairs = zip(self.held.coordinates, self.held.targets, strict=True)
        return [(coordinate, target or 0) for coordinate, target in pairs]

    def definitions(self) -> dict[str, object]:
        """Return what a run directory stores to recognise them, by keyword."""
        by_keyword: dict[str, Sequence[object]] = {
            "constraints": [[coordinate._definition(), round(target, 9)] for coordinate, target in self._held_pairs()],
            "restraints": [restraint._definition() for restraint in self.restraints],
            "flatten": [coordinate._definition() for coordinate in self.flattened],
        }
        return {keyword: items for keyword, items in by_keyword.items() if items}

    def descriptions(self) -> list[str]:
        """Return in words what the profile is conditional on. Flattening is reweighted away, so it is not listed."""
        held = [f"{coordinate!r} held at {coordinate._show(target)}" for coordinate, target in self._held_pairs()]
        return held + [repr(restraint) for restraint in self.restraints]


@dataclass(frozen=True)
class WorkerSetup:
    """What a worker receives once, and needs to run any window of a campaign."""

    inputs: Inputs
    coordinates: list[Coordinate]  # of the profile
    settings: ChainSettings
    options: CampaignSettings
    conditions: Conditions = Conditions()
    watched: Sequence[Watched] = ()
    path: Sequence[float] = ()  # the values that slow growth pulls over
    pull_steps: int = 0
    is_array_task: bool = False  # a task of a job array sees no other window
    shares_machine: bool = False  # whether other workers may run beside this one
    key: str = field(default_factory=lambda: uuid.uuid4().hex)  # lets a worker keep its Context between tasks

    @property
    def held(self) -> list[Coordinate]:
        """All constrained coordinates: the profile's, and then the further ones."""
        return [*self.coordinates, *self.conditions.held.coordinates]


@dataclass(frozen=True)
class Window:
    """One point of the grid, or in slow growth one chain at an end of the path.

    `sides` gives, for each coordinate, the ends of the grid that walkers come from, or None round a circle.
    """

    number: int
    targets: list[float]
    sides: list[list[float] | None]
    share: float | None = None  # of the average steps; None until the pilot runs are in
    allotted: int | None = None  # steps, where a target error decides them
    flattening: Flattening | None = None  # the frozen biases; None until the sweeps are in
    timestep: float | None = None  # that all pulls of slow growth share


@dataclass(frozen=True)
class Walker:
    """The saved state of one of a window's independent chains."""

    snapshot: Snapshot
    steps: int = 0  # of production
    pilot: list[list[float]] = field(default_factory=list)  # the discarded pilot run's mean forces, and their errors
    survey: Survey = field(default_factory=dict)
    evaluations: int = 0  # of the System's own potential


@dataclass
class WalkerOutput:
    """The samples and frames that a walker produced in one task."""

    samples: list[Array] = field(default_factory=list)
    frames: list[Array] = field(default_factory=list)
    boxes: list[Array] = field(default_factory=list)
    frame_weights: list[tuple[float, float]] = field(default_factory=list)  # step, weight
    journal: Journal = field(default_factory=dict)  # the calls so far, if its preparation ran out of time


@dataclass(frozen=True)
class Task:
    """Bring a window's walkers towards `goal` steps, for about `seconds`. New ones start at their `salvaged` steps."""

    window: Window
    walkers: list[Walker]
    salvaged: list[int]
    goal: int
    seconds: float
    starts: Sequence[tuple[Array, Array]] = ()  # positions and box, by walker, in place of the run's start
    journal: Journal = field(default_factory=dict)  # of the next walker's preparation
