"""Molecules that are bonded to their own periodic image, such as a sheet of graphene."""

import numpy as np
import openmm
from openmm import app

from omm_ghmc.model.model import Model
from omm_ghmc.support.contexts.states import box_of
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

from .findings import Findings


def bond_through_box(
    topology: app.Topology, system: openmm.System, positions: Array, findings: Findings, may_be_frozen: bool
) -> None:
    """If a molecule is bonded to its own image, let bonded terms and 1-4 terms act between nearest images.

    Constraints between frozen atoms do nothing. So with `may_be_frozen`, they are left to the check of the start.
    """
    if not system.usesPeriodicBoundaryConditions() or not np.isfinite(positions).all():
        return
    box = box_of(system.getDefaultPeriodicBoxVectors())
    model = Model(topology, system)
    crossing = model.links_through_box(positions, box)
    if not len(crossing):
        return
    findings = findings.since(3)
    findings.correction(
        f"A molecule is bonded to its own periodic image, as at {model.name(*crossing[0])}, but OpenMM's bonded forces "
        "ignore the box",
        "an endless molecule",
    )
    if not findings.corrects:
        return
    for force in system.getForces():
        if isinstance(force, openmm.NonbondedForce):
            force.setExceptionsUsePeriodicBoundaryConditions(True)
        elif hasattr(force, "setUsesPeriodicBoundaryConditions"):
            force.setUsesPeriodicBoundaryConditions(True)
    # What still crosses the box now is no bonded force.
    crossing = Model(topology, system).links_through_box(positions, box)
    if len(crossing) and not may_be_frozen:
        raise GHMCError(
            f"A closed chain of constraints or virtual sites runs through the periodic box, as at "
            f"{model.name(*crossing[0])}. OpenMM's constraints ignore the box. Leave those bonds flexible, as "
            'constraints = "HBonds" does.'
        )
