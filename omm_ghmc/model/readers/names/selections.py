"""mdtraj's selections, in the spelling of the user's files and in OpenMM's.

grammar.py splits a selection into conditions. mdtraj evaluates most of those, under every spelling.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING

import numpy as np
from openmm import app

from omm_ghmc.model.readers.findings import JOB_WORDING, Wording
from omm_ghmc.model.topology import keep_standard_names, to_mdtraj
from omm_ghmc.support.errors import GHMCError, suggestion, warn

from .grammar import Mask, evaluate, tokenise
from .index import Groups
from .spellings import Names, merged, names_in_topology
from .topologies import renamed

if TYPE_CHECKING:
    import mdtraj

_TEXT_KEYWORDS = {"name", "resname", "resn", "segname", "segment_id"}
_EQUAL = ("==", "eq")
_UNEQUAL = ("!=", "ne")
_MAIN_CHAIN = ("BB", "BAS", "H1", "H2", "H3", "OXT")  # atoms that mdtraj counts as side chain
_RESIDUE_NUMBER = re.compile(r"-?\d+[A-Za-z]?")
# mdtraj reads 1HB as the two values 1 and HB, and cannot read C1' or Na+.
_NEEDS_QUOTES = re.compile(r"\d+[A-Za-z][\w'+*-]*|[A-Za-z]\w*['+*-][\w'+*-]*")
_ATOMS_SHOWN = 4  # in a warning
_NAMES_SHOWN = 25  # of each kind, in an error


class Selector:
    """Turns selections into atom indices. Its `topology` has the names of the user's files.

    It is given the topology as OpenMM has it, and the `spellings` of the files, the structure's first.
    """

    def __init__(
        self,
        topology: app.Topology | None,
        masses: list[float],
        spellings: list[Names],
        groups: Groups,
        wording: Wording = JOB_WORDING,
    ) -> None:
        self._openmm_topology = topology
        self._masses = masses
        self._groups = groups
        self._wording = wording
        self.count = len(masses)
        self._spellings = [*spellings, names_in_topology(topology)] if topology else []
        self._names = merged(self._spellings)
        self.topology = topology
        if topology and spellings:
            self.topology = renamed(topology, self._names)
            keep_standard_names(self.topology, topology)

    def point(self, point: object) -> object:
        """Return the atoms that a text selects. Anything else is taken for indices, and is returned as it is."""
        return self.select(point) if isinstance(point, str) else point

    def select(self, selection: str) -> list[int]:
        """Return the indices of the selected atoms, of which there must be some."""
        tokens = tokenise(selection)
        try:
            atoms = np.flatnonzero(evaluate(tokens, self._condition)).tolist()
        except GHMCError:
            raise
        except Exception as error:  # mdtraj's parser raises all kinds
            reason = (str(error) or type(error).__name__).splitlines()[0]
            if selection.strip() in self._names.residues:
                reason = f"for the residues of that name, write 'resname {selection.strip()}'."
            raise GHMCError(
                f"{selection[:200]!r} is not an mdtraj selection such as 'resSeq 2 and name CA': {reason[:120]}"
            ) from None
        if not atoms:
            raise GHMCError(f"The selection {selection!r} matches no atom. {self._describe_names()}")
        if "sidechain" in tokens:
            self._warn_of_main_chain(selection, atoms, tokens)
        return atoms

    @cached_property
    def _mdtraj_topologies(self) -> list["mdtraj.Topology"]:
        """One for each distinct spelling, OpenMM's last. All have the file's numbers, chains and segments."""
        if self._openmm_topology is None:
            raise GHMCError(
                f"Selections need atom names. {self._wording.give} structure, a file that has them, or use indices."
            )
        distinct = dict.fromkeys((names.atoms, names.residues) for names in reversed(self._spellings))
        topologies = []
        for atoms, residues in reversed(distinct):
            atoms = _without_clashes(self._openmm_topology, atoms, self._names.atoms)
            names = replace(self._names, atoms=atoms, residues=residues)
            topologies.append(to_mdtraj(renamed(self._openmm_topology, names)))
        return topologies

    @property
    def _standard_topology(self) -> "mdtraj.Topology":
        """The one with OpenMM's names, which keywords such as `backbone` and `water` rely on."""
        return self._mdtraj_topologies[-1]

    def _condition(self, words: list[str]) -> Mask:
        """Evaluate one condition. Groups, chain letters and insertion codes are unknown to mdtraj."""
        keyword = words[0]
        values = [word.strip("'\"") for word in words[1:]]
        if keyword == "group" and values:
            return self._mask(self._group(" ".join(values)))
        if keyword == "chain" and values:
            return np.array([atom.residue.chain.chain_id in values for atom in self._standard_topology.atoms])
        if keyword in ("resSeq", "residue"):
            selected = self._by_residue_numbers(values)
            if selected is not None:
                return selected
        return self._by_mdtraj(words)

    def _by_mdtraj(self, words: list[str]) -> Mask:
        """Evaluate a condition by mdtraj. An atom has a name if any spelling gives it that name."""
        text = " ".join(_quoted_for_mdtraj(word, words[0]) for word in words)
        topologies = [self._standard_topology]
        if re.search(r"\b(name|resname|resn)\b", text):
            topologies = self._mdtraj_topologies
        masks = [self._mask(topology.select(text)) for topology in topologies]
        if re.search(r"\bmass\b", text):
            self._warn_of_other_masses(text, masks[-1])
        if any(word in _UNEQUAL for word in words):
            return np.logical_and.reduce(masks)
        return np.logical_or.reduce(masks)

    def _by_residue_numbers(self, values: list[str]) -> Mask | None:
        """Evaluate a list of numbers, in which 59 and 59A differ. Return None for a range or any other comparison."""
        negated = False
        if values and values[0] in _EQUAL + _UNEQUAL:
            negated = values[0] in _UNEQUAL
            values = values[1:]
        if not values or not self._spellings or not all(_RESIDUE_NUMBER.fullmatch(value) for value in values):
            return None
        return np.isin(self._names.numbers, values, invert=negated)

    def _group(self, name: str) -> list[int]:
        """Return the atoms of a group of the index file."""
        if name not in self._groups:
            hint = suggestion(name, self._groups) if self._groups else f'{self._wording.give} index = "index.ndx".'
            raise GHMCError(f"There is no group '{name}'. {hint}")
        first, *others = self._groups[name]
        if any(other != first for other in others):
            raise GHMCError(f"The index file has different groups that are named '{name}'. Rename one.")
        if not all(0 <= atom < self.count for atom in first):
            raise GHMCError(f"The group '{name}' lists atoms outside 1 to {self.count}. Is it the right index file?")
        return first

    def _mask(self, atoms: Sequence[int]) -> Mask:
        return np.isin(np.arange(self.count), atoms)

    def _warn_of_main_chain(self, selection: str, atoms: list[int], tokens: list[str]) -> None:
        """Warn if `sidechain` has picked atoms of the main chain that the selection does not name."""
        strays = []
        for index in atoms:
            atom = self._standard_topology.atom(index)
            if atom.is_sidechain and atom.name in _MAIN_CHAIN and atom.name not in tokens:
                strays.append(str(atom))
        if not strays:
            return
        shown = ", ".join(strays[:_ATOMS_SHOWN])
        if len(strays) > _ATOMS_SHOWN:
            shown += ", ..."
        warn(
            f"{selection!r} includes {shown}: mdtraj counts a backbone bead and the atoms at a chain's ends as side "
            f"chain. Add 'and not name {' '.join(_MAIN_CHAIN)}' to leave them out."
        )

    def _warn_of_other_masses(self, condition: str, by_element: Mask) -> None:
        """Warn if the System's own masses would select other atoms than the elements' masses did."""
        topology = self._standard_topology.copy()
        for atom, mass in zip(topology.atoms, self._masses, strict=True):
            atom.element = SimpleNamespace(mass=mass)
        differing = np.count_nonzero(self._mask(topology.select(condition)) != by_element)
        if differing:
            warn(
                f"In '{condition}', mass is that of an atom's element, and 0 without one. By the System's own masses "
                f"it would differ for {differing:,} atoms. Select by name or element to be sure."
            )

    def _describe_names(self) -> str:
        """Return sentences that tell what there is to select."""
        names = self._names
        chains = [letter for _, letter in names.chains if letter.strip()]
        sentences = ["Names are case-sensitive."]
        for kind, values in (("Residues", names.residues), ("Chain names", chains), ("Segments", names.segments)):
            distinct = list(dict.fromkeys(values))
            shown = ", ".join(distinct[:_NAMES_SHOWN])
            if len(distinct) > _NAMES_SHOWN:
                shown += f" and {len(distinct) - _NAMES_SHOWN:,} more"
            if distinct:
                sentences.append(f"{kind}: {shown}.")
        if names.numbers:
            sentences.append(f"resSeq starts at {names.numbers[0]}, and resid and chainid at 0.")
        return " ".join(sentences)


def _quoted_for_mdtraj(word: str, keyword: str) -> str:
    """Return a word of a condition, in quotes if mdtraj would misread it. Only a name can be such a word."""
    if not _NEEDS_QUOTES.fullmatch(word):
        return word
    if keyword not in _TEXT_KEYWORDS:
        raise ValueError(f"'{word}' is not a number. List residues with insertion codes, as in 'resSeq 59 59A 60'")
    return f'"{word}"'


def _without_clashes(topology: app.Topology, names: tuple[str, ...], file_names: tuple[str, ...]) -> tuple[str, ...]:
    """Return another spelling's atom names, but the file's own for an atom whose name the file uses in its residue.

    A name that the file gives to another atom of the residue thus means only that other atom.
    """
    if names == file_names:
        return names
    result = list(names)
    for residue in topology.residues():
        atoms = [atom.index for atom in residue.atoms()]
        taken = {file_names[atom] for atom in atoms}
        for atom in atoms:
            if names[atom] in taken:
                result[atom] = file_names[atom]
    return tuple(result)
