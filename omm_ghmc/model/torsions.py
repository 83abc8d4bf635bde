"""Rotatable bonds: which there are near a coordinate, and which can turn rigidly."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
import openmm
import scipy
from numpy.typing import NDArray
from openmm import unit

from omm_ghmc.geometry.coordinates.base import check_range
from omm_ghmc.geometry.coordinates.geometric import Dihedral
from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.geometry.manifold.manifold import Integers
from omm_ghmc.sampling.moves.jumps import Rotor
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array, wrap

from .graph import Bond, Graph, Torsion
from .model import Model
from .partners import Partners, find_partners, in_bulk, nearest_distances

_STIFF = 15  # kT; a peptide bond has over 30 at room temperature
_NEAR = 6  # bonds from a coordinate
_MOST_TORSIONS = 8
_MOST_TRIED = 50 * _MOST_TORSIONS  # bonds of one ranking; each test for a ring may search a whole molecule
_CONTACT = 0.6  # nm from a bond's middle to an atom
_LARGEST_ROTOR = 60  # atoms; turning more would clash
_HEAVIEST_HYDROGEN = 1.5  # amu, where the topology has no elements
_TRIAL_TURN = 1.3  # rad; any angle that no symmetry undoes
_UNCHANGED = 1e-10  # nm or rad


def rotatable(bonds: Integers, light: NDArray[np.bool_], positions: Array) -> Iterator[Torsion]:
    """Yield a torsion about each bond that has one: see `Graph.torsion`."""
    graph = Graph(bonds)
    for first, second in graph.bonds:
        torsion = graph.torsion(first, second, light, positions)
        if torsion:
            yield torsion


def stiff_torsions(system: openmm.System, kt: float) -> list[list[int]]:
    """Return the atoms of the torsion terms about peptide and double bonds."""
    terms = list(_twofold_terms(system))
    barrier_of_bond: dict[frozenset[int], float] = defaultdict(float)
    for atoms, barrier in terms:
        barrier_of_bond[frozenset(atoms[1:3])] += barrier
    return [atoms for atoms, _ in terms if barrier_of_bond[frozenset(atoms[1:3])] > _STIFF * kt]


def _twofold_terms(system: openmm.System) -> Iterator[tuple[list[int], float]]:
    """Yield the atoms of each torsion term that favours a plane, and its barrier at 90 degrees in kJ/mol."""
    for force in system.getForces():
        if isinstance(force, openmm.PeriodicTorsionForce):
            for *atoms, periodicity, phase, k in map(force.getTorsionParameters, range(force.getNumTorsions())):
                if periodicity == 2:
                    yield atoms, -2 * k.value_in_unit(unit.kilojoule_per_mole) * unit.cos(phase)
        elif isinstance(force, openmm.RBTorsionForce):
            for term in map(force.getTorsionParameters, range(force.getNumTorsions())):
                of_cosine_squared = term[6]  # the four atoms come first, and then c0, c1 and this
                yield term[:4], -of_cosine_squared.value_in_unit(unit.kilojoule_per_mole)


class Torsions:
    """Chooses the torsions of a model that matter to its held coordinates, and the side of each that can jump.

    Whether a turn changes a constraint or a held coordinate is tried on random positions.
    """

    def __init__(self, model: Model, held: CoordinateSet, kt: float) -> None:
        self._model = model
        self._held = held
        self._kt = kt
        self._held_atoms = [atom for atoms in held.atoms for atom in atoms]
        self._has_elements = any(atom.element for atom in model.atoms)  # a coarse-grained model has none
        self._graph = Graph(model.chemical_bonds)
        self._random_positions = np.random.default_rng(0).normal(0, 0.03, (len(model.masses), 3))

    def near(self, positions: Array | None = None) -> list[Torsion]:
        """Return the nearest torsions that can be slow.

        They are not in a ring, not held, not about a peptide or double bond, and not of a methyl group.
        """
        rankings = self._rankings(positions)
        if not any(rankings):
            return []
        light = self._light_atoms()
        passed_over = self._fixed_bonds()  # and later those that have been tried
        found: list[Torsion] = []
        for bonds in rankings:
            candidates = (bond for bond in bonds if frozenset(bond) not in passed_over and self._is_an_axis(bond))
            for bond in islice(candidates, _MOST_TRIED):
                passed_over.add(frozenset(bond))
                torsion = self._graph.torsion(*bond, light, positions)
                if torsion:
                    found.append(torsion)
                if len(found) == _MOST_TORSIONS:
                    return found
        return found

    def _light_atoms(self) -> NDArray[np.bool_]:
        """Return for each particle whether it is a hydrogen or a virtual site."""
        if self._has_elements:
            elements = [atom.element for atom in self._model.atoms]
            light = np.array([element is not None and element.atomic_number == 1 for element in elements])
        else:
            light = self._model.masses < _HEAVIEST_HYDROGEN
        light[list(self._model.sites)] = True
        return light

    def _fixed_bonds(self) -> set[frozenset[int]]:
        """Return the peptide and double bonds, and the axes of held dihedrals."""
        bonds = {frozenset(atoms[1:3]) for atoms in stiff_torsions(self._model.system, self._kt)}
        for coordinate in self._held.coordinates:
            if isinstance(coordinate, Dihedral):
                bonds.add(frozenset(coordinate.points[1] + coordinate.points[2]))
        return bonds

    def _is_an_axis(self, bond: Bond) -> bool:
        """Return whether a turn about the bond can be of interest.

        It is not if both atoms are frozen, or if one is a dummy mass: that bond only spins a methyl group. A dummy mass
        is not `light`, though, because it stands for the group's carbon in the torsion about the bond before.
        """
        if self._has_elements and not self._model.dummy_masses.isdisjoint(bond):
            return False
        return bool(self._model.masses[list(bond)].any())

    def _rankings(self, positions: Array | None) -> list[list[Bond]]:
        """Return lists of bonds, each with the most important first.

        Those of ligands come first, then those next to coordinates within a molecule, and then those nearest in space.
        With nothing held there is one list, which begins with the smallest molecules.
        """
        graph = self._graph
        if not self._held_atoms:
            labels = self._model.molecules.labels
            molecule_sizes = np.bincount(labels)[labels]
            return [sorted(graph.inner_bonds(graph.neighbours), key=lambda bond: molecule_sizes[bond[0]])]
        all_partners: list[Partners] = []
        local_atoms: list[int] = []
        for coordinate, atoms in zip(self._held.coordinates, self._held.atoms, strict=True):
            partners = find_partners(self._model, coordinate, atoms)
            if partners:
                all_partners.append(partners)
            else:
                local_atoms += atoms
        local = graph.inner_bonds(local_atoms, _NEAR)
        if not all_partners:
            return [local]
        if positions is None:
            around = graph.inner_bonds(self._held_atoms, _NEAR)
        else:
            around = self._bonds_in_space(all_partners, positions)
        return [self._ligand_bonds(all_partners, around), local, around]

    def _ligand_bonds(self, all_partners: list[Partners], around: list[Bond]) -> list[Bond]:
        """Return the ligands' bonds by their number of bonds from a held atom. Their order in `around` breaks ties."""
        ligand_atoms: set[int] = set()
        for partners in all_partners:
            if partners.is_ligand:
                ligand_atoms.update(partners.smallest.tolist())
        steps = self._graph.distances(ligand_atoms.intersection(self._held_atoms))
        ranks = {bond: rank for rank, bond in enumerate(around)}

        def remoteness(bond: Bond) -> tuple[float, int]:
            return sum(steps.get(atom, np.inf) for atom in bond), ranks.get(bond, len(ranks))

        return sorted(self._graph.inner_bonds(sorted(ligand_atoms)), key=remoteness)

    def _bonds_in_space(self, all_partners: list[Partners], positions: Array) -> list[Bond]:
        """Return bonds by their distance from the smallest partner, or for its own bonds from the others.

        A molecule that no coordinate touches counts only where it is in contact, and solvent does not count.
        """
        bonds = np.array(self._graph.inner_bonds(self._graph.neighbours), dtype=np.int64)
        if not len(bonds):
            return []
        box = self._model.particles.box
        middles = positions[bonds].mean(axis=1)
        distances = np.full(len(bonds), np.inf)
        for partners in all_partners:
            smallest = positions[partners.smallest]
            others = positions[partners.others]
            if not len(others):
                others = smallest.mean(axis=0, keepdims=True)
            gaps = nearest_distances(middles, smallest, box)
            within_smallest = np.isin(bonds, partners.smallest).all(axis=1)
            gaps[within_smallest] = nearest_distances(middles[within_smallest], others, box)
            distances = np.minimum(distances, gaps)
        labels = self._model.molecules.labels
        touched = np.isin(labels[bonds[:, 0]], labels[self._held_atoms])
        in_contact = (distances < _CONTACT) & ~in_bulk(self._model)[bonds[:, 0]]
        relevant = touched | in_contact
        order = np.argsort(distances[relevant].round(6), kind="stable")  # so that rounding does not break ties
        return [(first, second) for first, second in bonds[relevant][order].tolist()]

    def rotors(self, jumps: str | list[list[int]], kept: Sequence[Sequence[int]] | None = None) -> list[Rotor]:
        """Return the rotors that the setting `jumps` asks for.

        `kept` are the torsions that "auto" chose for a checkpoint's chain. A listed one that cannot jump is refused.
        """
        if not isinstance(jumps, str):
            return [self._listed_rotor(atoms) for atoms in jumps]
        if jumps != "auto" or self._model.is_condensed:
            return []
        rotors = []
        for atoms in self.near() if kept is None else kept:
            rotor, _ = self.rotor(atoms)
            if rotor and rotor.jumps:
                rotors.append(rotor)
        return rotors

    def _listed_rotor(self, atoms: list[int]) -> Rotor:
        """Return the rotor of a torsion that the user listed, however large it is."""
        check_range(atoms, self._model.particles, Dihedral(*atoms))
        rotor, obstacle = self.rotor(atoms, np.inf)
        if obstacle or not rotor:
            raise GHMCError(
                f"The torsion of {self._model.name(*atoms)} cannot jump: {obstacle}. In a campaign, list it under "
                "flatten instead, which needs no rigid turn."
            )
        return rotor

    def rotor(self, atoms: Sequence[int], largest: float = _LARGEST_ROTOR) -> tuple[Rotor | None, str | None]:
        """Return the side of a torsion to turn, if its bond has sides, and why it cannot jump, if it cannot.

        The smaller side is taken unless only the other can jump. One of more than `largest` atoms cannot.
        """
        a, b, c, d = atoms
        neighbours = self._graph.neighbours
        if not (a in neighbours.get(b, ()) and c in neighbours[b] and d in neighbours[c]):
            return None, "its atoms are not bonded in a row"
        from_c = self._graph.side(b, c)
        from_b = self._graph.side(c, b)
        if from_c is None or from_b is None:
            return None, "its bond is in a ring"
        sides = [Rotor((a, b, c, d), from_c[1:]), Rotor((d, c, b, a), from_b[1:])]
        smaller, larger = sorted(sides, key=lambda side: len(side.moving))
        obstacle = self._obstacle(smaller, largest)
        if obstacle is None:
            return smaller, None
        if self._obstacle(larger, largest) is None:
            return larger, None
        return replace(smaller, jumps=False), obstacle

    def _obstacle(self, rotor: Rotor, largest: float) -> str | None:
        """Return why this side cannot turn rigidly, or None if it can."""
        if len(rotor.moving) > largest:
            return "it is too large"
        if not self._model.masses[rotor.moving].all():
            return "it would move frozen atoms"
        before = self._random_positions
        after = _turned(before, rotor)
        stretches = _lengths(self._model.bonds, after) - _lengths(self._model.bonds, before)
        if np.abs(stretches).max(initial=0) > _UNCHANGED:
            return "it would change a constrained distance"
        values = zip(self._held.values(before), self._held.values(after), strict=True)
        for coordinate, atoms, (old, new) in zip(self._held.coordinates, self._held.atoms, values, strict=True):
            is_unchanged = abs(wrap(new - old, coordinate.period)) < _UNCHANGED  # and so not NaN
            if not (is_unchanged or set(atoms).isdisjoint(rotor.moving)):
                return f"it would change the held {coordinate!r}"
        return None


def _turned(positions: Array, rotor: Rotor) -> Array:
    """Return the positions after a trial turn of the rotor."""
    pivot = positions[rotor.atoms[2]]
    axis = pivot - positions[rotor.atoms[1]]
    turn = scipy.spatial.transform.Rotation.from_rotvec(_TRIAL_TURN * axis / np.linalg.norm(axis))
    turned = positions.copy()
    turned[rotor.moving] = pivot + turn.apply(positions[rotor.moving] - pivot)
    return turned


def _lengths(pairs: Integers, positions: Array) -> Array:
    return np.linalg.norm(positions[pairs[:, 1]] - positions[pairs[:, 0]], axis=1)
