"""A buffered list, for each atom, of the clusters that hold its partners.

The list is built round an *anchor* for each atom, and anew once an atom is half the buffer away from its anchor. So
it changes no result beyond rounding. An atom lists only later slots, which gives every pair once.
"""

import math
from collections.abc import Callable

import numpy as np

from omm_ghmc.support.jit.compiled import entry, inline, kernel
from omm_ghmc.support.jit.lanes import (
    LANES,
    Lanes,
    bits_less,
    broadcast,
    load,
    lowest_bit,
    signed,
    store,
    unsigned,
    where_less,
)
from omm_ghmc.support.jit.records import Floats2D, Indices, Indices2D, Singles, Unsigned, record
from omm_ghmc.support.jit.vectors import dot, minus, plus_times, row, set_row
from omm_ghmc.support.units import Array

from .clusters import (
    PLACES,
    Clusters,
    Grid,
    make_clusters,
    make_grid,
    measure_clusters,
    most_clusters,
    place_atoms,
    place_of,
    sort_atoms,
)
from .images import Images, find_images, forget_images, make_images, place_images

_LEAD = 0.85  # of half the buffer: how far ahead of the fastest atom its anchor is put
_ENTRY = 3  # numbers in an entry of a list

_WORD = 32  # bits

# For each byte, a row of its bits.
_BITS = (np.arange(2**LANES)[:, None] >> np.arange(LANES) & 1).astype(np.uint32)


@record
class Lists:
    """The lists of all slots, end to end."""

    clusters: Clusters
    images: Images
    grid: Grid
    starts: Unsigned  # by slot
    entries: Unsigned  # where the image's places start, the cluster's first slot, and the row of `limits`
    size: int
    limits: Singles  # for each choice of lanes: the squared cutoff in those, and a negative number in the others
    near: Unsigned  # by lane of the present cluster, in words: a bit for each found image that is within reach
    allowed: Unsigned  # by cluster: a bit for each slot that the present atom may pair with
    excluded_starts: Indices  # by atom
    excluded: Unsigned


@inline
def entries_of(lists: Lists, slot: int) -> range:
    return range(signed(lists.starts[slot]), signed(lists.starts[slot + 1]), _ENTRY)


@inline
def read_entry(entries: Unsigned, at: int) -> tuple[int, int, int]:
    """Return where to load an entry's places, its first slot, and where to load its limits."""
    return signed(entries[unsigned(at)]), signed(entries[unsigned(at + 1)]), signed(entries[unsigned(at + 2)])


@inline
def position_of(clusters: Clusters, slot: int) -> tuple[Lanes, Lanes, Lanes]:
    """Return a slot's x, y and z in every lane."""
    places = clusters.places
    start = np.uint32(place_of(slot))
    return broadcast(places[start]), broadcast(places[start + LANES]), broadcast(places[start + 2 * LANES])


@inline
def gaps_from(places: Singles, start: int, position: tuple[Lanes, Lanes, Lanes]) -> tuple[Lanes, Lanes, Lanes]:
    """Return the vectors from the atoms of an image to a position."""
    x, y, z = position
    return x - load(places, start), y - load(places, start + LANES), z - load(places, start + 2 * LANES)


@inline
def _flip_excluded(lists: Lists, slot: int) -> None:
    """Forbid the later slots that this one excludes, or allow them again."""
    atom = lists.clusters.atoms[slot]
    for k in range(lists.excluded_starts[atom], lists.excluded_starts[atom + 1]):
        other = lists.clusters.slots[lists.excluded[k]]
        lists.allowed[other // LANES] ^= (other > slot) << (other % LANES)


@kernel
def _mark_near_images(lists: Lists, cluster: int, reach: float) -> None:
    """Fill `near` for the found images. A branch on each could not be predicted, so they are marked as bits."""
    images = lists.images
    places = images.places
    own = lists.clusters.places
    x = load(own, cluster * PLACES)
    y = load(own, cluster * PLACES + LANES)
    z = load(own, cluster * PLACES + 2 * LANES)
    squared_reach = broadcast(reach * reach)
    for first in range(0, images.found_count, _WORD):
        words = load(_BITS, 0)
        for k in range(min(first + _WORD, images.found_count) - 1, first - 1, -1):
            others = places[unsigned(images.found[unsigned(k)]) * unsigned(PLACES) :]
            nearest = squared_reach
            for lane in range(LANES):
                dx = x - others[lane]
                dy = y - others[LANES + lane]
                dz = z - others[2 * LANES + lane]
                squared = dx * dx + dy * dy + dz * dz
                nearest = where_less(squared, nearest, squared, nearest)
            words = words + words + load(_BITS, bits_less(nearest, squared_reach) * LANES)
        store(lists.near, first // _WORD * LANES, words)


@inline
def _list_partners(lists: Lists, lane: int) -> None:
    """Append the found images that are near the atom in this lane."""
    found = lists.images.found
    clusters = lists.images.clusters
    allowed = lists.allowed
    entries = lists.entries
    size = lists.size
    for first in range(0, lists.images.found_count, _WORD):
        word = signed(lists.near[first // _WORD * LANES + lane])
        while word:
            image = found[unsigned(first + lowest_bit(word))]
            cluster = clusters[image]
            lanes = allowed[cluster]
            entries[unsigned(size)] = image * PLACES
            entries[unsigned(size + 1)] = cluster * LANES
            entries[unsigned(size + 2)] = lanes * LANES
            size += _ENTRY
            word &= word - 1
    lists.size = size


@entry
def _build_lists(lists: Lists, box: Floats2D, reach: float) -> bool:
    """Build the lists from clusters that have been placed and measured. False if they or the images did not fit."""
    clusters = lists.clusters
    images = lists.images
    forget_images(images)
    lists.size = 0
    for cluster in range(lists.grid.first, lists.grid.end):
        lists.allowed[cluster] = clusters.filled[cluster]
    for cluster in range(lists.grid.first, lists.grid.end):
        images.found_count = 0
        find_images(images, clusters, lists.grid, cluster, box, reach)
        room = len(lists.entries) - lists.size
        if max(images.count, images.found_count) >= len(images.clusters) or room < LANES * _ENTRY * images.found_count:
            return False
        _mark_near_images(lists, cluster, reach)
        for slot in range(cluster * LANES, (cluster + 1) * LANES):
            lists.starts[slot] = lists.size
            if clusters.atoms[slot] >= 0:
                lists.allowed[cluster] ^= 1 << (slot % LANES)
                _flip_excluded(lists, slot)
                _list_partners(lists, slot % LANES)
                _flip_excluded(lists, slot)
    lists.starts[lists.grid.end * LANES] = lists.size
    return True


@entry
def _longest_gap(grid: Grid, positions: Floats2D, others: Floats2D) -> float:
    longest = 0.0
    for atom in grid.atoms:
        gap = minus(row(positions, atom), row(others, atom))
        longest = max(longest, dot(gap, gap))
    return math.sqrt(longest)


@entry
def _extrapolate(grid: Grid, positions: Floats2D, before: Floats2D, factor: float, out: Floats2D) -> None:
    for atom in grid.atoms:
        position = row(positions, atom)
        set_row(out, atom, plus_times(position, factor, minus(position, row(before, atom))))


@entry
def _follow(lists: Lists, positions: Floats2D, copy: Floats2D) -> None:
    """Put the atoms and their images at these positions, and keep a copy of those."""
    for atom in lists.grid.atoms:
        set_row(copy, atom, row(positions, atom))
    place_atoms(lists.grid, lists.clusters, positions)
    place_images(lists.images, lists.clusters)


class NeighbourList:
    """The list for `count` atoms. The box must be twice the cutoff or more."""

    def __init__(self, count: int, excluded: Indices2D, cutoff: float, buffer: float) -> None:
        self._reach = cutoff + buffer
        self._buffer = buffer
        self._box = np.zeros((3, 3))
        self._half_built = False  # stays true if Ctrl-C interrupts a build
        self._anchors = np.zeros((count, 3))
        self._before = np.zeros((count, 3))
        capacity = 1 + most_clusters(count)
        both_ways = np.unique(np.concatenate([excluded @ [count, 1], excluded @ [1, count]]))
        self.lists = Lists(
            clusters=make_clusters(count, capacity),
            images=make_images(2 * capacity, capacity),
            grid=make_grid(np.arange(count), 1, np.eye(3), 1),
            starts=np.zeros(capacity * LANES + 1, np.uint32),
            entries=np.zeros(32 * _ENTRY * count + 1, np.uint32),
            size=0,
            limits=np.where(_BITS, cutoff**2, -1).ravel(),
            near=np.zeros(2 * capacity + LANES, np.uint32),
            allowed=np.zeros(capacity, np.uint32),
            excluded_starts=np.searchsorted(both_ways // count, np.arange(count + 1)),
            excluded=(both_ways % count).astype(np.uint32),
        )

    def update(self, positions: Array, box: Array, on_sorted: Callable[[Grid], None]) -> None:
        """Follow the atoms, and call `on_sorted` with the grid if it had to be sorted anew."""
        lists = self.lists
        from_scratch = self._half_built or box.tobytes() != self._box.tobytes()
        if from_scratch or _longest_gap(lists.grid, positions, self._anchors) >= self._buffer / 2:
            self._half_built = True
            if from_scratch:
                self._use_box(box)
            self._drop_anchors(positions)
            self._sort(lists.grid, self._anchors)
            self._build()
            on_sorted(lists.grid)
            self._half_built = False
        _follow(lists, positions, self._before)

    def _use_box(self, box: Array) -> None:
        lists = self.lists
        self._box = box.copy()
        side_of_a_cluster = (LANES * box.diagonal().prod() / len(self._anchors)) ** (1 / 3)
        width = min(side_of_a_cluster, self._reach)
        lists.grid = make_grid(lists.grid.atoms, lists.grid.first, box, width)

    def _drop_anchors(self, positions: Array) -> None:
        """Put each anchor ahead of its atom, along the last step. The list then lasts nearly twice as long."""
        last_step = _longest_gap(self.lists.grid, positions, self._before)
        factor = _LEAD * self._buffer / 2 / last_step if last_step > 0 else 0.0
        _extrapolate(self.lists.grid, positions, self._before, factor, self._anchors)

    def _sort(self, grid: Grid, positions: Array) -> None:
        sort_atoms(grid, self.lists.clusters, positions, self._box)
        place_atoms(grid, self.lists.clusters, positions)
        measure_clusters(grid, self.lists.clusters)

    def _build(self) -> None:
        """Build the lists, and enlarge whichever table overflows until they fit."""
        lists = self.lists
        while not _build_lists(lists, self._box, self._reach):
            if max(lists.images.count, lists.images.found_count) >= len(lists.images.clusters):
                images = make_images(2 * len(lists.images.clusters), len(lists.allowed))
                lists.near = np.zeros_like(images.found)
                lists.images = images
            else:
                lists.entries = np.zeros(3 * len(lists.entries) // 2 + 1, np.uint32)
