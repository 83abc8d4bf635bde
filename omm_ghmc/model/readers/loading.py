"""From the [system] table of a job file to a System and its start."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import app, unit

from omm_ghmc.geometry.manifold.manifold import components
from omm_ghmc.model.model import Model
from omm_ghmc.model.sites import describe_stranded, inverted_lone_pairs, stranded_points
from omm_ghmc.model.strain import strained_bonds
from omm_ghmc.support import units
from omm_ghmc.support.arrays import as_pairs
from omm_ghmc.support.contexts.states import box_of
from omm_ghmc.support.errors import GHMCError, choice, warn
from omm_ghmc.support.files.text import read_text
from omm_ghmc.support.units import Array

from .creation import METHODS, PERIODIC_METHODS, create_system
from .findings import Findings
from .gromacs.files import GromacsReader
from .naming import Names, topology_from
from .order import misordered
from .periodic import bond_through_box
from .settings import SystemSection
from .structures import (
    Structure,
    box_from_cell,
    in_nanometers,
    kind_of,
    locate,
    read_box,
    read_structure,
    read_xml,
    reading,
    real_box,
)
from .topologies import CHARMM, GROMACS, read_topology

_OPENMM_DATA = Path(app.__file__).parent / "data"
_IMPLICIT_SOLVENT = re.compile(r'<GBSAOBCForce|<CustomGBForce|customgbforces|<Include file="(implicit/|\w+_obc\.xml)')
_FOR_ANY_SYSTEM = {"system", "state", "structure", "box", "box_angles", "frozen", "index"}
_ALL_FILES = "If a type or a parameter is missing, add its file (.rtf, .prm, .par or .str) to forcefield."
_MANY_COPIES, _CRYSTAL_SOLVENT = 20, 0.25  # of a molecule; of the atoms


@dataclass(frozen=True)
class Loaded:
    """`spellings` are the names in the files. `doubt` says what the job must still decide."""

    topology: app.Topology | None
    system: openmm.System
    start: Any
    spellings: list[Names]
    doubt: str | None = None

    @property
    def masses(self) -> list[float]:
        return [self.system.getParticleMass(i)._value for i in range(self.system.getNumParticles())]


def load_system(section: SystemSection, folder: Path, temperature: Any, findings: Findings) -> Loaded:
    if not (section.structure or section.state):
        raise GHMCError("[system] needs a structure or a state to start from.")
    structure = read_structure(locate(folder, section.structure)) if section.structure else Structure(None)
    start, box = _start_and_box(section, folder, structure)
    spellings = [structure.names] if structure.names else []
    if section.system:
        loaded = _serialised(section, folder, structure, start, box)
    else:
        kind = kind_of(Path(section.topology or ""))
        with reading("the files under [system]", _ALL_FILES if kind in CHARMM else ""):
            topology, file, first = _source(section, folder, structure, box, spellings, findings)
            method, doubt = _method(section, folder, structure, topology)
            system = create_system(file.createSystem, first, section, method, temperature)
        positions = in_nanometers(start.getPositions(asNumpy=True) if section.state else start)
        if len(positions) == system.getNumParticles():
            _review(file, system, positions, findings)
            bond_through_box(topology, system, positions, findings, may_be_frozen=section.frozen is not None)
        if points := stranded_points(topology, system):
            doubt = describe_stranded(Model(topology, system), points)
        loaded = Loaded(topology, system, start, spellings, doubt)
    count = loaded.system.getNumParticles()
    if structure.positions is not None and len(structure.positions) != count:
        raise GHMCError(
            f"{section.structure} has {len(structure.positions):,} atoms, but the System has {count:,}. Name files "
            "that belong together."
        )
    if box is None and not section.state and loaded.system.usesPeriodicBoundaryConditions():
        warn(
            f"{section.structure} has no box, so the job takes the one that {section.system or section.topology} was "
            "built with. After a run at constant pressure, that is another box. Under [system], give box: its three "
            "lengths, or NAMD's .xsc file."
        )
    return replace(loaded, doubt=_wrong_order(section, structure, loaded, temperature) or loaded.doubt)


def _review(file: Any, system: openmm.System, positions: Array, findings: Findings) -> None:
    if isinstance(file, GromacsReader):
        file.review(system, positions)
    elif isinstance(file, app.AmberPrmtopFile) and findings.corrects and (sites := inverted_lone_pairs(system)):
        findings.correction("OpenMM's reader puts five-site water's lone pairs on its hydrogens' side", "tip5p.xml")
        for i, site in sites.items():
            system.setVirtualSite(i, site)


def _wrong_order(section: SystemSection, structure: Structure, loaded: Loaded, temperature: Any) -> str | None:
    if len(loaded.spellings) < 2 or loaded.spellings[0].atoms == loaded.spellings[1].atoms:
        return None
    cell = box_of(real_box(structure.box) or loaded.system.getDefaultPeriodicBoxVectors())
    kt = units.BOLTZMANN * units.temperature(temperature)
    strains = strained_bonds(Model(None, loaded.system), in_nanometers(structure.positions), cell, kt)
    given, own = loaded.spellings
    return misordered(section.structure, given, own, strains)


def _start_and_box(section: SystemSection, folder: Path, structure: Structure) -> tuple[Any, Any]:
    if (section.box_angles is not None and not (isinstance(section.box, list) and len(section.box) == 3)) or (
        section.state and section.box is not None
    ):
        raise GHMCError("box_angles goes with a box of three lengths, and neither goes with a state.")
    if section.state:
        state = read_xml(locate(folder, section.state), openmm.State)
        return state, _box_of_state(section, folder, state.getPeriodicBoxVectors(), real_box(structure.box) is not None)
    if isinstance(section.box, str):
        box, rotation = read_box(locate(folder, section.box))
        return in_nanometers(structure.positions) @ rotation, box
    if section.box is None:
        return structure.positions, real_box(structure.box)
    angles = units.to_array(section.box_angles or section.box[3:] or [math.pi / 2] * 3, unit.radian, "box_angles")
    if angles.shape != (3,):
        raise GHMCError('box_angles takes three angles, such as ["90 deg", "90 deg", "120 deg"].')
    return structure.positions, box_from_cell(units.to_array(section.box[:3], unit.nanometer, "box"), angles)


def _box_of_state(section: SystemSection, folder: Path, vectors: Any, structure_has_box: bool) -> Any:
    """A State always has a box. Without periodicity it is OpenMM's default, a cube of 2 nm."""
    method = section.nonbonded_method and choice(section.nonbonded_method, METHODS, "nonbonded_method")
    if structure_has_box or method in PERIODIC_METHODS:
        return vectors
    if method or section.system or _is_implicit(section, folder):  # the box does not decide the periodicity
        return None if section.structure else vectors
    if not np.array_equal(box_of(vectors), 2 * np.eye(3)):
        return vectors
    if not section.structure and kind_of(Path(section.topology or "")) in GROMACS + CHARMM:
        raise GHMCError(
            "The state's box is a cube of 2 nm, which OpenMM also writes for a system with no box. Say which it is, "
            'with nonbonded_method = "PME" or "NoCutoff".'
        )
    return None


def _is_implicit(section: SystemSection, folder: Path) -> bool:
    paths = (path for name in section.forcefield for path in (locate(folder, name), _OPENMM_DATA / name))
    texts = (read_text(path, lenient=True) for path in paths if kind_of(path) == ".xml" and path.is_file())
    return bool(section.implicit_solvent) or any(map(_IMPLICIT_SOLVENT.search, texts))


def _serialised(section: SystemSection, folder: Path, structure: Structure, start: Any, box: Any) -> Loaded:
    if ignored := section.model_fields_set - _FOR_ANY_SYSTEM:
        raise GHMCError(f"A serialised System is used as it is, so '{min(ignored)}' would do nothing. Remove it.")
    system = read_xml(locate(folder, section.system or ""), openmm.System)
    if section.box is not None or (box is not None and system.usesPeriodicBoundaryConditions()):
        system.setDefaultPeriodicBoxVectors(*box)
    topology, names = structure.topology, structure.names
    if topology is None and names and len(names.atoms) == system.getNumParticles():
        model = Model(None, system)
        topology = topology_from(names, model.masses.tolist(), model.molecules.labels)
    return Loaded(topology, system, start, [names] if names else [])


def _source(
    section: SystemSection, folder: Path, structure: Structure, box: Any, spellings: list[Names], findings: Findings
) -> Any:
    """The topology, the object with its createSystem, and that method's first arguments. Adds to `spellings`."""
    if section.topology:
        file, first, names = read_topology(section, folder, box, findings)
        spellings.append(names)
        return file.topology, file, first
    if not section.forcefield or structure.topology is None:
        raise GHMCError("[system] needs a forcefield with a PDB or mmCIF structure, or a topology, or a system.")
    if section.implicit_solvent:
        raise GHMCError('With force fields, implicit solvent is one of them, such as "implicit/obc2.xml".')
    located = [locate(folder, name) for name in section.forcefield]
    files = [str(path) if path.exists() else name for path, name in zip(located, section.forcefield, strict=True)]
    structure.topology.setPeriodicBoxVectors(box)
    return structure.topology, app.ForceField(*files), [structure.topology]


def _method(section: SystemSection, folder: Path, structure: Structure, topology: Any) -> tuple[str, str | None]:
    """The nonbonded method, and why it is only a guess, if it is."""
    implicit = _is_implicit(section, folder)
    if implicit and (waters := sum(residue.name == "HOH" for residue in topology.residues())) >= _MANY_COPIES:
        warn(f"The structure has {waters:,} waters, and the job adds implicit solvent. Remove one or the other.")
    if section.nonbonded_method or implicit:
        return choice(section.nonbonded_method or "NoCutoff", METHODS, "nonbonded_method"), None
    molecules, share = solvent_of(topology)
    if topology.getPeriodicBoxVectors() is None:
        return "NoCutoff", (
            f"The structure has {molecules:,} molecules of solvent, but no periodic box. Under [system], give "
            'box = ["3 nm", "3 nm", "3 nm"] with its real lengths, or nonbonded_method = "NoCutoff" for a droplet.'
        ) if molecules else None
    from_cell = structure.topology is not None and section.box is None and not section.state
    return "PME", (
        "The structure has a unit cell but little or no solvent, as a crystal structure has. Under [system], give "
        'nonbonded_method = "NoCutoff" for the molecule alone, or "PME" to keep that cell as its periodic box.'
    ) if from_cell and share < _CRYSTAL_SOLVENT else None


def solvent_of(topology: app.Topology) -> tuple[int, float]:
    """How many molecules are of a kind that has many copies, and their share of the atoms."""
    joined = [(a.index, b.index) for a, b in topology.bonds()]
    joined += [(next(r.atoms()).index, atom.index) for r in topology.residues() for atom in r.atoms()]
    sizes, copies = np.unique(np.bincount(components(as_pairs(joined), topology.getNumAtoms())), return_counts=True)
    many = copies >= _MANY_COPIES
    return int(copies[many].sum()), float(sizes[many] @ copies[many] / topology.getNumAtoms())
