"""The bodies that a coordinate moves against each other, and how far atoms are from them."""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import NDArray

from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.geometric import Expression
from omm_ghmc.geometry.manifold.manifold import Integers
from omm_ghmc.support.arrays import image_shifts
from omm_ghmc.support.units import Array

from .model import Model

_SMALL_POINT = 12  # atoms; a larger group does not say where in a molecule the coordinate acts
_LARGEST_LIGAND = 200  # atoms; of a larger partner only the interface is of interest
_MANY_COPIES = 10  # of a molecule, which make it part of the bulk


@dataclass(frozen=True)
class Partners:
    """The atoms of the smallest body of a coordinate, such as a ligand, and those of its other bodies."""

    smallest: Integers
    others: Integers
    is_ligand: bool


def in_bulk(model: Model) -> NDArray[np.bool_]:
    """Return, for each atom, whether there are many molecules of its molecule's size, as in a solvent or a membrane."""
    labels = model.molecules.labels
    sizes = np.bincount(labels)
    return np.bincount(sizes)[sizes[labels]] >= _MANY_COPIES


def find_partners(model: Model, coordinate: Coordinate, atoms: list[int]) -> Partners | None:
    """Return the bodies that a coordinate over these atoms moves against each other.

    A body is made of the molecules that one point lies in, and points that share a molecule share a body. A coordinate
    among a few atoms of one molecule, such as a torsion, has no partners.
    """
    if not atoms:
        return None
    labels = model.molecules.labels
    points = _points(model, coordinate, np.array(atoms))
    molecules_of_bodies = _joined([labels[point] for point in points])
    bodies = [np.flatnonzero(np.isin(labels, molecules)) for molecules in molecules_of_bodies]
    if len(bodies) == 1:
        is_a_position = isinstance(coordinate, Expression) and len(points) == 1
        one_molecule = np.ptp(labels[atoms]) == 0
        if one_molecule and not is_a_position and max(map(len, points)) <= _SMALL_POINT:
            return None
        if len(points) > 1 or len(bodies[0]) > _LARGEST_LIGAND:  # parts of one body, such as a loop and a domain
            bodies = points
    fewest = min(map(len, bodies))
    is_ligand = fewest <= _LARGEST_LIGAND
    if is_ligand:  # several bodies of the same size all count
        smallest = np.unique(np.concatenate([body for body in bodies if len(body) == fewest]))
    else:
        smallest = min(bodies, key=len)
    return Partners(smallest, np.setdiff1d(np.concatenate(bodies), smallest), is_ligand)


def _points(model: Model, coordinate: Coordinate, atoms: Integers) -> list[Integers]:
    """Return the atoms of each point of a coordinate.

    One that names no points has one in each molecule, and one for all molecules of the bulk.
    """
    if isinstance(coordinate, Expression):
        return [np.array(point) for point in coordinate.points]
    owners = np.where(in_bulk(model), -1, model.molecules.labels)[atoms]
    return [atoms[owners == owner] for owner in np.unique(owners)]


def _joined(groups: list[Integers]) -> list[list[int]]:
    """Merge the groups that share a member."""
    merged: list[set[int]] = []
    for group in groups:
        members = set(group.tolist())
        touching = [other for other in merged if other & members]
        merged = [other for other in merged if other not in touching]
        merged.append(members.union(*touching))
    return [sorted(members) for members in merged]


def nearest_distances(places: Array, targets: Array, box: Array) -> Array:
    """Return the distance from each place to the nearest target, in any periodic image."""
    if box.any():
        places = places + image_shifts(places, box)
        targets = targets + image_shifts(targets, box)
        shifts = np.array(list(itertools.product((-1, 0, 1), repeat=3))) @ box
        targets = (targets + shifts[:, None]).reshape(-1, 3)
    return scipy.spatial.KDTree(targets).query(places)[0]
