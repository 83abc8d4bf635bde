"""A profile as plain data: all that tables, plots and the binding free energy read."""

from dataclasses import dataclass

import numpy as np

from omm_ghmc.sampling.statistics import Statistics
from omm_ghmc.support.units import Array

from .grid import Axis
from .spread import Spread


@dataclass(frozen=True)
class ProfileRecord:
    """The numbers and messages of a profile, in nm, rad and kJ/mol.

    `lowest` is the place of the minimum in the flattened grid, and `spread` is the covariance of the free energy.
    The other fields mean what the attributes of a Profile do.
    """

    axes: list[Axis]
    kt: float
    free_energy: Array
    error: Array
    lowest: int
    spread: Spread
    mean_force: Array
    mean_force_error: Array
    fixman_term: Array
    fixman_term_error: Array
    window_statistics: list[Statistics]
    warnings: list[str]
    conditions: list[str]
    notes: list[str]
    closure: tuple[float, float] | None
    work: Array | None

    @property
    def names(self) -> list[str]:
        """The names of the coordinates."""
        return [axis.label.name for axis in self.axes]

    @property
    def is_surface(self) -> bool:
        """Whether there are two coordinates."""
        return len(self.axes) > 1

    @property
    def has_shell_term(self) -> bool:
        """Whether the only coordinate is a distance at which the room grows, so that F contains -2kT ln r."""
        return not self.is_surface and self.axes[0].label.shell_power > 0

    @property
    def statistics(self) -> Statistics:
        """The counts of all windows together."""
        return sum(self.window_statistics, Statistics())

    def jacobian_corrected(self) -> tuple[Array, Array]:
        """Return F + 2kT ln r along a distance (kT ln r in a plane), and its error, both from its own minimum."""
        axis = self.axes[0]
        heights = self.free_energy + axis.label.shell_power * self.kt * np.log(axis.values)
        return heights - heights.min(), self.spread.errors(int(heights.argmin()))


def error_of(spread: Spread, weights: Array) -> float:
    """Return the standard error of a weighted sum of the free energies, whose weights sum to zero."""
    variance = spread.covariance(weights.reshape(-1, 1)).item()
    return max(variance, 0.0) ** 0.5
