"""The settings of the Markov chain."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import openmm
from openmm import unit

from omm_ghmc.geometry.coordinates.geometric import Dihedral
from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError, choice
from omm_ghmc.support.options.declaration import Auto, Declared, Option, derived, is_word, option
from omm_ghmc.support.options.parsers import as_given, count, listed, one_of, positive
from omm_ghmc.support.units import Array, Number, Numbers

# What each scheme does, for the help.
SCHEMES = {
    "ghmc": "a partial refresh by the midpoint rule, half before and half after each proposal.",
    "lie-trotter": "a partial refresh before each proposal, with α = exp(−friction × the proposal's duration). It "
    "takes one friction for all particles.",
    "hmc": "a full refresh. With ``steps_per_proposal=1`` this is MALA.",
    "random-walk": "a full refresh, with no forces in the proposal, and by default one step.",
    "unadjusted": 'as "ghmc", with no reverse check and no Metropolis test, for systems too large to accept anything. '
    "It alone is **not exact**, but biased by the time step, which must be given.",
}

# The coefficients of Blanes, Casas and Sanz-Serna, which minimise the energy error of harmonic modes.
_OUTER_KICK = 0.11888010966548
_OUTER_DRIFT = 0.29619504261126
_INNER_KICK = (0.5 - _OUTER_KICK) / 2  # each of two neighbouring stages gives this half of it
_THREE_STAGES = [
    [_OUTER_KICK, _OUTER_DRIFT, _INNER_KICK],
    [_INNER_KICK, 1 - 2 * _OUTER_DRIFT, _INNER_KICK],
    [_INNER_KICK, _OUTER_DRIFT, _OUTER_KICK],
]
# Stages as (kick, drift, kick) in time steps, each costing one force evaluation.
SPLITTINGS = {"verlet": np.array([[0.5, 1.0, 0.5]]), "three-stage": 3 * np.array(_THREE_STAGES)}

_FINEST_TOLERANCE = 1e-14  # nm


def describe_schemes(*names: str) -> str:
    """Return the help's list of these schemes."""
    items = [f'- "{name}": {SCHEMES[name]}' for name in names]
    return "\n".join(["They differ in how the momenta are refreshed:", *items])


def _timestep(value: object, name: str) -> float | None:
    """Return the time step in ps, or None for one that is to be tuned."""
    if is_word(value, "auto"):
        return None
    if isinstance(value, str):
        raise GHMCError(f"timestep must be 'auto' or a time such as 2*femtoseconds, not {value!r}.")
    return units.timestep(value)


def _friction(value: object, name: str) -> float | list[float]:
    rates = units.to_array(value, unit.picosecond**-1, name)
    if rates.ndim > 1 or (rates < 0).any():
        raise GHMCError("friction must be a rate of at least zero, or a list with one for each particle.")
    return rates.tolist()


def _tolerance(value: object, name: str) -> float:
    tolerance = units.positive(value, unit.nanometer, name)
    if tolerance < _FINEST_TOLERANCE:
        raise GHMCError(f"{name}={tolerance:g} nm is beyond double precision. Use {_FINEST_TOLERANCE:g} or more.")
    return tolerance


def _force_groups(value: object, name: str) -> list[int]:
    if not isinstance(value, list | tuple | set | frozenset | range | np.ndarray):
        raise GHMCError(f"{name} must be a list of force groups, such as [0], or [] for no forces.")
    groups = sorted({units.integer(group, "A force group") for group in value})
    if groups and groups[-1] > 31:
        raise GHMCError(f"There is no force group {groups[-1]}. They run from 0 to 31.")
    return groups


def _jumps(value: object, name: str) -> str | list[list[int]]:
    """Return "auto", "none", or the four atoms of each torsion."""
    if isinstance(value, str):
        return choice(value, ("auto", "none"), name)
    torsions = []
    for item in listed(value):
        if not isinstance(item, Dihedral) or max(map(len, item.points)) > 1:
            raise GHMCError(f"jumps takes 'auto', 'none' or a list of Dihedrals over single atoms, not {item!r}.")
        torsions.append([point[0] for point in item.points])
    return torsions or "none"


def _hydrogen_mass(value: object, name: str) -> float:
    """Return the mass in daltons, or 0 to keep the System's."""
    if is_word(value, "none"):
        return 0.0
    return units.positive(value, unit.dalton, name)


def _local_moves(value: object, name: str) -> str | float:
    """Return "auto", "none", or the radius in nm."""
    if isinstance(value, str):
        if not (is_word(value, "auto") or is_word(value, "none")):
            raise GHMCError(f"local_moves must be 'auto', 'none' or a radius such as 0.7*nanometer, not {value!r}.")
        return value.strip().lower()
    return units.positive(value, unit.nanometer, name)


def _surrogate(value: object, name: str) -> str | openmm.System:
    if isinstance(value, openmm.System):
        return value
    if not (isinstance(value, str) and value.strip().lower() in ("auto", "fit", "none")):
        raise GHMCError(f"surrogate must be 'auto', 'fit', 'none' or a cheaper openmm.System, not {value!r}.")
    return value.strip().lower()


class Tier(NamedTuple):
    """One region of the cycle of local moves: its radius in nm, its steps in a cycle, and those of one proposal."""

    radius: float
    steps: int
    length: int


class ChainSettings(Declared):
    """What defines the chain, in OpenMM's units. Simulations, the integrator and campaigns all take these."""

    temperature: Option[Number, float] = option(
        lambda value, _: units.temperature(value), "The temperature", kind="float or Quantity", unit="K", example=300
    )
    timestep: Option[Number | str, float | None] = option(
        _timestep,
        "A time, or 'auto' to tune it during equilibration",
        kind='float, Quantity or "auto"',
        details='"auto" also chooses ``splitting``, ``steps_per_proposal`` and ``sampling_hydrogen_mass``.',
        unit="ps",
        example="auto",
    )
    friction: Option[Number | Numbers, float | list[float]] = option(
        _friction, "One rate, or one for each particle", default=1.0, kind="float, Quantity or list", unit="1/ps"
    )
    steps_per_proposal: Option[int | Auto, int] = option(
        count(1),
        "The mean length of a proposal; by default it suits the system",
        default=25,
        automatic=True,
        kind='int or "auto"',
        details='Each length is drawn within about 20% of it, and 1 stays 1. With a given time step, "auto" is 25. '
        "With a tuned one it is 48 for a small molecule (under 300 degrees of freedom, and no box). For any other "
        "System it is 96 on OpenMM's forces, and 192 on our own kernels, or more if it has custom nonbonded forces. "
        "Where the energy jumps at a cutoff, it is then at most 100,000 / particles.",
        example=48,
    )
    scheme: Option[str, str] = option(
        one_of(SCHEMES), f"One of {', '.join(SCHEMES)}", default="ghmc", kind="str", details=describe_schemes(*SCHEMES)
    )
    splitting: Option[str, str] = option(
        one_of(SPLITTINGS),
        "Either verlet or three-stage",
        default="verlet",
        automatic=True,
        kind="str",
        details='A step is one force evaluation in both. "auto" is "three-stage" with a tuned time step, and '
        '"verlet" with a given one.',
        example="three-stage",
    )
    newton_tolerance: Option[Number, float] = option(
        _tolerance,
        "Newton's method stops when no atom moves further",
        default=1e-8,
        kind="float or Quantity",
        unit="nm",
    )
    max_newton_iterations: Option[int, int] = option(
        count(2), "A projection that needs more is a rejection", default=50, kind="int"
    )
    reverse_tolerance: Option[Number | Auto, float] = option(
        _tolerance,
        "How near the reverse step must return; by default 10 x newton_tolerance",
        default=1e-7,
        automatic=True,
        kind='float, Quantity or "auto"',
        details="A huge value gives the paper's partial check, which is **biased**.",
        unit="nm",
    )
    proposal_force_groups: Option[Iterable[int], list[int] | None] = option(
        _force_groups,
        "The force groups that drive the proposal; by default all",
        default=None,
        kind="list of int",
        details="An empty list means no forces. The Metropolis test uses the full energy.",
        in_jobs=False,
    )
    max_kinetic_energy: Option[Number, float | None] = option(
        positive(unit.kilojoule_per_mole),
        "Truncates the momenta at this kinetic energy",
        default=None,
        kind="float or Quantity",
        unit="kJ/mol",
        in_jobs=False,
    )
    jumps: Option[str | Iterable[Dihedral], str | list[list[int]]] = option(
        _jumps,
        "The torsions that rigid jumps turn, or auto or none",
        default="none",
        kind='list of Dihedral, "auto" or "none"',
        details="A jump turns one side of a bond as a whole, and so crosses a barrier that dynamics rarely would.",
        formerly="none",
    )
    pressure: Option[Number, float | None] = option(
        lambda value, name: units.to_float(value, unit.bar, name),
        "Sample at this constant pressure",
        default=None,
        kind="float or Quantity",
        details="A Monte Carlo barostat in the System means the same. With neither, the volume is constant.",
        unit="bar",
        example=1,
    )
    cutoff_energy: Option[str, str] = option(
        one_of(("shifted", "plain")),
        "The energy at a cutoff: shifted or plain",
        default="shifted",
        kind="str",
        details='"shifted" removes its jumps there from the Metropolis test, as dynamics does. "plain" keeps them.',
        formerly="plain",
    )
    proposal_forces: Option[str, str] = option(
        one_of(("auto", "quick", "openmm")),
        "Whose forces drive the proposals: quick (ours), openmm or auto",
        default="auto",
        kind="str",
        details='The choice changes no result. "auto" takes our own kernels where they cover the System and are '
        "faster.",
        formerly="openmm",
    )
    sampling_hydrogen_mass: Option[Number | str, float] = option(
        _hydrogen_mass,
        "The mass of hydrogens in the proposals, or none to keep the System's",
        default=0.0,
        automatic=True,
        kind='float, Quantity, "none" or "auto"',
        details='It changes no result. "auto" is 3 amu with a tuned time step, unless the System is a small molecule '
        'in vacuum, and otherwise "none".',
        unit="amu",
        example=3,
    )
    local_moves: Option[Number | str, str | float] = option(
        _local_moves,
        "Spend most steps on the atoms near the coordinate: auto, none, or the innermost region's radius",
        default="none",
        kind='float, Quantity, "auto" or "none"',
        details="The rest stand still meanwhile, and the whole box moves once in each cycle. The choice changes no "
        'result. "auto" takes local moves where they save time, as in a box of some thousands of atoms.',
        unit="nm",
        formerly="none",
    )
    local_cycle: Option[list[list[float]], list[list[float]]] = derived(
        as_given, "The radius, the steps and the proposals' length of each region, innermost first", default=[]
    )
    surrogate: Option[str | openmm.System, str | openmm.System] = option(
        _surrogate,
        "What stands in for an expensive potential between its tests: auto, fit, none, or a cheaper System",
        default="none",
        kind='openmm.System, "auto", "fit" or "none"',
        details='The choice changes no result. "fit" learns a model during equilibration, and gives it up if it is '
        'poor. "auto" does so for a ``PythonForce`` or an ASE calculator with up to 30 atoms that move. A System must '
        "have the same particles.",
        formerly="none",
    )
    raises_hydrogens: Option[bool, bool] = derived(
        as_given, "Whether hydrogens with no listed bond get their sampling mass too", default=False
    )
    surrogate_steps: Option[int, int] = derived(count(), "The most steps on a surrogate between two tests", default=0)

    def settings_for(self, particles: int) -> "ChainSettings":
        """Return these settings alone, checked against each other, with the defaults that follow from another one."""
        settings = self.part(ChainSettings)
        if cheaper := self.surrogate_system:
            if cheaper.getNumParticles() != particles:
                raise GHMCError(
                    f"The surrogate has {cheaper.getNumParticles()} particles, but the System has {particles}. Build "
                    "it from the same topology."
                )
            settings = settings.but(surrogate="system")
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
        """Refuse settings that do not go together."""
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
    def surrogate_system(self) -> openmm.System | None:
        """The user's cheaper System. Only a call has it: `settings_for` puts the word "system" in its place."""
        return self.surrogate if isinstance(self.surrogate, openmm.System) else None

    @property
    def kt(self) -> float:
        """The thermal energy, in kJ/mol."""
        return units.BOLTZMANN * self.temperature

    @property
    def stages(self) -> Array:
        """The kick, drift and kick of each stage of the splitting, in time steps."""
        return SPLITTINGS[self.splitting]

    @property
    def tiers(self) -> list[Tier]:
        """The regions of the local moves, innermost first."""
        return [Tier(radius, int(steps), int(length)) for radius, steps, length in self.local_cycle]

    @property
    def steps_per_cycle(self) -> int:
        """The mean steps of a proposal of the whole System, and of the local moves that follow it.

        With a surrogate, they are those between two tests.
        """
        return max(self.surrogate_steps, self.steps_per_proposal + sum(tier.steps for tier in self.tiers))

    @property
    def obstacle_to_excursions(self) -> str | None:
        """Which setting rules out the two-level chain, and with it local moves and surrogates, if any does."""
        if self.scheme == "unadjusted":
            return "scheme='unadjusted' has no Metropolis test"
        if self.proposal_force_groups is not None:
            return "proposal_force_groups and scheme='random-walk' leave out forces"
        if self.max_kinetic_energy is not None:
            return "max_kinetic_energy does not allow new velocities to be drawn"
        return None

    @property
    def length_range(self) -> tuple[int, int]:
        """The fewest and most rounds of stages in a proposal. The spread keeps it from locking onto a vibration."""
        rounds = max(1, round(self.steps_per_proposal / len(self.stages)))
        spread = math.ceil(rounds / 5) if rounds > 1 else 0
        return rounds - spread, rounds + spread

    def check_mean_force(self, walls: bool, user: str) -> None:
        """Refuse the variants under which the mean constraint force is not the slope of the free energy.

        `walls` says whether there are inequalities, and `user` names what needs the mean force.
        """
        if self.max_kinetic_energy is not None:
            variant = "truncated momenta (max_kinetic_energy)"
        elif walls:
            variant = "inequalities"
        elif self.proposal_force_groups is not None or self.scheme == "random-walk":
            variant = "cheaper proposal forces (proposal_force_groups, 'random-walk')"
        else:
            return
        raise GHMCError(f"{user} cannot be used with {variant}: the mean force would be wrong. Drop that option.")
