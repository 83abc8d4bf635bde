"""OpenMM's forces for the bonded terms of GROMACS, and the constraints that replace some of them."""

import math
from dataclasses import replace

import numpy as np
import openmm
from openmm import app

from . import functions
from .molecule import Molecule, Term, is_water, ordered
from .parameters import CmapType, Values

# The kind of force, its energy and its parameters, by the force's name.
_CUSTOM = {
    "GROMOSBondForce": ("Bond", "0.25*k*(r^2-r0^2)^2", ("r0", "k")),
    "MorseBondForce": ("Bond", "depth*(1-exp(-beta*(r-r0)))^2", ("r0", "depth", "beta")),
    "GROMOSAngleForce": ("Angle", "0.5*k*(cos(theta)-cos(theta0))^2", ("theta0", "k")),
    "HarmonicTorsionForce": (
        "Torsion",
        f"0.5*k*(gap-{math.tau}*floor(gap/{math.tau}+0.5))^2; gap=theta-theta0",
        ("theta0", "k"),
    ),
}


def with_constraints(molecule: Molecule, constraints: object, rigid_water: bool) -> Molecule:
    """Turn bonds and angles into constraints, as OpenMM's options `constraints` and `rigidWater` ask."""
    hydrogens = {i for i, atom in enumerate(molecule.atoms) if atom.element is app.element.hydrogen}
    oxygens = {i for i, atom in enumerate(molecule.atoms) if atom.element is app.element.oxygen}
    water = {i for i, atom in enumerate(molecule.atoms) if rigid_water and is_water(atom.residue)}
    sites = {site.atom for site in molecule.sites}
    fixed = {ordered(*term.atoms): term for term in molecule.constraints}
    result = replace(molecule, bonds=[], angles=[], constraints=list(molecule.constraints))

    def fix(term: Term) -> None:
        if ordered(*term.atoms) not in fixed:
            fixed[ordered(*term.atoms)] = term
            result.constraints.append(term)

    for bond in molecule.bonds:
        asked = constraints in (app.AllBonds, app.HAngles) or bond.atoms[0] in water
        if constraints is app.HBonds and hydrogens.intersection(bond.atoms):
            asked = True
        if asked and bond.function not in (functions.CONNECTION, functions.HARMONIC_POTENTIAL):
            fix(Term(bond.atoms, functions.BOND_CONSTRAINT, bond.values[:1], bond.line))
        else:
            result.bonds.append(bond)
    for angle in molecule.angles:
        i, j, k = angle.atoms
        asked = i in water
        if constraints is app.HAngles and len(hydrogens & {i, k}) >= (1 if j in oxygens else 2):
            asked = True
        if asked and ordered(i, j) in fixed and ordered(j, k) in fixed and sites.isdisjoint(angle.atoms):
            a = fixed[ordered(i, j)].values[0]
            b = fixed[ordered(j, k)].values[0]
            span = math.sqrt(a * a + b * b - 2 * a * b * math.cos(math.radians(angle.values[0])))
            fix(Term((i, k), functions.DISTANCE_CONSTRAINT, (span,), angle.line))
        else:
            result.angles.append(angle)
    return result


class BondedForces:
    """Adds a force to the System when its first term comes."""

    def __init__(self, system: openmm.System, cmap_types: list[CmapType]) -> None:
        self._system = system
        self._cmap_types = cmap_types
        self._forces: dict[str, openmm.Force] = {}
        self._maps: dict[int, int] = {}

    def add(self, molecule: Molecule, offset: int) -> None:
        """Add the terms of the copy of a molecule that starts at `offset`."""
        for terms, add_term in (
            (molecule.bonds, self._add_bond),
            (molecule.angles, self._add_angle),
            (molecule.dihedrals, self._add_dihedral),
            (molecule.cmaps, self._add_cmap),
        ):
            for term in terms:
                add_term([offset + i for i in term.atoms], term.function, term.values)

    def _force(self, name: str) -> openmm.Force:
        if name not in self._forces:
            if name in _CUSTOM:
                kind, energy, parameters = _CUSTOM[name]
                force = getattr(openmm, f"Custom{kind}Force")(energy)
                force.setName(name)
                for parameter in parameters:
                    getattr(force, f"addPer{kind}Parameter")(parameter)
            else:
                force = getattr(openmm, name)()
            self._system.addForce(force)
            self._forces[name] = force
        return self._forces[name]

    def _add_bond(self, atoms: list[int], function: int, values: Values) -> None:
        if function in (functions.HARMONIC_BOND, functions.HARMONIC_POTENTIAL):
            self._force("HarmonicBondForce").addBond(*atoms, *values)
        elif function == functions.GROMOS_BOND:
            self._force("GROMOSBondForce").addBond(*atoms, values)
        elif function == functions.MORSE_BOND:
            self._force("MorseBondForce").addBond(*atoms, values)

    def _add_angle(self, atoms: list[int], function: int, values: Values) -> None:
        angle = math.radians(values[0])
        if function == functions.GROMOS_ANGLE:
            self._force("GROMOSAngleForce").addAngle(*atoms, (angle, values[1]))
        else:
            self._force("HarmonicAngleForce").addAngle(*atoms, angle, values[1])
        if function == functions.UREY_BRADLEY and values[3]:
            self._force("HarmonicBondForce").addBond(atoms[0], atoms[2], *values[2:])

    def _add_dihedral(self, atoms: list[int], function: int, values: Values) -> None:
        if function == functions.FOURIER:
            f1, f2, f3, f4 = values
            self._add_polynomial(atoms, (f2 + (f1 + f3) / 2, (3 * f3 - f1) / 2, 4 * f4 - f2, -2 * f3, -4 * f4, 0))
        elif function == functions.RYCKAERT_BELLEMANS:
            self._add_polynomial(atoms, values)
        elif function == functions.HARMONIC_IMPROPER and values[1]:
            self._force("HarmonicTorsionForce").addTorsion(*atoms, (math.radians(values[0]), values[1]))
        elif values[1]:
            self._add_cosine(atoms, math.radians(values[0]), values[1], int(values[2]))

    def _add_cosine(self, atoms: list[int], phase: float, height: float, multiplicity: int) -> None:
        """OpenMM takes only multiplicities above 0."""
        if multiplicity == 0:
            self._add_polynomial(atoms, (height * (1 + math.cos(phase)), 0, 0, 0, 0, 0))
        else:
            phase = phase if multiplicity > 0 else -phase
            self._force("PeriodicTorsionForce").addTorsion(*atoms, abs(multiplicity), phase, height)

    def _add_polynomial(self, atoms: list[int], coefficients: Values) -> None:
        if any(coefficients):
            self._force("RBTorsionForce").addTorsion(*atoms, *coefficients)

    def _add_cmap(self, atoms: list[int], function: int, values: Values) -> None:
        force = self._force("CMAPTorsionForce")
        index = int(values[0])
        if index not in self._maps:
            # OpenMM's grid starts at 0°, and its first angle changes fastest.
            size = self._cmap_types[index].size
            grid = np.roll(np.reshape(self._cmap_types[index].energies, (size, size)), size // 2, axis=(0, 1))
            self._maps[index] = force.addMap(size, grid.T.ravel().tolist())
        force.addTorsion(self._maps[index], *atoms[:4], *atoms[1:])
