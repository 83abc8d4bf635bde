"""The nonbonded terms between single pairs of atoms, in a System from OpenMM's GROMACS reader."""

from collections import Counter, defaultdict
from collections.abc import Iterator

import openmm

Pair = tuple[int, int]


class PairTerms:
    """What acts between two atoms. Lennard-Jones terms are in custom forces, with some combination rules."""

    def __init__(self, system: openmm.System) -> None:
        forces = system.getForces()
        self._nonbonded = nonbonded = next(force for force in forces if isinstance(force, openmm.NonbondedForce))
        self._custom = [force for force in forces if isinstance(force, openmm.CustomNonbondedForce)]
        self._rigid = {tuple(sorted(system.getConstraintParameters(k)[:2])) for k in range(system.getNumConstraints())}
        self._exceptions: dict[int, dict[int, tuple[float, float]]] = defaultdict(dict)
        for i, j, charge, _, depth in map(nonbonded.getExceptionParameters, range(nonbonded.getNumExceptions())):
            self._exceptions[min(i, j)][max(i, j)] = charge._value, depth._value
        self._bonds = {
            tuple(sorted(force.getBondParameters(k)[:2])): (force, k)
            for force in forces
            if force.getName() == "LennardJonesExceptions"
            for k in range(force.getNumBonds())
        }

    def _charges(self, i: int, j: int) -> float:
        return self._nonbonded.getParticleParameters(i)[0]._value * self._nonbonded.getParticleParameters(j)[0]._value

    def _would_act(self, i: int, j: int) -> bool:
        """Without an exception."""
        repel = all(self._nonbonded.getParticleParameters(atom)[2]._value for atom in (i, j))
        return (i, j) not in self._rigid and bool(self._charges(i, j) or repel or self._custom)

    def acts(self, i: int, j: int) -> bool:
        exception = self._exceptions[i].get(j)
        return self._would_act(i, j) if exception is None else any(exception) or (i, j) in self._bonds

    def misread(
        self, first: int, size: int, excluded: set[Pair], listed: Counter[Pair], scale: float
    ) -> Iterator[tuple[Pair, str]]:
        """The pairs of the molecule that starts at `first` which no further exclusion puts right, and what is wrong."""
        for i in range(size):
            for j in (j - first for j in self._exceptions[first + i]):
                if i != j and (i, j) not in excluded and self._would_act(first + i, first + j):
                    yield (i, j), "excludes {}, which nrexcl does not"
        for (i, j), times in listed.items():
            charges = self._exceptions[first + i].get(first + j, (float("inf"),))[0]
            if times > 1 and self.acts(first + i, first + j):
                yield (i, j), "counts {} once, which [ pairs ] repeats"
            elif abs(charges - scale * self._charges(first + i, first + j)) > 1e-9:
                yield (i, j), "leaves out the entry of {} in [ pairs ]"

    def exclude(self, pairs: list[Pair]) -> None:
        for i, j in pairs:
            self._nonbonded.addException(i, j, 0, 1, 0, True)
            for force in self._custom if j not in self._exceptions[i] else ():
                force.addExclusion(i, j)
            if (i, j) in self._bonds:
                force, k = self._bonds[i, j]
                force.setBondParameters(k, i, j, [0, 0])
