"""Forces that are nearly OpenMM's and several times cheaper on a CPU core. They only ever drive proposals, which are
tested against OpenMM's energy, so an error here costs rejections and changes no result."""

import math
from collections.abc import Mapping
from typing import Any
from xml.etree import ElementTree

import numpy as np
import openmm
from scipy import sparse
from scipy.special import erf

from omm_ghmc.support.contexts.platforms import reference_context
from omm_ghmc.support.contexts.reader import ForceReader
from omm_ghmc.support.contexts.states import set_shared_parameters
from omm_ghmc.support.units import Array

from .kernels.direct import DirectForces, add_exceptions
from .kernels.mesh import MeshForces
from .nonbonded import exceptions_of, particles_of

_BONDED = (
    openmm.HarmonicBondForce,
    openmm.HarmonicAngleForce,
    openmm.PeriodicTorsionForce,
    openmm.RBTorsionForce,
    openmm.CMAPTorsionForce,
    openmm.CustomBondForce,
    openmm.CustomAngleForce,
    openmm.CustomTorsionForce,
    openmm.CustomExternalForce,
    openmm.CustomCompoundBondForce,
    openmm.CustomCentroidBondForce,
)
_AVERAGES = openmm.TwoParticleAverageSite, openmm.ThreeParticleAverageSite


def _acting(system: openmm.System) -> list[Any]:
    return [f for f in system.getForces() if not type(f).__name__.startswith(("CMMotionRemover", "MonteCarlo"))]


def _sites(system: openmm.System) -> dict[int, Any]:
    return {i: system.getVirtualSite(i) for i in range(system.getNumParticles()) if system.isVirtualSite(i)}


def quick_obstacle(system: openmm.System) -> str | None:
    """Why QuickForces cannot stand in for this System, if anything."""
    others = [force for force in _acting(system) if not isinstance(force, _BONDED)]
    for force in others:
        if not isinstance(force, openmm.NonbondedForce):
            return f"it has a {type(force).__name__}"
    if len(others) != 1 or others[0].getNonbondedMethod() not in (others[0].PME, others[0].CutoffPeriodic):
        return "it does not have one NonbondedForce with PME or CutoffPeriodic"
    if not others[0].getIncludeDirectSpace():
        return "its NonbondedForce leaves out the direct space"
    for site in _sites(system).values():
        if not isinstance(site, _AVERAGES) or any(system.isVirtualSite(i) for i in _parents(site)):
            return "it has a virtual site that is not an average of atoms"
    return None


def _parents(site: Any) -> list[int]:
    return [site.getParticle(k) for k in range(site.getNumParticles())]


class _Nonbonded:
    """A NonbondedForce, from its XML. The Context must have evaluated it: until then, the CPU platform reads
    uninitialised memory when it is asked for its mesh."""

    def __init__(self, force: Any, context: openmm.Context, xml: str, parameters: Mapping[str, float]) -> None:
        tree = ElementTree.fromstring(xml)
        atoms, (self._pairs, values) = particles_of(tree, parameters), exceptions_of(tree, parameters)
        cutoff, dielectric = float(tree.attrib["cutoff"]), force.getReactionFieldDielectric()
        alpha, *shape = force.getPMEParametersInContext(context) if force.getNonbondedMethod() == force.PME else [0.0]

        def smooth(r: Array) -> Array:
            if not alpha:
                return np.full_like(r, 2 * (dielectric - 1) / (2 * dielectric + 1) / cutoff**3)
            return (erf(alpha * r) - 2 / math.sqrt(math.pi) * alpha * r * np.exp(-((alpha * r) ** 2))) / r**3

        switch = force.getSwitchingDistance()._value if force.getUseSwitchingFunction() else cutoff
        self._direct = DirectForces(atoms, self._pairs, cutoff, switch, smooth)
        self._mesh = MeshForces(atoms[:, 0], alpha, tuple(map(int, shape))) if alpha and atoms[:, 0].any() else None
        self._values = np.column_stack([values, atoms[self._pairs, 0].prod(axis=1)])
        self._alpha, self._periodic = alpha, force.getExceptionsUsePeriodicBoundaryConditions()
        reciprocal = force.getReciprocalSpaceForceGroup()
        self._groups = force.getForceGroup(), force.getForceGroup() if reciprocal < 0 else reciprocal

    def forces(self, positions: Array, box: Array, groups: int) -> Array:
        out = np.zeros_like(positions)
        if groups >> self._groups[0] & 1:
            self._direct.add(positions, box, out)
            add_exceptions(positions, box * self._periodic, self._pairs, self._values, self._alpha, out)
        if self._mesh and groups >> self._groups[1] & 1:
            self._mesh.add(positions, box, out)
        return out


class QuickForces:
    """Our own kernels for the NonbondedForce, and a Context of its own for the bonded forces. `box` is shared."""

    def __init__(self, context: openmm.Context, system: openmm.System, box: Array) -> None:
        self._context = context
        self._system = system  # none of its forces or sites is kept, since it frees those that are removed
        self._box = box
        self._count = system.getNumParticles()
        self._masses = [system.getParticleMass(i)._value for i in range(self._count)]
        sites = _sites(system)
        self._placing = self._site_weights(sites) if sites else None
        self._nonbonded: _Nonbonded | None = None
        self._nonbonded_for: Any = None
        self._bonded_for: Any = None
        self._xml = ""
        self._names: list[str] = []

    def _site_weights(self, sites: dict[int, openmm.VirtualSite]) -> Any:
        """The matrix that puts the virtual sites in place. Its transpose hands their forces on."""
        entries = [(1.0, i, i) for i in range(self._count) if i not in sites]
        for i, site in sites.items():
            entries += [(site.getWeight(k), i, parent) for k, parent in enumerate(_parents(site))]
        weights, *places = zip(*entries, strict=True)
        return sparse.csr_array((weights, places), shape=(self._count, self._count))

    def update(self, parameters: Mapping[str, float], read_forces: bool = True) -> None:
        """Follow the Context's global parameters, and with `read_forces` the System's forces too, which is slow."""
        if read_forces:
            self._read_forces()
        state = self._xml, {name: parameters[name] for name in self._names if name in parameters}
        if state != self._nonbonded_for:
            self._nonbonded, self._nonbonded_for = None, state
        set_shared_parameters(self._helper, dict(parameters))

    def _nonbonded_force(self) -> openmm.NonbondedForce:
        return next(force for force in self._system.getForces() if isinstance(force, openmm.NonbondedForce))

    def _read_forces(self) -> None:
        force = self._nonbonded_force()
        self._xml = openmm.XmlSerializer.serialize(force)
        self._names = [force.getGlobalParameterName(i) for i in range(force.getNumGlobalParameters())]
        texts = [openmm.XmlSerializer.serialize(one) for one in self._system.getForces() if isinstance(one, _BONDED)]
        if texts != self._bonded_for:
            system = openmm.System()
            for mass in self._masses:
                system.addParticle(mass)
            for text in texts:
                system.addForce(openmm.XmlSerializer.deserialize(text))
            self._helper, self._bonded_for, self._helpers_box = reference_context(system), texts, np.zeros((3, 3))
            self._reader = ForceReader(self._helper)

    def __call__(self, positions: Array, groups: int) -> Array:
        if not np.array_equal(self._helpers_box, self._box):
            self._helpers_box[:] = self._box
            self._helper.setPeriodicBoxVectors(*self._box.tolist())
        placed = positions if self._placing is None else self._placing @ positions
        if self._nonbonded is None:
            ForceReader(self._context).evaluate(positions, False)
            self._nonbonded = _Nonbonded(self._nonbonded_force(), self._context, *self._nonbonded_for)
        self._reader.evaluate(placed, False, groups)
        forces = self._reader.forces + self._nonbonded.forces(placed, self._box, groups)
        return forces if self._placing is None else self._placing.T @ forces
