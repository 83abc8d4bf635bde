"""Which files make up a CHARMM force field, and what OpenMM's own reader makes of them."""

import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

from openmm import app

from omm_ghmc.model.readers.files import kind_of, locate, write_clean
from omm_ghmc.support.errors import GHMCError, warn
from omm_ghmc.support.files.text import read_text

_COMMENT_OR_TITLE = re.compile(r"(?m)!.*|^\*.*")
_NAMED_FILE = re.compile(
    r"""(?imx) ^\s* (?: (?:open|read) [ \t] .* [ \t] name \s+ | stream \s+ )?
    ['"]? ( [^\s'"]+ \. (?:rtf|prm|par|str|inp|top) ) ['"]? (?: [ \t]+ (?:flex|appe)\w* )* \s*$"""
)
_OWN_CONTENTS = re.compile(r"(?im)^\s*(MASS|BONDS?|ANGL\w*|DIHE\w*|IMPR\w*|NONB\w*|NBFIX|RESI)\b")
_KNOWN_BY_NAME = re.compile(r"\.(rtf|top|prm|par|str)$|(par|top).*\.inp$")
_XPLOR_ENTRY = re.compile(r"(?im)^[ \t]*(bond[ \t]+\S+|nonb\w*)[ \t]+\S+([ \t]+\d*\.\d+){2}")


def force_field_files(folder: Path, names: list[str]) -> list[Path]:
    """Return the files under `forcefield` in their order, with each list of files replaced by those that it lists."""
    if not names:
        raise GHMCError('A .psf topology needs its parameter files, such as forcefield = ["top.rtf", "par.prm"].')
    paths: list[Path] = []
    for name in names:
        paths.extend(_expand(locate(folder, name), above=()))
    for path in paths:
        _check_format(path)
        _warn_of_unread_files(path, paths)
    return paths


def is_topology_file(path: Path) -> bool:
    """Say whether the name is that of a residue topology file, of which only the MASS records matter."""
    if kind_of(path) == ".inp":
        return "par" not in path.name.lower()
    return kind_of(path) in (".rtf", ".top")


def read_with_openmm(paths: list[Path]) -> app.CharmmParameterSet:
    """Return the parameters as a plain OpenMM script would read them."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Replacing dihedral|Repeat improper")
        copies = []
        for number, path in enumerate(paths):
            copy = Path(folder) / f"{number}-{_plain_name(path)}"
            write_clean(path, copy)
            copies.append(str(copy))
        try:
            return app.CharmmParameterSet(*copies)
        except RuntimeError as error:
            if "not present in AtomType list" not in str(error):
                raise
            return app.CharmmParameterSet(*copies, permissive=True)


def _plain_name(path: Path) -> str:
    return path.name.lower().removesuffix(".gz")


def _check_format(path: Path) -> None:
    if _XPLOR_ENTRY.search(read_text(path, lenient=True)):
        raise GHMCError(
            f"{path.name} has X-PLOR's parameter format, which OpenMM cannot read. Use the force field's files in "
            "CHARMM's format."
        )
    if not _KNOWN_BY_NAME.search(_plain_name(path)):
        raise GHMCError(
            f"The name of {path.name} does not say what kind of CHARMM file it is. Give it the ending .prm "
            "(parameters), .rtf (topology) or .str (stream)."
        )


def _stream_commands(path: Path) -> str:
    """Return the text of a stream file without its comments, and nothing for any other file."""
    if kind_of(path) != ".str":
        return ""
    return _COMMENT_OR_TITLE.sub("", read_text(path, lenient=True))


def _expand(path: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    """Yield the file itself, or those that it lists: one to a line, or in CHARMM's open, read and stream commands."""
    commands = _stream_commands(path)
    names = _NAMED_FILE.findall(commands)
    if not names or _OWN_CONTENTS.search(commands):
        yield path
        return
    for name in names:
        source = locate(path.parent, name)
        if not source.is_file():
            raise GHMCError(f"{path} lists {source}, which does not exist. Keep the toppar folder where it was.")
        if source.resolve() not in above:
            yield from _expand(source, (*above, path.resolve()))


def _warn_of_unread_files(path: Path, paths: list[Path]) -> None:
    """Warn if a stream file with parameters of its own also reads a file that is not among the `paths`."""
    given = {_plain_name(other) for other in paths}
    for name in _NAMED_FILE.findall(_stream_commands(path)):
        if _plain_name(Path(name)) not in given:
            warn(
                f"{path.name} also reads {name}, but that is not followed in a stream file with parameters of "
                "its own. If the system needs that file, add it to forcefield."
            )
