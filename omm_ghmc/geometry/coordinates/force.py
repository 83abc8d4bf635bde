"""Any OpenMM Force as a coordinate."""

from typing import Any

import numpy as np
import openmm
from openmm import unit

from omm_ghmc.support.contexts.reader import ForceReader
from omm_ghmc.support.contexts.sites import copy_site
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array, coordinate_values, is_angle

from .base import Coordinate, Evaluator, Particles, check_range


class ForceCoordinate(Coordinate):
    """The energy of an OpenMM Force, taken as a coordinate. A cvpack variable brings its unit and period.

    The Force is copied, and need not be in the System. Global parameters that it shares with the System follow
    the Context.
    """

    def __init__(self, force: openmm.Force, period: Any = None, *, name: str | None = None) -> None:
        if not isinstance(force, openmm.Force):
            raise GHMCError(f"ForceCoordinate takes an openmm.Force, not {type(force).__name__}.")
        value_unit = None
        if hasattr(force, "getUnit"):
            declared = unit.Unit(dict(force.getUnit().iter_base_or_scaled_units()))
            value_unit = (
                (1 * declared).in_unit_system(unit.md_unit_system).unit if declared != unit.dimensionless else declared
            )
            bounds = force.getPeriodicBounds()
            if period is None and bounds is not None:
                period = bounds[1] - bounds[0]
            name = name or force.getName()
        super().__init__(period, value_unit, name)
        # Apart from `unit`, which is in the header that a log must match to be appended to.
        self._takes_angles = is_angle(getattr(period, "unit", None))
        self._kind = type(force).__name__
        try:
            self._xml = openmm.XmlSerializer.serialize(force)
        except openmm.OpenMMException as error:
            raise GHMCError(f"ForceCoordinate needs a Force that OpenMM can serialise: {error}") from None

    def __repr__(self) -> str:
        return f"ForceCoordinate({self._kind})"

    def _convert(self, value: Any) -> Array:
        return coordinate_values(value, unit.radian, repr(self)) if self._takes_angles else super()._convert(value)

    def _copy(self) -> openmm.Force:
        force = openmm.XmlSerializer.deserialize(self._xml)
        force.setForceGroup(0)
        return force

    def _atoms(self, particles: Particles) -> list[int]:
        atoms = _atoms_of(self._copy(), len(particles.masses))
        check_range(atoms, particles, self)
        return particles.with_parents(atoms)

    def _evaluator(self, particles: Particles) -> Evaluator:
        return ForceEvaluator(self._copy(), particles, self._atoms(particles), {})

    def _force(self, particles: Particles, switch: str) -> openmm.Force:
        force = openmm.CustomCVForce(f"{switch}*value")
        force.addCollectiveVariable("value", self._copy())
        force.addGlobalParameter(switch, 0.0)
        return force

    def _definition(self) -> dict[str, Any]:
        return {"force": self._xml, "period": self.period}


def _atoms_of(force: openmm.Force, count: int) -> list[int]:
    """The particles that a Force acts on. Naming too many is slower but never wrong, so the fallback is all."""
    if isinstance(force, openmm.CustomCVForce):
        inner = (force.getCollectiveVariable(i) for i in range(force.getNumCollectiveVariables()))
        groups = [_atoms_of(openmm.XmlSerializer.clone(part), count) for part in inner]
    elif isinstance(force, openmm.CustomCentroidBondForce):
        groups = [force.getGroupParameters(i)[0] for i in range(force.getNumGroups())]
    elif isinstance(force, openmm.CustomCompoundBondForce):
        groups = [force.getBondParameters(i)[0] for i in range(force.getNumBonds())]
    elif isinstance(force, openmm.CustomBondForce | openmm.HarmonicBondForce):
        groups = [force.getBondParameters(i)[:2] for i in range(force.getNumBonds())]
    elif isinstance(force, openmm.CustomAngleForce | openmm.HarmonicAngleForce):
        groups = [force.getAngleParameters(i)[:3] for i in range(force.getNumAngles())]
    elif isinstance(force, openmm.CustomTorsionForce | openmm.PeriodicTorsionForce):
        groups = [force.getTorsionParameters(i)[:4] for i in range(force.getNumTorsions())]
    elif isinstance(force, openmm.CustomExternalForce):
        groups = [force.getParticleParameters(i)[:1] for i in range(force.getNumParticles())]
    elif isinstance(force, openmm.CustomNonbondedForce) and force.getNumInteractionGroups():
        sets = (force.getInteractionGroupParameters(i) for i in range(force.getNumInteractionGroups()))
        groups = [group for pair in sets for group in pair]
    elif type(force).__name__ in ("RMSDForce", "RGForce") and len(force.getParticles()):
        groups = [force.getParticles()]
    else:
        groups = [list(range(count))]
    return sorted({atom for group in groups for atom in group})


class ForceEvaluator:
    """Value and gradient of a Force that is alone in a double-precision Context."""

    def __init__(self, force: openmm.Force, particles: Particles, atoms: list[int], fixed: dict[str, float]) -> None:
        system = openmm.System()
        for mass in particles.masses:
            system.addParticle(mass)
        for index, site in particles.sites.items():
            system.setVirtualSite(index, copy_site(site))
        if particles.box.any():
            system.setDefaultPeriodicBoxVectors(*particles.box)
        elif force.usesPeriodicBoundaryConditions():
            raise GHMCError("The coordinate's Force is periodic, but the System is not. Make the two agree.")
        system.addForce(force)
        integrator = openmm.VerletIntegrator(0.001)  # a stochastic one would reseed Reference's shared generator
        try:
            self._context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
        except openmm.OpenMMException as error:
            raise GHMCError(f"The coordinate's Force does not fit this System: {error}") from None
        for name, value in fixed.items():
            self._context.setParameter(name, value)
        self._own = {name: value for name, value in self._context.getParameters().items() if name not in fixed}
        self._particles, self._atoms, self._box = particles, np.array(atoms, dtype=int), particles.box.tobytes()
        self._reader = ForceReader(self._context)

    def __call__(self, positions: Array) -> tuple[float, Array]:
        if self._box != self._particles.box.tobytes():
            self._box = self._particles.box.tobytes()
            self._context.setPeriodicBoxVectors(*self._particles.box)
        for name, value in self._own.items():
            if self._particles.parameters.get(name, value) != value:
                self._own[name] = self._particles.parameters[name]
                self._context.setParameter(name, self._own[name])
        value = self._reader.evaluate(positions, energy=True)
        return value, -self._reader.forces[self._atoms]
