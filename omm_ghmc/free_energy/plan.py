"""What a worker needs to run any window of a campaign."""

import uuid
from dataclasses import dataclass, field
from typing import Any

from ..coordinates.base import Coordinate
from ..model.transport import PythonForces
from ..sampling.sampler import Snapshot
from ..sampling.settings import Settings
from ..units import Array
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
class Plan:
    inputs: Inputs
    coordinates: list[Coordinate]
    settings: Settings
    options: Options
    shares_machine: bool = False  # whether other workers may run beside this one
    key: str = field(default_factory=lambda: uuid.uuid4().hex)  # lets a worker keep its Context between tasks


@dataclass(frozen=True)
class Window:
    """`sides` gives, for each coordinate, the ends of the grid that walkers come from, or None round a circle."""

    number: int
    targets: list[float]
    sides: list[list[float] | None]
    share: float | None = None  # of the average steps; None until the pilot runs are in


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
