"""From a bound complex to an axis along which its guest can leave, by geometry alone."""

from dataclasses import dataclass

import numpy as np

from omm_ghmc.geometry.manifold.manifold import Integers
from omm_ghmc.model.model import Model
from omm_ghmc.model.partners import in_bulk, nearest_distances
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

from .guests import centre_of, gathered, heavy_atoms, molecules_of, sphere_points

_CONTACT = 0.6  # nm between heavy atoms
_DIRECTIONS = 2000  # that are tried
_CROWDING_WIDTH = 0.35  # nm; an atom nearer to the way than about this is in it
_NEARLY_BEST = 0.3  # of an atom in the way; directions that are worse by about this count towards the mean
_SAME_OPENING = 0.5  # the cosine of the angle to the best direction, within which they count
_REACH = 1.3  # nm from the guest, within which the host's atoms may carry the axis
_FEWEST_RIGID_ATOMS = 12
_GROUP_SHARE = 0.35  # of those atoms, at either end of the axis
_KEPT_SHARE = 0.7  # of a group, once it is centred on the axis
_LEVEL = 0.06  # nm
_ON_AXIS = 0.04  # nm
_SHORTEST_AXIS = 0.15  # nm; the direction of a shorter one would wobble
_RIM_WIDTH = 1.0  # nm from the axis, within which the host's atoms count as its rim


@dataclass(frozen=True)
class WayOut:
    """An axis from the centre of mass of the host's atoms `inner` to that of `outer`. Lengths are in nm.

    Heights are measured along the axis from `outer`.
    """

    inner: list[int]
    outer: list[int]
    site: float  # the height of the guest's centre
    offset: float  # its distance from the axis
    rim: float  # the height at which the host ends
    clearance: float  # the least distance of the host's atoms from the axis, beyond the guest
    guest_radius: float
    host_radius: float
    host_centre: tuple[float, float]  # its height, and its distance from the axis


def find_host(model: Model, guest: Integers, positions: Array) -> Integers:
    """Return the atoms of the molecules that touch the guest, other than solvent and lone ions."""
    labels = model.molecules.labels
    is_solute = ~in_bulk(model) & (np.bincount(labels)[labels] > 1) & ~molecules_of(model, guest.tolist())
    others = np.flatnonzero(is_solute)
    touching = others[nearest_distances(positions[others], positions[guest], model.particles.box) < _CONTACT]
    if not len(touching):
        raise GHMCError(
            f"No molecule but solvent lies within {_CONTACT} nm of the guest, {model.name(*guest.tolist())}. Give a "
            "structure in which the guest is bound, and select a guest that is a molecule of its own."
        )
    return np.flatnonzero(molecules_of(model, touching.tolist()))


def find_way_out(model: Model, guest: Integers, host: Integers, positions: Array) -> WayOut:
    """Return the axis through the guest that the host crowds least."""
    places = gathered(model, positions, host, guest)
    places -= centre_of(model, guest, places)
    host = heavy_atoms(model, host)
    wanted = _least_crowded_direction(places[host])
    inner, outer = _axis_groups(model, host, places, wanted)
    origin = centre_of(model, outer, places)
    direction = origin - centre_of(model, inner, places)
    length = np.linalg.norm(direction)
    if length < _SHORTEST_AXIS:
        raise GHMCError(
            "The host is flat across the guest's way out, so no two groups of its atoms make an axis. Write the job "
            "without --guest, and use a free distance between the centres of the host and the guest."
        )
    direction /= length

    heights, offsets = _cylindrical(places[host] - origin, direction)
    (site, centre_height), (offset, centre_offset) = _cylindrical(
        np.array([np.zeros(3), places[host].mean(axis=0)]) - origin, direction
    )
    whole_guest = np.flatnonzero(molecules_of(model, guest.tolist()))  # all of it must leave, whatever was selected
    guest_radius = np.linalg.norm(places[heavy_atoms(model, whole_guest)], axis=1).max()
    return WayOut(
        inner=inner.tolist(),
        outer=outer.tolist(),
        site=float(site),
        offset=float(offset),
        rim=float(heights[offsets < _RIM_WIDTH].max(initial=site)),
        clearance=float(offsets[heights > site + guest_radius].min(initial=np.inf)),
        guest_radius=float(guest_radius),
        host_radius=float(np.linalg.norm(places[host] - places[host].mean(axis=0), axis=1).max()),
        host_centre=(float(centre_height), float(centre_offset)),
    )


def _cylindrical(places: Array, direction: Array) -> tuple[Array, Array]:
    """Return the height of each place along a line through the origin, and its distance from that."""
    heights = places @ direction
    return heights, np.linalg.norm(places - np.outer(heights, direction), axis=1)


def _least_crowded_direction(places: Array) -> Array:
    """Return the middle of the widest opening among these atoms, as seen from the origin."""
    directions = sphere_points(_DIRECTIONS)
    squares = (places**2).sum(axis=1)
    crowding = np.empty(_DIRECTIONS)
    for k, direction in enumerate(directions):
        squares_from_ray = squares - np.maximum(places @ direction, 0) ** 2
        crowding[k] = np.exp(-squares_from_ray / (2 * _CROWDING_WIDTH**2)).sum()
    in_opening = directions @ directions[crowding.argmin()] > _SAME_OPENING
    mean = (in_opening * np.exp((crowding.min() - crowding) / _NEARLY_BEST)) @ directions
    return mean / np.linalg.norm(mean)


def _axis_groups(model: Model, host: Integers, places: Array, direction: Array) -> tuple[Integers, Integers]:
    """Return a deep and a shallow group of the host's atoms, whose centres lie near a line through the origin."""
    atoms = _rigid_atoms(model, host)
    distances = np.linalg.norm(places[atoms], axis=1)
    reach = max(_REACH, np.sort(distances)[:_FEWEST_RIGID_ATOMS].max())
    atoms = atoms[distances <= reach]
    heights = places @ direction
    across = places - np.outer(heights, direction)
    return _end_group(model, atoms, -heights, across), _end_group(model, atoms, heights, across)


def _end_group(model: Model, atoms: Integers, heights: Array, across: Array) -> Integers:
    """Return some of the highest atoms, with their centre near the axis. `across` are the vectors from that."""
    highest = atoms[np.argsort(heights[atoms])][-max(1, round(_GROUP_SHARE * len(atoms))) :]
    group = _balanced(model, highest, across)
    if len(group) < _KEPT_SHARE * len(highest):  # they were one side of a level ring, so take all of it
        group = _balanced(model, atoms[heights[atoms] > heights[highest].min() - _LEVEL], across)
    return group


def _rigid_atoms(model: Model, host: Integers) -> Integers:
    """Return a protein's α carbons, or else the atoms in and between rings, or else all of these atoms."""
    alpha_carbons = [atom for atom in host if model.atoms and model.atoms[atom].name == "CA"]
    if len(alpha_carbons) >= _FEWEST_RIGID_ATOMS:
        return np.array(alpha_carbons)
    bonds = model.chemical_bonds[np.isin(model.chemical_bonds, host).all(axis=1)]
    while (is_loose_end := (np.bincount(bonds.ravel())[bonds] == 1).any(axis=1)).any():
        bonds = bonds[~is_loose_end]
    core = np.unique(bonds)
    return core if len(core) >= _FEWEST_RIGID_ATOMS else host


def _balanced(model: Model, atoms: Integers, across: Array) -> Integers:
    """Drop atoms one by one until the group's centre is on the axis, or no nearer. `across` are vectors from it."""

    def offset(group: Integers) -> float:
        return float(np.linalg.norm(centre_of(model, group, across)))

    while len(atoms) > 1 and offset(atoms) > _ON_AXIS:
        fewer = min((np.delete(atoms, k) for k in range(len(atoms))), key=offset)
        if offset(fewer) >= offset(atoms):
            break
        atoms = fewer
    return np.sort(atoms)
