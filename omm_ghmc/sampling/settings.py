"""The sampler's options."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from openmm import unit

from omm_ghmc.geometry.coordinates.geometric import Dihedral
from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError, choice
from omm_ghmc.support.options.declaration import Declared, Option, option
from omm_ghmc.support.options.parsers import count, is_word, one_of, positive
from omm_ghmc.support.units import Array, Number, Numbers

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


def _timestep(value: Any, name: str) -> float | None:
    if isinstance(value, str) and not is_word(value, "auto"):
        raise GHMCError(f"timestep must be 'auto' or a time such as 2*femtoseconds, not {value!r}.")
    return None if isinstance(value, str) else units.timestep(value)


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


def _jumps(value: Any, name: str) -> str | list[list[int]]:
    if isinstance(value, str):
        return choice(value, ("auto", "none"), name)
    listed = list(value) if isinstance(value, Iterable) else [value]
    for item in listed:
        if not isinstance(item, Dihedral) or max(map(len, item.points)) > 1:
            raise GHMCError(f"jumps takes 'auto', 'none' or a list of Dihedrals over single atoms, not {item!r}.")
    return [[point[0] for point in item.points] for item in listed] or "none"


def _hydrogen_mass(value: Any, name: str) -> float:
    return 0.0 if is_word(value, "none") else units.positive(value, unit.dalton, name)


class ChainSettings(Declared):
    """What defines the chain, in OpenMM's units. Simulations, the integrator and campaigns all take these."""

    temperature: Option[Number, float] = option(
        lambda value, _: units.temperature(value), "The temperature", unit="K", example=300
    )
    timestep: Option[Number | str, float | None] = option(
        _timestep, "A time, or 'auto' to tune it during equilibration", unit="ps", example="auto"
    )
    friction: Option[Number | Numbers, float | list[float]] = option(
        _friction, "One rate, or one for each particle", default=1.0, unit="1/ps"
    )
    steps_per_proposal: Option[int, int] = option(
        count(1), "The mean length of a proposal; with an automatic time step, the default suits the system", default=25
    )
    scheme: Option[str, str] = option(one_of(SCHEMES), f"One of {', '.join(SCHEMES)}", default="ghmc")
    splitting: Option[str, str] = option(
        one_of(SPLITTINGS), "verlet or three-stage, which an automatic time step brings", default="verlet"
    )
    newton_tolerance: Option[Number, float] = option(
        _tolerance, "Newton's method stops when no atom moves further", default=1e-8, unit="nm"
    )
    max_newton_iterations: Option[int, int] = option(count(2), "More than this is a rejection", default=50)
    reverse_tolerance: Option[Number, float] = option(
        _tolerance, "How near the reverse step must return; 10 x newton_tolerance", default=1e-7, unit="nm"
    )
    proposal_force_groups: Option[Iterable[int], list[int] | None] = option(
        _groups, "The force groups that drive the proposal, by default all", default=None, in_jobs=False
    )
    max_kinetic_energy: Option[Number, float | None] = option(
        positive(unit.kilojoule_per_mole), "Truncates the momenta", default=None, unit="kJ/mol", in_jobs=False
    )
    jumps: Option[str | Iterable[Dihedral], str | list[list[int]]] = option(
        _jumps, "auto, none, or the torsions that rigid jumps turn", default="none", formerly="none"
    )
    pressure: Option[Number, float | None] = option(
        lambda value, name: units.to_float(value, unit.bar, name),
        "Constant pressure, as with a Monte Carlo barostat in the System",
        default=None,
        unit="bar",
        example=1,
    )
    cutoff_energy: Option[str, str] = option(
        one_of(("shifted", "plain")),
        "shifted removes the energy's jumps at a cutoff, as dynamics does; plain keeps them",
        default="shifted",
        formerly="plain",
    )
    proposal_forces: Option[str, str] = option(
        one_of(("auto", "quick", "openmm")),
        "quick drives proposals by our own nonbonded kernels, which changes no result; auto does where that is faster",
        default="auto",
        formerly="openmm",
    )
    sampling_hydrogen_mass: Option[Number | str, float] = option(
        _hydrogen_mass,
        "Of hydrogens in the proposals, or none; it changes no result, and comes with an automatic time step",
        default=0.0,
        unit="amu",
        example=3,
    )

    def settings_for(self, particles: int) -> "ChainSettings":
        """These settings alone, checked against each other, with the defaults that follow from another setting."""
        settings = self.part(ChainSettings)
        if self.timestep is not None:
            settings = settings.but(timestep=units.checked_timestep(self.timestep, particles))
        if self.scheme == "random-walk":
            if self.proposal_force_groups:
                raise GHMCError("A random walk proposes without forces. Drop proposal_force_groups, or use 'hmc'.")
            settings = settings.unless_given(steps_per_proposal=1).but(proposal_force_groups=[])
        if "newton_tolerance" in self.given:
            settings = settings.unless_given(reverse_tolerance=10 * self.newton_tolerance)
        settings._check(particles)
        return settings

    def _check(self, particles: int) -> None:
        if isinstance(self.friction, list):
            if len(self.friction) != particles:
                raise GHMCError(f"friction has {len(self.friction)} entries for {particles} particles. Give one each.")
            if self.scheme == "lie-trotter":
                raise GHMCError("The Lie-Trotter refresh is exact only with one friction. Use scheme='ghmc'.")
        if self.jumps != "none" and self.max_kinetic_energy is not None:
            raise GHMCError("Jumps draw new velocities, so they do not go with max_kinetic_energy. Drop one of them.")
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
        cheaper = self.proposal_force_groups is not None or self.scheme == "random-walk"
        for wrong, name in (
            (self.max_kinetic_energy is not None, "truncated momenta (max_kinetic_energy)"),
            (walls, "inequalities"),
            (cheaper, "cheaper proposal forces (proposal_force_groups, 'random-walk')"),
        ):
            if wrong:
                raise GHMCError(f"{user} cannot be used with {name}: the mean force would be wrong. Drop that option.")
