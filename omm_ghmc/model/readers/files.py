"""Finding users' files, and handing them to OpenMM's readers."""

import re
import tempfile
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import openmm

from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.files.text import read_text

Serialised = TypeVar("Serialised")


@contextmanager
def reading(what: Path | str, remedy: str = "") -> Iterator[None]:
    """Turn any exception into a GHMCError about `what`. OpenMM's readers raise all kinds, bare ones too."""
    try:
        yield
    except GHMCError:
        raise
    except Exception as error:
        reason = str(error) or type(error).__name__
        if isinstance(error, KeyError):
            reason = f"it has no entry for {error}"
        if remedy:
            reason += f". {remedy}"
        raise GHMCError(f"OpenMM cannot use {what}: {reason}") from None


def locate(folder: Path, name: str) -> Path:
    """Return the path that a name means in `folder`. It may have been typed on another operating system."""
    portable = name.strip().replace("\\", "/")
    spellings = [name, unicodedata.normalize("NFC", portable), unicodedata.normalize("NFD", portable)]
    paths = [folder / Path(spelling).expanduser() for spelling in spellings]
    for path in paths:
        if path.exists():
            return path
    return paths[0]


def kind_of(path: Path) -> str:
    """Return the suffix that tells a file's format: ".pdb" for "A.PDB.gz"."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def write_clean(source: Path, copy: Path) -> None:
    """Copy a text file as uncompressed ASCII with plain line ends."""
    copy.write_text(read_text(source, lenient=True), encoding="ascii", errors="replace")


@contextmanager
def clean_copy(path: Path) -> Iterator[str]:
    """Yield the path of a temporary clean copy, for the readers that take only a path, and only plain text."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / f"copy{kind_of(path)}"
        write_clean(path, copy)
        yield str(copy)


def read_xml(path: Path, kind: type[Serialised]) -> Serialised:
    """Return the object of this kind that OpenMM's XmlSerializer wrote to a file."""
    with reading(path):
        # The declaration may name an encoding that the decoded text no longer has.
        text = re.sub(r"^\s*<\?xml.*?\?>", "", read_text(path))
        result = openmm.XmlSerializer.deserialize(text)
    if not isinstance(result, kind):
        raise GHMCError(f"{path} holds a {type(result).__name__}, but a {kind.__name__} is needed there.")
    return result
