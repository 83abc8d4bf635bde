"""CHARMM's topologies and parameter files."""

import math
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from openmm import app

from omm_ghmc.model.checks import REFUSED_FORCES
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.files.text import read_text

from .findings import Findings
from .naming import Names, names_in_psf
from .settings import SystemSection
from .structures import kind_of, locate, reading, write_clean

_PARAMETER_FILE = r"[^\s'\"]+\.(?:rtf|prm|par|str|inp|top)"
_KNOWN_BY_NAME = r"\.(rtf|top|prm|par|str)$|(par|top).*\.inp$"
_XPLOR_ENTRY = r"(?im)^[ \t]*(bond[ \t]+\S+|nonb\w*)[ \t]+\S+([ \t]+\d*\.\d+){2}"


def read_charmm(
    section: SystemSection, folder: Path, path: Path, copy: str, box: Any, findings: Findings
) -> tuple[Any, list[Any], Names]:
    """Read a .psf file from its clean `copy`. The result is that of `read_topology`."""
    text = read_text(path, lenient=True)
    if "DRUDE" in text.lstrip().partition("\n")[0].split():
        raise GHMCError(f"{path.name} is for the Drude force field. {REFUSED_FORCES['Drude']}")
    parameters = _charmm_parameters([locate(folder, name) for name in section.forcefield])
    with reading(path, "Write it again with CHARMM, psfgen or ParmEd."):
        file = app.CharmmPsfFile(copy, periodicBoxVectors=box)
    _check_declared({atom.attype for atom in file.atom_list}, parameters)
    return file, [parameters], names_in_psf(text)


def _charmm_parameters(paths: list[Path]) -> app.CharmmParameterSet:
    if not paths:
        raise GHMCError('A .psf topology needs its parameter files, such as forcefield = ["top.rtf", "par.prm"].')
    with tempfile.TemporaryDirectory() as folder:
        copies = []
        for i, path in enumerate(source for given in paths for source in _listed_files(given, ())):
            copies.append(Path(folder) / f"{i}-{_readable_name(path)}")
            write_clean(path, copies[-1])
        try:
            return app.CharmmParameterSet(*map(str, copies))
        except RuntimeError as error:
            if "not present in AtomType list" not in str(error):
                raise
            return app.CharmmParameterSet(*map(str, copies), permissive=True)


def _readable_name(path: Path) -> str:
    """OpenMM's reader tells the kind of a CHARMM file from its name."""
    if re.search(_XPLOR_ENTRY, read_text(path, lenient=True)):
        raise GHMCError(
            f"{path.name} has X-PLOR's parameter format, which OpenMM cannot read. Use the force field's files in "
            "CHARMM's format."
        )
    name = path.name.lower().removesuffix(".gz")
    if not re.search(_KNOWN_BY_NAME, name):
        raise GHMCError(
            f"The name of {path.name} does not say what kind of CHARMM file it is. Give it the ending .prm "
            "(parameters), .rtf (topology) or .str (stream)."
        )
    return name


def _check_declared(used: set[str], parameters: app.CharmmParameterSet) -> None:
    """Older parameter files have no MASS records. The reader takes such a type for hydrogen, so none may be in use."""
    masses = {name: getattr(kind.mass, "_value", kind.mass) for name, kind in parameters.atom_types_str.items()}
    if missing := sorted(name for name in used & masses.keys() if math.isnan(masses[name])):
        raise GHMCError(
            f"No file under forcefield has a MASS record for the atom types {', '.join(missing)}. Add the topology "
            "file (.rtf or top_*.inp) that the .psf was built from."
        )


def _listed_files(path: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    """The file itself, or those that it lists: one to a line, or in CHARMM's open and stream commands."""
    text = re.sub(r"(?m)!.*|^\*.*", "", read_text(path, lenient=True)) if kind_of(path) == ".str" else ""
    listed = re.findall(rf"(?im)^\s*(?:open\s+.*\sname\s+|stream\s+)?['\"]?({_PARAMETER_FILE})['\"]?\s*$", text)
    if not listed or re.search(r"(?im)^\s*(MASS|BONDS?|NONB\w*|NBFIX|RESI)\b", text):
        yield path
        return
    for source in (locate(path.parent, name) for name in listed):
        if not source.is_file():
            raise GHMCError(f"{path} lists {source}, which does not exist. Keep the toppar folder where it was.")
        if source.resolve() not in above:
            yield from _listed_files(source, (*above, path.resolve()))
