"""Builds the records that the projection kernels work on."""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.support.units import Array

from .geometry import Constraints, Metric, Point, linearize, project_positions, project_velocities
from .sparse import elimination_order, make_pattern
from .tiles import LANES, WORK_SIZE, Tiles, set_couplings

Integers = NDArray[np.int64]


def components(pairs: Integers, count: int) -> Integers:
    """A label for each of `count` atoms, shared by those that the pairs connect."""
    graph = coo_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), shape=(count, count))
    return connected_components(graph, directed=False)[1].astype(np.int64)


class Manifold:
    """The bond constraints and the reaction coordinates of a system, together."""

    def __init__(
        self, masses: Array, bonds: Integers, lengths: Array, coordinates: CoordinateSet, tolerance: float, most: int
    ) -> None:
        self.masses, self.bonds, self.lengths, self.coordinates = masses, bonds, lengths, coordinates
        labels = components(bonds, len(masses))
        cluster = labels[bonds[:, 0]]
        in_core = (np.bincount(cluster)[cluster] > 3) | np.isin(cluster, labels[coordinates.table.slot_atoms])
        tiles = _make_tiles(bonds[~in_core], lengths[~in_core], cluster[~in_core], np.bincount(labels))

        core_bonds = bonds[in_core]
        row_atoms = core_bonds.tolist() + coordinates.atoms
        order, links = elimination_order(_neighbours(row_atoms, masses), free=len(core_bonds))
        rank = np.argsort(order).tolist()
        pattern, entries = make_pattern([sorted(rank[j] for j in links[i]) for i in order])
        bond_order = order[: len(core_bonds)]
        slots = [(atom, len(core_bonds) + k) for k, atoms in enumerate(coordinates.atoms) for atom in atoms]
        slots += [(atom, k) for k, bond in enumerate(bond_order) for atom in row_atoms[bond]]
        slots_of: dict[int, list[int]] = {}
        for slot, (atom, _) in enumerate(slots):
            slots_of.setdefault(atom, []).append(slot)
        products = [
            (entries[slots[left][1], slots[right][1]], atom, left, right)
            for atom, shared in slots_of.items()
            if masses[atom]
            for left in shared
            for right in shared
        ]
        self._sizes = len(order), len(slots), len(entries)
        self.constraints = Constraints(
            tiles=tiles,
            coordinates=coordinates.table,
            targets=np.zeros(len(coordinates)),
            bonds=core_bonds[bond_order],
            squared_lengths=lengths[in_core][bond_order] ** 2,
            atoms=np.array(sorted(slots_of)),
            slots=np.reshape(slots, (-1, 2)),
            products=np.reshape(products, (-1, 4)),
            pattern=pattern,
            tolerance=tolerance,
            max_iterations=most,
            scratch=self.point(),
            moves=np.zeros((len(masses), 3)),
        )
        self.targets = self.constraints.targets
        self.degrees_of_freedom = 3 * int(np.count_nonzero(masses)) - len(bonds) - len(coordinates)

    def point(self) -> Point:
        rows, slots, entries = self._sizes
        return Point(np.zeros((len(self.masses), 3)), np.zeros(rows), np.zeros((slots, 3)), np.zeros(entries))

    def metric(self, masses: Array) -> Metric:
        inverse = np.divide(1, masses, out=np.zeros(len(masses)), where=masses > 0)
        couplings = np.zeros((len(self.constraints.tiles.first), 9 * LANES))
        set_couplings(self.constraints.tiles, inverse, couplings)
        return Metric(inverse, couplings)

    def linearize(self, metric: Metric, point: Point) -> bool:
        return linearize(self.constraints, metric, point)

    def project(self, metric: Metric, origin: Point, positions: Array) -> bool:
        return project_positions(self.constraints, metric, origin, positions)

    def project_velocities(self, metric: Metric, point: Point, velocities: Array) -> None:
        project_velocities(self.constraints, metric, point, point.factors, velocities)

    def offsets(self, point: Point) -> Array:
        """ξ - z for each coordinate, at a linearised point."""
        return point.residuals[len(self.constraints.bonds) :].copy()

    def slopes(self, point: Point) -> Array:
        """For each coordinate, its change per nm that the most affected atom moves along the gradient."""
        squares = np.einsum("ij,ij->i", point.gradient, point.gradient)
        starts, atoms = self.coordinates.table.slot_starts, self.coordinates.table.slot_atoms
        slopes = []
        for first, end in zip(starts[:-1], starts[1:], strict=True):
            masses = self.masses[atoms[first:end]]
            square, mass = squares[first:end][masses > 0], masses[masses > 0]
            slopes.append((square / mass).sum() / max((np.sqrt(square) / mass).max(initial=0), 1e-300))
        return np.array(slopes)

    def bond_errors(self, positions: Array) -> Array:
        vectors = positions.take(self.bonds[:, 0], axis=0) - positions.take(self.bonds[:, 1], axis=0)
        return np.sqrt(np.einsum("ij,ij->i", vectors, vectors)) - self.lengths

    def dependent_row(self, metric: Metric, point: Point) -> int | None:
        """The first row of the core whose gradient vanishes or is a combination of those before it."""
        slots = self.constraints.slots
        terms = metric.inverse_masses[slots[:, 0]] * np.einsum("ij,ij->i", point.gradient, point.gradient)
        diagonal = np.bincount(slots[:, 1], terms, minlength=len(point.residuals))
        with np.errstate(all="ignore"):
            independence = 1 / (point.factors[: len(diagonal)] * diagonal)
        dependent = np.flatnonzero(~(independence > 1e-10) | ~np.isfinite(point.residuals))
        return int(dependent[0]) if len(dependent) else None


def _neighbours(row_atoms: list[list[int]], masses: Array) -> list[set[int]]:
    rows_of: dict[int, list[int]] = {}
    for k, atoms in enumerate(row_atoms):
        for atom in atoms:
            if masses[atom]:
                rows_of.setdefault(atom, []).append(k)
    neighbours: list[set[int]] = [set() for _ in row_atoms]
    for rows in rows_of.values():
        for i, j in combinations(rows, 2):
            neighbours[i].add(j)
            neighbours[j].add(i)
    return neighbours


def _make_tiles(bonds: Integers, lengths: Array, clusters: Integers, atom_counts: Integers) -> Tiles:
    order = np.argsort(clusters, kind="stable")
    labels, starts, index, sizes = np.unique(
        clusters[order], return_index=True, return_inverse=True, return_counts=True
    )
    count = -(-len(labels) // LANES)
    where = index // LANES, (np.arange(len(order)) - starts[index]) * LANES + index % LANES
    first, second = np.full((2, count, 3 * LANES), -1)
    squared_lengths, flexible = np.ones((count, 3 * LANES)), np.zeros(count * LANES, dtype=np.int64)
    first[where], second[where], squared_lengths[where] = bonds[order, 0], bonds[order, 1], lengths[order] ** 2
    flexible[: len(labels)] = (sizes > 1) & (atom_counts[labels] > sizes)
    return Tiles(first, second, squared_lengths, flexible.reshape(count, LANES), np.zeros(WORK_SIZE))
