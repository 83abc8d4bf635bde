"""Rotatable bonds: which there are near a coordinate, and which can turn rigidly."""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import openmm
import scipy
from openmm import unit

from omm_ghmc.geometry.coordinates.base import check_range
from omm_ghmc.geometry.coordinates.geometric import Dihedral
from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.geometry.manifold.manifold import Integers
from omm_ghmc.sampling.moves.jumps import Rotor
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array, wrap

from .model import Model
from .partners import Partners, find_partners, in_bulk, nearest_distances

Bond = tuple[int, int]
Torsion = tuple[int, int, int, int]
_STIFF = 15  # kT; a peptide bond has over 30 at room temperature
_NEAR, _MOST = 6, 8  # bonds from a coordinate; torsions
_MOST_TRIED = 50 * _MOST  # bonds of one ranking; each test for a ring may search a whole molecule
_CONTACT = 0.6  # nm from a bond's middle to an atom
_LARGEST_ROTOR = 60  # atoms; turning more would clash
_STRAIGHT = 0.2  # the sine of an angle at which a torsion has no meaning


class Graph:
    def __init__(self, bonds: Integers) -> None:
        self.neighbours: dict[int, list[int]] = {}
        for i, j in np.unique(np.sort(bonds), axis=0).tolist():
            self.neighbours.setdefault(i, []).append(j)
            self.neighbours.setdefault(j, []).append(i)

    def distances(self, sources: Iterable[int], furthest: float = np.inf, barred: int = -1) -> dict[int, int]:
        """In bonds, nearest first. No way leads from a source straight to `barred`."""
        found = dict.fromkeys(sources, 0)
        queue = deque(found)
        while queue and found[queue[0]] < furthest:
            atom = queue.popleft()
            for other in self.neighbours.get(atom, ()):
                if other not in found and (other != barred or found[atom]):
                    found[other] = found[atom] + 1
                    queue.append(other)
        return found

    def side(self, near: int, far: int) -> list[int] | None:
        """The atoms beyond a bond, `far` first. None if the bond is in a ring."""
        beyond = self.distances([far], barred=near)
        return None if near in beyond else list(beyond)

    def torsion(self, b: int, c: int, light: Any, positions: Array, bent: bool = True) -> Torsion | None:
        """About a bond that is in no ring and has heavy atoms beyond both ends, which must be `bent` away from it."""
        a, d = (
            next((atom for atom in self.neighbours[end] if atom != other and not light[atom]), None)
            for end, other in ((b, c), (c, b))
        )
        if a is None or d is None or self.side(b, c) is None:
            return None
        if not bent:
            return a, b, c, d
        bonds = np.diff(positions[[a, b, c, d]], axis=0)
        bonds /= np.linalg.norm(bonds, axis=1, keepdims=True)
        return (a, b, c, d) if np.linalg.norm(np.cross(bonds[:2], bonds[1:]), axis=1).min() > _STRAIGHT else None


def rotatable(bonds: Integers, light: Any, positions: Array) -> Iterator[Torsion]:
    graph = Graph(bonds)
    return filter(None, (graph.torsion(b, c, light, positions) for b, c in np.unique(np.sort(bonds), axis=0).tolist()))


def _twofold_terms(system: openmm.System) -> Iterator[tuple[list[int], float]]:
    """The atoms of each torsion term that favours a plane, and its barrier at 90 degrees."""
    for force in system.getForces():
        if isinstance(force, openmm.PeriodicTorsionForce):
            for *atoms, periodicity, phase, k in map(force.getTorsionParameters, range(force.getNumTorsions())):
                if periodicity == 2:
                    yield atoms, -2 * k.value_in_unit(unit.kilojoule_per_mole) * unit.cos(phase)
        elif isinstance(force, openmm.RBTorsionForce):
            for term in map(force.getTorsionParameters, range(force.getNumTorsions())):
                yield term[:4], -term[6].value_in_unit(unit.kilojoule_per_mole)


def stiff_torsions(system: openmm.System, kt: float) -> list[list[int]]:
    """Those about peptide and double bonds."""
    terms, barriers = list(_twofold_terms(system)), defaultdict[frozenset[int], float](float)
    for atoms, barrier in terms:
        barriers[frozenset(atoms[1:3])] += barrier
    return [atoms for atoms, _ in terms if barriers[frozenset(atoms[1:3])] > _STIFF * kt]


class Torsions:
    """Of a model with held coordinates. Whether a turn changes one is tried on random positions."""

    def __init__(self, model: Model, held: CoordinateSet, kt: float) -> None:
        self._model, self._held, self._kt = model, held, kt
        self._graph = Graph(model.chemical_bonds)
        self._anywhere = np.random.default_rng(0).normal(0, 0.03, (len(model.masses), 3))

    def near(self, positions: Array | None = None) -> list[Torsion]:
        """The nearest that can be slow: not in a ring, not held, not a peptide or double bond, not a methyl group."""
        model = self._model
        rankings = self._rankings(positions)
        if not any(rankings):
            return []
        elements = [atom.element for atom in model.atoms]
        light = [e is not None and e.atomic_number == 1 for e in elements] if any(elements) else model.masses < 1.5
        light = np.logical_or(light, np.isin(np.arange(len(model.masses)), list(model.sites)))
        barred = {frozenset(atoms[1:3]) for atoms in stiff_torsions(model.system, self._kt)}
        barred |= {frozenset(c.points[1] + c.points[2]) for c in self._held.coordinates if isinstance(c, Dihedral)}
        x = self._anywhere if positions is None else positions
        found: list[Torsion] = []
        for bonds in rankings:
            free = (bond for bond in bonds if frozenset(bond) not in barred and model.masses[list(bond)].any())
            for b, c in islice(free, _MOST_TRIED):
                barred.add(frozenset((b, c)))
                if torsion := self._graph.torsion(b, c, light, x, positions is not None):
                    found.append(torsion)
                if len(found) == _MOST:
                    return found
        return found

    def _rankings(self, positions: Array | None) -> list[list[Bond]]:
        """Return the bonds of ligands, those next to coordinates within a molecule, and those nearest in space."""
        held = self._held
        if not any(held.atoms):
            labels = self._model.molecules.labels
            sizes = np.bincount(labels)[labels]
            return [sorted(self._bonds_from(self._graph.neighbours, 0), key=lambda bond: sizes[bond[0]])]
        pairs: list[Partners] = []
        local: list[int] = []
        for coordinate, atoms in zip(held.coordinates, held.atoms, strict=True):
            if partners := find_partners(self._model, coordinate, atoms):
                pairs.append(partners)
            else:
                local += atoms
        if not pairs:
            return [self._bonds_from(local, _NEAR)]
        sources = [atom for atoms in held.atoms for atom in atoms]
        around = self._bonds_from(sources, _NEAR) if positions is None else self._bonds_in_space(pairs, positions)
        ligand = {atom for partners in pairs if partners.is_ligand for atom in partners.smallest.tolist()}
        own = self._bonds_from(sorted(ligand), 0)
        steps = self._graph.distances(ligand.intersection(sources))
        ranks = {bond: rank for rank, bond in enumerate(around)}
        own.sort(key=lambda bond: (sum(steps.get(atom, np.inf) for atom in bond), ranks.get(bond, len(ranks))))
        return [own, self._bonds_from(local, _NEAR), around]

    def _bonds_from(self, sources: Iterable[int], furthest: float) -> list[Bond]:
        """Return the bonds with atoms beyond both ends, up to `furthest` bonds from the sources, nearest first."""
        neighbours = self._graph.neighbours
        distances = self._graph.distances(sources, furthest)
        bonds = [(b, c) for b in distances for c in neighbours.get(b, ()) if b < c and c in distances]
        bonds = [(b, c) for b, c in bonds if len(neighbours[b]) > 1 and len(neighbours[c]) > 1]
        return sorted(bonds, key=lambda bond: distances[bond[0]] + distances[bond[1]])

    def _bonds_in_space(self, pairs: list[Partners], positions: Array) -> list[Bond]:
        """Return bonds by their distance from the smallest partner, or for its own bonds from the others.

        A molecule that no coordinate touches counts only where it is in contact, and solvent does not count.
        """
        model = self._model
        labels, box = model.molecules.labels, model.particles.box
        bonds = np.array(self._bonds_from(self._graph.neighbours, 0), dtype=np.int64).reshape(-1, 2)
        middles = positions[bonds].mean(axis=1)
        distances = np.full(len(bonds), np.inf)
        for partners in pairs if len(bonds) else ():
            own, others = positions[partners.smallest], positions[partners.others]
            if not len(others):
                others = own.mean(axis=0, keepdims=True)
            gaps = nearest_distances(middles, own, box)
            inside = np.isin(bonds, partners.smallest).all(axis=1)
            gaps[inside] = nearest_distances(middles[inside], others, box)
            distances = np.minimum(distances, gaps)
        touched = np.isin(labels, labels[[atom for atoms in self._held.atoms for atom in atoms]])
        counts = touched[bonds[:, 0]] | ((distances < _CONTACT) & ~in_bulk(model)[bonds[:, 0]])
        order = np.argsort(distances[counts].round(6), kind="stable")
        return [(b, c) for b, c in bonds[counts][order].tolist()]

    def rotor(self, atoms: Sequence[int], largest: float = _LARGEST_ROTOR) -> tuple[Rotor | None, str | None]:
        """The side to turn, if the bond has sides, and why it cannot jump, if it cannot."""
        a, b, c, d = atoms
        neighbours = self._graph.neighbours
        if not (a in neighbours.get(b, ()) and c in neighbours[b] and d in neighbours[c]):
            return None, "its atoms are not bonded in a row"
        beyond, before = self._graph.side(b, c), self._graph.side(c, b)
        if beyond is None or before is None:
            return None, "its bond is in a ring"
        sides = sorted([Rotor((a, b, c, d), beyond[1:]), Rotor((d, c, b, a), before[1:])], key=lambda r: len(r.moving))
        obstacles = [self._obstacle(side) if len(side.moving) <= largest else "it is too large" for side in sides]
        if None in obstacles:
            return sides[obstacles.index(None)], None
        return replace(sides[0], jumps=False), obstacles[0]

    def _obstacle(self, rotor: Rotor) -> str | None:
        model, x = self._model, self._anywhere.copy()
        if not model.masses[rotor.moving].all():
            return "it would move frozen atoms"
        pivot, axis = x[rotor.atoms[2]], x[rotor.atoms[2]] - x[rotor.atoms[1]]
        turn = scipy.spatial.transform.Rotation.from_rotvec(1.3 * axis / np.linalg.norm(axis))
        x[rotor.moving] = pivot + turn.apply(x[rotor.moving] - pivot)
        old, new = (np.linalg.norm(np.diff(y[model.bonds], axis=1)[:, 0], axis=1) for y in (self._anywhere, x))
        if np.abs(new - old).max(initial=0) > 1e-10:
            return "it would change a constrained distance"
        values = zip(self._held.values(self._anywhere), self._held.values(x), strict=True)
        for coordinate, atoms, (before, after) in zip(self._held.coordinates, self._held.atoms, values, strict=True):
            if not set(atoms).isdisjoint(rotor.moving) and not abs(wrap(after - before, coordinate.period)) < 1e-10:
                return f"it would change the held {coordinate!r}"
        return None

    def rotors(self, jumps: str | list[list[int]], kept: Sequence[Sequence[int]] | None = None) -> list[Rotor]:
        """Those that the setting asks for. `kept` are the torsions that "auto" chose for a checkpoint's chain."""
        if isinstance(jumps, str):
            if jumps != "auto" or self._model.is_condensed:
                return []
            near = self.near() if kept is None else kept
            return [rotor for rotor, _ in map(self.rotor, near) if rotor and rotor.jumps]
        rotors = []
        for atoms in jumps:
            check_range(atoms, self._model.particles, Dihedral(*atoms))
            rotor, obstacle = self.rotor(atoms, np.inf)
            if obstacle or not rotor:
                raise GHMCError(
                    f"The torsion of {self._model.name(*atoms)} cannot jump: {obstacle}. In a campaign, list it under "
                    "flatten instead, which needs no rigid turn."
                )
            rotors.append(rotor)
        return rotors
