"""Structure files that ASE reads, such as .xyz and POSCAR."""

from __future__ import annotations

import re
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.files.text import read_text

if TYPE_CHECKING:
    from ase import Atoms

_PLAIN_TEXT = re.compile(r"(?i).*(\.(ext)?xyz|\.vasp|\.cif|\.pdb|\.gen|poscar.*|contcar.*)(\.gz)?")


def read_images(path: Path) -> list[Atoms]:
    """Return every structure in a file. ASE tells the format from the file's name and content."""
    import ase.io

    if not path.is_file():
        raise GHMCError(f"Cannot read {path}: there is no such file. Check the path.")
    with tempfile.TemporaryDirectory() as folder:
        readable = path
        if _PLAIN_TEXT.fullmatch(path.name):  # ASE knows no byte-order marks, and no encoding but the locale's
            readable = Path(folder) / re.sub(r"(?i)\.gz$", "", path.name)
            readable.write_text(read_text(path, lenient=True).rstrip() + "\n", encoding="ascii", errors="replace")
        try:
            images = ase.io.read(readable, index=":", do_not_split_by_at_sign=True)
        except Exception as error:  # ASE's readers raise all kinds
            raise GHMCError(
                f"ASE cannot read {path} ({type(error).__name__}: {error}). Check the file, and that its name shows "
                "its format, as .xyz or POSCAR do."
            ) from None
    if not images or not len(images[-1]):
        raise GHMCError(f"{path} holds no atoms. Is it the right file?")
    return images
