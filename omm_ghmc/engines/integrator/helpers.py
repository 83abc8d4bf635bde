"""The forces through which an integrator's program reads the coordinates and checks the bonds.

Each is scaled by a global parameter of its own, which is 0 outside the program, so the System keeps its energy.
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


@dataclass(frozen=True)
class Helper:
    switch: str
    group: int


@dataclass(frozen=True)
class Helpers:
    coordinates: list[Helper]
    bonds: Helper  # its energy is positive if a bond's relative error exceeds the switch
    probe: Helper  # its energy is the switch, as the platform's precision renders it
    shifts: Shifts | None = None  # None with the plain energy

    def __iter__(self) -> Iterator[Helper | Shifts]:
        return iter([*self.coordinates, self.bonds, self.probe, *([self.shifts] if self.shifts else [])])


def integrator_obstacle(model: Model, coordinates: Sequence[Coordinate], settings: ChainSettings) -> str | None:
    """Why GHMCIntegrator cannot run this exactly, or None if it can."""
    for present, reason in (
        (model.particles.sites, "OpenMM does not place virtual sites inside a step on every platform"),
        (model.periodic and any(Label.of(c).axes for c in coordinates), "OpenMM gives no component of a nearest image"),
        (len(coordinates) > 2, "it holds at most two coordinates"),
        (isinstance(settings.friction, list), "it takes one friction for all particles"),
        (settings.scheme in ("random-walk", "unadjusted"), f"it does not offer scheme='{settings.scheme}'"),
        (settings.proposal_force_groups is not None, "it does not offer proposal_force_groups"),
        (settings.proposal_forces == "quick", "it runs only on OpenMM's forces"),
        (settings.max_kinetic_energy is not None, "it does not offer max_kinetic_energy"),
        (settings.pressure is not None or barostat_of(model.system), "it samples only at constant volume"),
        (settings.jumps != "none", "it does not offer jumps"),
        (settings.sampling_hydrogen_mass, "it runs only with the physical masses"),
        (settings.splitting != "verlet", "it offers only splitting='verlet'"),
    ):
        if present:
            return reason
    try:
        for coordinate in coordinates:
            coordinate._force(model.particles, "switch")
    except GHMCError as error:
        return str(error).rstrip(".")
    return None


def add_helpers(model: Model, coordinates: Sequence[Coordinate], settings: ChainSettings) -> Helpers:
    """Add the helpers to the System, reusing any that an earlier integrator left there."""
    makers: list[Callable[[str], openmm.Force]] = [partial(c._force, model.particles) for c in coordinates]
    makers += [partial(_bond_check, model), _probe]
    existing = {force.getName(): force.getForceGroup() for force in model.system.getForces()}
    taken = {force.getForceGroup() for force in model.system.getForces()}
    taken |= {
        f.getReciprocalSpaceForceGroup() for f in model.system.getForces() if isinstance(f, openmm.NonbondedForce)
    }
    free = sorted(set(range(1, 32)) - taken)
    digests = (hashlib.sha256(openmm.XmlSerializer.serialize(make("switch")).encode()) for make in makers)
    switches = [f"{PREFIX}{digest.hexdigest()[:12]}" for digest in digests]
    shifts = Shifts(model.system) if settings.cutoff_energy == "shifted" else None
    if len({*switches, *([shifts.switch] if shifts else [])} - existing.keys()) > len(free):
        raise GHMCError(
            "The System has too few unused force groups for GHMCIntegrator. Free some, or use GHMCSimulation."
        )
    for switch, make in zip(switches, makers, strict=True):
        if switch not in existing:
            force, existing[switch] = make(switch), free.pop()
            force.setName(switch)
            force.setForceGroup(existing[switch])
            model.system.addForce(force)
    *own, bonds, probe = (Helper(switch, existing[switch]) for switch in switches)
    if shifts:
        shifts.install(existing.get(shifts.switch) or free.pop())
    helpers = Helpers(own, bonds, probe, shifts)
    refit_helpers(model, coordinates, helpers)
    return helpers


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
        changed |= openmm.XmlSerializer.serialize(force) != before
    return changed


def _refit_bond_check(force: openmm.CustomBondForce, model: Model, switch: str) -> bool:
    """Make the force check the model's bonds, and return whether it checked others."""
    wanted = [(i, j, (length,)) for (i, j), length in zip(model.bonds.tolist(), model.lengths.tolist(), strict=True)]
    present = [tuple(force.getBondParameters(k)) for k in range(force.getNumBonds())]
    checked = set(present) if force.getEnergyFunction() == _bond_energy(switch) else set()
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


def _bond_energy(switch: str) -> str:
    return f"{switch} * step(abs(r / length - 1) - {switch})"


def _bond_check(model: Model, switch: str) -> openmm.Force:
    force = openmm.CustomBondForce(_bond_energy(switch))
    force.addGlobalParameter(switch, 0.0)
    force.addPerBondParameter("length")
    for (i, j), length in zip(model.bonds.tolist(), model.lengths.tolist(), strict=True):
        force.addBond(i, j, [length])
    return force


def _probe(switch: str) -> openmm.Force:
    force = openmm.CustomExternalForce(switch)
    force.addGlobalParameter(switch, 0.0)
    force.addParticle(0)
    return force
