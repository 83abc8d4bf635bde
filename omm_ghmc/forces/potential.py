"""What the driver needs of the potential that it is handed."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Protocol

from omm_ghmc.support.units import Array

from .quick.stand_in import StandIn


class Potential(Protocol):
    """The energy that the Metropolis test uses, and the forces that drive proposals, which need not be its gradient.

    The chain writes `positions` and reads `forces` and `remainder`, so those arrays are never replaced.
    """

    positions: Array
    forces: Array
    remainder: Array  # what `forces` lack of the true ones, known with the energy; it has no rows if that is nothing
    gap: int  # the fewest steps between observations, each of which needs the energy
    quick: StandIn | None  # the System as our kernels read it, if they drive the proposals

    @property
    def evaluations(self) -> int:
        """How often the System's own potential has been evaluated."""

    def callback(self) -> Callable[[int], float]:
        """Return the function that the chain calls for the forces. Given 1 and not 0, it returns the energy too."""

    def unshifted_energy(self, positions: Array) -> float:
        """Return the energy that a minimiser should see, and leave its own forces in `forces`."""

    def follow(self, parameters: Mapping[str, float]) -> None:
        """Take over whatever the user has changed. `parameters` are the Context's global ones."""

    def set_box(self, box: Array) -> None:
        """Change the periodic box."""

    def without_energy(self) -> AbstractContextManager[None]:
        """Return a block for dynamics that reads no energy, in which a costly one is left out."""
