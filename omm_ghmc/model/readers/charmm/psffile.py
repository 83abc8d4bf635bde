"""OpenMM's reader of .psf files, corrected to what the files mean to CHARMM."""

import functools
import math
from pathlib import Path

import openmm
from openmm import app, unit
from openmm.app.charmmpsffile import WATNAMES
from openmm.app.internal.charmm.topologyobjects import Atom, Bond

from omm_ghmc.model.readers.findings import Findings
from omm_ghmc.support.errors import GHMCError

from .assignment import Assignment, add_geometric_means, assign, atoms_of
from .comparison import report_differences
from .exclusions import ExclusionCorrection
from .parameters import Parameters
from .psf import Pair, PsfText
from .water import WaterCorrection


class PsfFile(app.CharmmPsfFile):
    """Call `review` before createSystem. For a run that is older than the corrections, both only warn."""

    def __init__(self, text: PsfText, copy: str, box: unit.Quantity | None, findings: Findings) -> None:
        """Read the file through `copy`, a scratch file with its text."""
        if findings.corrects:
            # OpenMM's reader drops bonds by their atoms' names, and fails on a name that begins with D.
            Path(copy).write_text(text.without_bonds(), encoding="ascii", errors="replace")
        super().__init__(copy, periodicBoxVectors=box)
        self._text = text
        self._findings = findings
        self._bonds: list[Pair] = []
        self._exclusions: list[Pair] = []
        self._assignment: Assignment | None = None
        self._has_geometric_means = False

    def review(self, parameters: Parameters, openmms: app.CharmmParameterSet | None) -> app.CharmmParameterSet:
        """Correct the lists of terms, and return their parameters. `openmms` are those of OpenMM's own reader."""
        self._text.check_letter_case()
        self._bonds = self._text.bonds()
        self._exclusions = self._text.exclusions()
        self._restore_bonds()
        self._drop_repeated_dihedrals()
        assignment = assign(self, parameters)
        if openmms is not None:
            _ = self.topology  # built now, it has its elements from the masses, as in a plain script
            report_differences(self, assignment.parameter_set, openmms, self._findings)
        if parameters.geometric and add_geometric_means(assignment.parameter_set):
            self._has_geometric_means = True
            self._findings.correction(
                "OpenMM's reader ignores GEOM on the NONBONDED line, and takes arithmetic means of the radii", "CHARMM"
            )
        self._assignment = assignment
        return assignment.parameter_set

    @functools.wraps(app.CharmmPsfFile.createSystem)  # further settings are checked against that signature
    def createSystem(self, params: app.CharmmParameterSet, **options: object) -> openmm.System:
        if self._has_geometric_means and self._findings.corrects and options.get("nonbondedMethod") is app.LJPME:
            raise GHMCError(
                "OpenMM's LJPME cannot take the geometric means of the radii that GEOM on the NONBONDED line asks "
                'for. Use nonbonded_method = "PME".'
            )
        system = super().createSystem(params, **options)
        if self._assignment is None:
            return system
        self._make_impropers_periodic(system, self._assignment)
        water = WaterCorrection(self, self._bonds, system, self._assignment.lookup, self._findings)
        water.apply(bool(options.get("rigidWater", True)), options.get("constraints"))
        exclusions = ExclusionCorrection(self, system, self._findings)
        exclusions.apply(self._exclusions, self._bonds, self._assignment.parameter_set)
        return system

    def _restore_bonds(self) -> None:
        """Keep every bond but those of extra points and the H-H bond of water, which `WaterCorrection` sees to."""
        lone_pairs = {row[0] for row in self.lonepair_list}
        misnamed: set[str] = set()
        for pair in self._bonds:
            first, second = (self.atom_list[index] for index in pair)
            named_as_points = [atom for atom in (first, second) if _is_named_as_extra_point(atom)]
            if lone_pairs.intersection(pair) or any(atom.mass._value == 0 for atom in named_as_points):
                continue
            if first.name.startswith("H") and second.name.startswith("H") and first.residue.resname in WATNAMES:
                continue
            misnamed.update(atom.name for atom in named_as_points)
            if self._findings.corrects:
                self.bond_list.append(Bond(first, second))
        if misnamed:
            self._findings.correction(
                f"OpenMM's reader takes the atoms named {', '.join(sorted(misnamed))} for lone pairs, and drops their "
                "bonds",
                "CHARMM",
            )

    def _drop_repeated_dihedrals(self) -> None:
        """Keep one of each run of equal dihedrals. Older files list a dihedral once for each of its terms."""
        kept = []
        previous = None
        for dihedral in self.dihedral_list:
            atoms = [atom.idx for atom in atoms_of(dihedral)]
            if atoms != previous:
                kept.append(dihedral)
            previous = atoms
        if len(kept) == len(self.dihedral_list):
            return
        self._findings.correction("The .psf repeats dihedrals, and OpenMM's reader counts each repeat", "CHARMM")
        if self._findings.corrects:
            self.dihedral_list[:] = kept

    def _make_impropers_periodic(self, system: openmm.System, assignment: Assignment) -> None:
        """Replace k (ψ - δ)² by k (1 + cos(nψ - δ)) for the impropers that have a multiplicity n."""
        entries = {number: entry for number, entry in assignment.cosine_impropers.items() if entry.numbers[0] != 0}
        if not entries:
            return
        example = " ".join(next(iter(entries.values())).types)
        self._findings.correction(
            f"OpenMM's reader makes impropers harmonic that have a multiplicity, such as {example}", "CHARMM"
        )
        if not self._findings.corrects:
            return
        harmonic = next(force for force in system.getForces() if isinstance(force, openmm.CustomTorsionForce))
        periodic = next(force for force in system.getForces() if isinstance(force, openmm.PeriodicTorsionForce))
        for number, entry in entries.items():
            atoms = harmonic.getTorsionParameters(number)[:4]
            height, multiplicity, phase = entry.numbers[:3]
            harmonic.setTorsionParameters(number, *atoms, [0, 0])
            periodic.addTorsion(*atoms, int(multiplicity), math.radians(phase), height * unit.kilocalorie_per_mole)


def _is_named_as_extra_point(atom: Atom) -> bool:
    return bool(atom.name.startswith("LP") or atom.name == "OM")
