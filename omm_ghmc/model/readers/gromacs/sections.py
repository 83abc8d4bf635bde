"""A topology's lines, sorted into its tables of types, its molecule types and its list of molecules."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from omm_ghmc.model.readers.findings import Wording
from omm_ghmc.support.errors import GHMCError

from .lines import Line, Preprocessor
from .molecule import is_water
from .parameters import ATOM_COUNTS, Parameters

_TABLES = {section.removesuffix("s") + "types": section for section in ATOM_COUNTS}
_WITHOUT_EFFECT = ("system", "implicitgenbornparams", "implicitsurfaceparams")


@dataclass
class MoleculeType:
    """The lines of a [ moleculetype ] by section. `titles` has each section's name as it was written."""

    name: str
    nrexcl: int
    lines: dict[str, list[Line]] = field(default_factory=lambda: defaultdict(list))
    titles: dict[str, str] = field(default_factory=dict)
    orders_like_leap: bool = False


class Sections:
    """Sorts the lines of a topology into parameters, molecule types and the list of molecules.

    With `flexible_water`, FLEXIBLE counts as defined inside a molecule of water.
    """

    def __init__(self, path: Path, preprocessor: Preprocessor, flexible_water: bool, wording: Wording) -> None:
        self.parameters = Parameters()
        self.types: dict[str, MoleculeType] = {}
        self.molecules: list[tuple[str, int]] = []
        self._preprocessor = preprocessor
        self._flexible_water = flexible_water
        self._wording = wording
        self._current: MoleculeType | None = None
        title = ""
        for line in preprocessor.lines(path):
            if line.words[0].startswith("["):
                title = "".join(line.words)[1:].partition("]")[0]
                if _plain_name(title) == "intermolecularinteractions":
                    self._current = self._only_molecule()
            elif title and not line.words[0].startswith("*"):
                self._read(title, line)
        if not self.molecules:
            raise GHMCError(f"{path.name} lists nothing under [ molecules ]. Name the .top file of the whole system.")
        if not self.parameters.rule:
            raise GHMCError(f"{path.name} has no [ defaults ]. Include the force field's forcefield.itp at its top.")

    def _only_molecule(self) -> MoleculeType | None:
        """Return the molecule type that is the whole system, if there is one."""
        if [count for _, count in self.molecules] == [1]:
            return self.types[self.molecules[0][0]]
        return None

    def _read(self, title: str, line: Line) -> None:
        """Hand a line to the reader of its section. `title` is that section as the file spells it."""
        section = _plain_name(title)
        if section in _TABLES:
            self.parameters.read_type(_TABLES[section], line)
        elif section == "defaults":
            self.parameters.read_defaults(line)
        elif section == "atomtypes":
            self.parameters.read_atom_type(line)
        elif section == "nonbondparams":
            self.parameters.read_nonbond_params(line)
        elif section == "cmaptypes":
            self.parameters.read_cmap_type(line)
        elif section == "moleculetype":
            self._current = MoleculeType(line.word(0), line.integer(1))
            self.types[self._current.name] = self._current
            self._preprocessor.assumed.clear()
        elif section == "molecules":
            self._add_molecules(line)
        elif section not in _WITHOUT_EFFECT:
            self._add_to_molecule(section, title, line)

    def _add_molecules(self, line: Line) -> None:
        name = line.word(0)
        if name not in self.types:
            alike = [known for known in self.types if known.lower() == name.lower()]
            if len(alike) != 1:
                raise line.error(f"There is no [ moleculetype ] named {name}. Include its .itp file.")
            name = alike[0]
        if line.integer(1) < 0:
            raise line.error("The number of molecules cannot be negative.")
        if line.integer(1):
            self.molecules.append((name, line.integer(1)))

    def _add_to_molecule(self, section: str, title: str, line: Line) -> None:
        """Keep a line for the present molecule type, and follow the defines that depend on that molecule."""
        molecule = self._current
        if molecule is None and self.molecules:
            remedy = f"Use {self._wording.restraint} in its place."
            raise line.error(f"[ intermolecular_interactions ] is not supported. {remedy}")
        if molecule is None:
            raise line.error(f"[ {title} ] is no table of types, and no [ moleculetype ] precedes it. Check its name.")
        molecule.lines[section].append(line)
        molecule.titles[section] = title
        if section == "dihedrals":
            molecule.orders_like_leap = "_FF_AMBER_LEAP_ATOM_REORDERING" in self._preprocessor.defines
        if section == "atoms" and self._flexible_water:
            if len(molecule.lines[section]) == 1:
                self._preprocessor.assumed.add("FLEXIBLE")
            if not is_water(line.word(3)):
                self._preprocessor.assumed.clear()


def _plain_name(title: str) -> str:
    """GROMACS ignores case, hyphens and underscores in a section's name. Virtual sites were once called dummies."""
    return re.sub(r"[-_]", "", title.lower()).replace("dummies", "virtualsites")
