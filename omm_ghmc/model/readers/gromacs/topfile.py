"""Where OpenMM's reader takes a GROMACS topology otherwise than GROMACS does, and says nothing."""

import re
from collections import Counter, defaultdict
from typing import Any

import openmm
from openmm import app

from omm_ghmc.model.readers.findings import Findings
from omm_ghmc.model.topology import standard_residue_name
from omm_ghmc.support.errors import warn

from .pair_terms import Pair, PairTerms
from .shorthand import Shorthand
from .type_tables import closest_dihedrals, generated_pairs, needs_newer_reader

_READ_OR_IDLE = re.compile(
    r"defaults|moleculetype|molecules|settles|exclusions|cmap|nonbond_params|(virtual_sites|dummies).*"
    r"|(atom|bond|angle|dihedral|pair|constraint|cmap)(s|types)|(?i:system|implicit_\w+)"
)
_BETWEEN_MOLECULES = "intermolecular_interactions"


class TopFile(app.GromacsTopFile):
    """Corrects the reader's tables and its own define of FLEXIBLE, and notes the sections that it skips."""

    def __init__(self, findings: Findings, *arguments: Any, **keywords: Any) -> None:
        self._findings, self._shorthand, self._joins_molecules = findings, Shorthand(), False
        self._skipped: dict[tuple[str, str], None] = {}  # section and molecule, in order
        self._softened: set[str] = set()  # the molecules that GROMACS would keep rigid
        super().__init__(*arguments, **keywords)
        self._used = [name for name, count in self._molecules if count]
        molecules = [self._moleculeTypes[name] for name in set(self._used)]
        if needs_newer_reader(self, molecules):
            findings.fault("This OpenMM misreads the Lennard-Jones terms of given pairs.", "Upgrade to 8.4 or later.")
        if scaled := dict(generated_pairs(self, molecules)):
            findings.correction("With [ nonbond_params ], OpenMM's reader generates wrong 1-4 terms", "GROMACS")
            self._pairTypes |= scaled if findings.corrects else {}
        if closest := dict(closest_dihedrals(self, molecules)):
            kinds = "-".join(min(closest)[:4])
            findings.correction(f"OpenMM's reader takes the wrong wildcard for dihedrals such as {kinds}", "GROMACS")
            self._dihedralTypes |= closest if findings.corrects else {}

    def _processLine(self, line: str, file: str) -> None:
        words = line.partition(";")[0].split()
        data = bool(words) and words[0][0] not in "[#*" and all(self._ifStack)
        super()._processLine(" ".join(self._shorthand.written_out(words, self)) if data else line, file)
        section, molecule = self._currentCategory, self._currentMoleculeType
        self._joins_molecules |= section == _BETWEEN_MOLECULES
        if words in (["#ifdef", "FLEXIBLE"], ["#ifndef", "FLEXIBLE"]):
            own = self._defines.get("FLEXIBLE") is True and all(self._ifStack[:-1])
            if own and molecule and molecule.atoms:
                self._softened.add(molecule.name)
                self._ifStack[-1] ^= self._findings.corrects and not _is_water(molecule)
        elif data and not _READ_OR_IDLE.fullmatch(section):
            self._skipped[section, molecule.name if molecule else ""] = None

    @property
    def has_flexible_water(self) -> bool:
        """As GROMACS reads the files."""
        molecules = (self._moleculeTypes[name] for name in set(self._used) - self._softened)
        return any(_is_water(molecule) and molecule.bonds and not molecule.constraints for molecule in molecules)

    def review(self, system: openmm.System) -> None:
        """Correct what can be corrected in a System that this file made, and report the rest."""
        findings, used = self._findings, self._used
        if self._joins_molecules and sum(count for _, count in self._molecules) > 1:
            findings.fault(f"OpenMM's reader gives [ {_BETWEEN_MOLECULES} ] to the wrong atoms.", "Use [[restraint]].")
        for section in dict.fromkeys(section for section, name in self._skipped if name in ("", *used)):
            if "restraints" in section:
                warn(f"OpenMM's reader leaves out [ {section} ]. Use [[restraint]] or frozen.")
            else:
                remedy = "Write its name in lower case." * (section != section.lower())
                findings.fault(f"OpenMM's reader leaves out [ {section} ].", remedy)
        if softened := sorted(name for name in self._softened & set(used) if not _is_water(self._moleculeTypes[name])):
            findings.correction(f"OpenMM's reader defines FLEXIBLE for {', '.join(softened)}", "GROMACS")
        self._review_pairs(system)

    def _review_pairs(self, system: openmm.System) -> None:
        """GROMACS excludes all within nrexcl bonds and adds [ pairs ]. OpenMM follows the usual rule for 1-4 terms."""
        terms, first, missing, names = PairTerms(system), 0, [], set()
        for name, count in self._molecules:
            molecule = self._moleculeTypes[name]
            size = len(molecule.atoms)
            if count:
                excluded, listed = _excluded(molecule), Counter(_pair(*row[:2]) for row in molecule.pairs)
                for (i, j), what in terms.misread(first, size, excluded, listed, float(self._defaults[4])):
                    self._findings.fault(f"In {name}, OpenMM's reader {what.format(f'atoms {i + 1} and {j + 1}')}.")
                    break
                if own := [(i, j) for i, j in sorted(excluded - listed.keys()) if terms.acts(first + i, first + j)]:
                    missing += [(at + i, at + j) for at in range(first, first + size * count, size) for i, j in own]
                    names.add(name)
            first += size * count
        if missing:
            what = "OpenMM's reader has terms between atoms that nrexcl excludes and [ pairs ] does not list"
            self._findings.correction(f"In {', '.join(sorted(names))}, {what}", "GROMACS")
            if self._findings.corrects:
                terms.exclude(missing)


def _is_water(molecule: Any) -> bool:
    """By the names that createSystem keeps rigid."""
    return all(standard_residue_name(atom[3]) == "HOH" for atom in molecule.atoms)


def _pair(first: str, second: str) -> Pair:
    i, j = sorted((int(first) - 1, int(second) - 1))
    return i, j


def _excluded(molecule: Any) -> set[Pair]:
    bonded = defaultdict(set)
    for i, j in (_pair(*row[:2]) for row in molecule.bonds + [row for row in molecule.constraints if row[2] == "1"]):
        bonded[i].add(j)
        bonded[j].add(i)
    pairs = {_pair(row[0], other) for row in molecule.exclusions for other in row[1:]}
    for i in list(bonded):
        near = {i}
        for _ in range(molecule.nrexcl):
            near = near.union(*(bonded[j] for j in near))
        pairs.update((i, j) for j in near)
    return {(i, j) for i, j in pairs if i < j}
