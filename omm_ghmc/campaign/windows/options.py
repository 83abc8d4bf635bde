"""A campaign's options, other than the sampler's."""

from collections.abc import Iterable
from typing import Any

from openmm import unit

from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.model.options import Placed, Seeded
from omm_ghmc.model.readers.findings import CONVENTIONS
from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError, choice
from omm_ghmc.support.options.declaration import Option, option
from omm_ghmc.support.options.parsers import count, one_of, positive
from omm_ghmc.support.units import Number, Numbers


def _masses(value: Any, name: str) -> list[float]:
    return units.to_array(value, unit.dalton, name).tolist()


def _flatten(value: Any, name: str) -> str | tuple[Coordinate, ...]:
    if isinstance(value, str):
        return choice(value, ("auto", "none"), name)
    listed = tuple(value) if isinstance(value, Iterable) else (value,)
    if not all(isinstance(item, Coordinate) for item in listed):
        raise GHMCError(f"flatten takes 'auto', 'none' or a list of coordinates, not {value!r}.")
    return listed or "none"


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
    flatten: Option[str | Iterable[Coordinate], str | tuple[Coordinate, ...]] = option(
        _flatten,
        "auto, none, or the coordinates whose barriers a reweighted bias lowers",
        default="auto",
        formerly="none",
    )
    target_error: Option[Number, float | None] = option(
        positive(unit.kilojoule_per_mole),
        "Run until the errors within 10 kT of the minimum are below it; steps is then the most to spend",
        default=None,
        unit="kJ/mol",
        example=0.3,
    )


class Options(Choices):
    """The choices with every default decided, and what follows from them. A run directory stores these.

    A list under `flatten` has become the word "listed".
    """

    pilot_steps: Option[int, int] = option(count(), "Of each walker, to find the noisy windows", default=0)
    sweeps: Option[int, int] = option(count(), "How many coordinates each walker drags, to learn a bias", default=0)
    sweep_steps: Option[int, int] = option(count(), "Of each sweep", default=0)
    first_round: Option[int, int] = option(
        count(), "With a target error, the steps that a window starts with", default=0
    )
    pulls: Option[int, int] = option(count(), "In each direction; 0 unless the method is slow growth", default=0)
    conventions: Option[int, int] = option(
        count(1),
        "Which release's reading of files, selections and centres of mass applies",
        default=CONVENTIONS,
        formerly=1,
    )

    @property
    def traces_pulls(self) -> bool:
        """Whether pulls record the weight u and the watched and restrained coordinates, as older runs' do not."""
        return self.conventions >= 3

    @property
    def preparation_steps(self) -> int:
        """About how many steps a walker takes before production, steering included."""
        directions = 2 if self.walkers == 1 else 1
        return self.equilibration_steps * 3 // 2 + self.pilot_steps + directions * self.sweeps * self.sweep_steps
