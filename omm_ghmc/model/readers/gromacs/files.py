"""A .top file and those that it includes."""

import re
from pathlib import Path
from typing import Any

from omm_ghmc.model.readers.findings import SERIALISED_ROUTE, Findings
from omm_ghmc.model.readers.naming import Names, names_in_top
from omm_ghmc.model.readers.settings import SystemSection
from omm_ghmc.model.readers.structures import locate, reading, write_clean
from omm_ghmc.support.errors import GHMCError, warn
from omm_ghmc.support.files.text import read_text

from .topfile import TopFile


def read_gromacs(
    section: SystemSection, folder: Path, path: Path, copy: str, box: Any, findings: Findings
) -> tuple[Any, list[Any], Names]:
    """Read a .top file from its clean `copy`. The result is that of `read_topology`."""
    with reading(path, SERIALISED_ROUTE):
        file = _read_gromacs(section, folder, path, Path(copy), box, findings)
    if file.has_flexible_water and section.rigid_water is None:
        warn(
            f"The water of {path.name} is flexible, but OpenMM makes it rigid. To keep it flexible, add "
            "rigid_water = false; if rigid water is meant, rigid_water = true."
        )
    return file, [], names_in_top(file)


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
