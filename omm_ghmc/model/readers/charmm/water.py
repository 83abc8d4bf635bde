"""Water that OpenMM's reader leaves without its shape.

That reader knows water by its residue's name, drops its H-H bond, and makes it rigid only through its angle.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import openmm
from openmm import app, unit
from openmm.app.internal.charmm.topologyobjects import Atom

from omm_ghmc.model.readers.findings import Findings
from omm_ghmc.support.errors import GHMCError

from .lookup import Lookup
from .psf import Pair


@dataclass(frozen=True)
class _Water:
    """`has_angle` and `has_third_bond` say what the .psf lists."""

    oxygen: Atom
    first: Atom
    second: Atom
    has_angle: bool
    has_third_bond: bool

    @property
    def sides(self) -> list[tuple[Atom, Atom]]:
        return [(self.oxygen, self.first), (self.oxygen, self.second), (self.first, self.second)]


class WaterCorrection:
    """Completes the water of a System that OpenMM has just built from `file`. `bonds` are all those of the .psf."""

    def __init__(
        self, file: app.CharmmPsfFile, bonds: list[Pair], system: openmm.System, lookup: Lookup, findings: Findings
    ) -> None:
        self.file = file
        self.bonds = {frozenset(pair) for pair in bonds}
        self.system = system
        self.lookup = lookup
        self.findings = findings
        self.constrained = {
            frozenset(system.getConstraintParameters(number)[:2]) for number in range(system.getNumConstraints())
        }

    def apply(self, rigid_water: bool, constraints: object) -> None:
        """Take the arguments rigidWater and constraints of createSystem, and warn once of each kind of change."""
        changes = set()
        for water in self._waters():
            # With no angle, the H-H bond holds the shape, and constraints on bonds to hydrogen include it.
            if rigid_water or constraints is app.HAngles or (constraints is not None and not water.has_angle):
                changes.add(self._make_rigid(water))
            else:
                changes.add(self._restore_third_bond(water))
        for change in sorted(filter(None, changes)):
            self.findings.correction(change, "CHARMM")

    def _waters(self) -> Iterator[_Water]:
        """Yield each molecule that is an oxygen with two hydrogens, whatever its name."""
        for oxygen in self.file.atom_list:
            if oxygen.type.atomic_number != 8:
                continue
            partners = list(oxygen.bond_partners)
            if [atom.type.atomic_number for atom in partners] != [1, 1]:
                continue
            first, second = partners
            has_angle = any(angle.atom2 is oxygen for angle in oxygen.angles)
            yield _Water(oxygen, first, second, has_angle, frozenset((first.idx, second.idx)) in self.bonds)

    def _make_rigid(self, water: _Water) -> str | None:
        """Constrain a water's free sides, if this run corrects faults. Return the fault in words, or None."""
        free_sides = [(a, b) for a, b in water.sides if frozenset((a.idx, b.idx)) not in self.constrained]
        if not free_sides:
            return None
        if self.findings.corrects:
            for a, b in free_sides:
                length = self._bond(a, b)[1] if a is water.oxygen else self._hydrogen_distance(water)
                self.system.addConstraint(a.idx, b.idx, length * unit.angstrom)
        if water.has_angle:
            return f"OpenMM's reader does not know {water.oxygen.residue.resname} as water, and leaves it flexible"
        return "The water of the .psf has no angle, so OpenMM's reader leaves its H-H distance unconstrained"

    def _restore_third_bond(self, water: _Water) -> str | None:
        """Add flexible water's H-H bond, if this run corrects faults. Return the fault in words, or None."""
        stiffness = 0.0
        if water.has_third_bond and self.lookup.has("bond", _types(water.first, water.second)):
            stiffness = self._bond(water.first, water.second)[0]
        if stiffness == 0 and not water.has_angle:
            problem = "The water of the .psf has no angle and no stiff H-H bond, so nothing holds its shape."
            if self.findings.corrects:
                true = self.findings.wording.true
                raise GHMCError(f"{problem} Set rigid_water = {true}, or write the .psf with the water's angles.")
            return problem.removesuffix(".")
        if stiffness == 0 or water.second in water.first.bond_partners:
            return None
        if self.findings.corrects:
            length = self._bond(water.first, water.second)[1] * unit.angstrom
            spring = 2 * stiffness * unit.kilocalorie_per_mole / unit.angstrom**2
            force = next(force for force in self.system.getForces() if isinstance(force, openmm.HarmonicBondForce))
            force.addBond(water.first.idx, water.second.idx, length, spring)
        return "OpenMM's reader drops the H-H bond of flexible water, which has a force constant here"

    def _bond(self, first: Atom, second: Atom) -> list[float]:
        """Return the force constant and the length, in kcal/mol and Å."""
        return self.lookup.find("bond", _types(first, second))[0].numbers

    def _hydrogen_distance(self, water: _Water) -> float:
        """Return it in Å, from the H-H bond if that is all the .psf has, and otherwise from the angle."""
        if water.has_third_bond and not water.has_angle:
            return self._bond(water.first, water.second)[1]
        angle = self.lookup.find("angle", _types(water.first, water.oxygen, water.second))[0].numbers[1]
        a = self._bond(water.oxygen, water.first)[1]
        b = self._bond(water.oxygen, water.second)[1]
        return math.sqrt(a * a + b * b - 2 * a * b * math.cos(math.radians(angle)))


def _types(*atoms: Atom) -> tuple[str, ...]:
    return tuple(atom.type.name for atom in atoms)
