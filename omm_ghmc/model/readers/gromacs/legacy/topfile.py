"""Where OpenMM's reader takes a GROMACS topology otherwise than GROMACS does, and says nothing."""

import re
from collections import Counter
from collections.abc import Sequence

import openmm
from openmm import app

from omm_ghmc.model.readers.findings import Findings
from omm_ghmc.model.readers.gromacs.molecule import Pair, is_water, ordered, within_bonds
from omm_ghmc.model.readers.names.spellings import Names

from .pair_terms import PairTerms
from .shorthand import Shorthand
from .type_tables import MoleculeType, closest_dihedrals, generated_pairs, needs_newer_reader

_READ_OR_IDLE = re.compile(
    r"defaults|moleculetype|molecules|settles|exclusions|cmap|nonbond_params|(virtual_sites|dummies).*"
    r"|(atom|bond|angle|dihedral|pair|constraint|cmap)(s|types)|(?i:system|implicit_\w+)"
)
_BETWEEN_MOLECULES = "intermolecular_interactions"


class OpenMMTopFile(app.GromacsTopFile):
    """Corrects the reader's tables and its own define of FLEXIBLE, and notes the sections that it skips."""

    def __init__(
        self,
        path: str,
        box: Sequence[openmm.Vec3] | None,
        defines: dict[str, str],
        findings: Findings,
        one_of_each: bool,
    ) -> None:
        self._findings = findings
        self._one_of_each = one_of_each
        self._shorthand = Shorthand()
        self._joins_molecules = False
        self._skipped: set[tuple[str, str]] = set()  # section and molecule
        self._softened: set[str] = set()  # the molecules that GROMACS would keep rigid
        super().__init__(path, box, defines=defines)
        self._used = {name for name, count in self._molecules if count}
        self._correct_tables([self._moleculeTypes[name] for name in self._used])

    def _correct_tables(self, molecules: list[MoleculeType]) -> None:
        findings = self._findings
        if needs_newer_reader(self, molecules):
            findings.fault("This OpenMM misreads the Lennard-Jones terms of given pairs.", "Upgrade to 8.4 or later.")
        if scaled := dict(generated_pairs(self, molecules)):
            findings.correction("With [ nonbond_params ], OpenMM's reader generates wrong 1-4 terms", "GROMACS")
            if findings.corrects:
                self._pairTypes.update(scaled)
        if closest := dict(closest_dihedrals(self, molecules)):
            kinds = "-".join(min(closest)[:4])
            findings.correction(f"OpenMM's reader takes the wrong wildcard for dihedrals such as {kinds}", "GROMACS")
            if findings.corrects:
                self._dihedralTypes.update(closest)

    def _processLine(self, line: str, file: str) -> None:
        words = line.partition(";")[0].split()
        is_data = bool(words) and words[0][0] not in "[#*" and all(self._ifStack)
        if is_data:
            line = " ".join(self._shorthand.written_out(words, self))
        super()._processLine(line, file)
        section = self._currentCategory
        molecule = self._currentMoleculeType
        if section == _BETWEEN_MOLECULES:
            self._joins_molecules = True
        if words in (["#ifdef", "FLEXIBLE"], ["#ifndef", "FLEXIBLE"]):
            defined_by_openmm = self._defines.get("FLEXIBLE") is True and all(self._ifStack[:-1])
            if defined_by_openmm and molecule and molecule.atoms and not _is_water(molecule):
                self._softened.add(molecule.name)
                if self._findings.corrects:
                    self._ifStack[-1] = not self._ifStack[-1]
        elif is_data and not _READ_OR_IDLE.fullmatch(section):
            self._skipped.add((section, molecule.name if molecule else ""))

    def _processMolecule(self, line: str) -> None:
        super()._processMolecule(line)
        if self._one_of_each:
            name, count = self._molecules.pop()
            if count and (name, 1) not in self._molecules:
                self._molecules.append((name, 1))

    @property
    def names(self) -> Names:
        """The names as the file spells them."""
        rows = [row for name, count in self._molecules for row in self._moleculeTypes[name].atoms * count]
        return Names(tuple(row[4] for row in rows), tuple(row[3] for row in rows), tuple(row[2] for row in rows))

    def review(self, system: openmm.System) -> None:
        """Correct what can be corrected in a System that this file made, and report the rest."""
        findings = self._findings
        if self._joins_molecules and sum(count for _, count in self._molecules) > 1:
            findings.fault(f"OpenMM's reader gives [ {_BETWEEN_MOLECULES} ] to the wrong atoms.", "Use [[restraint]].")
        for section in sorted({section for section, name in self._skipped if not name or name in self._used}):
            if "restraints" not in section:
                findings.fault(f"OpenMM's reader leaves out [ {section} ].")
        if softened := sorted(self._softened & self._used):
            findings.correction(f"OpenMM's reader defines FLEXIBLE for {', '.join(softened)}", "GROMACS")
        self._review_pairs(system)

    def _review_pairs(self, system: openmm.System) -> None:
        """GROMACS excludes all within nrexcl bonds and adds [ pairs ]. OpenMM follows the usual rule for 1-4 terms."""
        terms = PairTerms(system)
        missing: list[Pair] = []
        names = set()
        first = 0
        for name, count in self._molecules:
            if not count:
                continue
            molecule = self._moleculeTypes[name]
            size = len(molecule.atoms)
            excluded = _excluded(molecule)
            listed = Counter(_pair(*row[:2]) for row in molecule.pairs)
            if misread := next(terms.misread(first, size, excluded, listed, float(self._defaults[4])), None):
                self._findings.fault(f"In {name}, OpenMM's reader {misread}.")
            acting = [(i, j) for i, j in sorted(excluded - listed.keys()) if terms.acts(first + i, first + j)]
            if acting:
                names.add(name)
            for offset in range(first, first + size * count, size):
                missing += [(offset + i, offset + j) for i, j in acting]
            first += size * count
        if missing:
            what = "OpenMM's reader has terms between atoms that nrexcl excludes and [ pairs ] does not list"
            self._findings.correction(f"In {', '.join(sorted(names))}, {what}", "GROMACS")
            if self._findings.corrects:
                terms.exclude(missing)


def _is_water(molecule: MoleculeType) -> bool:
    return all(is_water(atom[3]) for atom in molecule.atoms)


def _pair(first: str, second: str) -> Pair:
    return ordered(int(first) - 1, int(second) - 1)


def _excluded(molecule: MoleculeType) -> set[Pair]:
    """Return the pairs that GROMACS excludes."""
    bonds = molecule.bonds + [row for row in molecule.constraints if row[2] == "1"]
    listed = {_pair(row[0], other) for row in molecule.exclusions for other in row[1:]}
    return within_bonds([_pair(*row[:2]) for row in bonds], molecule.nrexcl) | {(i, j) for i, j in listed if i != j}
