"""The tables of types in a topology, with GROMACS's rules for repeated, reversed and wildcard entries."""

import itertools
import math
from dataclasses import dataclass

from . import functions
from .lines import Line

Values = tuple[float, ...]
Types = tuple[str, ...]

WILDCARD = "X"
ATOM_COUNTS = {"bonds": 2, "constraints": 2, "pairs": 2, "angles": 3, "dihedrals": 4}
# The functions that are read, each with its number of parameters in state A.
PARAMETER_COUNTS = {
    "bonds": {1: 2, 2: 2, 3: 3, 5: 0, 6: 2},
    "constraints": {1: 1, 2: 1},
    "pairs": {1: 2, 2: 5},
    "angles": {1: 2, 2: 2, 5: 4},
    "dihedrals": {1: 3, 2: 2, 3: 6, 4: 3, 5: 4, 9: 3},
}


@dataclass(frozen=True)
class AtomType:
    """`lennard_jones` holds C6 and C12 under combination rule 1, and σ and ε under the others."""

    bonded_type: str
    atomic_number: int | None
    mass: float
    charge: float
    lennard_jones: Values


@dataclass
class Entry:
    """The parameters of some bonded types. Only dihedrals of function 9 give several terms."""

    types: Types
    terms: list[Values]
    rank: int  # its place in the table, in the order of reading
    conflict: Line | None = None  # a later line with other terms, which is an error if a molecule uses the entry


@dataclass(frozen=True)
class CmapType:
    """`energies` run from -180°, with the second angle changing fastest. A residue of "*" matches any."""

    types: Types
    residues: Types
    size: int
    energies: Values


def either_way(types: Types) -> Types:
    """Return a key that is the same for these types and for their reverse."""
    return min(types, types[::-1])


def _table_of(section: str, function: int) -> tuple[str, int]:
    """Return the key of a function's table of types. The two kinds of proper dihedral share one."""
    if (section, function) == ("dihedrals", functions.MULTIPLE_PROPER):
        return section, functions.PROPER
    return section, function


class Parameters:
    """All that a topology says ahead of its molecules."""

    def __init__(self) -> None:
        self.rule = 0
        self.generates_pairs = False
        self.fudge_lj = 1.0
        self.fudge_qq = 1.0
        self.atom_types: dict[str, AtomType] = {}
        self.nonbond_params: dict[Types, Values] = {}
        self.cmap_types: list[CmapType] = []
        self._tables: dict[tuple[str, int], dict[Types, Entry]] = {}

    def read_defaults(self, line: Line) -> None:
        if line.word(0).lower() not in ("1", "lj"):
            raise line.unsupported("A nonbonded function other than Lennard-Jones")
        if len(line.words) > 5 and line.number(5) != 12:
            raise line.unsupported("A power of repulsion other than 12")
        self.rule = line.integer(1)
        if self.rule not in (1, 2, 3):
            raise line.error("The combination rule must be 1, 2 or 3.")
        self.generates_pairs = len(line.words) > 2 and line.words[2].lower().startswith("y")
        if len(line.words) > 3:
            self.fudge_lj = line.number(3)
        if len(line.words) > 4:
            self.fudge_qq = line.number(4)

    def read_atom_type(self, line: Line) -> None:
        """The bonded type and the atomic number are optional. The particle type's letter shows which are there."""

        def is_letter(column: int) -> bool:
            return len(line.word(column)) == 1 and line.word(column).isalpha()

        name = line.word(0)
        bonded_type = name
        atomic_number = None
        if is_letter(5):
            mass_column = 3
            bonded_type = line.word(1)
            atomic_number = line.integer(2)
        elif is_letter(3):
            mass_column = 1
        elif line.word(1).lstrip("+-").isdigit():
            mass_column = 2
            atomic_number = line.integer(1)
        else:
            mass_column = 2
            bonded_type = line.word(1)
        mass, charge = line.numbers(mass_column, 2)
        self.atom_types[name] = AtomType(bonded_type, atomic_number, mass, charge, line.numbers(mass_column + 3, 2))

    def read_nonbond_params(self, line: Line) -> None:
        if line.integer(2) != 1:
            raise line.unsupported("A nonbonded function other than Lennard-Jones")
        self.nonbond_params[either_way(tuple(line.words[:2]))] = line.numbers(3, 2)

    def read_cmap_type(self, line: Line) -> None:
        size = line.integer(6)
        if size < 2 or size % 2 or line.integer(7) != size:
            raise line.error("A CMAP grid must be square, with an even number of points to a side.")
        names = [word.partition("-") for word in line.words[:5]]
        types = tuple(name[0] for name in names)
        residues = tuple(name[2] or "*" for name in names)
        self.cmap_types.append(CmapType(types, residues, size, line.numbers(8, size * size)))

    def read_type(self, section: str, line: Line) -> None:
        """Read a line of the table that serves `section`, such as [ bondtypes ] for "bonds".

        The line has the bonded types, the function in the next `column`, and then the parameters.
        """
        column = ATOM_COUNTS[section]
        types = tuple(line.words[:column])
        names_two_types = section == "dihedrals" and len(line.word(2)) == 1 and line.word(2).isdigit()
        if names_two_types:
            # Two types are the outer atoms of a harmonic improper, and the inner atoms of any other dihedral.
            column = 2
            if line.integer(2) == functions.HARMONIC_IMPROPER:
                types = (types[0], WILDCARD, WILDCARD, types[1])
            else:
                types = (WILDCARD, types[0], types[1], WILDCARD)
        function = line.integer(column)
        if function not in PARAMETER_COUNTS[section]:
            return  # A molecule that uses this function is refused.
        values = line.numbers(column + 1, PARAMETER_COUNTS[section][function])
        table = self._tables.setdefault(_table_of(section, function), {})
        entry = table.get(either_way(types))
        if entry is None:
            table[either_way(types)] = Entry(types, [values], rank=len(table))
        elif function != functions.MULTIPLE_PROPER:
            entry.terms = [values] * len(entry.terms)  # The last line wins, in place of each earlier term.
        elif entry.rank == len(table) - 1 and entry.types == types:
            entry.terms.append(values)  # Adjacent lines add up, even equal ones.
        elif any(term != values for term in entry.terms):
            entry.conflict = entry.conflict or line

    def find(self, section: str, function: int, types: Types) -> Entry | None:
        """Return the entry for these types. For a dihedral, that is the first of those with the fewest wildcards."""
        table = self._tables.get(_table_of(section, function), {})
        exact = table.get(either_way(types))
        if exact or section != "dihedrals" or function == functions.FOURIER:
            return exact
        patterns = map(either_way, itertools.product(*((name, WILDCARD) for name in types)))
        matches = [table[pattern] for pattern in patterns if pattern in table]
        return min(matches, key=lambda entry: (entry.types.count(WILDCARD), entry.rank), default=None)

    def coefficients(self, values: Values) -> tuple[float, float]:
        """Return C6 and C12 for two parameters as the topology writes them. A negative σ means no attraction."""
        if self.rule == 1:
            return values[0], values[1]
        sigma, epsilon = values
        c6 = 4 * epsilon * sigma**6 if sigma > 0 else 0.0
        return c6, 4 * epsilon * sigma**12

    def between(self, first: str, second: str) -> tuple[float, float]:
        """Return C6 and C12 between two atom types."""
        if given := self.nonbond_params.get(either_way((first, second))):
            return self.coefficients(given)
        v1, w1 = self.atom_types[first].lennard_jones
        v2, w2 = self.atom_types[second].lennard_jones
        v = (abs(v1) + abs(v2)) / 2 if self.rule == 2 else math.sqrt(abs(v1 * v2))
        if min(v1, v2) < 0:
            v = -v
        return self.coefficients((v, math.sqrt(w1 * w2)))

    def of_pair(self, first: str, second: str) -> tuple[float, float] | None:
        """Return C6 and C12 of a 1-4 pair of two atom types, if the topology gives or generates them."""
        if entry := self.find("pairs", 1, (first, second)):
            return self.coefficients(entry.terms[0])
        if not self.generates_pairs:
            return None
        c6, c12 = self.between(first, second)
        return self.fudge_lj * c6, self.fudge_lj * c12
