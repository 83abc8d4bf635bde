"""What GROMACS lets a topology leave out, written out for OpenMM's reader."""

from openmm import app

from omm_ghmc.model.readers.gromacs.parameters import ATOM_COUNTS

_DEFAULTS = ["1", "1", "no", "1", "1"]


class Shorthand:
    """Completes the lines of one topology, which it must see in order."""

    def __init__(self) -> None:
        self._lengths: dict[tuple[str, ...], str] = {}  # of constraints, by two bonded types and the function

    def written_out(self, words: list[str], file: app.GromacsTopFile) -> list[str]:
        """Return the complete form of a line of data in the reader's present section."""
        section = file._currentCategory
        if len(words) == ATOM_COUNTS.get(section) and all(map(str.isdigit, words)):
            words = [*words, "1"]
        if section == "defaults" and len(words) > 1:
            return words + _DEFAULTS[len(words) :]
        if section == "molecules" and words[0] not in file._moleculeTypes:
            alike = [name for name in file._moleculeTypes if name.lower() == words[0].lower()]
            if len(alike) == 1:
                return [alike[0], *words[1:]]
        if section == "constrainttypes" and len(words) > 3:
            self._lengths[*sorted(words[:2]), words[2]] = words[3]
        if section == "constraints" and len(words) == 3:
            atom_types = [file._currentMoleculeType.atoms[int(number) - 1][1] for number in words[:2]]
            bonded_types = sorted(file._atomTypes[name][1] or name for name in atom_types)
            if length := self._lengths.get((*bonded_types, words[2])):
                return [*words, length]
        return words
