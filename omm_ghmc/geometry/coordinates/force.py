"""Any OpenMM Force as a coordinate."""

import numpy as np
import openmm
from openmm import unit

from omm_ghmc.support.contexts.reader import ForceReader
from omm_ghmc.support.contexts.sites import copy_site
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array, Number, Numbers, coordinate_values, is_angle

from .base import Coordinate, Evaluator, Particles, check_range


class ForceCoordinate(Coordinate):
    """The energy of any OpenMM Force, taken as a coordinate.

    The Force is copied, and need not be in the System. Global parameters that it shares with the System follow the
    Context. Its gradient is checked against finite differences at the start.

    Parameters
    ----------
    force : openmm.Force
        A Force that OpenMM can serialise. A cvpack variable brings its unit, its period and its name.
    period : float or Quantity, optional
        The interval after which values repeat. By default they do not, unless cvpack says so.
    name : str, optional
        The label in outputs. By default it is cvpack's, or "force".

    Examples
    --------
    >>> import openmm
    >>> from omm_ghmc import ForceCoordinate
    >>> force = openmm.CustomBondForce("r^2")
    >>> _ = force.addBond(0, 1)
    >>> ForceCoordinate(force, name="squared distance")
    ForceCoordinate(CustomBondForce)
    """

    def __init__(self, force: openmm.Force, period: Number | None = None, *, name: str | None = None) -> None:
        if not isinstance(force, openmm.Force):
            raise GHMCError(f"ForceCoordinate takes an openmm.Force, not {type(force).__name__}.")
        value_unit = None
        if hasattr(force, "getUnit"):  # a cvpack variable
            value_unit = _in_openmm_units(force.getUnit())
            bounds = force.getPeriodicBounds()
            if period is None and bounds is not None:
                period = bounds[1] - bounds[0]
            name = name or force.getName()
        super().__init__(period, value_unit, name)
        # This leaves `unit` alone, since that is in the header which a log must match to be appended to.
        self._takes_angles = is_angle(getattr(period, "unit", None))
        self._kind = type(force).__name__
        try:
            self._xml = openmm.XmlSerializer.serialize(force)
        except openmm.OpenMMException as error:
            raise GHMCError(f"ForceCoordinate needs a Force that OpenMM can serialise: {error}") from None

    def __repr__(self) -> str:
        return f"ForceCoordinate({self._kind})"

    def _convert(self, value: Number | Numbers) -> Array:
        if self._takes_angles:
            return coordinate_values(value, unit.radian, repr(self))
        return super()._convert(value)

    def _copy(self) -> openmm.Force:
        force = openmm.XmlSerializer.deserialize(self._xml)
        force.setForceGroup(0)
        return force

    def _atoms(self, particles: Particles) -> list[int]:
        atoms = _atoms_of(self._copy(), len(particles.masses))
        check_range(atoms, particles, self)
        return particles.with_parents(atoms)

    def _evaluator(self, particles: Particles) -> Evaluator:
        return ForceEvaluator(self._copy(), particles, self._atoms(particles), fixed={})

    def _force(self, particles: Particles, switch: str) -> openmm.Force:
        force = openmm.CustomCVForce(f"{switch}*value")
        force.addCollectiveVariable("value", self._copy())
        force.addGlobalParameter(switch, 0.0)
        return force

    def _definition(self) -> dict[str, object]:
        return {"force": self._xml, "period": self.period}


def _in_openmm_units(declared: unit.Unit) -> unit.Unit:
    """Return OpenMM's own unit of the same dimension as one of cvpack's."""
    plain = unit.Unit(dict(declared.iter_base_or_scaled_units()))
    if plain == unit.dimensionless:
        return plain
    return (1 * plain).in_unit_system(unit.md_unit_system).unit


def _atoms_of(force: openmm.Force, count: int) -> list[int]:
    """Return the particles that a Force acts on. Too many is slower but never wrong, so the fallback is all."""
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
    """Computes the energy of a Force and its gradient at `atoms`, alone in a double-precision Context.

    The box and the global parameters follow `particles`, other than the parameters that are `fixed`.
    """

    def __init__(self, force: openmm.Force, particles: Particles, atoms: list[int], fixed: dict[str, float]) -> None:
        self._context = _context_of(force, particles)
        for name, value in fixed.items():
            self._context.setParameter(name, value)
        self._parameters = {name: value for name, value in self._context.getParameters().items() if name not in fixed}
        self._box = particles.box.tobytes()
        self._particles = particles
        self._atoms = np.array(atoms, dtype=int)
        self._reader = ForceReader(self._context)

    def __call__(self, positions: Array) -> tuple[float, Array]:
        self._follow_particles()
        value = self._reader.evaluate(positions, energy=True)
        return value, -self._reader.forces[self._atoms]

    def _follow_particles(self) -> None:
        """Pass on to the Context any change of the box or of a global parameter."""
        box = self._particles.box
        if self._box != box.tobytes():
            self._box = box.tobytes()
            self._context.setPeriodicBoxVectors(*box)
        for name, old in self._parameters.items():
            new = self._particles.parameters.get(name, old)
            if new != old:
                self._parameters[name] = new
                self._context.setParameter(name, new)


def _context_of(force: openmm.Force, particles: Particles) -> openmm.Context:
    """Return a Context on the Reference platform, with these particles and this Force alone."""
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
        return openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    except openmm.OpenMMException as error:
        raise GHMCError(f"The coordinate's Force does not fit this System: {error}") from None
