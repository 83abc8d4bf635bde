"""The jump in each pair's energy at a cutoff. Forces do not feel it, so dynamics samples the energy without it."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations_with_replacement
from xml.etree.ElementTree import Element, fromstring

import numpy as np
import openmm
from scipy.special import erfc

from omm_ghmc.support.contexts.platforms import reference_context
from omm_ghmc.support.contexts.states import PREFIX
from omm_ghmc.support.units import COULOMB, Array

from .kernels.pairs import PairSum
from .nonbonded import (
    MOST_TYPES,
    ParticleType,
    ewald_alpha,
    force_of,
    pairs_of,
    particle_types,
    particles_of,
    times_counted,
    tree_of,
    with_only,
)

_NEGLIGIBLE = 1e-9  # kJ/mol
_CUSTOM = openmm.CustomNonbondedForce | openmm.CustomGBForce | openmm.GBSAOBCForce


@dataclass(frozen=True)
class Jump:
    """The jumps of one force, with its force group and whether it is periodic."""

    pairs: PairSum
    group: int
    periodic: bool


def _has_cutoff(force: openmm.Force) -> bool:
    if hasattr(force, "getNonbondedMethod"):
        return force.getNonbondedMethod() != force.NoCutoff
    return hasattr(force, "getCutoffDistance")  # ConstantPotentialForce always has one


def _own_forces(system: openmm.System) -> list[openmm.Force]:
    """Return the System's forces without the helpers of a GHMCIntegrator."""
    return [force for force in system.getForces() if not force.getName().startswith(PREFIX)]


def _inner_forces(force: openmm.Force) -> Iterator[openmm.Force]:
    """Yield the forces inside a CustomCVForce or an ATMForce, at any depth."""
    if hasattr(force, "getCollectiveVariable"):
        parts = [force.getCollectiveVariable(i) for i in range(force.getNumCollectiveVariables())]
    elif hasattr(force, "getNumForces"):
        parts = [force.getForce(i) for i in range(force.getNumForces())]
    else:
        return
    for part in parts:
        if type(part) is openmm.Force:  # OpenMM has not told its class, but tells that of a copy
            with suppress(openmm.OpenMMException):  # a PythonForce may refuse, and has no cutoff
                part = openmm.XmlSerializer.clone(part)
        yield part
        yield from _inner_forces(part)


def forces_with_cutoff(system: openmm.System) -> Iterator[openmm.Force]:
    """Yield each force with a cutoff, those inside others included. Do not keep them: the System may free them."""
    for force in _own_forces(system):
        if _has_cutoff(force):
            yield force
        yield from filter(_has_cutoff, _inner_forces(force))


def lasting_jumps(system: openmm.System) -> list[str]:
    """Return a warning for each force whose jump cannot be removed."""
    consequence = "So the ensemble differs from that of plain dynamics, and a profile lacks the jumps."
    warnings = []
    for force in _own_forces(system):
        if _has_cutoff(force) and _may_jump(force) and not _can_be_shifted(force):
            warnings.append(
                f"The energy of {force.getName()} may jump at its cutoff, and that jump cannot be removed. "
                f"{consequence} Use a longer cutoff, or cutoff_energy='plain' to accept that."
            )
        for inner in _inner_forces(force):
            if _has_cutoff(inner) and _may_jump(inner):
                warnings.append(
                    f"The energy of {inner.getName()} inside {force.getName()} may jump at its cutoff, and a jump "
                    f"inside another force cannot be removed. {consequence} Give it a switching function, add it to "
                    "the System directly, or use cutoff_energy='plain' to accept that."
                )
    return list(dict.fromkeys(warnings))


def _may_jump(force: openmm.Force) -> bool:
    """Return False if the force's energy is known to reach its cutoff at zero."""
    if isinstance(force, openmm.NonbondedForce):
        return force.getNonbondedMethod() > force.CutoffPeriodic or not _is_switched(force)
    if isinstance(force, openmm.CustomNonbondedForce):
        return not _is_switched(force)
    return not isinstance(force, openmm.AmoebaVdwForce)  # that one is tapered


def _can_be_shifted(force: openmm.Force) -> bool:
    if isinstance(force, _CUSTOM):
        return len(particle_types(tree_of(force))[0]) <= MOST_TYPES
    return isinstance(force, openmm.NonbondedForce)


class Shift:
    """What to subtract from OpenMM's energy, so that every pair's energy reaches its cutoff at zero.

    It keeps each force as XML, since a System frees a force that is removed from it.
    """

    def __init__(self, system: openmm.System) -> None:
        self._system = system
        self._has_forces = bool(_shifted_forces(system))
        self._forces: list[tuple[str, list[str]]] = []  # the XML of each, and the names of its global parameters
        self._measured: dict[tuple[str, tuple[tuple[str, float], ...]], Jump | None] = {}
        self.jumps: list[Jump] = []

    def __bool__(self) -> bool:
        return self._has_forces

    def update(self, parameters: dict[str, float], read_forces: bool = True) -> bool:
        """Follow the Context's global parameters, and return whether anything has changed.

        With `read_forces`, follow the System's forces too, which is slow on a large System.
        """
        if read_forces:
            forces = _shifted_forces(self._system)
            self._forces = [(openmm.XmlSerializer.serialize(force), _global_names(force)) for force in forces]
        keys = [
            (xml, tuple((name, parameters[name]) for name in names if name in parameters))
            for xml, names in self._forces
        ]
        before = self._measured
        self._measured = {key: before[key] if key in before else _measure(key[0], dict(key[1])) for key in keys}
        self.jumps = [jump for key in keys if (jump := self._measured[key])]
        return before.keys() != self._measured.keys()

    def __call__(self, positions: Array, box: Array, groups: int) -> float:
        """Return the jumps of the pairs within the cutoff, less their mean in a uniform fluid.

        That mean, a term in 1/V, is what OpenMM's own barostats feel of the jumps.
        """
        total = 0.0
        for jump in self.jumps:
            if not groups >> jump.group & 1:
                continue
            total += jump.pairs(positions, box if jump.periodic else np.zeros((3, 3)))
            if jump.periodic:
                total -= jump.pairs.over_all_pairs * 4 / 3 * math.pi * jump.pairs.cutoff**3 / box.diagonal().prod()
        return total


def _shifted_forces(system: openmm.System) -> list[openmm.Force]:
    kinds = openmm.NonbondedForce | _CUSTOM
    return [force for force in _own_forces(system) if isinstance(force, kinds) and _has_cutoff(force)]


def _global_names(force: openmm.Force) -> list[str]:
    if isinstance(force, openmm.GBSAOBCForce):
        return []
    return [force.getGlobalParameterName(i) for i in range(force.getNumGlobalParameters())]


def _measure(xml: str, parameters: dict[str, float]) -> Jump | None:
    """Return the jump of the force with this XML, or None if it has none."""
    force = openmm.XmlSerializer.deserialize(xml)
    measure = _of_nonbonded if isinstance(force, openmm.NonbondedForce) else _of_custom
    pairs = measure(force, fromstring(xml), parameters)
    return Jump(pairs, force.getForceGroup(), force.usesPeriodicBoundaryConditions()) if pairs else None


def _is_switched(force: openmm.Force) -> bool:
    return hasattr(force, "getUseSwitchingFunction") and force.getUseSwitchingFunction()


def _of_nonbonded(force: openmm.NonbondedForce, tree: Element, parameters: dict[str, float]) -> PairSum | None:
    """Return the jumps of a NonbondedForce, if it has any.

    A reaction field is zero at the cutoff already, and so is dispersion that is switched or summed by LJPME.
    """
    cutoff = float(tree.attrib["cutoff"])
    particles = particles_of(tree, parameters)
    charges = particles[:, 0].copy()
    alpha = ewald_alpha(tree)
    coulomb = COULOMB * erfc(alpha * cutoff) / cutoff if alpha else 0.0
    if force.getNonbondedMethod() == force.LJPME or _is_switched(force):
        particles[:, 1:] = 0
    kinds, types = np.unique(particles[:, 1:], axis=0, return_inverse=True)
    sigmas, epsilons = kinds.T
    sixth = (np.add.outer(sigmas, sigmas) / (2 * cutoff)) ** 6
    table = 4 * np.sqrt(np.outer(epsilons, epsilons)) * (sixth**2 - sixth)
    if not force.getIncludeDirectSpace() or not (table.any() or (coulomb and charges.any())):
        return None
    return PairSum(cutoff, types.ravel(), table, charges, coulomb, pairs_of(tree, "Exceptions/*"))


def _of_custom(force: openmm.Force, tree: Element, parameters: dict[str, float]) -> PairSum | None:
    """Return the jumps of a custom force, if it has any.

    They are measured on each pair of types, alone. In generalised Born, other atoms change that value a little.
    """
    kinds, types = particle_types(tree)
    if _is_switched(force) or len(kinds) > MOST_TYPES:
        return None
    cutoff = float(tree.attrib["cutoff"])
    pair = _LonePair(tree, parameters)
    table = np.zeros((len(kinds), len(kinds)))
    for i, j in combinations_with_replacement(range(len(kinds)), 2):
        if times := times_counted(kinds[i], kinds[j]):
            table[i, j] = table[j, i] = times * pair.jump(kinds[i], kinds[j], cutoff)
    table[~np.isfinite(table)] = 0  # a pair of types that never meets
    if np.abs(table).max() < _NEGLIGIBLE:
        return None
    return PairSum(cutoff, types, table, np.zeros(len(types)), 0.0, pairs_of(tree, "Exclusions/*"))


class _LonePair:
    """Two particles under a custom force, in a Context of their own."""

    def __init__(self, tree: Element, parameters: dict[str, float]) -> None:
        probe = with_only(tree, Particles=tree.findall("Particles/*")[:1] * 2, Exclusions=[], InteractionGroups=[])
        probe.attrib.update(method="1", useLongRangeCorrection="0")
        self._force = force_of(probe)
        system = openmm.System()
        system.addParticle(1)
        system.addParticle(1)
        system.addForce(self._force)
        self._context = reference_context(system)
        for name, value in parameters.items():
            self._context.setParameter(name, value)

    def _energy(self, distance: float) -> float:
        self._context.setPositions(np.array([[0, 0, 0], [distance, 0, 0]]))
        return self._context.getState(energy=True).getPotentialEnergy()._value

    def jump(self, first: ParticleType, second: ParticleType, cutoff: float) -> float:
        """Return the energy of these two just inside the cutoff, less that just outside."""
        for index, kind in enumerate((first, second)):
            values = dict(kind.parameters)
            if isinstance(self._force, openmm.GBSAOBCForce):
                self._force.setParticleParameters(index, *(float(values[key]) for key in ("q", "r", "scale")))
            else:
                self._force.setParticleParameters(index, [float(values[f"param{k + 1}"]) for k in range(len(values))])
        self._force.updateParametersInContext(self._context)
        return self._energy(cutoff * (1 - 1e-12)) - self._energy(cutoff * (1 + 1e-12))
