"""Centres of mass in a periodic box. Molecules are whole, and a *fragment* is the part of a point in one molecule.

Along each box vector, a point's fragments join the image nearest to their circular mean, so neither their order nor
their images matter. That fixes the centre up to a box vector, which only raw components such as z1 can see. If the
fragments already lay together, the centre stays among them. Otherwise it takes the image nearest to its *partner*,
another point of the same coordinate.
"""

import math

import numpy as np

from omm_ghmc.support.jit.compiled import inline, kernel
from omm_ghmc.support.jit.records import Floats, Floats2D, Indices, Indices2D, record
from omm_ghmc.support.jit.vectors import Vector, add_to_row, minus, plus_times, row, set_row, times

# In box lengths. A fragment that came half a box from the mean would change its image, and the centre would jump.
_COMPACT = 0.45  # fragments within this span need no circular mean, which would choose the same images
_FURTHEST = 0.43  # a point fills the box if a fragment is further than this from the mean
_WEAKEST_MEAN = 0.1  # or if the mean of the fragments' phases is shorter than this


@record
class Points:
    """The points of several expressions. Each `starts` array has one further entry, where the last item ends."""

    # By point.
    registers: Indices  # the first of the three that receive its position
    fragment_starts: Indices
    partners: Indices  # -1 for none
    reads: Indices2D  # for x, y and z: whether the coordinate depends on it
    split: Indices2D  # for each box vector: whether a fragment had to change its image, at the last evaluation
    filled: Indices2D  # and whether the fragments filled the box
    # By fragment.
    member_starts: Indices
    guide_starts: Indices
    shares: Floats  # of its point's mass
    centres: Floats2D
    fractional: Floats2D  # where it is, in box vectors
    # By member, which is an atom of a point.
    atoms: Indices
    slots: Indices  # its row of the gradient
    weights: Floats  # its share of its point's mass
    # The atoms that say where a fragment is, if its own centre does not.
    guides: Indices


@kernel
def place_points(points: Points, positions: Floats2D, box: Floats2D, registers: Floats) -> None:
    """Write the centre of mass of each point into its registers."""
    for point in range(len(points.registers)):
        write_vector(registers, points.registers[point], _centre(points, point, positions, box))
    for point in range(len(points.registers)):
        split = points.split[point, 0] or points.split[point, 1] or points.split[point, 2]
        if split and points.partners[point] >= 0:
            _join_partner(points, point, box, registers)


@inline
def read_vector(registers: Floats, first: int) -> Vector:
    return registers[first], registers[first + 1], registers[first + 2]


@inline
def write_vector(registers: Floats, first: int, a: Vector) -> None:
    registers[first], registers[first + 1], registers[first + 2] = a


@inline
def _centre(points: Points, point: int, positions: Floats2D, box: Floats2D) -> Vector:
    """Return a point's centre of mass, and leave those of its fragments in `points.centres`."""
    first, end = points.fragment_starts[point], points.fragment_starts[point + 1]
    total = 0.0, 0.0, 0.0
    for fragment in range(first, end):
        total = 0.0, 0.0, 0.0
        for member in range(points.member_starts[fragment], points.member_starts[fragment + 1]):
            total = plus_times(total, points.weights[member], row(positions, points.atoms[member]))
        set_row(points.centres, fragment, times(1 / points.shares[fragment], total))
    if end - first == 1:
        return total
    if box[0, 0] > 0:
        _join_fragments(points, point, positions, box)
    total = 0.0, 0.0, 0.0
    for fragment in range(first, end):
        total = plus_times(total, points.shares[fragment], row(points.centres, fragment))
    return total


@kernel
def _join_fragments(points: Points, point: int, positions: Floats2D, box: Floats2D) -> None:
    """Move the fragments' centres together, along the box vectors that can change the coordinate."""
    first, end = points.fragment_starts[point], points.fragment_starts[point + 1]
    fractional = points.fractional
    for fragment in range(first, end):
        set_row(fractional, fragment, _in_box_vectors(_location(points, fragment, positions), box))
    for k in range(3):
        points.split[point, k] = False
        points.filled[point, k] = False
        if _can_see(points, point, row(box, k)):
            mean, filled = _circular_mean(points, first, end, k)
            points.filled[point, k] = filled
            for fragment in range(first, end):
                image = np.rint(fractional[fragment, k] - fractional[first, k] - mean)
                add_to_row(points.centres, fragment, -image, row(box, k))
                if image != 0:
                    points.split[point, k] = True


@inline
def _can_see(points: Points, point: int, shift: Vector) -> bool:
    """Return whether the shift has a component that the coordinate reads of this point."""
    along_x = points.reads[point, 0] != 0 and shift[0] != 0
    along_y = points.reads[point, 1] != 0 and shift[1] != 0
    along_z = points.reads[point, 2] != 0 and shift[2] != 0
    return along_x or along_y or along_z


@inline
def _location(points: Points, fragment: int, positions: Floats2D) -> Vector:
    """Return the mean position of a fragment's guides, or its centre if it has none."""
    first, end = points.guide_starts[fragment], points.guide_starts[fragment + 1]
    if first == end:
        return row(points.centres, fragment)
    mean = 0.0, 0.0, 0.0
    for guide in range(first, end):
        mean = plus_times(mean, 1 / (end - first), row(positions, points.guides[guide]))
    return mean


@inline
def _in_box_vectors(x: Vector, box: Floats2D) -> Vector:
    """Return the fractional coordinates of x in a reduced box."""
    c = x[2] / box[2, 2]
    b = (x[1] - c * box[2, 1]) / box[1, 1]
    a = (x[0] - b * box[1, 0] - c * box[2, 0]) / box[0, 0]
    return a, b, c


@kernel
def _circular_mean(points: Points, first: int, end: int, k: int) -> tuple[float, bool]:
    """Return where the fragments lie along box vector k, from the first one, and whether they fill the box that way."""
    fractional = points.fractional
    low, high = 0.0, 0.0
    for fragment in range(first, end):
        offset = fractional[fragment, k] - fractional[first, k]
        nearest = offset - np.rint(offset)
        low, high = min(low, nearest), max(high, nearest)
    if high - low < _COMPACT:
        return 0.0, False

    sine, cosine = 0.0, 0.0
    for fragment in range(first, end):
        angle = 2 * math.pi * (fractional[fragment, k] - fractional[first, k])
        sine += points.shares[fragment] * math.sin(angle)
        cosine += points.shares[fragment] * math.cos(angle)
    mean = math.atan2(sine, cosine) / (2 * math.pi)

    furthest = 0.0
    for fragment in range(first, end):
        offset = fractional[fragment, k] - fractional[first, k] - mean
        furthest = max(furthest, abs(offset - np.rint(offset)))
    return mean, furthest > _FURTHEST or sine * sine + cosine * cosine < _WEAKEST_MEAN**2


@kernel
def _join_partner(points: Points, point: int, box: Floats2D, registers: Floats) -> None:
    """Move a centre to the image nearest to its partner, along the box vectors on which it was split."""
    centre = read_vector(registers, points.registers[point])
    partner = read_vector(registers, points.registers[points.partners[point]])
    gap = _in_box_vectors(minus(centre, partner), box)
    for k in range(3):
        if points.split[point, k]:
            centre = plus_times(centre, -np.rint(gap[k]), row(box, k))
    write_vector(registers, points.registers[point], centre)
