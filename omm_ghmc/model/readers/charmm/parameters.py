"""The entries of CHARMM's parameter, topology and stream files, read by CHARMM's rules."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from omm_ghmc.model.readers.files import kind_of
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.files.text import read_text

from .files import is_topology_file

Types = tuple[str, ...]

# CHARMM knows a keyword by its first four letters.
_SECTIONS = {
    "ATOM": "atom",
    "BOND": "bond",
    "ANGL": "angle",
    "THET": "angle",
    "UREY": "angle",
    "DIHE": "dihedral",
    "PHI": "dihedral",
    "IMPR": "improper",
    "IMPH": "improper",
    "CMAP": "CMAP",
    "NONB": "nonbonded",
    "NBON": "nonbonded",
    "NBFI": "NBFIX",
    "EQUI": "equivalence",
    # These have an effect only when a script turns it on, or in a polarisable model.
    "HBON": "unused",
    "THOL": "unused",
    "FLUC": "unused",
}
# By section, how many atom types begin an entry, and the fewest numbers that follow them.
_COLUMNS = {
    "bond": (2, 2),
    "angle": (3, 2),
    "dihedral": (4, 3),
    "improper": (4, 2),
    "CMAP": (8, 1),
    "nonbonded": (1, 3),
    "NBFIX": (2, 2),
}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ED][+-]?\d+)?")
_READ_COMMAND = re.compile(r"(?im)^[ \t]*read[ \t]+(rtf|para)")


@dataclass(frozen=True)
class Entry:
    """One line of a section, in kcal/mol, Å and degrees. The numbers of a CMAP entry are its size and its grid."""

    types: Types
    numbers: list[float]
    place: str
    begins_section: bool


@dataclass(frozen=True)
class MassRecord:
    number: int
    mass: float
    element: str


@dataclass
class Parameters:
    """All that the files say. `entries` holds each section's lines in the order in which they were read.

    `flexible` tells whether a file has the ATOMS section of CHARMM's flexible format, which ranks wildcards otherwise.
    The rest are the options of the NONBONDED line, of which the last one given counts.
    """

    masses: dict[str, MassRecord] = field(default_factory=dict)
    names_by_number: dict[int, str] = field(default_factory=dict)
    entries: dict[str, list[Entry]] = field(default_factory=lambda: {section: [] for section in _COLUMNS})
    flexible: bool = False
    nbxmod: float = 5
    e14fac: float = 1.0
    dielectric: float = 1.0
    distance_dependent_dielectric: bool = False
    geometric: bool = False


def read_parameters(paths: list[Path]) -> Parameters:
    """Read the files in their order. Each adds to those before it."""
    parameters = Parameters()
    for path in paths:
        _FileReader(parameters, path).read()
    return parameters


def _commands(text: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the words of each line, in capitals, without comments, and with its continuation lines."""
    words: list[str] = []
    for number, line in enumerate(text.upper().split("\n") + [""], start=1):
        content = line.partition("!")[0].strip()
        if content.endswith("-") and not content.startswith("*"):
            words += content.removesuffix("-").split()
            continue
        words += content.split()
        if words:
            yield number, words
        words = []


def _leading_numbers(words: list[str]) -> list[float]:
    """Return the numbers up to the first word that is none. Fortran may write an exponent with a D."""
    numbers = []
    for word in words:
        if not _NUMBER.fullmatch(word):
            break
        numbers.append(float(word.replace("D", "E")))
    return numbers


class _FileReader:
    """Adds one file to the parameters. Its lines belong to a "topology", to "parameters" or to a stream's "script"."""

    def __init__(self, parameters: Parameters, path: Path) -> None:
        self.parameters = parameters
        self.path = path
        self.text = read_text(path, lenient=True)
        self.is_stream = kind_of(path) == ".str" and bool(_READ_COMMAND.search(self.text))
        self.section = "unused"
        self.last_entry: Entry | None = None  # of the present section
        self.place = path.name
        if self.is_stream:
            self.part = "script"
        elif is_topology_file(path):
            self.part = "topology"
        else:
            self.part = "parameters"

    def read(self) -> None:
        for number, words in _commands(self.text):
            self.place = f"line {number} of {self.path.name}"
            if words[0] == "READ":
                self._begin_part(words)
            elif words[0] == "END":
                self.section = "unused"
                if self.is_stream:
                    self.part = "script"
            elif words[0] == "MASS" and self.part != "script":
                self._read_mass(words)
            elif self.part == "parameters":
                self._read_parameter_line(words)

    def _begin_part(self, words: list[str]) -> None:
        self.section = "unused"
        what = " ".join(words[1:])
        if what.startswith("RTF"):
            self.part = "topology"
        elif what.startswith("PARA"):
            self.part = "parameters"

    def _read_mass(self, words: list[str]) -> None:
        numbers = _leading_numbers(words[1:2] + words[3:4])
        if len(numbers) != 2:
            raise self._unreadable(words, "A MASS record has a number, an atom type and a mass.")
        name = words[2]
        record = MassRecord(int(numbers[0]), numbers[1], element="".join(words[4:5]))
        self.parameters.masses[name] = record
        self.parameters.names_by_number[record.number] = name

    def _read_parameter_line(self, words: list[str]) -> None:
        """Begin a section if the line is a heading, and otherwise read the line into the present section."""
        keyword = words[0][:4]
        if keyword in _SECTIONS and words[0] not in self.parameters.masses:
            self.section = _SECTIONS[keyword]
            self.last_entry = None
            if self.section == "atom":
                self.parameters.flexible = True
            if self.section == "nonbonded":
                self._read_options(words[1:])
        elif self.section == "equivalence":
            raise self._unreadable(words, "omm_ghmc does not read EQUIvalence groups. Give each type its own entries.")
        elif self.section == "CMAP" and self.last_entry and _NUMBER.fullmatch(words[0]):
            self.last_entry.numbers.extend(_leading_numbers(words))
        elif self.section in _COLUMNS and words[0] != "PRINT":
            self._read_entry(words)

    def _read_entry(self, words: list[str]) -> None:
        """Store a line of atom types and numbers. Any other must be a title or options of NONBONDED."""
        type_count, fewest_numbers = _COLUMNS[self.section]
        numbers = _leading_numbers(words[type_count:])
        if len(numbers) >= fewest_numbers:
            self.last_entry = Entry(tuple(words[:type_count]), numbers, self.place, self.last_entry is None)
            self.parameters.entries[self.section].append(self.last_entry)
        elif words[0].startswith("*"):
            return  # a title; before numbers, a star is a wildcard
        elif self.section == "nonbonded" and self.last_entry is None:
            self._read_options(words)  # continued without a dash, as NAMD allows
        else:
            needs = f"{type_count} atom types and at least {fewest_numbers} numbers"
            raise self._unreadable(words, f"Each {self.section} entry has {needs}, and a comment begins with '!'.")

    def _read_options(self, words: list[str]) -> None:
        """Read the options of the NONBONDED line, but for its cutoffs and switches, which the user sets."""
        words = " ".join(words).replace("=", " ").split()
        for position, word in enumerate(words):
            keyword = word[:4]
            if keyword == "NBXM":
                self.parameters.nbxmod = self._option_value(words, position)
            elif keyword == "E14F":
                self.parameters.e14fac = self._option_value(words, position)
            elif keyword == "EPS":
                self.parameters.dielectric = self._option_value(words, position)
            elif keyword in ("GEOM", "ARIT"):
                self.parameters.geometric = keyword == "GEOM"
            elif keyword in ("RDIE", "CDIE"):
                self.parameters.distance_dependent_dielectric = keyword == "RDIE"

    def _option_value(self, words: list[str], position: int) -> float:
        numbers = _leading_numbers(words[position + 1 :])
        if not numbers:
            raise self._unreadable(words, f"Put a number after {words[position]}.")
        return numbers[0]

    def _unreadable(self, words: list[str], remedy: str) -> GHMCError:
        return GHMCError(f"Cannot read {self.place}: '{' '.join(words)[:100]}'. {remedy}")
