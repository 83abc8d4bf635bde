"""The parts of a .psf that OpenMM's reader drops or misreads: some bonds, the exclusions and some lone pairs."""

import re
from dataclasses import dataclass

from omm_ghmc.support.errors import GHMCError

Pair = tuple[int, int]

REWRITE = "Write it again with CHARMM, psfgen or ParmEd."
_HEADER = re.compile(r"(?m)^[ \t]*(\d+)[ \t\d]*!([A-Za-z]+).*\n?")
_LONE_PAIR_COLUMNS = 6
_TYPE_COLUMN = 5


@dataclass(frozen=True)
class _Section:
    """`count` is the first number of the header, and `start` and `end` are places in the file's text."""

    count: int
    body: str
    start: int
    end: int


class PsfText:
    """The sections of a .psf. Atoms are counted from 0, but from 1 in messages, as in the file."""

    def __init__(self, name: str, text: str) -> None:
        self.name = name
        self.text = text
        self._sections: dict[str, _Section] = {}
        headers = list(_HEADER.finditer(text))
        ends = [header.start() for header in headers[1:]] + [len(text)]
        for header, end in zip(headers, ends, strict=False):
            self._sections[header[2].upper()] = _Section(int(header[1]), text[header.end() : end], header.start(), end)

    def _section(self, title: str) -> _Section:
        return self._sections.get(title, _Section(0, "", len(self.text), len(self.text)))

    def _integers(self, title: str, expected: int) -> list[int]:
        words = self._section(title).body.split()
        if len(words) != expected or not all(word.isdigit() for word in words):
            raise GHMCError(f"The {title} section of {self.name} should hold {expected:,} whole numbers. {REWRITE}")
        return [int(word) for word in words]

    def _atoms(self, title: str, numbers: list[int]) -> list[int]:
        for number in numbers:
            if not 1 <= number <= self._section("NATOM").count:
                raise GHMCError(f"The {title} section of {self.name} names atom {number}, which it lacks. {REWRITE}")
        return [number - 1 for number in numbers]

    def bonds(self) -> list[Pair]:
        """Return every bond that the file lists."""
        atoms = self._atoms("NBOND", self._integers("NBOND", 2 * self._section("NBOND").count))
        return list(zip(atoms[::2], atoms[1::2], strict=True))

    def without_bonds(self) -> str:
        """Return the file's text with an empty list of bonds."""
        section = self._section("NBOND")
        return f"{self.text[: section.start]}\n       0 !NBOND\n\n\n{self.text[section.end :]}"

    def exclusions(self) -> list[Pair]:
        """Return the explicit exclusions. The file lists all partners, and then where each atom's partners end."""
        count = self._section("NNB").count
        if count == 0:
            return []
        numbers = self._integers("NNB", count + self._section("NATOM").count)
        partners = numbers[:count]
        pairs = []
        start = 0
        for atom, end in enumerate(numbers[count:]):
            listed = [number for number in partners[start:end] if number != 0]
            pairs += [(atom, partner) for partner in self._atoms("NNB", listed) if partner != atom]
            start = max(start, end)
        return pairs

    def check_lone_pairs(self) -> None:
        """Refuse the kinds of lone pair that OpenMM's reader cannot place, or places elsewhere than CHARMM."""
        section = self._section("NUMLP")
        words = section.body.split()
        for number in range(section.count):
            row = words[number * _LONE_PAIR_COLUMNS : (number + 1) * _LONE_PAIR_COLUMNS]
            try:
                kind = _unsupported_kind(hosts=int(row[0]), distance=float(row[3]), scale=float(row[4]))
            except (ValueError, IndexError):
                raise GHMCError(f"Lone pair {number + 1} of {self.name} cannot be read. {REWRITE}") from None
            if kind:
                raise GHMCError(
                    f"Lone pair {number + 1} of {self.name} is {kind}. OpenMM's reader places only relative, bisector "
                    "and colinear ones, each at a fixed distance. Build the System in a script, with "
                    'System.setVirtualSite, and give it as system = "system.xml".'
                )

    def check_letter_case(self) -> None:
        """Refuse atom types that differ only in case, such as GAFF's ca and Amber's CA: they would become one."""
        spellings: dict[str, str] = {}
        for line in self._section("NATOM").body.split("\n"):
            words = line.split()
            if len(words) <= _TYPE_COLUMN:
                continue
            name = words[_TYPE_COLUMN]
            first = spellings.setdefault(name.upper(), name)
            if first != name:
                raise GHMCError(
                    f"{self.name} has the atom types {first} and {name}, but CHARMM's files ignore letter case. If "
                    "they are two types, rename one, here and in the parameter files. Otherwise spell them alike."
                )


def _unsupported_kind(hosts: int, distance: float, scale: float) -> str | None:
    """Return the kind of a lone pair in words if it cannot be built, and otherwise None."""
    if hosts == 0:
        return "fixed in space"
    if hosts == 1:
        return "on top of its host"
    if hosts == 2 and scale != 0:
        return "colinear with a scaled distance"
    if hosts > 3 or distance == 0:
        return "at the centre of its hosts"
    return None
