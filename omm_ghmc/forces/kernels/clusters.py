"""Atoms sorted into compact clusters, one atom to a lane (Páll and Hess, 2013).

The atoms are wrapped into the brick that the box's diagonal spans. The brick is cut into columns along z, and each
column into clusters. A *slot* is one lane of one cluster. Cluster 0 stays empty, and stands for "no cluster".
"""

import math

import numpy as np

from omm_ghmc.support.jit.compiled import entry, inline
from omm_ghmc.support.jit.lanes import LANES, aligned_zeros, unsigned
from omm_ghmc.support.jit.records import Floats, Floats2D, Indices, Singles, Unsigned, record
from omm_ghmc.support.jit.vectors import Vector, minus, plus_times, row, set_row
from omm_ghmc.support.units import Array

PLACES = 3 * LANES  # numbers in the positions of a cluster: all x, then all y, then all z


@record
class Clusters:
    atoms: Indices  # by slot; -1 for an empty one
    slots: Unsigned  # by atom
    filled: Unsigned  # by cluster: a bit for each slot that has an atom
    wrapped_by: Floats2D  # by atom: the lattice vector that took it into the brick
    places: Singles  # PLACES numbers for each cluster
    lower_corners: Floats2D  # by cluster: of its bounding box
    upper_corners: Floats2D


@record
class Grid:
    """The atoms, by column and by thin slice of it. Their clusters run from `first` up to `end`."""

    atoms: Unsigned
    first: int
    end: int
    shape: Indices  # columns along x and y, and slices along z
    cells_per_nm: Floats  # a cell is one slice of one column
    cells: Unsigned  # of each of the atoms
    cell_starts: Unsigned  # the first slot of each cell


def most_clusters(atoms: int) -> int:
    """Return how many clusters a grid can need. It has at most one column for each cluster's worth of atoms."""
    return 2 * (atoms // LANES) + 2


def make_clusters(atoms: int, clusters: int) -> Clusters:
    """Return this many empty clusters, with room for this many atoms."""
    return Clusters(
        atoms=np.full(clusters * LANES, -1),
        slots=np.zeros(atoms, np.uint32),
        filled=np.zeros(clusters, np.uint32),
        wrapped_by=np.zeros((atoms, 3)),
        places=aligned_zeros(clusters * PLACES),
        lower_corners=np.zeros((clusters, 3)),
        upper_corners=np.zeros((clusters, 3)),
    )


def make_grid(atoms: Indices | Unsigned, first: int, box: Array, width: float) -> Grid:
    """Return an unsorted grid whose columns are about `width` wide, or wider if most would be nearly empty."""
    brick = box.diagonal()
    most_columns = len(atoms) // LANES + 1
    width = max(width, math.sqrt(brick[0] * brick[1] / most_columns))
    along_x = min(max(round(brick[0] / width), 1), most_columns)
    along_y = min(max(round(brick[1] / width), 1), most_columns // along_x)
    columns = along_x * along_y
    slices = max(1, min(round(2 * LANES * brick[2] / width), 16 * len(atoms) // columns))
    shape = np.array([along_x, along_y, slices])
    return Grid(
        atoms=atoms.astype(np.uint32),
        first=first,
        end=first,
        shape=shape,
        cells_per_nm=shape / brick,
        cells=np.empty(len(atoms), np.uint32),
        cell_starts=np.empty(columns * (slices + 1), np.uint32),
    )


@inline
def cell_along(grid: Grid, axis: int, x: float) -> int:
    """Return the number of the cell that holds `x` along an axis, or of the nearest one."""
    return min(max(int(x * grid.cells_per_nm[axis]), 0), grid.shape[axis] - 1)


@inline
def first_cell(grid: Grid, i: int, j: int) -> int:
    """Return the lowest cell of a column. Above its slices, a column has an empty cell that marks its end."""
    return (i * grid.shape[1] + j) * (grid.shape[2] + 1)


@inline
def _into_brick(x: Vector, box: Floats2D) -> Vector:
    x = plus_times(x, -np.floor(x[2] / box[2, 2]), row(box, 2))
    x = plus_times(x, -np.floor(x[1] / box[1, 1]), row(box, 1))
    return plus_times(x, -np.floor(x[0] / box[0, 0]), row(box, 0))


@entry
def sort_atoms(grid: Grid, clusters: Clusters, positions: Floats2D, box: Floats2D) -> None:
    """Give each atom of the grid its slot, by a counting sort."""
    atoms = grid.atoms
    cells = grid.cells
    starts = grid.cell_starts
    for cell in range(len(starts)):
        starts[cell] = 0
    for k in range(len(atoms)):
        position = row(positions, atoms[k])
        x, y, z = _into_brick(position, box)
        set_row(clusters.wrapped_by, atoms[k], minus((x, y, z), position))
        cells[k] = first_cell(grid, cell_along(grid, 0, x), cell_along(grid, 1, y)) + cell_along(grid, 2, z)
        starts[cells[k]] += 1

    # First each cell gets its end, which then moves down to its start as the cell is filled.
    slot = grid.first * LANES
    for column in range(0, len(starts), grid.shape[2] + 1):
        for cell in range(unsigned(column), unsigned(column + grid.shape[2] + 1)):
            slot += starts[cell]
            starts[cell] = slot
        while slot % LANES:
            clusters.atoms[slot] = -1
            slot += 1
    grid.end = slot // LANES
    for k in range(len(atoms)):
        starts[cells[k]] -= 1
        clusters.slots[atoms[k]] = starts[cells[k]]
        clusters.atoms[starts[cells[k]]] = atoms[k]


@entry
def place_atoms(grid: Grid, clusters: Clusters, positions: Floats2D) -> None:
    """Copy the positions into the grid's clusters."""
    places = clusters.places
    slots = clusters.slots
    wrapped_by = clusters.wrapped_by
    for atom in grid.atoms:
        start = place_of(slots[atom])
        for axis in range(3):
            places[unsigned(start + axis * LANES)] = positions[atom, axis] + wrapped_by[atom, axis]


@inline
def place_of(slot: int) -> int:
    """Return where a slot's x stands among numbers that are laid out as `places` is."""
    return slot // LANES * PLACES + slot % LANES


@entry
def measure_clusters(grid: Grid, clusters: Clusters) -> None:
    """Find the filled slots and the bounding box of each of the grid's clusters, which have been placed."""
    for cluster in range(grid.first, grid.end):
        size = 0
        for lane in range(LANES):
            size += clusters.atoms[cluster * LANES + lane] >= 0
        clusters.filled[cluster] = (1 << size) - 1
        for axis in range(3):
            places = clusters.places[cluster * PLACES + axis * LANES :]
            low = places[0]
            high = places[0]
            for lane in range(size):
                low = min(low, places[lane])
                high = max(high, places[lane])
            for lane in range(size, LANES):
                places[lane] = low  # an empty slot then makes the cluster seem no larger
            clusters.lower_corners[cluster, axis] = low
            clusters.upper_corners[cluster, axis] = high
