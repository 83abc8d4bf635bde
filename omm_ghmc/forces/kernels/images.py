"""The periodic images of clusters, and the search for those that lie near a cluster."""

import math

import numpy as np

from omm_ghmc.support.jit.compiled import inline, kernel
from omm_ghmc.support.jit.lanes import LANES, aligned_zeros, load, signed, store, unsigned
from omm_ghmc.support.jit.records import Floats2D, Singles, Singles2D, Unsigned, Unsigned2D, record
from omm_ghmc.support.jit.vectors import Vector, minus, plus_times, row, times

from .clusters import PLACES, Clusters, Grid, cell_along, first_cell

# In a reduced box whose sides exceed the reach, no image is more than 3 a, 2 b and 1 c away.
_ALONG_A, _ALONG_B, _ALONG_C = 7, 5, 3
_SHIFTS = _ALONG_A * _ALONG_B * _ALONG_C
_COUNTING = np.arange(LANES, dtype=np.uint32)


@record
class Images:
    """The images that searches have found. Image 0 is that of no cluster. Beyond the capacity they are only counted."""

    count: int
    clusters: Unsigned
    shift_numbers: Unsigned
    shifts: Singles2D  # by number
    numbers: Unsigned2D  # by shift and cluster: the image, or 0
    places: Singles  # PLACES numbers for each image
    found: Unsigned  # by the last search
    found_count: int


def make_images(capacity: int, clusters: int) -> Images:
    """Return room for `capacity` images. Number 0 is kept back, to stand for one that is not made yet."""
    return Images(
        count=1,
        clusters=np.zeros(capacity, np.uint32),
        shift_numbers=np.zeros(capacity, np.uint32),
        shifts=np.zeros((_SHIFTS, 3), np.float32),
        numbers=np.zeros((_SHIFTS, clusters), np.uint32),
        places=aligned_zeros(capacity * PLACES),
        found=np.zeros(capacity + LANES, np.uint32),
        found_count=0,
    )


@kernel
def _place_image(images: Images, clusters: Clusters, image: int) -> None:
    cluster = signed(images.clusters[image])
    shift = images.shifts[images.shift_numbers[image]]
    for axis in range(3):
        places = load(clusters.places, cluster * PLACES + axis * LANES)
        store(images.places, image * PLACES + axis * LANES, places + shift[axis])


@kernel
def place_images(images: Images, clusters: Clusters) -> None:
    for image in range(1, images.count):
        _place_image(images, clusters, image)


@kernel
def forget_images(images: Images) -> None:
    for image in range(min(images.count, len(images.clusters))):
        images.numbers[images.shift_numbers[image], images.clusters[image]] = 0
    images.count = 1


@kernel
def _add_image(images: Images, clusters: Clusters, cluster: int, shift_number: int) -> None:
    """Make a cluster's image under a shift. If there is no room, only count it, so that the caller makes more."""
    new = images.count
    images.count += 1
    if new < len(images.clusters):
        images.clusters[new] = cluster
        images.shift_numbers[new] = shift_number
        images.numbers[shift_number, cluster] = new
        _place_image(images, clusters, new)


@inline
def _gap_to_cell(cell: int, side: float, low: float, high: float) -> float:
    return max(cell * side - high, low - (cell + 1) * side, 0.0)


@kernel
def _find_clusters(images: Images, grid: Grid, earliest: int, low: Vector, high: Vector, reach: float) -> None:
    """Add to `found` the grid's clusters, from `earliest` on, that have an atom in a cell within reach of a box."""
    found = images.found
    count = images.found_count
    starts = grid.cell_starts
    side_x = 1 / grid.cells_per_nm[0]
    side_y = 1 / grid.cells_per_nm[1]
    for i in range(cell_along(grid, 0, low[0] - reach), cell_along(grid, 0, high[0] + reach) + 1):
        if starts[first_cell(grid, i + 1, 0) - 1] <= earliest * LANES:
            continue
        dx = _gap_to_cell(i, side_x, low[0], high[0])
        width = math.sqrt(max(reach * reach - dx * dx, 0.0))
        for j in range(cell_along(grid, 1, low[1] - width), cell_along(grid, 1, high[1] + width) + 1):
            dy = _gap_to_cell(j, side_y, low[1], high[1])
            height = math.sqrt(max(width * width - dy * dy, 0.0))
            first_slot = starts[unsigned(first_cell(grid, i, j) + cell_along(grid, 2, low[2] - height))]
            end_slot = starts[unsigned(first_cell(grid, i, j) + cell_along(grid, 2, high[2] + height) + 1)]
            first = max(earliest, first_slot // LANES)
            end = (end_slot + LANES - 1) // LANES
            while first < end:
                store(found, count, load(_COUNTING, 0) + first)
                count = min(count + min(end - first, LANES), len(found) - LANES)
                first += LANES
    images.found_count = count


@inline
def _multiples(low: float, high: float, side: float, reach: float) -> range:
    """Return the multiples of `side` that bring the stretch from 0 to `side` within reach of the given one."""
    return range(math.floor((low - reach) / side), math.floor((high + reach) / side) + 1)


@inline
def _turn_into_images(images: Images, clusters: Clusters, first: int, shift_number: int) -> None:
    """Replace the clusters in `found`, from `first` on, by their images under a shift. Make those numbered 0."""
    found = images.found
    numbers = images.numbers[shift_number]
    for k in range(unsigned(first), unsigned(images.found_count)):
        if not numbers[found[k]]:
            _add_image(images, clusters, signed(found[k]), shift_number)
        found[k] = numbers[found[k]]


@kernel
def find_images(images: Images, clusters: Clusters, grid: Grid, cluster: int, box: Floats2D, reach: float) -> None:
    """Add to `found` the images of the grid's clusters, from `cluster` on, that may be within reach of that one."""
    low = row(clusters.lower_corners, cluster)
    high = row(clusters.upper_corners, cluster)
    for k in _multiples(low[2], high[2], box[2, 2], reach):
        above = times(k, row(box, 2))
        for j in _multiples(low[1] - above[1], high[1] - above[1], box[1, 1], reach):
            beside = plus_times(above, j, row(box, 1))
            for i in _multiples(low[0] - beside[0], high[0] - beside[0], box[0, 0], reach):
                shift = plus_times(beside, i, row(box, 0))
                shift_number = (i + _ALONG_A * (j + _ALONG_B * k)) % _SHIFTS
                for axis in range(3):
                    images.shifts[shift_number, axis] = shift[axis]
                first = images.found_count
                _find_clusters(images, grid, cluster, minus(low, shift), minus(high, shift), reach)
                _turn_into_images(images, clusters, first, shift_number)
