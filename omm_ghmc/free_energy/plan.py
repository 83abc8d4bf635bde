"""What a worker needs to run any window of a campaign."""

import uuid
from dataclasses import dataclass, field
from typing import Any

from ..coordinates.base import Coordinate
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
