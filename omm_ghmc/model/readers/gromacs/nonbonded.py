"""OpenMM's forces for the charges, the Lennard-Jones terms, the exclusions and the pairs of a topology."""

import math

import openmm

from .molecule import Molecule, Pair, PairTerm
from .parameters import Parameters

_COULOMB = 138.93545764438198  # kJ nm/mol/e²


class NonbondedForces:
    """`main` has the charges. It has the Lennard-Jones terms too if they mix by its rule, and else `custom` has."""

    def __init__(self, system: openmm.System, parameters: Parameters, atom_types: set[str]) -> None:
        self._system = system
        self._parameters = parameters
        self._further_pairs: openmm.CustomBondForce | None = None
        self._per_particle: dict[str, list[float]] = {}
        self.main = openmm.NonbondedForce()
        self.custom: openmm.CustomNonbondedForce | None = None
        overridden = any(atom_types.issuperset(pair) for pair in parameters.nonbond_params)
        if overridden or any(parameters.atom_types[name].lennard_jones[0] < 0 for name in atom_types):
            self.custom = self._tabulated(sorted(atom_types))
        elif parameters.rule != 2:
            self.custom = self._geometric(atom_types)
        system.addForce(self.main)
        if self.custom is not None:
            self.custom.setName("LennardJonesForce")
            system.addForce(self.custom)

    def _geometric(self, atom_types: set[str]) -> openmm.CustomNonbondedForce:
        force = openmm.CustomNonbondedForce("A1*A2/r^12-C1*C2/r^6")
        force.addPerParticleParameter("C")
        force.addPerParticleParameter("A")
        for name in atom_types:
            self._per_particle[name] = [math.sqrt(value) for value in self._parameters.between(name, name)]
        return force

    def _tabulated(self, atom_types: list[str]) -> openmm.CustomNonbondedForce:
        force = openmm.CustomNonbondedForce("acoef(type1, type2)/r^12 - bcoef(type1, type2)/r^6;")
        force.addPerParticleParameter("type")
        table = [self._parameters.between(first, second) for first in atom_types for second in atom_types]
        size = len(atom_types)
        force.addTabulatedFunction("acoef", openmm.Discrete2DFunction(size, size, [c12 for _, c12 in table]))
        force.addTabulatedFunction("bcoef", openmm.Discrete2DFunction(size, size, [c6 for c6, _ in table]))
        self._per_particle = {name: [index] for index, name in enumerate(atom_types)}
        return force

    def add(self, molecule: Molecule, offset: int) -> None:
        """Add the copy of a molecule that starts at `offset`.

        In GROMACS, a pair adds to whatever else acts between its atoms. So it is one of OpenMM's exceptions only if
        they are excluded, and only the first time that it is listed.
        """
        for atom in molecule.atoms:
            if self.custom is None:
                self.main.addParticle(atom.charge, *self._parameters.atom_types[atom.type].lennard_jones)
            else:
                self.main.addParticle(atom.charge, 1, 0)
                self.custom.addParticle(self._per_particle[atom.type])
        exceptions: dict[Pair, tuple[float, float, float]] = {}
        for pair in molecule.pairs:
            if pair.atoms not in molecule.exclusions or pair.atoms in exceptions:
                self._add_further_pair(pair, offset)
            elif self.custom is None and pair.c6 > 0 and pair.c12 > 0:
                exceptions[pair.atoms] = (pair.charges, (pair.c12 / pair.c6) ** (1 / 6), pair.c6**2 / (4 * pair.c12))
            else:
                exceptions[pair.atoms] = (pair.charges, 1, 0)
                self._add_further_pair(pair._replace(charges=0), offset)
        for i, j in sorted(molecule.exclusions):
            self.main.addException(offset + i, offset + j, *exceptions.get((i, j), (0, 1, 0)))
            if self.custom is not None:
                self.custom.addExclusion(offset + i, offset + j)

    def _add_further_pair(self, pair: PairTerm, offset: int) -> None:
        """Add a pair as a custom bond, on top of any other terms between its atoms."""
        if not (pair.charges or pair.c6 or pair.c12):
            return
        if self._further_pairs is None:
            self._further_pairs = openmm.CustomBondForce(f"{_COULOMB}*charges/r-C/r^6+A/r^12")
            self._further_pairs.setName("PairForce")
            for name in ("charges", "C", "A"):
                self._further_pairs.addPerBondParameter(name)
            self._system.addForce(self._further_pairs)
        i, j = pair.atoms
        self._further_pairs.addBond(offset + i, offset + j, (pair.charges, pair.c6, pair.c12))
