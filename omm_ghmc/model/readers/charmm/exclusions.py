"""The exclusions and 1-4 pairs that OpenMM's reader leaves out: those that a .psf lists, and some of lone pairs."""

import math
from collections.abc import Iterable, Iterator
from itertools import product

import openmm
from openmm import app, unit
from openmm.app.internal.charmm.topologyobjects import AtomType

from omm_ghmc.model.readers.findings import Findings

from .psf import Pair


class ExclusionCorrection:
    """Completes the exceptions of a System that OpenMM has just built from `file`."""

    def __init__(self, file: app.CharmmPsfFile, system: openmm.System, findings: Findings) -> None:
        self.file = file
        self.findings = findings
        forces = system.getForces()
        self.nonbonded = next(force for force in forces if isinstance(force, openmm.NonbondedForce))
        self.tables = [force for force in forces if isinstance(force, openmm.CustomNonbondedForce)]
        self.lone_pairs: dict[int, list[int]] = {}  # by their first host, whose exclusions they share
        for lone_pair, host, *_ in file.lonepair_list:
            self.lone_pairs.setdefault(host, []).append(lone_pair)
        self.exceptions: dict[Pair, int] = {}

    def apply(self, listed: list[Pair], bonds: list[Pair], parameter_set: app.CharmmParameterSet) -> None:
        """Take the explicit exclusions and the bonds of the .psf, and warn once of each kind of change."""
        nbxmod = parameter_set.nbxmod
        excluded = []
        if nbxmod > 0:
            excluded += listed
        if abs(nbxmod) == 2:
            excluded += bonds  # for water's H-H bond, which a larger NBXMOD excludes as a 1-3 pair
        excluded += [(host, host) for host in self.lone_pairs]  # OpenMM 8.2 lets one host's lone pairs interact
        if not excluded:
            return
        for number in range(self.nonbonded.getNumExceptions()):
            first, second, *_ = self.nonbonded.getExceptionParameters(number)
            self.exceptions[min(first, second), max(first, second)] = number
        pairs_14 = [pair for pair in self._with_lone_pairs(self.file.pair_14_list) if pair not in self.exceptions]
        changed = []
        if abs(nbxmod) == 4:
            changed = [pair for pair in pairs_14 if self._exclude(pair)]
        if abs(nbxmod) == 5:
            changed = [pair for pair in pairs_14 if self._make_14(pair, parameter_set.e14fac)]
        if changed:
            self.findings.correction("OpenMM's reader treats the 1-4 pairs of lone pairs as ordinary pairs", "CHARMM")
        changed = [pair for pair in self._with_lone_pairs(excluded) if self._exclude(pair)]
        if changed:
            self.findings.correction(
                f"OpenMM's reader ignores exclusions of the .psf ({len(changed):,} in all)", "CHARMM"
            )

    def _with_lone_pairs(self, pairs: Iterable[Pair]) -> Iterator[Pair]:
        """Yield the pairs, and those that the lone pairs of their atoms inherit, each with the lower index first."""
        for first, second in pairs:
            firsts = [first, *self.lone_pairs.get(first, [])]
            seconds = [second, *self.lone_pairs.get(second, [])]
            for a, b in product(firsts, seconds):
                if a != b:
                    yield min(a, b), max(a, b)

    def _exclude(self, pair: Pair) -> bool:
        """Remove all interaction of a pair, and return whether it had any."""
        if pair in self.exceptions:
            _, _, charge_product, _, epsilon = self.nonbonded.getExceptionParameters(self.exceptions[pair])
            if charge_product._value == 0 and epsilon._value == 0:
                return False
        self._set(pair, charge_product=0, distance=1, depth=0)
        return True

    def _make_14(self, pair: Pair, e14fac: float) -> bool:
        """Give a pair its 1-4 parameters if they are not its ordinary ones, and return whether they are not."""
        first, second = (self.file.atom_list[index] for index in pair)
        charge_product = first.charge * second.charge
        distance, depth, distance_14, depth_14 = _lennard_jones(first.type, second.type)
        same_well = depth_14 == depth and (distance_14 == distance or depth == 0)
        if same_well and e14fac * charge_product == charge_product:
            return False
        self._set(pair, e14fac * charge_product, distance_14, depth_14)
        return True

    def _set(self, pair: Pair, charge_product: float, distance: float, depth: float) -> None:
        """Set an exception from the place of the minimum in Å and its depth in kcal/mol."""
        if not self.findings.corrects:
            return
        if pair not in self.exceptions:
            for table in self.tables:
                table.addExclusion(*pair)
        sigma = distance / 2 ** (1 / 6) * unit.angstrom
        epsilon = depth * unit.kilocalorie_per_mole
        self.exceptions[pair] = self.nonbonded.addException(*pair, charge_product, sigma, epsilon, True)


def _lennard_jones(first: AtomType, second: AtomType) -> tuple[float, float, float, float]:
    """Return the place and the depth of the minimum, for an ordinary pair and then for a 1-4 pair."""
    if second.name in first.nbfix:
        distance, depth, distance_14, depth_14 = first.nbfix[second.name]
        return distance, depth, distance_14, depth_14
    depth = math.sqrt(abs(first.epsilon * second.epsilon))
    depth_14 = math.sqrt(abs(first.epsilon_14 * second.epsilon_14))
    return first.rmin + second.rmin, depth, first.rmin_14 + second.rmin_14, depth_14
