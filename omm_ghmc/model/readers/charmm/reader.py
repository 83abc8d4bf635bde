"""From a .psf and the files under `forcefield` to an object that builds their System."""

from pathlib import Path

from openmm import app

from omm_ghmc.model.diagnostics.checks import REFUSED_FORCES
from omm_ghmc.model.readers.files import reading
from omm_ghmc.model.readers.findings import Findings
from omm_ghmc.model.readers.names.spellings import Names, names_in_psf
from omm_ghmc.model.readers.settings import SystemSection
from omm_ghmc.model.readers.structures.boxes import BoxVectors
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.files.text import read_text

from .files import force_field_files, read_with_openmm
from .parameters import read_parameters
from .psf import REWRITE, PsfText
from .psffile import PsfFile


def read_charmm(
    section: SystemSection, folder: Path, path: Path, copy: str, box: BoxVectors | None, findings: Findings
) -> tuple[PsfFile, app.CharmmParameterSet, Names]:
    """Read a .psf file from its clean `copy`. Return it, the parameters that its createSystem takes, and its names."""
    findings = findings.since(3)
    text = PsfText(path.name, read_text(path, lenient=True))
    first_line = text.text.lstrip().partition("\n")[0]
    if "DRUDE" in first_line.split():
        raise GHMCError(f"{path.name} is for the Drude force field. {REFUSED_FORCES['Drude']}")
    paths = force_field_files(folder, section.forcefield)
    if findings.corrects:
        text.check_lone_pairs()
    with reading(path, REWRITE):
        file = PsfFile(text, copy, box, findings)
    if findings.corrects:
        parameter_set = file.review(read_parameters(paths), _read_for_comparison(paths))
    else:
        parameter_set = read_with_openmm(paths)
        try:
            text.check_lone_pairs()
            file.review(read_parameters(paths), parameter_set)
        except GHMCError as refusal:
            findings.fault(str(refusal))  # which only warns an older run
    return file, parameter_set, names_in_psf(text.text)


def _read_for_comparison(paths: list[Path]) -> app.CharmmParameterSet | None:
    """Return the parameters of OpenMM's own reader, or None if it fails on files that CHARMM reads."""
    try:
        return read_with_openmm(paths)
    except Exception:  # OpenMM's reader raises many kinds
        return None
