"""Amber's, GROMACS's and CHARMM's topologies, through OpenMM's own readers."""

from pathlib import Path
from typing import Any

from openmm import app

from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.files.text import read_text

from .charmm import read_charmm
from .findings import Findings
from .gromacs.files import GromacsReader
from .naming import Names, names_in_prmtop
from .settings import SystemSection
from .structures import clean_copy, kind_of, locate

AMBER, GROMACS, CHARMM = (".prmtop", ".parm7"), (".top",), (".psf",)


def read_topology(section: SystemSection, folder: Path, box: Any, findings: Findings) -> tuple[Any, list[Any], Names]:
    """An object with a topology and createSystem, that method's first arguments, and the file's own names."""
    path = locate(folder, section.topology or "")
    text = read_text(path, lenient=True)
    amber = kind_of(path) in AMBER or text.startswith("%VERSION")
    if section.forcefield and kind_of(path) not in CHARMM:
        raise GHMCError(f"{path.name} has its own parameters, so forcefield would do nothing. Remove it.")
    if section.defines and (amber or kind_of(path) not in GROMACS):
        raise GHMCError("defines is only for a GROMACS topology. Remove it.")
    with clean_copy(path) as copy:
        if amber:
            file = app.AmberPrmtopFile(copy, periodicBoxVectors=box)
            if any(map(int, file._prmtop._raw_data.get("IPOL", ()))):
                findings.fault(f"OpenMM's reader leaves out the polarisabilities of {path.name}.")
            return file, [], names_in_prmtop(file)
        if kind_of(path) in GROMACS:
            reader = GromacsReader(section, folder, path, box, findings)
            return reader, [], reader.names
        if kind_of(path) in CHARMM:
            return read_charmm(section, folder, path, copy, box, findings)
    raise GHMCError(f"{path} is not a known kind of topology. Use .prmtop, .parm7, .top or .psf.")
