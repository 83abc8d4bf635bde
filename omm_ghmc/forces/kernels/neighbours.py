"""Every pair of atoms within a cutoff, once, in time linear in the atoms and in loops that use vector instructions.

Atoms and half of their nearby periodic images are sorted into columns, which are cut into small clusters. The partners
of a cluster are copied side by side. Nothing is kept between calls, so a result depends on the positions alone.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from omm_ghmc.support.jit.compiled import entry, inline, kernel
from omm_ghmc.support.jit.records import Floats2D, Indices, Indices2D
from omm_ghmc.support.jit.vectors import plus_times, row, set_row
from omm_ghmc.support.units import Array

Singles = NDArray[np.float32]
X, Y, Z, REACH = range(4)
_CLUSTER, _LANES = 20, 8  # the most atoms in a cluster; partners are padded to a multiple of the lanes
_WIDTH, _SLICES = 0.6, 4  # of a column, in cutoffs; cells along z in that width
_MOST_PLACES = 14  # of an atom: itself and half of the images around it


class Cells(NamedTuple):
    """Atoms by cell, then images by cell."""

    places: Singles
    owners: Indices
    starts: Indices
    clusters: Indices  # where each starts among the places
    sides: tuple[float, float, float]
    shape: tuple[int, int, int]
    cutoff: float


class Partners(NamedTuple):
    """Of one cluster, which comes first among them. A slot holds one."""

    rows: Singles  # X, Y, Z and REACH: the squared distance within which it counts
    owners: Indices
    last: Indices  # by atom: its last slot, or -1
    earlier: Indices  # by slot: another slot of the same atom, or -1
    excluded_starts: Indices
    excluded: Indices


@kernel
def _shifts(x: float, side: float, reach: float) -> range:
    return range(math.ceil((-reach - x) / side), math.floor((side + reach - x) / side) + 1)


@entry
def _with_images(positions: Floats2D, box: Floats2D, reach: float, places: Floats2D, owners: Indices) -> int:
    """Wrap the atoms into a brick, and add one of each two opposite images within reach. Returns how many in all."""
    count = len(positions)
    for atom in range(len(positions)):
        x = row(positions, atom)
        if box[0, 0] > 0:
            x = plus_times(x, -np.floor(x[2] / box[2, 2]), row(box, 2))
            x = plus_times(x, -np.floor(x[1] / box[1, 1]), row(box, 1))
            x = plus_times(x, -np.floor(x[0] / box[0, 0]), row(box, 0))
            for k in _shifts(x[2], box[2, 2], reach):
                above = plus_times(x, k, row(box, 2))
                for j in _shifts(above[1], box[1, 1], reach):
                    beside = plus_times(above, j, row(box, 1))
                    for i in _shifts(beside[0], box[0, 0], reach):
                        if 64 * k + 8 * j + i > 0 and count < len(places):
                            set_row(places, count, plus_times(beside, i, row(box, 0)))
                            owners[count] = atom
                            count += 1
        set_row(places, atom, x)
        owners[atom] = atom
    return count


@inline
def _cell(cells: Cells, axis: int, x: float) -> int:
    return int(min(max(x / cells.sides[axis], 0.0), cells.shape[axis] - 1.0))


@entry
def _sort(places: Floats2D, owners: Indices, atoms: int, corner: Floats2D, keys: Indices, cells: Cells) -> int:
    """Fill `cells` by a counting sort. Returns the number of clusters."""
    starts, (columns, rows, slices) = cells.starts, cells.shape
    for p in range(len(places)):
        key = int(p >= atoms)
        for axis in range(3):
            key = key * cells.shape[axis] + _cell(cells, axis, places[p, axis] - corner[0, axis])
        keys[p] = key
        starts[key + 2] += 1
    for key in range(2, len(starts)):
        starts[key] += starts[key - 1]
    for p in range(len(places)):
        to = starts[keys[p] + 1]
        starts[keys[p] + 1], cells.owners[to] = to + 1, owners[p]
        for axis in range(3):
            cells.places[to, axis] = places[p, axis] - corner[0, axis]
    count = 0
    for column in range(columns * rows):
        first, size = starts[column * slices], starts[(column + 1) * slices] - starts[column * slices]
        parts = (size + _CLUSTER - 1) // _CLUSTER
        for part in range(parts):
            count += 1
            cells.clusters[count] = first + size * (part + 1) // parts
    return count


@kernel
def _extent(places: Singles, first: int, end: int, axis: int) -> tuple[float, float]:
    """The middle and half the length."""
    low = high = places[first, axis]
    for p in range(first + 1, end):
        low, high = min(low, places[p, axis]), max(high, places[p, axis])
    return (low + high) / 2, (high - low) / 2


@kernel
def gather(cells: Cells, cluster: int, partners: Partners) -> int:
    """List the later atoms and the images within the cutoff of the cluster's bounding box. Returns how many."""
    places, found, cutoff = cells.places, partners.owners, cells.cutoff
    first, end = cells.clusters[cluster], cells.clusters[cluster + 1]
    (x, a), (y, b), (z, c) = (
        _extent(places, first, end, X),
        _extent(places, first, end, Y),
        _extent(places, first, end, Z),
    )
    count = end - first
    for slot in range(count):
        found[slot] = first + slot
    for i in range(_cell(cells, X, x - a - cutoff), _cell(cells, X, x + a + cutoff) + 1):
        for j in range(_cell(cells, Y, y - b - cutoff), _cell(cells, Y, y + b + cutoff) + 1):
            dx = max(abs((i + 0.5) * cells.sides[X] - x) - a - cells.sides[X] / 2, 0.0)
            dy = max(abs((j + 0.5) * cells.sides[Y] - y) - b - cells.sides[Y] / 2, 0.0)
            if dx * dx + dy * dy > cutoff * cutoff:
                continue
            height = c + math.sqrt(cutoff * cutoff - dx * dx - dy * dy)
            low, high = _cell(cells, Z, z - height), _cell(cells, Z, z + height) + 1
            for layer in range(2):
                base = ((layer * cells.shape[X] + i) * cells.shape[Y] + j) * cells.shape[Z]
                for p in range(np.uint64(max(cells.starts[base + low], end)), np.uint64(cells.starts[base + high])):
                    dx, dy = max(abs(places[p, X] - x), a) - a, max(abs(places[p, Y] - y), b) - b
                    dz = max(abs(places[p, Z] - z), c) - c
                    found[np.uint64(count)] = p
                    count += dx * dx + dy * dy + dz * dz < cutoff * cutoff
    rows = partners.rows
    for slot in range(count):
        at = np.uint64(found[slot])
        rows[X, slot], rows[Y, slot], rows[Z, slot] = places[at, X], places[at, Y], places[at, Z]
        rows[REACH, slot], found[slot], owner = cutoff * cutoff, cells.owners[at], np.uint64(cells.owners[at])
        partners.earlier[slot], partners.last[owner] = partners.last[owner], slot
    for slot in range(count, padded(count)):
        rows[REACH, slot] = -1
    return count


@inline
def padded(count: int) -> int:
    return (count + _LANES - 1) // _LANES * _LANES


@inline
def set_excluded(partners: Partners, slot: int, reach: float) -> None:
    """Give the later slots that the atom in `slot` excludes this REACH. The slot itself stops counting for good."""
    atom, partners.rows[REACH, slot] = partners.owners[slot], -1
    for k in range(partners.excluded_starts[atom], partners.excluded_starts[atom + 1]):
        other = partners.last[partners.excluded[k]]
        while other > slot:
            partners.rows[REACH, other], other = reach, partners.earlier[other]


@kernel
def release(partners: Partners, count: int) -> None:
    for slot in range(count):
        partners.last[np.uint64(partners.owners[slot])] = -1


class Neighbours:
    def __init__(self, atoms: int, cutoff: float, excluded: Indices2D) -> None:
        self._cutoff, most = cutoff, _MOST_PLACES * atoms
        self._places, self._owners = np.empty((most, 3)), np.empty(most, np.int64)
        both = np.vstack([excluded, excluded[:, ::-1]])
        both = both[np.argsort(both[:, 0], kind="stable")]
        slots = most + _LANES + 1
        self.partners = Partners(
            rows=np.zeros((4, slots), np.float32),
            owners=np.zeros(slots, np.int64),
            last=np.full(atoms, -1),
            earlier=np.zeros(slots, np.int64),
            excluded_starts=np.searchsorted(both[:, 0], np.arange(atoms + 1)),
            excluded=both[:, 1].copy(),
        )

    def sort(self, positions: Array, box: Array) -> Cells:
        """`box` is zero without periodicity. Its sides must be at least twice the cutoff."""
        cutoff, atoms, periodic = self._cutoff, len(positions), box[0, 0] > 0
        count = _with_images(positions, box, cutoff, self._places, self._owners)
        brick = box.diagonal().tolist() if periodic else np.maximum(np.ptp(positions, axis=0), cutoff).tolist()
        width = max(_WIDTH * cutoff, max(brick) / atoms ** (1 / 3))  # few cells in a dilute system too
        inside = [
            math.ceil(side / width * parts - 0.5) or 1 for side, parts in zip(brick, (1, 1, _SLICES), strict=True)
        ]
        sides = [side / parts for side, parts in zip(brick, inside, strict=True)]
        around = [math.ceil(cutoff / side) if periodic else 0 for side in sides]
        shape = [parts + 2 * margin for parts, margin in zip(inside, around, strict=True)]
        corner = -np.multiply([around], sides) if periodic else positions.min(axis=0, keepdims=True)
        cells = Cells(
            places=np.empty((count, 3), np.float32),
            owners=np.empty(count, np.int64),
            starts=np.zeros(2 * math.prod(shape) + 2, np.int64),
            clusters=np.zeros(atoms + 1, np.int64),
            sides=(sides[X], sides[Y], sides[Z]),
            shape=(shape[X], shape[Y], shape[Z]),
            cutoff=cutoff,
        )
        clusters = _sort(self._places[:count], self._owners, atoms, corner, np.empty(count, np.int64), cells)
        return cells._replace(clusters=cells.clusters[: clusters + 1])
