"""Which atoms move. Drawing them is a Gibbs step on auxiliary variables, so it keeps the density.

Each centre is drawn from a Gaussian about the mean position of its *anchors*, which always move. Any other group of
atoms moves with the probability w(r), where r is the distance of its leading atom from the nearest centre:

    w = exp(-(r - R)₊² / 2σ²)

While they move, the atoms feel -kT ln of the probability of that draw: a soft wall, and a tether on the anchors.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from omm_ghmc.support.arrays import image_shifts
from omm_ghmc.support.jit.compiled import entry, inline
from omm_ghmc.support.jit.records import Floats, Floats2D, Indices, record
from omm_ghmc.support.jit.vectors import Vector, add_to_row, dot, minus, nearest_image, plus_times, row, times
from omm_ghmc.support.units import Array

WALL_WIDTH = 0.08  # nm; σ
_TETHER_WIDTH = 0.06  # nm; the standard deviation of a centre about its anchors
NEVER, ALWAYS = -1, -2  # in place of a group


@dataclass(frozen=True)
class Layout:
    """What regions are made from. None of it may depend on the positions."""

    anchors: Sequence[Indices]  # by centre
    groups: Indices  # by atom: the number of its group, or ALWAYS or NEVER
    leaders: Indices  # by group

    def centres(self, positions: Array) -> Array:
        """Return the mean position of each centre's anchors."""
        return np.array([positions[anchors].mean(axis=0) for anchors in self.anchors])

    def span(self, positions: Array, box: Array) -> float:
        """Return the greatest distance between two centres."""
        centres = self.centres(positions)
        gaps = (centres[:, None] - centres).reshape(-1, 3)
        return float(np.linalg.norm(gaps + image_shifts(gaps, box), axis=1).max())

    def surrounds(self, atoms: list[int], radius: float, positions: Array, box: Array) -> bool:
        """Return whether each of these atoms is an anchor, or within about the radius of a centre."""
        others = np.array(atoms)[self.groups[atoms] != ALWAYS]
        heights = np.empty(len(others))
        _wall_heights(self.centres(positions), radius, box, positions, others, heights)
        return bool((heights < 0.5).all())


@record
class Confinement:
    """The wall and the tethers, on the rows of a chain."""

    radius: float
    centres: Floats2D
    box: Floats2D
    leaders: Indices
    anchors: Indices
    anchor_starts: Indices  # by centre


@dataclass(frozen=True)
class Region:
    """One draw. The `confinement` acts on rows that begin with the atoms `moving`."""

    moving: Indices
    confinement: Confinement


def draw_region(layout: Layout, radius: float, positions: Array, box: Array, rng: Generator) -> Region:
    """Draw the centres, and then the atoms that move."""
    centres = layout.centres(positions)
    centres += _TETHER_WIDTH * rng.standard_normal(centres.shape)
    heights = np.empty(len(layout.leaders))
    _wall_heights(centres, radius, box, positions, layout.leaders, heights)
    chosen = rng.random(len(heights)) < np.exp(-heights)
    moves = np.isin(layout.groups, [ALWAYS, *np.flatnonzero(chosen)])
    row_of_atom = np.cumsum(moves) - 1
    confinement = Confinement(
        radius=radius,
        centres=centres,
        box=box,
        leaders=row_of_atom[layout.leaders[chosen]],
        anchors=row_of_atom[np.concatenate(layout.anchors)],
        anchor_starts=np.cumsum([0, *map(len, layout.anchors)]),
    )
    return Region(np.flatnonzero(moves), confinement)


@inline
def _wall(centres: Floats2D, radius: float, box: Floats2D, position: Vector) -> tuple[float, float, Vector]:
    """Return -ln w, its slope over r, and the vector from the nearest centre."""
    nearest = nearest_image(minus(position, row(centres, 0)), box)
    for centre in range(1, len(centres)):
        gap = nearest_image(minus(position, row(centres, centre)), box)
        if dot(gap, gap) < dot(nearest, nearest):
            nearest = gap
    if dot(nearest, nearest) <= radius * radius:
        return 0.0, 0.0, nearest
    r = math.sqrt(dot(nearest, nearest))
    return (r - radius) ** 2 / (2 * WALL_WIDTH**2), (r - radius) / (r * WALL_WIDTH**2), nearest


@entry
def _wall_heights(
    centres: Floats2D, radius: float, box: Floats2D, positions: Floats2D, atoms: Indices, out: Floats
) -> None:
    for i in range(len(atoms)):
        out[i] = _wall(centres, radius, box, row(positions, atoms[i]))[0]


@entry
def confine(confinement: Confinement, kt: float, positions: Floats2D, factor: float, forces: Floats2D) -> float:
    """Return the energy of the wall and the tethers, and add `factor` times their forces."""
    total = 0.0
    for leader in confinement.leaders:
        height, slope, gap = _wall(confinement.centres, confinement.radius, confinement.box, row(positions, leader))
        total += height
        add_to_row(forces, leader, -factor * kt * slope, gap)

    for centre in range(len(confinement.centres)):
        anchors = confinement.anchors[confinement.anchor_starts[centre] : confinement.anchor_starts[centre + 1]]
        stretch = times(-1.0, row(confinement.centres, centre))
        for anchor in anchors:
            stretch = plus_times(stretch, 1 / len(anchors), row(positions, anchor))
        total += dot(stretch, stretch) / (2 * _TETHER_WIDTH**2)
        for anchor in anchors:
            add_to_row(forces, anchor, -factor * kt / (len(anchors) * _TETHER_WIDTH**2), stretch)
    return kt * total
