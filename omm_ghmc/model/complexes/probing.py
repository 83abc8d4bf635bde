"""Finds restraints inside a System, by moving whole molecules and evaluating all but the nonbonded forces."""

import math

import numpy as np
import openmm
import scipy
from openmm import unit

from omm_ghmc.geometry.manifold.manifold import Integers
from omm_ghmc.model.model import Model
from omm_ghmc.support.contexts.platforms import reference_context
from omm_ghmc.support.contexts.states import set_shared_parameters
from omm_ghmc.support.units import Array

from .guests import centre_of, sphere_points

_CAN_RESTRAIN = (
    openmm.HarmonicBondForce,
    openmm.HarmonicAngleForce,
    openmm.PeriodicTorsionForce,
    openmm.CustomBondForce,
    openmm.CustomAngleForce,
    openmm.CustomTorsionForce,
    openmm.CustomCompoundBondForce,
    openmm.CustomCentroidBondForce,
    openmm.CustomExternalForce,
    openmm.CustomCVForce,
)
_PLACES = 48  # at which the guest is tried
_LARGEST_LOSS = 0.1  # kT
_FURTHER = 3  # times as far out; a restraint still acts there, while an attraction between listed pairs has died away


class ListedForces:
    """The energy of those forces of a System that can be restraints."""

    def __init__(self, model: Model) -> None:
        system = openmm.System()
        for _ in model.masses:
            system.addParticle(1.0)
        for force in model.system.getForces():
            if copy := _copy_of(force, model):
                system.addForce(copy)
        if model.periodic:
            system.setDefaultPeriodicBoxVectors(*model.particles.box)
        self._box = model.particles.box.copy()
        self._context = reference_context(system)
        set_shared_parameters(self._context, model.particles.parameters)

    def energy(self, positions: Array, scale: float = 1.0) -> float:
        """Return the energy in kJ/mol, in a box that is `scale` times as wide. It is infinite where it is undefined."""
        if self._box.any():
            self._context.setPeriodicBoxVectors(*(scale * self._box))
        self._context.setPositions(positions)
        energy = self._context.getState(energy=True).getPotentialEnergy().value_in_unit(unit.kilojoule_per_mole)
        return float(energy) if math.isfinite(energy) else math.inf


def _copy_of(force: openmm.Force, model: Model) -> openmm.Force | None:
    """Return a copy of a force that can be a restraint, unless it runs the user's code."""
    if not isinstance(force, _CAN_RESTRAIN):
        return None
    try:
        xml = openmm.XmlSerializer.serialize(force)
    except openmm.OpenMMException:  # it holds a lambda
        return None
    if "PythonForce" in xml:
        return None
    copy = openmm.XmlSerializer.deserialize(xml)
    if isinstance(copy, openmm.CustomCentroidBondForce):  # by default, it would weigh by the probe's own masses
        for number in range(copy.getNumGroups()):
            atoms, weights = copy.getGroupParameters(number)
            copy.setGroupParameters(number, atoms, weights or model.masses[list(atoms)].tolist())
    return copy


def sphere(radius: float) -> Array:
    """Return places all over a sphere about the origin."""
    return radius * sphere_points(_PLACES)


def disc(direction: Array, height: float, radius: float) -> Array:
    """Return places all over a disc, which lies across the unit vector `direction` at this height along it."""
    across = scipy.linalg.null_space(direction[None]).T
    numbers = np.arange(_PLACES) + 0.5
    turns = np.pi * (1 + 5**0.5) * numbers
    flat = radius * np.sqrt(numbers / _PLACES)[:, None] * np.column_stack([np.cos(turns), np.sin(turns)])
    return height * direction + flat @ across


def confinement(
    model: Model,
    forces: ListedForces,
    positions: Array,
    guest: Integers,
    points: tuple[Integers, Integers],
    places: Array,
    kt: float,
) -> float:
    """Return the free energy in kJ/mol by which a restraint in the System confines the unbound guest, or 0.

    `points` are the atoms of the host's point and of the guest's, and `places` are vectors from the first to the second
    that a free guest would take equally often, in any orientation.
    """
    origin, centre = (centre_of(model, point, positions) for point in points)
    shape = positions[guest] - centre
    turns = scipy.spatial.transform.Rotation.from_quat(np.random.default_rng(0).normal(size=(len(places), 4)))
    moved = positions.copy()

    def loss(scale: float) -> float:
        energies = np.empty(len(places))
        for k, (place, turn) in enumerate(zip(places, turns.as_matrix(), strict=True)):
            moved[guest] = origin + scale * place + shape @ turn
            energies[k] = forces.energy(moved, scale) / kt
        if not np.isfinite(energies).any():
            return 0.0
        return -math.log(np.exp(energies.min() - energies).mean())

    near = loss(1)
    return kt * near if near > _LARGEST_LOSS and loss(_FURTHER) > _LARGEST_LOSS else 0.0
