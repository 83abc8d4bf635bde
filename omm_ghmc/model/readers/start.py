"""The starting positions and the box, from a structure, a State and the settings."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import openmm
from openmm import unit

from omm_ghmc.support import units
from omm_ghmc.support.contexts.states import box_of
from omm_ghmc.support.errors import GHMCError

from .files import locate
from .findings import Wording
from .settings import SystemSection
from .solvent import PERIODIC_METHODS, given_method, has_implicit_solvent
from .structures.boxes import BoxVectors, box_from_cell, read_box, real_box
from .structures.formats import Positions, Structure, in_nanometers, read_structure
from .structures.states import read_start_state
from .topologies import CHARMM, GROMACS, topology_kind

_OPENMM_DEFAULT_BOX = 2 * np.eye(3)  # nm
_RIGHT_ANGLES = [math.pi / 2] * 3


@dataclass(frozen=True)
class Start:
    """The positions and the box that count, and the structure and the State that were read, if any."""

    positions: Positions
    box: BoxVectors | None
    structure: Structure | None
    state: openmm.State | None = None


def read_start(section: SystemSection, folder: Path, wording: Wording) -> Start:
    """Read the start. A State replaces the structure's positions and box, and `box` replaces its box."""
    structure = read_structure(locate(folder, section.structure)) if section.structure else None
    has_three_lengths = isinstance(section.box, list) and len(section.box) == 3
    if (section.box_angles is not None and not has_three_lengths) or (section.state and section.box is not None):
        raise GHMCError("box_angles goes with a box of three lengths, and neither goes with a state.")
    if section.state:
        state = read_start_state(locate(folder, section.state))
        box = state.getPeriodicBoxVectors() if _box_of_state_counts(section, folder, state, structure) else None
        return Start(state.getPositions(asNumpy=True), box, structure, state)
    if structure is None:
        raise GHMCError(f"{wording.settings} needs a structure or a state to start from.")
    if section.box is None:
        return Start(structure.positions, real_box(structure.box), structure)
    if isinstance(section.box, str):
        box, rotation = read_box(locate(folder, section.box))
        return Start(in_nanometers(structure.positions) @ rotation, box, structure)
    angles = units.to_array(section.box_angles or section.box[3:] or _RIGHT_ANGLES, unit.radian, "box_angles")
    if angles.shape != (3,):
        raise GHMCError('box_angles takes three angles, such as ["90 deg", "90 deg", "120 deg"].')
    lengths = units.to_array(section.box[:3], unit.nanometer, "box")
    return Start(structure.positions, box_from_cell(lengths, angles), structure)


def _box_of_state_counts(
    section: SystemSection, folder: Path, state: openmm.State, structure: Structure | None
) -> bool:
    """Say whether a State's box is meant. Every State has one: without periodicity, OpenMM's default cube."""
    method = given_method(section)
    structure_has_box = structure is not None and real_box(structure.box) is not None
    if structure_has_box or method in PERIODIC_METHODS:
        return True
    if method or section.system or has_implicit_solvent(section, folder):  # the box does not decide the periodicity
        return structure is None
    if not np.array_equal(box_of(state.getPeriodicBoxVectors()), _OPENMM_DEFAULT_BOX):
        return True
    if structure is None and topology_kind(section) in GROMACS + CHARMM:  # only a .prmtop tells by itself
        raise GHMCError(
            "The state's box is a cube of 2 nm, which OpenMM also writes for a system with no box. Say which it is, "
            'with nonbonded_method = "PME" or "NoCutoff".'
        )
    return False
