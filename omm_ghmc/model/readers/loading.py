"""From the readers' settings to a System and its start. Job files and `load_system` both come through here."""

from dataclasses import dataclass, replace
from pathlib import Path

import openmm
from openmm import app, unit

from omm_ghmc.geometry.coordinates.base import atom_indices
from omm_ghmc.model.diagnostics.sites import describe_stranded, inverted_lone_pairs, stranded_points
from omm_ghmc.model.diagnostics.strain import strained_bonds
from omm_ghmc.model.model import Model
from omm_ghmc.support import units
from omm_ghmc.support.contexts.states import box_of
from omm_ghmc.support.errors import GHMCError, warn
from omm_ghmc.support.units import Array

from .ase.files import read_with_calculator
from .creation import create_system
from .files import locate, read_xml, reading
from .findings import Findings, Wording
from .gromacs.files import GromacsReader
from .names.index import read_index
from .names.order import describe_wrong_order
from .names.selections import Selector
from .names.spellings import Names
from .names.topologies import topology_from_names
from .periodic import bond_through_box
from .settings import SystemSection
from .solvent import choose_method
from .start import Start, read_start
from .structures.boxes import real_box
from .structures.formats import in_nanometers
from .topologies import CHARMM, Builder, read_builder, topology_kind

_KEYS_FOR_A_SERIALISED_SYSTEM = {"system", "state", "structure", "box", "box_angles", "frozen", "index"}
_CHARMM_REMEDY = "If a type or a parameter is missing, add its file (.rtf, .prm, .par or .str) to forcefield."


@dataclass(frozen=True)
class Loaded:
    """What the files hold. No atom is frozen yet, since the atoms that a stored run froze depend on its age.

    `topology` has OpenMM's names, and `spellings` are those of the files, the structure's first. `doubt` is the text
    of an error that refuses all but a run that is already under way.
    """

    topology: app.Topology | None
    system: openmm.System
    start: Start
    spellings: list[Names]
    doubt: str | None = None

    @property
    def masses(self) -> list[float]:
        """The System's masses in amu."""
        return [self.system.getParticleMass(atom)._value for atom in range(self.system.getNumParticles())]


def read_system(section: SystemSection, folder: Path, temperature: unit.Quantity, findings: Findings) -> Loaded:
    """Read the files that the settings name, relative to `folder`, and check that they belong together."""
    if section.calculator is not None or section.calculator_options:
        topology, system, start = read_with_calculator(section, folder)
        return Loaded(topology, system, start, spellings=[])
    start = read_start(section, folder, findings.wording)
    if section.system:
        loaded = _read_serialised(locate(folder, section.system), section, start)
    else:
        loaded = _build(section, folder, start, temperature, findings)
    _check_atom_counts(section, loaded)
    if start.box is None and start.state is None and loaded.system.usesPeriodicBoundaryConditions():
        warn(
            f"{section.structure} has no box, so {findings.wording.reader} takes the one that "
            f"{section.system or section.topology} was built with. After a run at constant pressure, that is another "
            f"box. {findings.wording.give} box: its three lengths, or NAMD's .xsc file."
        )
    return replace(loaded, doubt=_wrong_order(section, loaded, temperature) or loaded.doubt)


def make_selector(loaded: Loaded, section: SystemSection, folder: Path, wording: Wording) -> Selector:
    """Return a Selector that knows the files' names, and the groups of any index file."""
    groups = read_index(locate(folder, section.index)) if section.index else {}
    return Selector(loaded.topology, loaded.masses, loaded.spellings, groups, wording)


def freeze(system: openmm.System, section: SystemSection, selector: Selector) -> None:
    """Give mass 0 to the atoms under `frozen`, if there are any."""
    if section.frozen is None:
        return
    atoms = atom_indices(selector.point(section.frozen), "frozen")
    if max(atoms) >= system.getNumParticles():
        raise GHMCError(f"frozen names atom {max(atoms)}, but the system has {system.getNumParticles()} atoms.")
    for atom in atoms:
        system.setParticleMass(atom, 0)


def _read_serialised(path: Path, section: SystemSection, start: Start) -> Loaded:
    """Read a System from XML. Its topology is the structure's, or is made of the structure's names."""
    ignored = section.model_fields_set - _KEYS_FOR_A_SERIALISED_SYSTEM
    if ignored:
        raise GHMCError(f"A serialised System is used as it is, so '{min(ignored)}' would do nothing. Remove it.")
    system = read_xml(path, openmm.System)
    if start.box is not None and (section.box is not None or system.usesPeriodicBoundaryConditions()):
        system.setDefaultPeriodicBoxVectors(*start.box)
    if start.structure is None or start.structure.names is None:
        return Loaded(None, system, start, spellings=[])
    topology = start.structure.topology
    names = start.structure.names
    if topology is None and len(names.atoms) == system.getNumParticles():
        model = Model(None, system)
        topology = topology_from_names(names, model.masses.tolist(), model.molecules.labels.tolist())
    return Loaded(topology, system, start, [names])


def _build(
    section: SystemSection, folder: Path, start: Start, temperature: unit.Quantity, findings: Findings
) -> Loaded:
    """Build the System of a topology file or of force fields, and correct it."""
    structure = start.structure
    wording = findings.wording
    is_pdb_or_mmcif = structure is not None and structure.topology is not None
    box_is_unit_cell = is_pdb_or_mmcif and section.box is None and start.state is None
    remedy = _CHARMM_REMEDY if topology_kind(section) in CHARMM else ""
    with reading(f"the files given to {wording.reader}", remedy):
        builder = read_builder(section, folder, structure, start.box, findings)
        method = choose_method(section, folder, builder.topology, box_is_unit_cell, wording)
        system = create_system(builder, section, method.name, temperature, wording)
    topology = builder.topology
    positions = in_nanometers(start.positions)
    if len(positions) == system.getNumParticles():  # If not, the check of the counts follows.
        _correct_reader(builder, system, positions, findings)
        bond_through_box(topology, system, positions, findings, may_be_frozen=section.frozen is not None)
    doubt = method.doubt
    stranded = stranded_points(topology, system)
    if stranded:
        doubt = describe_stranded(Model(topology, system), stranded)
    spellings = []
    if structure is not None and structure.names is not None:
        spellings.append(structure.names)
    if builder.names is not None:
        spellings.append(builder.names)
    return Loaded(topology, system, start, spellings, doubt)


def _correct_reader(builder: Builder, system: openmm.System, positions: Array, findings: Findings) -> None:
    """Deal with those faults of OpenMM's readers that show only once the System is built."""
    if isinstance(builder.file, GromacsReader):
        builder.file.review(system, positions)
    elif isinstance(builder.file, app.AmberPrmtopFile) and findings.corrects:
        sites = inverted_lone_pairs(system)
        if sites:
            findings.correction("OpenMM's reader puts five-site water's lone pairs on its hydrogens' side", "tip5p.xml")
        for particle, site in sites.items():
            system.setVirtualSite(particle, site)


def _check_atom_counts(section: SystemSection, loaded: Loaded) -> None:
    """Refuse a structure or a State that has another number of atoms than the System."""
    counts = {}
    if loaded.start.structure is not None:
        counts[section.structure] = len(loaded.start.structure.positions)
    if loaded.start.state is not None:
        counts[section.state] = len(loaded.start.positions)
    particles = loaded.system.getNumParticles()
    for file, count in counts.items():
        if count != particles:
            raise GHMCError(
                f"{file} has {count:,} atoms, but the System has {particles:,}. Name files that belong together."
            )


def _wrong_order(section: SystemSection, loaded: Loaded, temperature: unit.Quantity) -> str | None:
    """Return the text of an error if the structure lists the atoms in another order than the topology file."""
    structure = loaded.start.structure
    if structure is None or len(loaded.spellings) < 2:
        return None
    given, own = loaded.spellings
    if given.atoms == own.atoms:
        return None
    box = box_of(real_box(structure.box) or loaded.system.getDefaultPeriodicBoxVectors())
    kt = units.BOLTZMANN * units.temperature(temperature)
    strains = strained_bonds(Model(None, loaded.system), in_nanometers(structure.positions), box, kt)
    return describe_wrong_order(str(section.structure), given, own, strains)
