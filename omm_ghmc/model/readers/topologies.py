"""The files that a System is built from: Amber's, GROMACS's or CHARMM's topology, or OpenMM's force fields."""

from dataclasses import dataclass
from pathlib import Path

from openmm import app

from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.files.text import read_text

from .charmm import read_charmm
from .files import clean_copy, kind_of, locate
from .findings import Findings
from .gromacs.files import GromacsReader
from .names.spellings import Names, names_in_prmtop
from .settings import SystemSection
from .structures.boxes import BoxVectors
from .structures.formats import Structure

AMBER = (".prmtop", ".parm7")
GROMACS = (".top",)
CHARMM = (".psf",)


@dataclass(frozen=True)
class Builder:
    """What builds a System, as `file.createSystem(*arguments, **options)`. `names` are those of a topology file."""

    file: app.ForceField | app.AmberPrmtopFile | app.CharmmPsfFile | GromacsReader
    topology: app.Topology
    arguments: tuple[app.Topology | app.CharmmParameterSet, ...] = ()
    names: Names | None = None


def topology_kind(section: SystemSection) -> str:
    """Return the suffix of the topology file, or "" if there is none."""
    return kind_of(Path(section.topology or ""))


def read_builder(
    section: SystemSection, folder: Path, structure: Structure | None, box: BoxVectors | None, findings: Findings
) -> Builder:
    """Read the topology file if there is one, or else the force fields for the structure's own topology."""
    if section.topology:
        return _read_topology(locate(folder, section.topology), section, folder, box, findings)
    if not section.forcefield or structure is None or structure.topology is None:
        raise GHMCError(
            f"{findings.wording.settings} needs a forcefield with a PDB or mmCIF structure, or a topology, or a system."
        )
    if section.implicit_solvent:
        raise GHMCError('With force fields, implicit solvent is one of them, such as "implicit/obc2.xml".')
    files = []
    for name in section.forcefield:
        path = locate(folder, name)
        files.append(str(path) if path.exists() else name)  # OpenMM finds its own files by name
    structure.topology.setPeriodicBoxVectors(box)
    return Builder(app.ForceField(*files), structure.topology, arguments=(structure.topology,))


def _read_topology(
    path: Path, section: SystemSection, folder: Path, box: BoxVectors | None, findings: Findings
) -> Builder:
    """Return the Builder for an Amber, GROMACS or CHARMM topology. Keys that it has no use for are refused."""
    kind = kind_of(path)
    text = read_text(path, lenient=True)
    is_amber = kind in AMBER or text.startswith("%VERSION")  # Amber's files may be named .top too
    if section.forcefield and kind not in CHARMM:
        raise GHMCError(f"{path.name} has its own parameters, so forcefield would do nothing. Remove it.")
    if section.defines and (is_amber or kind not in GROMACS):
        raise GHMCError("defines is only for a GROMACS topology. Remove it.")
    if is_amber:
        return _read_amber(path, box, findings)
    if kind in GROMACS:
        reader = GromacsReader(section, folder, path, box, findings)
        return Builder(reader, reader.topology, names=reader.names)
    if kind in CHARMM:
        with clean_copy(path) as copy:
            file, parameter_set, names = read_charmm(section, folder, path, copy, box, findings)
        return Builder(file, file.topology, arguments=(parameter_set,), names=names)
    raise GHMCError(f"{path} is not a known kind of topology. Use .prmtop, .parm7, .top or .psf.")


def _read_amber(path: Path, box: BoxVectors | None, findings: Findings) -> Builder:
    with clean_copy(path) as copy:
        file = app.AmberPrmtopFile(copy, periodicBoxVectors=box)
    is_polarisable = any(int(flag) for flag in file._prmtop._raw_data.get("IPOL", ()))
    if is_polarisable:
        findings.fault(f"OpenMM's reader leaves out the polarisabilities of {path.name}.")
    return Builder(file, file.topology, names=names_in_prmtop(file))
