"""Reading a .top file, and telling its user where that differs from what OpenMM's reader builds."""

import os
import shutil
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import openmm
from openmm import app

from omm_ghmc.model.readers.files import locate
from omm_ghmc.model.readers.findings import Findings
from omm_ghmc.model.readers.names.spellings import Names
from omm_ghmc.model.readers.settings import SystemSection
from omm_ghmc.support.errors import GHMCError, warn
from omm_ghmc.support.units import Array

from .legacy.files import read_with_openmm
from .legacy.topfile import OpenMMTopFile
from .lines import Preprocessor
from .molecule import is_water
from .resolution import resolve
from .sections import Sections
from .topfile import Box, TopFile

_OWN_READER = 3  # the conventions from which a run is built by this reader, and not by OpenMM's
_NEGLIGIBLE = 1e-4  # kJ/mol
# The terms that a force holds, by a part of its name. Any other force is nonbonded.
_TERMS = {"CMAP": "CMAP terms", "Torsion": "dihedrals", "Angle": "angles", "BondForce": "bonds"}


class GromacsReader:
    """Builds the System of a .top file. A run that was begun with OpenMM's reader gets that reader's System again."""

    def __init__(self, section: SystemSection, folder: Path, path: Path, box: Box, findings: Findings) -> None:
        self._section = section
        self._path = path
        self._findings = findings
        self._folders = [path.parent, *_library_folders(section, folder)]
        self._defines = _defines(section)
        self._own: TopFile | None = None
        self._file: TopFile | OpenMMTopFile
        if findings.since(_OWN_READER).corrects:
            self._own = self._read(box)
            self._file = self._own
        else:
            self._file = read_with_openmm(path, self._folders, self._defines, box, findings)
            try:
                self._own = self._read(box)
            except GHMCError as error:
                findings.since(_OWN_READER).fault(str(error))
        self.topology: app.Topology = self._file.topology
        self.names: Names = self._file.names
        self.createSystem = self._file.createSystem

    def _read(self, box: Box) -> TopFile:
        """Read the topology by the rules of grompp. Warn of restraints that are left out, and of water made rigid."""
        rigid_water = self._section.rigid_water
        wording = self._findings.wording
        flexible_water = rigid_water is False  # None means that the user did not say
        sections = Sections(self._path, Preprocessor(self._folders, self._defines), flexible_water, wording)
        molecules = resolve(sections)
        titles = (title for name in molecules for title in sections.types[name].titles.values())
        for title in sorted({title for title in titles if "restraints" in title.lower()}):
            warn(
                f"{wording.reader_first} leaves out [ {title} ] of {self._path.name}. Use {wording.restraint} or "
                "frozen."
            )
        for molecule in molecules.values():
            flexible = molecule.bonds and not molecule.constraints
            if rigid_water is None and flexible and all(is_water(atom.residue) for atom in molecule.atoms):
                warn(
                    f"The water of {self._path.name} is flexible, but {wording.reader} makes it rigid. To keep it "
                    f"flexible, add rigid_water = {wording.false}; if rigid water is meant, rigid_water = "
                    f"{wording.true}."
                )
        return TopFile(sections.parameters, [(molecules[name], count) for name, count in sections.molecules], box)

    def review(self, system: openmm.System, positions: Array) -> None:
        """Warn if OpenMM's reader builds other physics. One copy of each molecule type is compared."""
        if isinstance(self._file, OpenMMTopFile):
            self._file.review(system)
        if self._own is None or not np.isfinite(positions).all():
            return
        sample, atoms = _one_of_each(self._own)
        theirs = self._sample_from_openmm()
        if theirs is None:
            return
        try:
            ours = sample.createSystem(app.CutoffNonPeriodic, rigidWater=self._section.rigid_water is not False)
        except GHMCError as error:
            self._findings.since(_OWN_READER).fault(str(error))
            return
        if wrong := _differences(ours, theirs, positions[atoms]):
            what = f"OpenMM's reader gets the {' and the '.join(wrong)} of {self._path.name} wrong"
            self._findings.since(_OWN_READER).correction(what, "GROMACS")

    def _sample_from_openmm(self) -> openmm.System | None:
        """Return what an older run has, or else what a plain script gets, unless that script would fail."""
        findings = self._findings if isinstance(self._file, OpenMMTopFile) else Findings(conventions=1)
        try:
            with warnings.catch_warnings(action="ignore"):
                file = read_with_openmm(self._path, self._folders, self._defines, None, findings, one_of_each=True)
                system = file.createSystem(app.CutoffNonPeriodic, rigidWater=self._section.rigid_water is not False)
                if findings.corrects:
                    file.review(system)
        except Exception:  # OpenMM's reader raises all kinds, bare ones too.
            return None
        return system


def _defines(section: SystemSection) -> dict[str, str]:
    if isinstance(section.defines, dict):
        wanted = {name: value for name, value in section.defines.items() if value is not False}
        return {name: "" if value is True else str(value) for name, value in wanted.items()}
    parts = (item.removeprefix("-D").partition("=") for item in section.defines)
    return {name: value for name, _, value in parts}


def _library_folders(section: SystemSection, folder: Path) -> list[Path]:
    """Return `include_directory`, or else the place of the force fields of an installed GROMACS."""
    if section.include_directory:
        return [locate(folder, section.include_directory)]
    if "GMXDATA" in os.environ:
        return [Path(os.environ["GMXDATA"]) / "top"]
    if "GMXBIN" in os.environ:
        return [Path(os.environ["GMXBIN"]).parent / "share/gromacs/top"]
    program = shutil.which("pdb2gmx") or shutil.which("gmx") or "/usr/local/gromacs/bin/gmx"
    return [Path(program).parent.parent / "share/gromacs/top"]


def _one_of_each(file: TopFile) -> tuple[TopFile, list[int]]:
    """Return a topology with the first copy of each molecule type, and the indices of its atoms in the whole."""
    firsts = {}
    atoms: list[int] = []
    offset = 0
    for molecule, count in file.molecules:
        if molecule.name not in firsts:
            firsts[molecule.name] = molecule
            atoms += range(offset, offset + len(molecule.atoms))
        offset += count * len(molecule.atoms)
    return TopFile(file.parameters, [(molecule, 1) for molecule in firsts.values()], None), atoms


def _differences(ours: openmm.System, theirs: openmm.System, positions: Array) -> list[str]:
    """Name the kinds of term in which two Systems differ."""
    try:
        right = _energies(ours, positions)
        found = _energies(theirs, positions)
    except openmm.OpenMMException:
        return []  # A fault in our own System is named by the checks of the run.
    kinds = sorted(right.keys() | found.keys())
    wrong = [kind for kind in kinds if not np.isclose(found[kind], right[kind], 1e-9, _NEGLIGIBLE, equal_nan=True)]
    if ours.getNumConstraints() != theirs.getNumConstraints():
        wrong.append("constraints")
    return wrong


def _energies(system: openmm.System, positions: Array) -> dict[str, float]:
    """Return the energy of each kind of term."""
    groups: dict[str, int] = {}
    for force in system.getForces():
        kind = next((kind for part, kind in _TERMS.items() if part in force.getName()), "nonbonded terms")
        force.setForceGroup(groups.setdefault(kind, len(groups)))
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(positions)
    context.computeVirtualSites()
    energies: dict[str, float] = defaultdict(float)
    for kind, group in groups.items():
        energies[kind] = context.getState(getEnergy=True, groups={group}).getPotentialEnergy()._value
    return energies
