"""A campaign's options, other than the sampler's."""

from typing import Any

from openmm import unit

from .. import units
from ..model.options import Placed, Seeded
from ..options.declaration import Option, option
from ..options.parsers import count, one_of
from ..units import Numbers


def _masses(value: Any, name: str) -> list[float]:
    return units.to_array(value, unit.dalton, name).tolist()


class Choices(Seeded, Placed):
    """What a user may choose. A default of None or "auto" is decided when the run begins."""

    walkers: Option[int, int] = option(count(1), "They reach each window from alternate sides", default=2)
    equilibration_steps: Option[int, int] = option(
        count(), "For each walker, after steering; by default a twelfth of its steps", default=None, example=5000
    )
    trajectory_interval: Option[int, int] = option(
        count(), "Steps between frames, or 0 for none; by default steps / 100", default=None, example=1000
    )
    allocation: Option[str, str] = option(
        one_of(("auto", "even", "pilot")), "even, or pilot to give noisy windows more steps", default="auto"
    )
    sampling_masses: Option[Numbers, list[float] | None] = option(
        _masses, "One for each particle, for the dynamics only", default=None, unit="amu", example=["12 amu", "4 amu"]
    )
    engine: Option[str, str] = option(one_of(("auto", "driver", "integrator")), "driver or integrator", default="auto")


class Options(Choices):
    """The choices with every default decided, and what follows from them. A run directory stores these."""

    pilot_steps: Option[int, int] = option(count(), "Of each walker, to find the noisy windows", default=0)
    conventions: Option[int, int] = option(
        count(1), "1 if selections and centres of mass keep the first release's meaning", default=2, formerly=1
    )

    @property
    def preparation_steps(self) -> int:
        """About how many steps a walker takes before production, steering included."""
        return self.equilibration_steps * 3 // 2 + self.pilot_steps
