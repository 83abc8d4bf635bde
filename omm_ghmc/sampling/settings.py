"""The sampler's keywords, checked and converted once."""

import math
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from openmm import unit

from .. import units
from ..errors import GHMCError, choice, suggestion
from ..units import Array

SCHEMES = ("ghmc", "lie-trotter", "hmc", "random-walk", "unadjusted")

# Stages as (kick, drift, kick) in time steps, each costing one force evaluation. The three-stage coefficients
# are those of Blanes, Casas and Sanz-Serna, which minimise the energy error of harmonic modes.
_B3, _A3 = 0.11888010966548, 0.29619504261126
SPLITTINGS = {
    "verlet": np.array([[0.5, 1.0, 0.5]]),
    "three-stage": 3
    * np.array(
        [
            [_B3, _A3, (0.5 - _B3) / 2],
            [(0.5 - _B3) / 2, 1 - 2 * _A3, (0.5 - _B3) / 2],
            [(0.5 - _B3) / 2, _A3, _B3],
        ]
    ),
}
_FINEST_TOLERANCE = 1e-14


@dataclass(frozen=True)
class Settings:
    """Plain numbers in OpenMM's units, which a run directory stores as they are. See docs/api.md."""

    temperature: float
    timestep: float | None  # None until it is tuned
    friction: float | list[float] = 1.0
    steps_per_proposal: int = 25
    scheme: str = "ghmc"
    splitting: str = "verlet"
    newton_tolerance: float = 1e-8
    max_newton_iterations: int = 50
    reverse_tolerance: float = 1e-7
    proposal_force_groups: list[int] | None = None
    max_kinetic_energy: float | None = None

    @classmethod
    def from_keywords(cls, particles: int, temperature: Any, timestep: Any, **keywords: Any) -> Self:
        """A keyword that is None takes its default."""
        check_keywords(keywords, [field.name for field in fields(cls)])
        given = {name: _CONVERTERS[name](value, name) for name, value in keywords.items() if value is not None}
        if isinstance(timestep, str) and timestep.strip().lower() != "auto":
            raise GHMCError(f"timestep must be 'auto' or a time such as 2*femtoseconds, not {timestep!r}.")
        if given.get("scheme") == "random-walk":
            if given.get("proposal_force_groups"):
                raise GHMCError("A random walk proposes without forces. Drop proposal_force_groups, or use 'hmc'.")
            given = {"steps_per_proposal": 1, **given, "proposal_force_groups": []}
        if "newton_tolerance" in given:
            given.setdefault("reverse_tolerance", 10 * given["newton_tolerance"])
        step = None if isinstance(timestep, str) else units.timestep(timestep, particles)
        settings = cls(units.temperature(temperature), step, **given)
        settings._check(particles)
        return settings

    def _check(self, particles: int) -> None:
        if isinstance(self.friction, list):
            if len(self.friction) != particles:
                raise GHMCError(f"friction has {len(self.friction)} entries for {particles} particles. Give one each.")
            if self.scheme == "lie-trotter":
                raise GHMCError("The Lie-Trotter refresh is exact only with one friction. Use scheme='ghmc'.")
        if self.scheme == "unadjusted" and (self.timestep is None or self.proposal_force_groups is not None):
            raise GHMCError(
                "scheme='unadjusted' has no Metropolis test to tune a time step on or to correct cheaper forces. "
                "Give a timestep, and no proposal_force_groups."
            )

    @property
    def kt(self) -> float:
        return units.BOLTZMANN * self.temperature

    @property
    def stages(self) -> Array:
        return SPLITTINGS[self.splitting]

    @property
    def length_range(self) -> tuple[int, int]:
        """Fewest and most rounds of stages in a proposal. The spread keeps it from locking onto a vibration."""
        rounds = max(1, round(self.steps_per_proposal / len(self.stages)))
        spread = math.ceil(rounds / 5) if rounds > 1 else 0
        return rounds - spread, rounds + spread

    def check_mean_force(self, walls: bool, user: str) -> None:
        """Refuse the variants under which the mean constraint force is not the slope of the free energy."""
        for wrong, name in (
            (self.max_kinetic_energy is not None, "truncated momenta (max_kinetic_energy)"),
            (walls, "inequalities"),
            (self.proposal_force_groups is not None, "cheaper proposal forces (proposal_force_groups, 'random-walk')"),
        ):
            if wrong:
                raise GHMCError(f"{user} cannot be used with {name}: the mean force would be wrong. Drop that option.")


def check_keywords(given: dict[str, Any], known: list[str]) -> None:
    for name in given:
        if name not in known:
            raise GHMCError(f"Unknown keyword '{name}'. {suggestion(name, known)}")


def _friction(value: Any, name: str) -> float | list[float]:
    rates = units.to_array(value, unit.picosecond**-1, name)
    if rates.ndim > 1 or (rates < 0).any():
        raise GHMCError("friction must be a rate of at least zero, or a list with one for each particle.")
    return rates.tolist()


def _tolerance(value: Any, name: str) -> float:
    tolerance = units.positive(value, unit.nanometer, name)
    if tolerance < _FINEST_TOLERANCE:
        raise GHMCError(f"{name}={tolerance:g} nm is beyond double precision. Use {_FINEST_TOLERANCE:g} or more.")
    return tolerance


def _groups(value: Any, name: str) -> list[int]:
    if not isinstance(value, list | tuple | set | frozenset | range | np.ndarray):
        raise GHMCError(f"{name} must be a list of force groups, such as [0], or [] for no forces.")
    groups = sorted({units.integer(group, "A force group") for group in value})
    if groups and groups[-1] > 31:
        raise GHMCError(f"There is no force group {groups[-1]}. They run from 0 to 31.")
    return groups


_CONVERTERS: dict[str, Any] = {
    "friction": _friction,
    "steps_per_proposal": lambda value, name: units.integer(value, name, 1),
    "scheme": lambda value, name: choice(value, SCHEMES, name),
    "splitting": lambda value, name: choice(value, SPLITTINGS, name),
    "newton_tolerance": _tolerance,
    "max_newton_iterations": lambda value, name: units.integer(value, name, 2),
    "reverse_tolerance": _tolerance,
    "proposal_force_groups": _groups,
    "max_kinetic_energy": lambda value, name: units.positive(value, unit.kilojoule_per_mole, name),
}
