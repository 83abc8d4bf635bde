"""Where a System's regions are centred, and which of its atoms move together."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.geometric import Expression
from omm_ghmc.geometry.manifold.manifold import Integers, components
from omm_ghmc.sampling.local.region import ALWAYS, NEVER, Layout
from omm_ghmc.support.arrays import as_pairs
from omm_ghmc.support.errors import GHMCError

from .complexes.guests import points_off_the_axis
from .graph import Graph
from .model import Model

_SMALL_POINT = 100  # atoms; a larger point, such as a membrane or a protein, is no centre
_SMALL_MOLECULE = 6  # atoms; one that has no more moves as a whole
_LARGEST_GROUP = 8  # atoms; a larger one would reach out of its region
_NEAR = 3  # bonds, within which anchors share a centre
_MOST_CENTRES = 8


class NoLayout(GHMCError):
    """Local moves cannot serve these coordinates on this System. The message completes "because ..."."""


def find_layout(model: Model, held: Sequence[Coordinate], further: Sequence[Coordinate] = ()) -> Layout:
    """Return the layout of regions round the small points of the coordinates. Each held one must have such a point."""
    if not held:
        raise NoLayout("no coordinate is held, round which the atoms could move")
    points = []
    for coordinate in held:
        own = _small_points(model, coordinate)
        if not own:
            raise NoLayout(f"{coordinate!r} has no point of at most {_SMALL_POINT} atoms to centre a region on")
        points += own
    for coordinate in further:
        points += _small_points(model, coordinate)
    anchors = _anchors(model, points)
    if len(anchors) > _MOST_CENTRES:
        raise NoLayout(f"the coordinates' atoms lie in more than {_MOST_CENTRES} separate places")
    return Layout(anchors, *_groups(model, np.concatenate(anchors)))


def _small_points(model: Model, coordinate: Coordinate) -> list[list[int]]:
    """Return the real atoms of each point that is small and can move."""
    particles = model.particles
    if isinstance(coordinate, Expression):
        # A region round both a host and its guest would soon outgrow the box, and it is the guest that travels.
        points = [particles.with_parents(point) for point in points_off_the_axis(model, coordinate)]
    else:
        atoms = coordinate._atoms(particles)
        points = [[atom] for atom in atoms] if len(atoms) <= _SMALL_POINT else []
    points = [point for point in points if len(point) <= _SMALL_POINT and model.masses[point].any()]
    compact = [point for point in points if len(set(model.molecules.labels[point])) <= _MOST_CENTRES // 2]
    return compact or points  # the head groups of a membrane are few, but lie all over it


def _anchors(model: Model, points: list[list[int]]) -> list[Integers]:
    """Return the atoms of each centre. They are in one molecule, and in one point or a few bonds apart."""
    molecules = model.molecules.labels
    atoms = sorted({atom for point in points for atom in point})
    links = []
    for point in points:
        by_molecule = sorted(point, key=lambda atom: molecules[atom])
        links += [(first, second) for first, second in pairwise(by_molecule) if molecules[first] == molecules[second]]
    own_bonds = model.chemical_bonds[np.isin(molecules[model.chemical_bonds[:, 0]], molecules[atoms])]
    graph = Graph(own_bonds)
    for atom in atoms:
        links += [(atom, other) for other in graph.distances([atom], _NEAR).keys() & atoms]
    centres = components(as_pairs(links), len(molecules))[atoms]
    return [np.array(atoms)[centres == centre] for centre in np.unique(centres)]


def _groups(model: Model, anchors: Integers) -> tuple[Integers, Integers]:
    """Return each atom's group, and each group's leader, which is its heaviest atom.

    A group is a small molecule, or else a cluster of constraints. Those that hold an anchor always move.
    """
    masses = model.masses
    molecules = model.molecules.labels
    is_real = np.ones(len(masses), bool)
    is_real[list(model.sites)] = False
    is_small = np.bincount(molecules, is_real)[molecules] <= _SMALL_MOLECULE
    labels = np.where(is_small, molecules, molecules.max() + 1 + components(model.bonds, len(masses)))
    always = is_real & np.isin(labels, labels[anchors])
    drawn = np.flatnonzero(is_real & ~always & np.isin(labels, labels[masses > 0]))
    heaviest_first = drawn[np.argsort(-masses[drawn], kind="stable")]
    _, first, numbers, sizes = np.unique(
        labels[heaviest_first], return_index=True, return_inverse=True, return_counts=True
    )
    largest = np.bincount(labels[is_real]).max()
    if sizes.max(initial=0) > _LARGEST_GROUP or largest > _SMALL_POINT:
        raise NoLayout(f"constraints join {largest} atoms into one cluster (constrain only the bonds to hydrogen)")
    groups = np.where(always, ALWAYS, NEVER)
    groups[heaviest_first] = numbers
    return groups, heaviest_first[first]
