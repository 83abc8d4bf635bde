"""Warnings about coordinates that can be computed, but are probably not what the user meant."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.geometric import Dihedral, Expression
from omm_ghmc.geometry.coordinates.images import Placement, is_unchanged_by
from omm_ghmc.geometry.manifold.manifold import Integers
from omm_ghmc.model.model import Model
from omm_ghmc.support.arrays import image_shifts
from omm_ghmc.support.units import Array

_MOST_MOLECULES = 50  # of a Force or a function; one that reads more is about the whole system, not a few partners


def dihedral_notes(model: Model, coordinates: Sequence[Coordinate]) -> list[str]:
    """Return a warning for each Dihedral over single atoms that is neither a torsion nor an improper."""
    notes = []
    for coordinate in coordinates:
        if not isinstance(coordinate, Dihedral) or any(len(point) > 1 for point in coordinate.points):
            continue
        atoms = [point[0] for point in coordinate.points]
        bonds = model.chemical_bonds
        has_a_site = any(atom in model.sites for atom in atoms)
        if has_a_site or not np.isin(atoms, bonds).any():  # the bonds then say nothing about it
            continue
        if _is_torsion(bonds, atoms) or _is_improper(bonds, atoms):
            continue
        lowered = [atom - 1 for atom in atoms]
        if _is_torsion(bonds, lowered):
            advice = f"Indices count from 0: did you mean Dihedral({', '.join(map(str, lowered))})?"
        else:
            advice = "If you meant a torsion, check their order, and that the indices count from 0."
        notes.append(f"{coordinate!r} is over {model.name(*atoms)}, which are not bonded in a row. {advice}")
    return list(dict.fromkeys(notes))


def _are_bonded(bonds: Integers, first: int, second: int) -> bool:
    return bool(((bonds == first).any(axis=1) & (bonds == second).any(axis=1)).any())


def _is_torsion(bonds: Integers, atoms: list[int]) -> bool:
    return all(_are_bonded(bonds, first, second) for first, second in pairwise(atoms))


def _is_improper(bonds: Integers, atoms: list[int]) -> bool:
    """Return whether one of the atoms is bonded to the other three."""
    return any(all(_are_bonded(bonds, centre, other) for other in atoms if other != centre) for centre in atoms)


def _cut_notes(model: Model, coordinates: Sequence[Coordinate], positions: Array) -> list[str]:
    """Return a warning for each centre of mass over atoms on both sides of the cut in an endless molecule."""
    if not coordinates or not model.molecules.may_be_endless:
        return []
    box = model.particles.box
    whole = positions.copy()
    model.molecules.make_whole(whole, box)
    cuts = model.molecules.cuts(whole, box)
    notes = []
    for coordinate in coordinates:
        if not isinstance(coordinate, Expression):
            continue
        for index, point in enumerate(coordinate.points):
            if len(point) > 1 and _straddles_a_cut(model, np.array(point), coordinate._components(index), cuts, whole):
                notes.append(
                    f"Point {index + 1} of {coordinate!r} has atoms on both sides of the place where the box cuts a "
                    "molecule that is bonded to its own periodic image. Its centre of mass is taken as they lie, on "
                    "opposite sides of the box, so it may be far from all of them. Choose a group away from the cut, "
                    "move the cut in the start, or use a Displacement along an axis in which the molecule ends."
                )
    return notes


def _straddles_a_cut(model: Model, group: Integers, axes: set[int], cuts: Integers, whole: Array) -> bool:
    """Return whether a cut parts a group's atoms in a direction that moves its centre along one of these axes.

    It does if the group has both atoms of a cut link, or would be more compact with some atoms in the next image.
    """
    box = model.particles.box
    labels = model.molecules.labels
    to_fractions = np.linalg.inv(box)
    is_read = box[:, sorted(axes)].any(axis=1)  # for each box vector
    # For each cut link, the box vectors along which it reaches the next image.
    crossings = np.abs(image_shifts(whole[cuts[:, 0]] - whole[cuts[:, 1]], box) @ to_fractions) > 0.5
    if crossings[np.isin(cuts, group).all(axis=1)][:, is_read].any():
        return True
    for molecule in np.intersect1d(labels[cuts[:, 0]], labels[group]):
        is_endless = crossings[labels[cuts[:, 0]] == molecule].any(axis=0)
        fractions = np.sort(whole[group[labels[group] == molecule]] @ to_fractions, axis=0)
        widest_inner_gap = np.diff(fractions, axis=0).max(axis=0, initial=0)
        gap_across_the_cut = 1 - np.ptp(fractions, axis=0)
        if (is_read & is_endless & (widest_inner_gap > gap_across_the_cut)).any():
            return True
    return False


class ImageCheck:
    """Finds coordinates whose value is changed by the periodic images in which their atoms are written."""

    def __init__(self, model: Model, coordinates: Sequence[Coordinate]) -> None:
        self._model = model
        self._coordinates = coordinates if model.periodic else ()
        self._suspects: list[Placement] | None = None

    def notes(self, positions: Array) -> list[str]:
        """Return the warnings for these positions. A coordinate is warned of its molecules' images only once."""
        if self._suspects is None:
            placements = (self._placement_if_suspect(coordinate, positions) for coordinate in self._coordinates)
            self._suspects = [placement for placement in placements if placement]
        notes = _cut_notes(self._model, self._coordinates, positions)
        for placement in list(self._suspects):
            gathered = placement.gathered(positions)
            if is_unchanged_by(placement.coordinate, positions, gathered):
                continue
            self._suspects.remove(placement)
            coordinate = placement.coordinate.coordinates[0]
            written = coordinate._show(placement.coordinate.values(positions)[0])
            nearest = coordinate._show(placement.coordinate.values(gathered)[0])
            notes.append(
                f"{coordinate!r} is {written} with its molecules as they are written, but {nearest} with them in each "
                "other's nearest periodic image. It is used as written. Use Distance, Displacement, or distance() in "
                "an Expression, which take the nearest image, or move the molecules together in the start."
            )
        return list(dict.fromkeys(notes))

    def _placement_if_suspect(self, coordinate: Coordinate, positions: Array) -> Placement | None:
        """Return the placement of a coordinate that relates several molecules without taking nearest images."""
        particles = self._model.particles
        molecules = len(np.unique(particles.molecules[coordinate._atoms(particles)]))
        if molecules < 2 or (molecules > _MOST_MOLECULES and not isinstance(coordinate, Expression)):
            return None
        placement = Placement(coordinate, particles, positions)
        if not placement.as_written.any():
            return None
        if isinstance(coordinate, Expression):
            return placement
        # A function may be given all atoms and read the absolute position of just one.
        relative = is_unchanged_by(placement.coordinate, positions, positions + particles.box.sum(axis=0))
        return placement if relative else None
