"""Builds the records that the projection kernels work on."""

import math
from itertools import combinations, pairwise, product

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.support.units import Array

from .projections import Constraints, Metric, Point, linearize, project_positions, project_velocities
from .sparse import elimination_order, make_pattern
from .tiles import LANES, MOST_BONDS, WORK_SIZE, Tiles, set_couplings

Integers = NDArray[np.int64]

# A row of G is dependent if its pivot is less than this share of its diagonal entry.
_LEAST_INDEPENDENCE = 1e-10


def components(pairs: Integers, count: int) -> Integers:
    """Return a label for each of `count` atoms, shared by those that the pairs connect."""
    graph = coo_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), shape=(count, count))
    return connected_components(graph, directed=False)[1].astype(np.int64)


class Manifold:
    """The bond constraints and the reaction coordinates of a system, together.

    Newton's method stops when no atom moves by more than `tolerance`, and fails after `most` iterations.
    """

    def __init__(
        self, masses: Array, bonds: Integers, lengths: Array, coordinates: CoordinateSet, tolerance: float, most: int
    ) -> None:
        self.masses = masses
        self.bonds = bonds
        self.lengths = lengths
        self.coordinates = coordinates

        cluster_of_atom = components(bonds, len(masses))
        clusters = cluster_of_atom[bonds[:, 0]]
        is_large = np.bincount(clusters)[clusters] > MOST_BONDS
        touches_a_coordinate = np.isin(clusters, cluster_of_atom[coordinates.table.slot_atoms])
        in_core = is_large | touches_a_coordinate
        tiles = _make_tiles(bonds[~in_core], lengths[~in_core], clusters[~in_core], np.bincount(cluster_of_atom))

        core_bonds = bonds[in_core]
        neighbours = _neighbours(core_bonds.tolist() + coordinates.atoms, masses)
        order, links = elimination_order(neighbours, free=len(core_bonds))
        rank = np.argsort(order).tolist()
        pattern, entries = make_pattern([sorted(rank[j] for j in links[i]) for i in order])
        bond_order = order[: len(core_bonds)]
        slots = _slots(core_bonds[bond_order].tolist(), coordinates.atoms)
        self._sizes = len(order), len(slots), len(entries)
        self.constraints = Constraints(
            tiles=tiles,
            coordinates=coordinates.table,
            targets=np.zeros(len(coordinates)),
            bonds=core_bonds[bond_order],
            squared_lengths=lengths[in_core][bond_order] ** 2,
            atoms=np.unique([atom for atom, _ in slots]),
            slots=np.reshape(slots, (-1, 2)),
            products=np.reshape(_products(slots, entries, masses), (-1, 4)),
            pattern=pattern,
            tolerance=tolerance,
            max_iterations=most,
            scratch=self.point(),
            moves=np.zeros((len(masses), 3)),
        )
        self.targets = self.constraints.targets
        self.degrees_of_freedom = 3 * int(np.count_nonzero(masses)) - len(bonds) - len(coordinates)

    def point(self) -> Point:
        """Return a new point, filled with zeros."""
        rows, slots, entries = self._sizes
        return Point(np.zeros((len(self.masses), 3)), np.zeros(rows), np.zeros((slots, 3)), np.zeros(entries))

    def metric(self, masses: Array) -> Metric:
        """Return the metric of these masses. A mass of zero never moves."""
        inverse = np.divide(1, masses, out=np.zeros(len(masses)), where=masses > 0)
        couplings = np.zeros((len(self.constraints.tiles.first), 9 * LANES))
        set_couplings(self.constraints.tiles, inverse, couplings)
        return Metric(inverse, couplings)

    def linearize(self, metric: Metric, point: Point) -> bool:
        """Complete a point from its positions. Return False where G is not positive definite."""
        return linearize(self.constraints, metric, point)

    def project(self, metric: Metric, origin: Point, positions: Array) -> bool:
        """Move the positions onto the manifold along the normals at `origin`, and return whether that converged."""
        return project_positions(self.constraints, metric, origin, positions)

    def project_velocities(self, metric: Metric, point: Point, velocities: Array) -> None:
        """Make the velocities tangent at a linearised point, in place."""
        project_velocities(self.constraints, metric, point, point.factors, velocities)

    def offsets(self, point: Point) -> Array:
        """Return ξ - z for each coordinate, at a linearised point."""
        return point.residuals[len(self.constraints.bonds) :].copy()

    def slopes(self, point: Point) -> Array:
        """Return for each coordinate its change per nm that the most affected atom moves along the gradient."""
        squares = np.einsum("ij,ij->i", point.gradient, point.gradient)
        table = self.coordinates.table
        slopes = []
        for first, end in pairwise(table.slot_starts):
            masses = self.masses[table.slot_atoms[first:end]]
            mobile = masses > 0
            square = squares[first:end][mobile]
            change = (square / masses[mobile]).sum()
            longest_move = (np.sqrt(square) / masses[mobile]).max(initial=0)
            slopes.append(change / max(longest_move, 1e-300))
        return np.array(slopes)

    def bond_errors(self, positions: Array) -> Array:
        """Return by how much each constrained bond is too long, in nm."""
        vectors = positions.take(self.bonds[:, 0], axis=0) - positions.take(self.bonds[:, 1], axis=0)
        return np.sqrt(np.einsum("ij,ij->i", vectors, vectors)) - self.lengths

    def dependent_row(self, metric: Metric, point: Point) -> int | None:
        """Return the first row of the core whose gradient vanishes or is a combination of those before it."""
        slots = self.constraints.slots
        terms = metric.inverse_masses[slots[:, 0]] * np.einsum("ij,ij->i", point.gradient, point.gradient)
        diagonal = np.bincount(slots[:, 1], terms, minlength=len(point.residuals))
        with np.errstate(all="ignore"):
            independence = 1 / (point.factors[: len(diagonal)] * diagonal)
        dependent = np.flatnonzero(~(independence > _LEAST_INDEPENDENCE) | ~np.isfinite(point.residuals))
        return int(dependent[0]) if len(dependent) else None


def _neighbours(row_atoms: list[list[int]], masses: Array) -> list[set[int]]:
    """Return for each row the others with which it shares an atom that can move."""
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


def _slots(bond_atoms: list[list[int]], coordinate_atoms: list[list[int]]) -> list[tuple[int, int]]:
    """Return the atom and the row of each slot. The coordinates have the first slots, but the last rows."""
    slots = []
    for row, atoms in enumerate(coordinate_atoms, start=len(bond_atoms)):
        slots += [(atom, row) for atom in atoms]
    for row, atoms in enumerate(bond_atoms):
        slots += [(atom, row) for atom in atoms]
    return slots


def _products(
    slots: list[tuple[int, int]], entries: dict[tuple[int, int], int], masses: Array
) -> list[tuple[int, int, int, int]]:
    """Return the terms of G, one for each pair of slots of an atom that can move: entry, atom and the two slots."""
    slots_of: dict[int, list[int]] = {}
    for slot, (atom, _) in enumerate(slots):
        if masses[atom]:
            slots_of.setdefault(atom, []).append(slot)
    rows = [row for _, row in slots]
    products = []
    for atom, own in slots_of.items():
        for left, right in product(own, own):
            products.append((entries[rows[left], rows[right]], atom, left, right))
    return products


def _make_tiles(bonds: Integers, lengths: Array, clusters: Integers, atom_counts: Integers) -> Tiles:
    """Give each cluster a lane. `clusters` has each bond's cluster, and `atom_counts` each cluster's size."""
    order = np.argsort(clusters, kind="stable")
    labels, starts, cluster_numbers, bond_counts = np.unique(
        clusters[order], return_index=True, return_inverse=True, return_counts=True
    )
    tile, lane = np.divmod(cluster_numbers, LANES)
    bond_in_cluster = np.arange(len(order)) - starts[cluster_numbers]
    column = bond_in_cluster * LANES + lane

    tile_count = math.ceil(len(labels) / LANES)
    first, second = np.full((2, tile_count, MOST_BONDS * LANES), -1)
    first[tile, column] = bonds[order, 0]
    second[tile, column] = bonds[order, 1]
    squared_lengths = np.ones(first.shape)
    squared_lengths[tile, column] = lengths[order] ** 2
    flexible = np.zeros(tile_count * LANES, dtype=np.int64)
    flexible[: len(labels)] = (bond_counts > 1) & (atom_counts[labels] > bond_counts)  # neither one bond nor a triangle
    return Tiles(first, second, squared_lengths, flexible.reshape(tile_count, LANES), np.zeros(WORK_SIZE))
