"""The host and the guest of a Displacement, and the solvent round them."""

import numpy as np
from numpy.typing import NDArray

from omm_ghmc.geometry.coordinates.geometric import Expression
from omm_ghmc.geometry.manifold.manifold import Integers
from omm_ghmc.model.model import Model
from omm_ghmc.model.partners import in_bulk
from omm_ghmc.support.arrays import image_shifts
from omm_ghmc.support.units import Array

_HEAVIEST_HYDROGEN = 4.5  # amu, with repartitioned masses


def molecules_of(model: Model, atoms: list[int] | tuple[int, ...]) -> NDArray[np.bool_]:
    """Return for each particle whether it shares a molecule with any of these atoms."""
    labels = model.molecules.labels
    return np.isin(labels, labels[list(atoms)])


def points_off_the_axis(model: Model, coordinate: Expression) -> list[tuple[int, ...]]:
    """Return the points that lie outside the molecules which carry the coordinate's axis, or all if there are none."""
    on_axis = molecules_of(model, [atom for number in coordinate._axis_points for atom in coordinate.points[number]])
    return [point for point in coordinate.points if not on_axis[list(point)].any()] or list(coordinate.points)


def guest_and_host(model: Model, coordinate: Expression) -> tuple[Integers, Integers]:
    """Return the atoms of the guest and of the host, which are whole molecules.

    The guest is the partner that does not carry the axis, or else the one that can move, or else the smaller one.
    Where both points lie in one
    molecule, as on a tether, the partners are the points' own atoms.
    """
    first, second = (molecules_of(model, point) for point in coordinate.points[:2])
    if (first & second).any():
        first, second = (np.isin(np.arange(len(first)), point) for point in coordinate.points[:2])
    axis_atoms = [atom for number in coordinate._axis_points for atom in coordinate.points[number]]
    if axis_atoms:
        guest_is_first = second[axis_atoms].any() and not first[axis_atoms].any()
    elif model.masses[first].any() != model.masses[second].any():
        guest_is_first = model.masses[first].any()
    else:
        guest_is_first = first.sum() < second.sum()
    guest, host = (first, second) if guest_is_first else (second, first)
    host |= molecules_of(model, axis_atoms) & ~guest
    return np.flatnonzero(guest), np.flatnonzero(host)


def centre_of(model: Model, atoms: Integers, positions: Array) -> Array:
    """Return the centre of mass of atoms that lie together, or their plain centre if all are frozen."""
    masses = model.masses[atoms]
    return np.average(positions[atoms], axis=0, weights=masses if masses.any() else None)


def gathered(model: Model, positions: Array, host: Integers, guest: Integers) -> Array:
    """Return positions with whole molecules, and the guest and the host's molecules in images that touch.

    The host's first molecule stays where it is, since a restraint may hold it there.
    """
    positions = positions.copy()
    if not model.periodic:
        return positions
    box = model.particles.box
    model.molecules.make_whole(positions, box)
    centre = centre_of(model, guest, positions)
    anchor = positions[host[0]].copy()
    labels = model.molecules.labels
    for molecule in np.setdiff1d(labels[host], labels[guest]):
        gaps = positions[labels == molecule] - centre
        shifts = image_shifts(gaps, box)
        positions[labels == molecule] += shifts[np.linalg.norm(gaps + shifts, axis=1).argmin()]
    positions[molecules_of(model, [*host, *guest])] += anchor - positions[host[0]]
    return positions


def sphere_points(count: int) -> Array:
    """Return unit vectors on a Fibonacci spiral, which covers the sphere evenly."""
    numbers = np.arange(count) + 0.5
    cosines = 1 - 2 * numbers / count
    turns = np.pi * (1 + 5**0.5) * numbers
    sines = np.sqrt(1 - cosines**2)
    return np.column_stack([sines * np.cos(turns), sines * np.sin(turns), cosines])


def heavy_atoms(model: Model, atoms: Integers) -> Integers:
    """Return those of the atoms that are neither hydrogens nor virtual sites, or all of them if none is left."""
    masses = model.masses[atoms]
    is_heavy = (masses > _HEAVIEST_HYDROGEN) | (masses == 0)  # a frozen atom has no mass
    is_heavy &= ~np.isin(atoms, list(model.sites))
    return atoms[is_heavy] if is_heavy.any() else atoms


def two_ends(atoms: Integers, positions: Array) -> tuple[list[int], list[int]]:
    """Return the outer thirds of two or more atoms, along the direction in which they extend furthest."""
    centred = positions[atoms] - positions[atoms].mean(axis=0)
    longest_direction = np.linalg.svd(centred, full_matrices=False)[2][0]
    in_order = atoms[np.argsort(centred @ longest_direction)].tolist()
    count = max(1, round(len(atoms) / 3))
    return sorted(in_order[:count]), sorted(in_order[-count:])


def solvent_atoms(model: Model) -> list[int]:
    """Return the heaviest atom of each molecule of the commonest size, if there are many such."""
    labels = model.molecules.labels
    sizes = np.bincount(labels)
    is_solvent = in_bulk(model) & (sizes[labels] == np.bincount(sizes).argmax())
    heaviest_first = np.flatnonzero(is_solvent)[np.argsort(-model.masses[is_solvent], kind="stable")]
    first_of_each = np.unique(labels[heaviest_first], return_index=True)[1]
    return heaviest_first[first_of_each].tolist()
