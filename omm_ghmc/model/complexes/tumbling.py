"""Whether anything keeps a host from turning away from an axis of the box."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy

from omm_ghmc.geometry.manifold.manifold import Integers
from omm_ghmc.model.model import Model
from omm_ghmc.model.partners import in_bulk, nearest_distances
from omm_ghmc.support.units import Array

_MANY_MOLECULES = 8  # in a host, which is then a membrane, a slab or a micelle
_SMALLEST_LIPID = 10  # particles
_CONTACT = 0.6  # nm
_ON_A_LINE = 0.02  # nm
_HOLDING_ENERGY = 5  # kT, for a quarter turn


def cannot_tilt(model: Model, host: Integers, positions: Array, axis: int) -> bool:
    """Return whether a host has no orientation, is frozen, or is a membrane or a sheet."""
    labels = model.molecules.labels
    real = np.setdiff1d(host, list(model.sites))
    if len(real) == 1 or len(np.unique(labels[host])) >= _MANY_MOLECULES:
        return True
    if model.molecules.may_be_endless and np.isin(model.molecules.cuts(positions, model.particles.box), host).any():
        return True
    frozen = positions[real[model.masses[real] == 0]]
    if len(frozen) < 2:
        return False
    extents, directions = np.linalg.svd(frozen - frozen.mean(axis=0), full_matrices=False)[1:]
    can_spin = len(frozen) < len(real) and extents[1] < _ON_A_LINE  # about the line of the frozen atoms
    return not can_spin or bool(abs(directions[0, axis]) > 0.99)


def is_embedded(model: Model, host: Integers, guest: Integers, positions: Array) -> bool:
    """Return whether the host touches frozen atoms, or many molecules that are large enough to be lipids."""
    labels = model.molecules.labels
    is_lipid = in_bulk(model) & (np.bincount(labels)[labels] >= _SMALLEST_LIPID)
    is_frozen = (model.masses == 0) & ~np.isin(np.arange(len(labels)), list(model.sites))
    others = np.setdiff1d(np.flatnonzero(is_lipid | is_frozen), np.append(host, guest))
    if not len(others):
        return False
    touching = others[nearest_distances(positions[others], positions[host], model.particles.box) < _CONTACT]
    return bool(is_frozen[touching].any()) or len(np.unique(labels[touching])) >= _MANY_MOLECULES


def resists_tilting(energy: Callable[[Array], float], atoms: Integers, positions: Array, axis: int, kt: float) -> bool:
    """Return whether each quarter turn of these atoms away from an axis costs energy, wherever they then go."""
    centre = positions[atoms].mean(axis=0)
    enough = energy(positions) + _HOLDING_ENERGY * kt

    def tilted_energy(turn: Array, shift: Array) -> float:
        moved = positions.copy()
        moved[atoms] = centre + shift + (positions[atoms] - centre) @ turn
        return energy(moved)

    for pivot in np.delete(np.eye(3), axis, axis=0):
        shifted_energy = partial(
            tilted_energy, scipy.spatial.transform.Rotation.from_rotvec(np.pi / 2 * pivot).as_matrix()
        )
        if shifted_energy(np.zeros(3)) < enough:
            return False
        if scipy.optimize.minimize(shifted_energy, np.zeros(3), options={"maxiter": 10, "eps": 1e-5}).fun < enough:
            return False
    return True
