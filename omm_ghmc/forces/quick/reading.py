"""A System as the parts that our kernels evaluate."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element

import numpy as np
import openmm

from omm_ghmc.forces.kernels.direct import PairPotential
from omm_ghmc.forces.nonbonded import ewald_alpha, global_names, tree_of
from omm_ghmc.support.contexts.sites import sites_of
from omm_ghmc.support.contexts.states import PREFIX
from omm_ghmc.support.units import Array

from .others import OTHER_KINDS
from .pairs import NotCovered, of_custom_force, of_nonbonded_force, with_custom
from .terms import KERNEL_KINDS, Terms, exception_terms, terms_of

_COVERED = ("NonbondedForce", "CustomNonbondedForce", *KERNEL_KINDS, *OTHER_KINDS)
_WITHOUT_FORCES = ("CMMotionRemover", "MonteCarlo")


@dataclass
class Parts:
    """All that quick forces evaluate. `parameters` names the global ones whose values went into the tables."""

    masses: Array
    sites: dict[int, openmm.VirtualSite]
    charges: Array
    alpha: float  # of the mesh, or 0 if there is none
    potentials: list[PairPotential] = field(default_factory=list)
    terms: list[Terms] = field(default_factory=list)
    others: list[Element] = field(default_factory=list)
    parameters: set[str] = field(default_factory=set)


def _acting_forces(system: openmm.System) -> list[openmm.Force]:
    """Return the forces that act. The helpers of a GHMCIntegrator act only inside its program."""
    forces = (force for force in system.getForces() if not force.getName().startswith(PREFIX))
    return [force for force in forces if not type(force).__name__.startswith(_WITHOUT_FORCES)]


def nonbonded_force(system: openmm.System) -> openmm.NonbondedForce:
    """Return the System's one NonbondedForce, after a quick look at whether our kernels can cover the System."""
    forces = _acting_forces(system)
    for force in forces:
        if not any(isinstance(force, getattr(openmm, kind)) for kind in _COVERED):
            raise NotCovered(f"it has a {type(force).__name__}")
    found = [force for force in forces if isinstance(force, openmm.NonbondedForce)]
    if len(found) != 1 or found[0].getNonbondedMethod() not in (found[0].PME, found[0].CutoffPeriodic):
        raise NotCovered("it does not have one NonbondedForce with PME or CutoffPeriodic")
    if not found[0].getIncludeDirectSpace():
        raise NotCovered("its NonbondedForce leaves out the direct space")
    return found[0]


def read_parts(system: openmm.System, parameters: Mapping[str, float], groups: int) -> Parts:
    """Return the parts of the force groups in the mask `groups`, at these global parameters. Raises NotCovered."""

    def counts(group: int) -> bool:
        return bool(groups >> group & 1)

    nonbonded = nonbonded_force(system)
    tree = tree_of(nonbonded)
    main = of_nonbonded_force(tree, parameters)
    mesh_group = nonbonded.getReciprocalSpaceForceGroup()
    has_mesh = counts(nonbonded.getForceGroup() if mesh_group < 0 else mesh_group) and main.charges.any()
    parts = Parts(
        masses=np.array([system.getParticleMass(i)._value for i in range(system.getNumParticles())]),
        sites=sites_of(system),
        charges=main.charges,
        alpha=ewald_alpha(tree) if has_mesh else 0.0,
        parameters=set(global_names(tree)),
    )
    if counts(nonbonded.getForceGroup()):
        parts.potentials.append(main)
        parts.terms += exception_terms(tree, parameters, main)
    for force in _acting_forces(system):
        if isinstance(force, openmm.NonbondedForce) or not counts(force.getForceGroup()):
            continue
        tree = tree_of(force)
        if isinstance(force, openmm.CustomNonbondedForce):
            parts.potentials = with_custom(parts.potentials, of_custom_force(tree, parameters, main.screening))
        elif own := terms_of(tree, parameters):
            parts.terms.append(own)
        else:
            parts.others.append(tree)
            continue
        parts.parameters.update(global_names(tree))
    return parts
