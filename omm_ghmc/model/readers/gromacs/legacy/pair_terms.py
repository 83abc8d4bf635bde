"""The nonbonded terms between single pairs of atoms, in a System from OpenMM's GROMACS reader."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator

import openmm

from omm_ghmc.model.readers.gromacs.molecule import Pair, ordered


class PairTerms:
    """What acts between two atoms. With some combination rules, the Lennard-Jones terms are in custom forces."""

    def __init__(self, system: openmm.System) -> None:
        forces = system.getForces()
        self._nonbonded = next(force for force in forces if isinstance(force, openmm.NonbondedForce))
        self._custom = [force for force in forces if isinstance(force, openmm.CustomNonbondedForce)]
        self._constrained = {ordered(*system.getConstraintParameters(k)[:2]) for k in range(system.getNumConstraints())}
        # The product of charges and ε, by the lower atom and then the higher.
        self._exceptions: dict[int, dict[int, tuple[float, float]]] = defaultdict(dict)
        for k in range(self._nonbonded.getNumExceptions()):
            i, j, charges, _, epsilon = self._nonbonded.getExceptionParameters(k)
            self._exceptions[min(i, j)][max(i, j)] = (charges._value, epsilon._value)
        self._custom_pairs: dict[Pair, tuple[openmm.CustomBondForce, int]] = {}
        for force in forces:
            if force.getName() == "LennardJonesExceptions":
                for k in range(force.getNumBonds()):
                    self._custom_pairs[ordered(*force.getBondParameters(k)[:2])] = (force, k)

    def _charges(self, i: int, j: int) -> float:
        return self._nonbonded.getParticleParameters(i)[0]._value * self._nonbonded.getParticleParameters(j)[0]._value

    def _would_act(self, i: int, j: int) -> bool:
        """Tell whether two atoms would exert a force on each other if they had no exception."""
        if (i, j) in self._constrained:
            return False
        repel = all(self._nonbonded.getParticleParameters(atom)[2]._value for atom in (i, j))
        return bool(self._charges(i, j) or repel or self._custom)

    def acts(self, i: int, j: int) -> bool:
        """Tell whether two atoms have a nonbonded term."""
        exception = self._exceptions[i].get(j)
        if exception is None:
            return self._would_act(i, j)
        return any(exception) or (i, j) in self._custom_pairs

    def misread(self, first: int, size: int, excluded: set[Pair], listed: Counter[Pair], scale: float) -> Iterator[str]:
        """Describe the pairs of the molecule that starts at `first` which no further exclusion puts right."""
        for i in range(size):
            for partner in self._exceptions[first + i]:
                j = partner - first
                if i != j and (i, j) not in excluded and self._would_act(first + i, partner):
                    yield f"excludes atoms {i + 1} and {j + 1}, which nrexcl does not"
        for (i, j), times in listed.items():
            charges, _ = self._exceptions[first + i].get(first + j, (math.inf, 0))
            if times > 1 and self.acts(first + i, first + j):
                yield f"counts atoms {i + 1} and {j + 1} once, which [ pairs ] repeats"
            elif abs(charges - scale * self._charges(first + i, first + j)) > 1e-9:
                yield f"leaves out the entry of atoms {i + 1} and {j + 1} in [ pairs ]"

    def exclude(self, pairs: list[Pair]) -> None:
        """Remove every nonbonded term of these pairs."""
        for i, j in pairs:
            self._nonbonded.addException(i, j, 0, 1, 0, True)
            if j not in self._exceptions[i]:
                for force in self._custom:
                    force.addExclusion(i, j)
            if (i, j) in self._custom_pairs:
                force, k = self._custom_pairs[i, j]
                force.setBondParameters(k, i, j, [0, 0])
