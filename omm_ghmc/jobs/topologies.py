"""Amber's, GROMACS's and CHARMM's topologies, through OpenMM's own readers."""

import math
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from openmm import app

from ..errors import GHMCError, warn
from ..files.text import read_text
from ..model.checks import REFUSED_FORCES
from .findings import SERIALISED_ROUTE, Findings
from .gromacs import TopFile
from .naming import Names, names_in_prmtop, names_in_psf, names_in_top
from .schema import SystemSection
from .structures import clean_copy, kind_of, locate, reading, write_clean

AMBER, GROMACS, CHARMM = (".prmtop", ".parm7"), (".top",), (".psf",)
_PARAMETER_FILE = r"[^\s'\"]+\.(?:rtf|prm|par|str|inp|top)"
_KNOWN_BY_NAME = r"\.(rtf|top|prm|par|str)$|(par|top).*\.inp$"
_XPLOR_ENTRY = r"(?im)^[ \t]*(bond[ \t]+\S+|nonb\w*)[ \t]+\S+([ \t]+\d*\.\d+){2}"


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
            with reading(path, SERIALISED_ROUTE):
                file = _read_gromacs(section, folder, path, Path(copy), box, findings)
            if file.has_flexible_water and section.rigid_water is None:
                warn(
                    f"The water of {path.name} is flexible, but OpenMM makes it rigid. To keep it flexible, add "
                    "rigid_water = false; if rigid water is meant, rigid_water = true."
                )
            return file, [], names_in_top(file)
        if kind_of(path) in CHARMM:
            if "DRUDE" in text.lstrip().partition("\n")[0].split():
                raise GHMCError(f"{path.name} is for the Drude force field. {REFUSED_FORCES['Drude']}")
            parameters = _charmm_parameters([locate(folder, name) for name in section.forcefield])
            with reading(path, "Write it again with CHARMM, psfgen or ParmEd."):
                file = app.CharmmPsfFile(copy, periodicBoxVectors=box)
            _check_declared({atom.attype for atom in file.atom_list}, parameters)
            return file, [parameters], names_in_psf(text)
    raise GHMCError(f"{path} is not a known kind of topology. Use .prmtop, .parm7, .top or .psf.")


def _read_gromacs(
    section: SystemSection, folder: Path, path: Path, copy: Path, box: Any, findings: Findings
) -> TopFile:
    shared = [locate(folder, section.include_directory)] if section.include_directory else []
    copies: dict[Path, Path] = {}
    _copy_includes(copy, path.parent, [path.parent, *shared], copies)
    if any(re.search(r"(?i)#include.*martini", read_text(source, lenient=True)) for source in (path, *copies)):
        raise GHMCError(
            f"{path.name} uses the Martini force field, whose potentials and dielectric constant OpenMM's reader does "
            f"not reproduce. {SERIALISED_ROUTE}"
        )
    given = section.defines
    pairs = (
        given.items() if isinstance(given, dict) else (item.removeprefix("-D").partition("=")[::2] for item in given)
    )
    defines = {name: str(value) for name, value in pairs if value is not False}
    try:
        return TopFile(findings, str(copy), box, includeDir=str(shared[0]) if shared else None, defines=defines)
    except ValueError as error:
        if "#include" not in str(error):
            raise
        absolute = re.search(r"file: (/|[A-Za-z]:)", str(error))
        remedy = "Make that path relative, such as amber99.ff/forcefield.itp. " * bool(absolute)
        raise GHMCError(f"{path}: {error}. {remedy}Put it beside the topology, or set include_directory.") from None


def _copy_includes(copy: Path, home: Path, others: list[Path], copies: dict[Path, Path]) -> None:
    """Point the copy of a file at clean copies of those that it includes, found as GROMACS finds them."""

    def redirected(match: re.Match[str]) -> str:
        source = next(
            (path.resolve() for path in (locate(f, match[1]) for f in (home, *others)) if path.is_file()), None
        )
        if source is None:
            return match[0]
        if source not in copies:
            copies[source] = copy.with_name(f"{len(copies)}.itp")
            write_clean(source, copies[source])
            _copy_includes(copies[source], source.parent, others, copies)
        return f'#include "{copies[source].name}"'

    copy.write_text(re.sub(r'#include\s+["<]([^">]+)[">]', redirected, copy.read_text()))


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
