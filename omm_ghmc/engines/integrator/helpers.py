"""The forces through which an integrator's program reads the coordinates and checks the bonds.

Each is scaled by a global parameter of its own, its *switch*, which is 0 outside the program, so the System keeps its
energy. Each has a force group to itself, and is named after its switch.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import openmm

from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.label import Label
from omm_ghmc.model.model import Model
from omm_ghmc.model.pressure import barostat_of
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.support.contexts.states import PREFIX
from omm_ghmc.support.errors import GHMCError

from .shifts import Shifts

ForceMaker = Callable[[str], openmm.Force]  # takes the name of the switch


@dataclass(frozen=True)
class Helper:
    """The switch and the force group of one helper force."""

    switch: str
    group: int


@dataclass(frozen=True)
class Helpers:
    """All the helper forces of one integrator. Iteration gives those that are in the System."""

    coordinates: list[Helper]  # the energy of each is its coordinate's value
    bonds: Helper  # its energy is positive if a bond's relative error exceeds the switch
    probe: Helper  # its energy is the switch, as the platform's precision renders it
    shifts: Shifts | None = None  # None with the plain energy

    def __iter__(self) -> Iterator[Helper | Shifts]:
        yield from self.coordinates
        yield self.bonds
        yield self.probe
        if self.shifts:
            yield self.shifts


def integrator_obstacle(model: Model, coordinates: Sequence[Coordinate], settings: ChainSettings) -> str | None:
    """Return why GHMCIntegrator cannot run this exactly, or None if it can."""
    needs_components = model.periodic and any(Label.of(coordinate).axes for coordinate in coordinates)
    constant_pressure = settings.pressure is not None or barostat_of(model.system) is not None
    obstacles = [
        (bool(model.particles.sites), "OpenMM does not place virtual sites inside a step on every platform"),
        (needs_components, "OpenMM gives no component of a nearest image"),
        (len(coordinates) > 2, "it holds at most two coordinates"),
        (isinstance(settings.friction, list), "it takes one friction for all particles"),
        (settings.scheme in ("random-walk", "unadjusted"), f"it does not offer scheme='{settings.scheme}'"),
        (settings.proposal_force_groups is not None, "it does not offer proposal_force_groups"),
        (settings.proposal_forces == "quick", "it runs only on OpenMM's forces"),
        (settings.max_kinetic_energy is not None, "it does not offer max_kinetic_energy"),
        (constant_pressure, "it samples only at constant volume"),
        (settings.jumps != "none", "it does not offer jumps"),
        (settings.local_moves not in ("none", "auto"), "it does not offer local_moves"),
        (settings.surrogate not in ("none", "auto"), "it does not offer a surrogate"),
        (bool(settings.sampling_hydrogen_mass), "it runs only with the physical masses"),
        (settings.splitting != "verlet", "it offers only splitting='verlet'"),
    ]
    for applies, reason in obstacles:
        if applies:
            return reason
    try:
        for coordinate in coordinates:
            coordinate._force(model.particles, "switch")
    except GHMCError as error:  # the coordinate cannot be written as a Force
        return str(error).rstrip(".")
    return None


def add_helpers(model: Model, coordinates: Sequence[Coordinate], settings: ChainSettings) -> Helpers:
    """Add the helpers to the System, reusing any that an earlier integrator left there."""
    system = model.system
    makers: list[ForceMaker] = [partial(coordinate._force, model.particles) for coordinate in coordinates]
    makers += [partial(_bond_check, model), _probe]
    switches = [_switch_name(make) for make in makers]
    shifts = Shifts(system) if settings.cutoff_energy == "shifted" else None

    group_of = {force.getName(): force.getForceGroup() for force in system.getForces()}
    free_groups = _free_groups(system)
    needed = set(switches)
    if shifts:
        needed.add(shifts.switch)
    if len(needed - group_of.keys()) > len(free_groups):
        raise GHMCError(
            "The System has too few unused force groups for GHMCIntegrator. Free some, or use GHMCSimulation."
        )

    for switch, make in zip(switches, makers, strict=True):
        if switch not in group_of:
            group_of[switch] = free_groups.pop()
            force = make(switch)
            force.setName(switch)
            force.setForceGroup(group_of[switch])
            system.addForce(force)
    if shifts:
        shifts.install(group_of.get(shifts.switch) or free_groups.pop())
    *of_coordinates, bonds, probe = [Helper(switch, group_of[switch]) for switch in switches]
    helpers = Helpers(of_coordinates, bonds, probe, shifts)
    refit_helpers(model, coordinates, helpers)
    return helpers


def _switch_name(make: ForceMaker) -> str:
    """Name a switch after the content of its force, so that equal helpers get equal names."""
    xml = openmm.XmlSerializer.serialize(make("switch"))
    return PREFIX + hashlib.sha256(xml.encode()).hexdigest()[:12]


def _free_groups(system: openmm.System) -> list[int]:
    """Return the unused force groups in rising order. Group 0 is never free, since new forces go there."""
    taken = set()
    for force in system.getForces():
        taken.add(force.getForceGroup())
        if isinstance(force, openmm.NonbondedForce):
            taken.add(force.getReciprocalSpaceForceGroup())
    return [group for group in range(1, 32) if group not in taken]


def refit_helpers(model: Model, coordinates: Sequence[Coordinate], helpers: Helpers) -> bool:
    """Fit the helpers to the System's present constraints, masses and periodicity. Return whether any has changed.

    They are edited in place, because another Context of the same System would crash on a force that was removed.
    """
    forces = {force.getName(): force for force in model.system.getForces()}
    changed = _refit_bond_check(forces[helpers.bonds.switch], model, helpers.bonds.switch)
    for coordinate, helper in zip(coordinates, helpers.coordinates, strict=True):
        force = forces[helper.switch]
        if not isinstance(force, openmm.CustomCentroidBondForce | openmm.CustomCompoundBondForce):
            continue
        before = openmm.XmlSerializer.serialize(force)
        wanted = coordinate._force(model.particles, helper.switch)
        force.setUsesPeriodicBoundaryConditions(wanted.usesPeriodicBoundaryConditions())
        if isinstance(force, openmm.CustomCentroidBondForce):
            for group in range(force.getNumGroups()):
                force.setGroupParameters(group, *wanted.getGroupParameters(group))
        if openmm.XmlSerializer.serialize(force) != before:
            changed = True
    return changed


def _refit_bond_check(force: openmm.CustomBondForce, model: Model, switch: str) -> bool:
    """Make the force check the model's bonds, and return whether it checked others."""
    wanted = _bonds_to_check(model)
    present = [tuple(force.getBondParameters(k)) for k in range(force.getNumBonds())]
    is_active = force.getEnergyFunction() == _bond_energy(switch)
    checked = set(present) if is_active else set()
    if checked == set(wanted):
        return False
    if not wanted:
        force.setEnergyFunction(f"0 * {switch}")
        return True
    force.setEnergyFunction(_bond_energy(switch))
    for k in range(len(present)):  # a bond cannot be removed, so those left over check the last one again
        force.setBondParameters(k, *wanted[min(k, len(wanted) - 1)])
    for bond in wanted[len(present) :]:
        force.addBond(*bond)
    return True


def _bonds_to_check(model: Model) -> list[tuple[int, int, tuple[float]]]:
    """Return each bond constraint as the arguments of `CustomBondForce.addBond`."""
    return [(i, j, (length,)) for (i, j), length in zip(model.bonds.tolist(), model.lengths.tolist(), strict=True)]


def _bond_energy(switch: str) -> str:
    return f"{switch} * step(abs(r / length - 1) - {switch})"


def _bond_check(model: Model, switch: str) -> openmm.Force:
    """Return the force that shows whether OpenMM's solver, which fails silently, has met the bond constraints."""
    force = openmm.CustomBondForce(_bond_energy(switch))
    force.addGlobalParameter(switch, 0.0)
    force.addPerBondParameter("length")
    for bond in _bonds_to_check(model):
        force.addBond(*bond)
    return force


def _probe(switch: str) -> openmm.Force:
    """Return the force that shows the platform's precision."""
    force = openmm.CustomExternalForce(switch)
    force.addGlobalParameter(switch, 0.0)
    force.addParticle(0)
    return force
