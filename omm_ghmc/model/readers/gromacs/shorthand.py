"""What GROMACS lets a topology leave out, written out for OpenMM's reader."""

from typing import Any

_ATOMS = {"bonds": 2, "pairs": 2, "constraints": 2, "angles": 3, "dihedrals": 4}
_DEFAULTS = ["1", "1", "no", "1", "1"]


class Shorthand:
    """Of one file, whose lines it must see in order."""

    def __init__(self) -> None:
        self._lengths: dict[tuple[str, ...], str] = {}  # by two bonded types and the function

    def written_out(self, words: list[str], file: Any) -> list[str]:
        """A line of data in the reader's present section."""
        section = file._currentCategory
        if len(words) == _ATOMS.get(section) and all(map(str.isdigit, words)):
            words = [*words, "1"]
        if section == "defaults" and len(words) > 1:
            return words + _DEFAULTS[len(words) :]
        if section == "molecules" and words[0] not in file._moleculeTypes:
            alike = [name for name in file._moleculeTypes if name.lower() == words[0].lower()]
            return [*alike, *words[1:]] if len(alike) == 1 else words
        if section == "constrainttypes" and len(words) > 3:
            self._lengths[*sorted(words[:2]), words[2]] = words[3]
        if section == "constraints" and len(words) == 3:
            kinds = (file._currentMoleculeType.atoms[int(i) - 1][1] for i in words[:2])
            length = self._lengths.get((*sorted(file._atomTypes[kind][1] or kind for kind in kinds), words[2]))
            return [*words, length] if length else words
        return words
