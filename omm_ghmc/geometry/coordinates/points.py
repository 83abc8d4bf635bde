"""Builds the record from which the kernels of evaluation/centres.py place centres of mass."""

from dataclasses import dataclass

import numpy as np

from omm_ghmc.geometry.evaluation.centres import Points

from .base import Particles
from .geometric import Expression

# Head groups alone can be nearer to each other through the water than through their membrane. So where a point has
# many molecules, some atoms from all along each one, its *guides*, say where it is.
_MANY_MOLECULES = 8
_MOST_GUIDES = 8


@dataclass(frozen=True)
class _Member:
    atom: int
    slot: int
    weight: float


@dataclass(frozen=True)
class _Fragment:
    members: list[_Member]
    guides: list[int]


class PointList:
    """Collects the points of several expressions. `owners` has each one's expression and its number there."""

    def __init__(self, particles: Particles) -> None:
        self.owners: list[tuple[Expression, int]] = []
        self._particles = particles
        self._registers: list[int] = []
        self._partners: list[int] = []
        self._reads: list[list[bool]] = []
        self._fragments: list[list[_Fragment]] = []

    def add(self, expression: Expression, first_register: int, slots: dict[int, int]) -> None:
        """Append an expression's points. The one with the fewest fragments is the partner of the others."""
        fragments = [self._fragments_of(expression, point, slots) for point in expression.points]
        partner = int(np.argmin([len(of_point) for of_point in fragments]))
        first_point = len(self.owners)
        for i in range(len(fragments)):
            has_partner = self._particles.partnered and i != partner
            components = expression._components(i)
            self.owners.append((expression, i))
            self._registers.append(first_register + 3 * i)
            self._partners.append(first_point + partner if has_partner else -1)
            self._reads.append([axis in components for axis in range(3)])
        self._fragments += fragments

    def _fragments_of(self, expression: Expression, point: tuple[int, ...], slots: dict[int, int]) -> list[_Fragment]:
        """Return the atoms of a point that have weight, by molecule."""
        members: dict[int, list[_Member]] = {}
        for atom, weight in zip(point, expression._weights(point, self._particles), strict=True):
            if weight:
                members.setdefault(self._particles.molecules[atom], []).append(_Member(atom, slots[atom], weight))
        if len(members) < _MANY_MOLECULES:
            return [_Fragment(own, []) for own in members.values()]

        real_atoms: dict[int, list[int]] = {molecule: [] for molecule in members}
        for atom, molecule in enumerate(self._particles.molecules.tolist()):
            if molecule in real_atoms and atom not in self._particles.sites:
                real_atoms[molecule].append(atom)
        fragments = []
        for molecule, atoms in real_atoms.items():
            is_whole_molecule = len(atoms) <= len(members[molecule])
            guides = [] if is_whole_molecule else atoms[:: 1 + len(atoms) // _MOST_GUIDES]
            fragments.append(_Fragment(members[molecule], guides))
        return fragments

    def build(self) -> Points:
        """Return the record of all the points so far."""
        fragments = [fragment for of_point in self._fragments for fragment in of_point]
        members = [member for fragment in fragments for member in fragment.members]
        member_starts = np.cumsum([0, *(len(fragment.members) for fragment in fragments)])
        weights = np.array([member.weight for member in members])
        return Points(
            registers=np.array(self._registers),
            fragment_starts=np.cumsum([0, *map(len, self._fragments)]),
            partners=np.array(self._partners),
            reads=np.reshape(self._reads, (-1, 3)),
            split=np.zeros((len(self.owners), 3), np.int64),
            filled=np.zeros((len(self.owners), 3), np.int64),
            member_starts=member_starts,
            guide_starts=np.cumsum([0, *(len(fragment.guides) for fragment in fragments)]),
            shares=np.add.reduceat(weights, member_starts[:-1]) if members else weights,
            centres=np.zeros((len(fragments), 3)),
            fractional=np.zeros((len(fragments), 3)),
            atoms=np.array([member.atom for member in members]),
            slots=np.array([member.slot for member in members]),
            weights=weights,
            guides=np.array([guide for fragment in fragments for guide in fragment.guides]),
        )
