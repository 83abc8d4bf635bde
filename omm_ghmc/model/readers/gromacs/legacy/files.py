"""Handing a .top file, and those that it includes, to OpenMM's reader."""

import re
from collections.abc import Sequence
from pathlib import Path

import openmm

from omm_ghmc.model.readers.files import clean_copy, locate, reading, write_clean
from omm_ghmc.model.readers.findings import Findings

from .topfile import OpenMMTopFile


def read_with_openmm(
    path: Path,
    folders: list[Path],
    defines: dict[str, str],
    box: Sequence[openmm.Vec3] | None,
    findings: Findings,
    one_of_each: bool = False,
) -> OpenMMTopFile:
    """Read clean copies of the files. With `one_of_each`, keep only the first copy of each molecule type."""
    with reading(path), clean_copy(path) as copy:
        _copy_includes(Path(copy), path.parent, folders, {})
        return OpenMMTopFile(copy, box, defines, findings, one_of_each)


def _copy_includes(copy: Path, home: Path, folders: list[Path], copies: dict[Path, Path]) -> None:
    """Point the copy of a file at clean copies of those that it includes, found as GROMACS finds them."""

    def redirected(match: re.Match[str]) -> str:
        candidates = (locate(folder, match[1]) for folder in (home, *folders))
        source = next((path.resolve() for path in candidates if path.is_file()), None)
        if source is None:
            return match[0]
        if source not in copies:
            copies[source] = copy.with_name(f"{len(copies)}.itp")
            write_clean(source, copies[source])
            _copy_includes(copies[source], source.parent, folders, copies)
        return f'#include "{copies[source].name}"'

    copy.write_text(re.sub(r'#include\s+["<]([^">]+)[">]', redirected, copy.read_text()))
