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

from .base import Particles
from .geometric import Expression

REGISTER, FIRST, END, PARTNER, COMPONENTS, SPLIT, FILLED = range(7)
# In box lengths. A fragment that came half a box from the mean would change its image, and the centre would jump.
_COMPACT, _FURTHEST, _WEAKEST_MEAN = 0.45, 0.43, 0.1
# Head groups alone can be nearer to each other through the water than through their membrane. So where a point has
# many molecules, some atoms from all along each one say where it is.
_MANY_MOLECULES, _GUIDES = 8, 8


@record
class Points:
    table: Indices2D  # by point. COMPONENTS has a bit for x, y and z; SPLIT and FILLED one for each box vector
    fragments: Indices2D  # first member, end of members, first guide, end of guides
    members: Indices2D  # atom, slot
    weights: Floats  # by member
    guides: Indices  # atoms
    shares: Floats  # by fragment, as are the rest
    centres: Floats2D
    places: Floats2D  # in box vectors


@inline
def _in_box_vectors(x: Vector, box: Floats2D) -> Vector:
    c = x[2] / box[2, 2]
    b = (x[1] - c * box[2, 1]) / box[1, 1]
    return (x[0] - b * box[1, 0] - c * box[2, 0]) / box[0, 0], b, c


@kernel
def _middle(points: Points, first: int, end: int, k: int) -> tuple[float, bool]:
    """Where the fragments lie along a box vector, from the first one, and whether they fill the box that way."""
    places, low, high = points.places, 0.0, 0.0
    for fragment in range(first, end):
        offset = places[fragment, k] - places[first, k]
        low, high = min(low, offset - np.rint(offset)), max(high, offset - np.rint(offset))
    if high - low < _COMPACT:  # the circular mean would choose the same images
        return 0.0, False
    sine, cosine, furthest = 0.0, 0.0, 0.0
    for fragment in range(first, end):
        angle = 2 * math.pi * (places[fragment, k] - places[first, k])
        sine += points.shares[fragment] * math.sin(angle)
        cosine += points.shares[fragment] * math.cos(angle)
    middle = math.atan2(sine, cosine) / (2 * math.pi)
    for fragment in range(first, end):
        offset = places[fragment, k] - places[first, k] - middle
        furthest = max(furthest, abs(offset - np.rint(offset)))
    return middle, furthest > _FURTHEST or sine * sine + cosine * cosine < _WEAKEST_MEAN**2


@kernel
def _join(points: Points, point: int, positions: Floats2D, box: Floats2D) -> None:
    """Move the fragments' centres together, along the box vectors that can change the coordinate."""
    table, fragments, places = points.table, points.fragments, points.places
    first, end = table[point, FIRST], table[point, END]
    for fragment in range(first, end):
        place, count = row(points.centres, fragment), fragments[fragment, 3] - fragments[fragment, 2]
        if count:
            place = 0.0, 0.0, 0.0
            for guide in range(fragments[fragment, 2], fragments[fragment, 3]):
                place = plus_times(place, 1 / count, row(positions, points.guides[guide]))
        set_row(places, fragment, _in_box_vectors(place, box))
    table[point, SPLIT] = table[point, FILLED] = 0
    for k in range(3):
        if table[point, COMPONENTS] & ((box[k, 0] != 0) + 2 * (box[k, 1] != 0) + 4 * (box[k, 2] != 0)):
            middle, filled = _middle(points, first, end, k)
            table[point, FILLED] |= filled << k
            for fragment in range(first, end):
                image = np.rint(places[fragment, k] - places[first, k] - middle)
                add_to_row(points.centres, fragment, -image, row(box, k))
                table[point, SPLIT] |= (image != 0) << k


@kernel
def _join_partner(points: Points, point: int, box: Floats2D, registers: Floats) -> None:
    own, other = points.table[point, REGISTER], points.table[points.table[point, PARTNER], REGISTER]
    here = registers[own], registers[own + 1], registers[own + 2]
    gap = _in_box_vectors(minus(here, (registers[other], registers[other + 1], registers[other + 2])), box)
    for k in range(3):
        if points.table[point, SPLIT] >> k & 1:
            here = plus_times(here, -np.rint(gap[k]), row(box, k))
    registers[own], registers[own + 1], registers[own + 2] = here


@kernel
def place_points(points: Points, positions: Floats2D, box: Floats2D, registers: Floats) -> None:
    table, fragments, members, split = points.table, points.fragments, points.members, False
    for point in range(len(table)):
        first, end, centre = table[point, FIRST], table[point, END], (0.0, 0.0, 0.0)
        for fragment in range(first, end):
            centre = 0.0, 0.0, 0.0
            for member in range(fragments[fragment, 0], fragments[fragment, 1]):
                centre = plus_times(centre, points.weights[member], row(positions, members[member, 0]))
            set_row(points.centres, fragment, times(1 / points.shares[fragment], centre))
        if end - first > 1:
            if box[0, 0] > 0:
                _join(points, point, positions, box)
                split |= table[point, SPLIT] != 0
            centre = 0.0, 0.0, 0.0
            for fragment in range(first, end):
                centre = plus_times(centre, points.shares[fragment], row(points.centres, fragment))
        at = table[point, REGISTER]
        registers[at], registers[at + 1], registers[at + 2] = centre
    for point in range(len(table) if split else 0):
        if table[point, PARTNER] >= 0:
            _join_partner(points, point, box, registers)


class PointList:
    """Collects the points of several expressions. `owners` has each one's expression and its number there."""

    def __init__(self, particles: Particles) -> None:
        self._particles = particles
        self.owners: list[tuple[Expression, int]] = []
        self._table: list[list[int]] = []
        self._fragments: list[list[int]] = []
        self._members: list[tuple[int, int]] = []
        self._weights: list[float] = []
        self._guides: list[int] = []

    def add(self, expression: Expression, first_register: int, slots: dict[int, int]) -> None:
        parts = [self._by_molecule(expression, point) for point in expression.points]
        partner, base = min(range(len(parts)), key=lambda i: len(parts[i])), len(self._table)
        for i, molecules in enumerate(parts):
            partnered = i != partner and self._particles.partnered
            first, components = len(self._fragments), sum(1 << axis for axis in expression._components(i))
            self._table.append(
                [first_register + 3 * i, first, first + len(molecules), base + partner if partnered else -1, components]
            )
            self.owners.append((expression, i))
            for fragment, guides in zip(molecules.values(), self._guides_of(molecules), strict=True):
                members, guided = len(self._members), len(self._guides)
                self._fragments.append([members, members + len(fragment), guided, guided + len(guides)])
                self._members += [(atom, slots[atom]) for atom, _ in fragment]
                self._weights += [weight for _, weight in fragment]
                self._guides += guides

    def _by_molecule(self, expression: Expression, point: tuple[int, ...]) -> dict[int, list[tuple[int, float]]]:
        molecules: dict[int, list[tuple[int, float]]] = {}
        for atom, weight in zip(point, expression._weights(point, self._particles), strict=True):
            if weight:
                molecules.setdefault(self._particles.molecules[atom], []).append((atom, weight))
        return molecules

    def _guides_of(self, molecules: dict[int, list[tuple[int, float]]]) -> list[list[int]]:
        atoms: dict[int, list[int]] = {label: [] for label in molecules}
        if len(molecules) >= _MANY_MOLECULES:
            for atom, label in enumerate(self._particles.molecules.tolist()):
                if label in atoms and atom not in self._particles.sites:
                    atoms[label].append(atom)
        return [own[:: 1 + len(own) // _GUIDES] * (len(own) > len(molecules[label])) for label, own in atoms.items()]

    def build(self) -> Points:
        fragments, weights = np.reshape(self._fragments, (-1, 4)).astype(int), np.array(self._weights)
        return Points(
            table=np.reshape([[*point, 0, 0] for point in self._table], (-1, 7)),
            fragments=fragments,
            members=np.reshape(self._members, (-1, 2)),
            weights=weights,
            guides=np.array(self._guides),
            shares=np.add.reduceat(weights, fragments[:, 0]) if len(weights) else weights,
            centres=np.zeros((len(fragments), 3)),
            places=np.zeros((len(fragments), 3)),
        )
