"""mdtraj's selections, in the spelling of the user's files and in OpenMM's.

`and`, `or`, `not` and brackets are evaluated here, and each condition between them by mdtraj, under every spelling.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from openmm import app

from omm_ghmc.model.topology import keep_standard_names, to_mdtraj
from omm_ghmc.support.errors import GHMCError, suggestion, warn
from omm_ghmc.support.files.text import read_text

from .naming import Names, merged, named, names_in_topology

_MAX_LENGTH, _MAX_NESTING = 10_000, 8
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|&&|\|\||!=|[()!]|(?:(?!&&|\|\|)[^\s()!])+""")
_AND, _OR, _NOT = ("and", "&&"), ("or", "||"), ("not", "!")
_JOINTS = {*_AND, *_OR, *_NOT, "(", ")", ""}
_TEXT_KEYS = {"name", "resname", "resn", "segname", "segment_id"}
_MAIN_CHAIN = ("BB", "BAS", "H1", "H2", "H3", "OXT")
_RESIDUE_NUMBER = re.compile(r"-?\d+[A-Za-z]?")
# mdtraj reads 1HB as the two values 1 and HB, and cannot read C1' or Na+.
_ODD_WORD = re.compile(r"\d+[A-Za-z][\w'+*-]*|[A-Za-z]\w*['+*-][\w'+*-]*")


def read_index(path: Path) -> dict[str, list[list[int]]]:
    """GROMACS's groups, counted from 0. A name can appear several times."""
    parts, groups = re.split(r"\[\s*(.*?)\s*\]", re.sub(";.*", "", read_text(path, lenient=True))), dict[str, Any]()
    if parts[0].strip() or len(parts) < 3 or re.search(r"[^\d\s]", "".join(parts[2::2])):
        raise GHMCError(f"{path} is not an index file: that has lines such as [ Protein ], each followed by numbers.")
    for name, numbers in zip(parts[1::2], parts[2::2], strict=True):
        groups.setdefault(name, []).append([int(number) - 1 for number in numbers.split()])
    return groups


class Selector:
    """`spellings` are those of the files, the structure's first. `topology` is as OpenMM has it."""

    def __init__(
        self,
        topology: app.Topology | None,
        masses: list[float],
        spellings: list[Names],
        groups: dict[str, list[list[int]]],
    ) -> None:
        self._openmm, self._masses, self.count, self._groups = topology, masses, len(masses), groups
        self._spellings = [*spellings, names_in_topology(topology)] if topology else []
        self.topology = named(topology, merged(self._spellings)) if topology and spellings else topology
        if self.topology is not topology:
            keep_standard_names(self.topology, topology)

    @cached_property
    def _topologies(self) -> list[Any]:
        """One for each spelling, OpenMM's last. All have the file's numbers, chains and segments."""
        if self._openmm is None:
            raise GHMCError("Selections need atom names. Add a structure under [system], or use indices.")
        own = merged(self._spellings)
        distinct = dict.fromkeys((names.atoms, names.residues) for names in self._spellings[::-1])
        variants = (replace(own, atoms=self._yielding(atoms, own), residues=residues) for atoms, residues in distinct)
        return [to_mdtraj(named(self._openmm, names)) for names in variants][::-1]

    def _yielding(self, atoms: tuple[str, ...], own: Names) -> tuple[str, ...]:
        """A name that the file gives to another atom of the residue means that other atom."""
        result = list(atoms)
        for residue in self._openmm.residues() if self._openmm and atoms != own.atoms else ():
            indices = [atom.index for atom in residue.atoms()]
            taken = {own.atoms[i] for i in indices}
            for i in indices:
                result[i] = own.atoms[i] if atoms[i] in taken else atoms[i]
        return tuple(result)

    def point(self, point: Any) -> Any:
        """Indices pass through, and text is a selection."""
        if not isinstance(point, str):
            return point
        tokens = _TOKEN.findall(point[: _MAX_LENGTH + 1])
        nesting = np.cumsum([(token == "(") - (token == ")") for token in tokens]).max(initial=0)
        if len(point) > _MAX_LENGTH or nesting > _MAX_NESTING:
            raise GHMCError(
                f"A selection may have {_MAX_LENGTH:,} characters and {_MAX_NESTING} levels of brackets at most. "
                "List the indices instead."
            )
        rest = ["", *tokens[::-1]]
        try:
            atoms = np.flatnonzero(self._either(rest)).tolist()
            if rest[-1]:
                raise ValueError(f"it cannot go on with '{rest[-1]}'")
        except GHMCError:
            raise
        except Exception as error:  # mdtraj's parser raises all kinds
            reason = (str(error) or type(error).__name__).splitlines()[0][:120]
            raise GHMCError(
                f"{point[:200]!r} is not an mdtraj selection such as 'resSeq 2 and name CA': {reason}"
            ) from None
        if not atoms:
            raise GHMCError(f"The selection {point!r} matches no atom. {' '.join(self._what_there_is())}")
        if "sidechain" in tokens:
            self._check_sidechain(point, atoms, tokens)
        return atoms

    def _check_sidechain(self, text: str, atoms: list[int], tokens: list[str]) -> None:
        chosen = map(self._topologies[-1].atom, atoms)
        if strays := [str(a) for a in chosen if a.is_sidechain and a.name in _MAIN_CHAIN and a.name not in tokens]:
            warn(
                f"{text!r} includes {', '.join(strays[:4])}{', ...' * (len(strays) > 4)}: mdtraj counts a backbone "
                f"bead and the atoms at a chain's ends as side chain. Add 'and not name {' '.join(_MAIN_CHAIN)}' to "
                "leave them out."
            )

    def _what_there_is(self) -> Iterator[str]:
        names = merged(self._spellings or [Names((), ())])
        yield "Names are case-sensitive."
        chains = [letter for _, letter in names.chains if letter.strip()]
        for kind, values in (("Residues", names.residues), ("Chain names", chains), ("Segments", names.segments)):
            if distinct := list(dict.fromkeys(values)):
                yield f"{kind}: {', '.join(distinct[:25])}{f' and {len(distinct) - 25:,} more' * (len(distinct) > 25)}."
        if names.numbers:
            yield f"resSeq starts at {names.numbers[0]}, and resid and chainid at 0."

    def _either(self, rest: list[str]) -> Any:
        chosen = self._both(rest)
        while rest[-1] in _OR and rest.pop():
            chosen = chosen | self._both(rest)
        return chosen

    def _both(self, rest: list[str]) -> Any:
        chosen = self._single(rest)
        while rest[-1] in _AND and rest.pop():
            chosen = chosen & self._single(rest)
        return chosen

    def _single(self, rest: list[str]) -> Any:
        negated = False
        while rest[-1] in _NOT and rest.pop():
            negated = not negated
        if rest[-1] == "(" and rest.pop():
            chosen = self._either(rest)
            if rest[-1] != ")":
                raise ValueError("a bracket is not closed")
            rest.pop()
            return chosen ^ negated
        words = []
        while rest[-1] not in _JOINTS:
            words.append(rest.pop())
        if not words:
            raise ValueError(f"a condition is missing before {repr(rest[-1]) if rest[-1] else 'the end'}")
        return self._condition(words) ^ negated

    def _condition(self, words: list[str]) -> Any:
        values = [word.strip("'\"") for word in words[1:]]
        if words[0] == "group" and values:
            return self._mask(self._group(" ".join(values)))
        if words[0] == "chain" and values:
            return np.array([atom.residue.chain.chain_id in values for atom in self._topologies[0].atoms])
        if words[0] in ("resSeq", "residue") and (numbers := self._numbered(values)) is not None:
            return numbers
        for word in filter(_ODD_WORD.fullmatch, words if words[0] not in _TEXT_KEYS else ()):
            raise ValueError(f"'{word}' is not a number. List residues with insertion codes, as in 'resSeq 59 59A 60'")
        text = " ".join(f'"{word}"' if _ODD_WORD.fullmatch(word) else word for word in words)
        topologies = self._topologies if re.search(r"\b(name|resname|resn)\b", text) else self._topologies[-1:]
        masks = [self._mask(topology.select(text)) for topology in topologies]
        if re.search(r"\bmass\b", text):
            self._compare_with_own_masses(text, masks[-1])
        return np.all(masks, axis=0) if {"!=", "ne"} & set(words) else np.any(masks, axis=0)

    def _compare_with_own_masses(self, text: str, by_element: Any) -> None:
        topology = self._topologies[-1].copy()
        for atom, mass in zip(topology.atoms, self._masses, strict=True):
            atom.element = SimpleNamespace(mass=mass)
        if others := np.count_nonzero(self._mask(topology.select(text)) != by_element):
            warn(
                f"In '{text}', mass is that of an atom's element, and 0 without one. By the System's own masses "
                f"it would differ for {others:,} atoms. Select by name or element to be sure."
            )

    def _numbered(self, values: list[str]) -> Any:
        """A list of residue numbers, in which 59 and 59A differ. None for a range or any other comparison."""
        negated = values[:1] in (["!="], ["ne"])
        values = values[1:] if negated or values[:1] in (["=="], ["eq"]) else values
        if not (values and self._spellings and all(map(_RESIDUE_NUMBER.fullmatch, values))):
            return None
        return np.isin(merged(self._spellings).numbers, values) ^ negated

    def _mask(self, atoms: Any) -> Any:
        return np.isin(np.arange(self.count), atoms)

    def _group(self, name: str) -> list[int]:
        if name not in self._groups:
            hint = suggestion(name, self._groups) if self._groups else 'Add index = "index.ndx" under [system].'
            raise GHMCError(f"There is no group '{name}'. {hint}")
        first, *others = self._groups[name]
        if any(other != first for other in others):
            raise GHMCError(f"The index file has different groups that are named '{name}'. Rename one.")
        if not all(0 <= atom < self.count for atom in first):
            raise GHMCError(f"The group '{name}' lists atoms outside 1 to {self.count}. Is it the right index file?")
        return first
