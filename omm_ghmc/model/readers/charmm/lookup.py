"""Which entries CHARMM gives to a tuple of atom types."""

import re
from itertools import combinations

from omm_ghmc.support.errors import GHMCError

from .parameters import Entry, Parameters, Types

_BONDED_SECTIONS = ("bond", "angle", "dihedral", "improper", "CMAP")
# The places of the X in the patterns that CHARMM's older format knows, from the first choice to the last.
_CLASSIC_PATTERNS = {
    "dihedral": [(), (0, 3)],
    "improper": [(), (1, 2), (0,), (3,), (0, 3), (0, 1), (2, 3)],
}
_NAME_WILDCARDS = {"*": ".*", "%": ".", "#": r"\d*", "+": r"\d"}


def either_way(types: Types) -> Types:
    """Return one spelling for the types of a term and for their reverse. A CMAP term has two dihedrals to reverse."""
    if len(types) == 8:
        return either_way(types[:4]) + either_way(types[4:])
    return min(types, types[::-1])


class Lookup:
    """Finds entries. Where several have the same atom types, the last replaces the others."""

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters
        self._tables = {section: self._table(section) for section in _BONDED_SECTIONS}
        self._ranks = {
            section: {key: rank for rank, key in enumerate(table)} for section, table in self._tables.items()
        }

    def _table(self, section: str) -> dict[Types, list[Entry]]:
        """Group the entries by their types. Only a dihedral has several terms, which stand on consecutive lines."""
        table: dict[Types, list[Entry]] = {}
        previous_key = None
        for entry in self.parameters.entries[section]:
            key = either_way(entry.types)
            earlier = table.pop(key, [])  # so that the table keeps the order of the entries that count
            if section == "dihedral" and key == previous_key and not entry.begins_section:
                by_multiplicity = {term.numbers[1]: term for term in earlier}
                by_multiplicity[entry.numbers[1]] = entry
                table[key] = list(by_multiplicity.values())
            else:
                table[key] = [entry]
            previous_key = key
        return table

    def has(self, section: str, types: Types) -> bool:
        """Say whether there is an entry for exactly these atom types."""
        return either_way(types) in self._tables[section]

    def find(self, section: str, types: Types) -> list[Entry]:
        """Return the terms of a bond, angle, dihedral, improper or CMAP with these atom types."""
        table = self._tables[section]
        if self.has(section, types):
            return table[either_way(types)]
        if not self.parameters.flexible:
            for places in _CLASSIC_PATTERNS.get(section, []):
                if _with_wildcards(types, places) in table:
                    return table[_with_wildcards(types, places)]
        # In the flexible format, the fewest wildcards win, and among those the last entry.
        for count in range(1, len(types) + 1):
            patterns = [_with_wildcards(types, places) for places in combinations(range(len(types)), count)]
            matches = [pattern for pattern in patterns if pattern in table]
            if matches:
                return table[max(matches, key=self._ranks[section].__getitem__)]
        raise _missing(section, types)

    def nonbonded(self, name: str) -> Entry:
        """Return the last NONBONDED entry that matches an atom type."""
        for entry in reversed(self.parameters.entries["nonbonded"]):
            if self._matches(entry.types[0], name):
                return entry
        raise _missing("nonbonded", (name,))

    def nbfixes(self, names: list[str]) -> dict[Types, Entry]:
        """Return the last NBFIX entry of each pair of these atom types that has one."""
        found = {}
        for entry in self.parameters.entries["NBFIX"]:
            firsts, seconds = (
                [name for name in names if pattern == "X" or self._matches(pattern, name)] for pattern in entry.types
            )
            for first in firsts:
                for second in seconds:
                    found[either_way((first, second))] = entry
        return found

    def _matches(self, pattern: str, name: str) -> bool:
        """Compare with CHARMM's wildcards. The name of a declared type, such as Amber's C*, means only that type."""
        if pattern in self.parameters.masses or pattern.isalnum():
            return pattern == name
        expression = "".join(_NAME_WILDCARDS.get(letter, re.escape(letter)) for letter in re.sub(r"\*+", "*", pattern))
        return re.fullmatch(expression, name) is not None


def _with_wildcards(types: Types, places: tuple[int, ...]) -> Types:
    return either_way(tuple("X" if place in places else name for place, name in enumerate(types)))


def _missing(section: str, types: Types) -> GHMCError:
    return GHMCError(
        f"No file under forcefield has {section} parameters for {' '.join(types)}. Add the file that has them "
        "(.rtf, .prm, .par or .str) to forcefield."
    )
