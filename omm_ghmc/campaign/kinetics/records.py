"""The plain data that passes between the scheduler of shots, the workers and the run directory."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from omm_ghmc.support.units import Array

_MOST_TIMES = 50  # at which a shot's coordinate is recorded

# The columns of a pair's row. The paths, ξ_t - z‡ at each time, are the upward shot's and then the downward one's.
NUMBER = 0  # of the pair, from 1
WALKER = 1
STEP = 2  # the walker's step count at the frame
THERMAL_SPEED = 3
SPEED = 4  # |ξ̇₀|
PATHS = 5


@dataclass(frozen=True)
class Protocol:
    """All that defines a set of shots, other than how many there are. The names are the keys of shots.json."""

    window: int  # its number
    value: float  # its target, z‡
    time: float  # ps
    steps: int  # of each shot
    friction: float  # 1/ps
    seed: int

    @property
    def timestep(self) -> float:
        """The time step, in ps."""
        return self.time / self.steps

    @property
    def recorded_steps(self) -> NDArray[np.int64]:
        """The steps after which the coordinate is recorded."""
        count = min(self.steps, _MOST_TIMES)
        return np.arange(1, count + 1) * self.steps // count

    @property
    def width(self) -> int:
        """The number of columns of a pair's row."""
        return PATHS + 2 * len(self.recorded_steps)


@dataclass(frozen=True)
class Start:
    """The frame from which a pair of shots sets out."""

    number: int  # of the pair
    walker: int
    step: float
    thermal_speed: float  # of the coordinate there, √(kT ∇ξᵀM⁻¹∇ξ), as if no bond were constrained
    positions: NDArray[np.float32]
    box: Array
