"""GROMACS's index files, which name groups of atoms."""

import re
from pathlib import Path

from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.files.text import read_text

Groups = dict[str, list[list[int]]]  # by name, the atoms of each group that has it: a name can appear several times


def read_index(path: Path) -> Groups:
    """Return the groups of an .ndx file, with their atoms counted from 0."""
    text = re.sub(";.*", "", read_text(path, lenient=True))
    preamble, *parts = re.split(r"\[\s*(.*?)\s*\]", text)
    names = parts[0::2]
    bodies = parts[1::2]
    if preamble.strip() or not names or re.search(r"[^\d\s]", "".join(bodies)):
        raise GHMCError(f"{path} is not an index file: that has lines such as [ Protein ], each followed by numbers.")
    groups: Groups = {}
    for name, body in zip(names, bodies, strict=True):
        groups.setdefault(name, []).append([int(number) - 1 for number in body.split()])
    return groups
