"""A first coordinate for a structure: one that can be held, so that the template runs as it is."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from omm_ghmc.geometry.manifold.manifold import components
from omm_ghmc.model.diagnostics.sites import EXTRA_POINT
from omm_ghmc.model.readers.structures.formats import Structure, in_nanometers
from omm_ghmc.model.torsions import rotatable
from omm_ghmc.support.units import Array

_SEARCHED_ATOMS = 2000  # the first of the file
_LONGEST_BOND_TO_HYDROGEN = 0.115  # nm
_LONGEST_BOND = 0.19  # nm
_LIGHT_NAME = re.compile(rf"\d*H.*|M\d?|{EXTRA_POINT.pattern}")  # of a hydrogen or an extra point
_REACH_PER_HEIGHT = 0.45  # a held distance must stay below half of the box
_FARTHEST_PARTNER = 1.0  # nm
_CONTACT = 0.3  # nm; two molecules come no closer
_SPAN = 0.15  # nm, from the first window to the last


def first_coordinate(structure: Structure, box: Array | None) -> str:
    """Return the lines for a backbone φ, or else for another rotatable torsion, or else for a distance."""
    phi = _first_phi(structure)
    if phi is not None:
        return _dihedral_lines("phi", phi)
    positions = in_nanometers(structure.positions)[:_SEARCHED_ATOMS]
    bonds, is_light = _guess_bonds(structure, positions)
    torsion = next(iter(rotatable(bonds, is_light, positions)), None)
    if torsion is not None:
        return _dihedral_lines("torsion", torsion)
    reach = np.inf if box is None else _REACH_PER_HEIGHT * box.diagonal().min()
    return _first_distance(positions, bonds, is_light, reach)


def _first_phi(structure: Structure) -> tuple[int, int, int, int] | None:
    """Return the atoms of the first backbone φ that can turn, which proline's cannot."""
    if structure.topology is None:
        return None
    previous: dict[str, int] = {}
    for residue in structure.topology.residues():
        atoms = {atom.name: atom.index for atom in residue.atoms()}
        if "C" in previous and {"N", "CA", "C"} <= atoms.keys() and residue.name != "PRO":
            return previous["C"], atoms["N"], atoms["CA"], atoms["C"]
        previous = atoms
    return None


def _guess_bonds(structure: Structure, positions: Array) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Return the pairs of atoms that are close enough to be bonded, and which atoms are hydrogens or extra points."""
    tree = cKDTree(positions)
    tight_pairs = tree.query_pairs(_LONGEST_BOND_TO_HYDROGEN, output_type="ndarray")
    close_pairs = tree.query_pairs(_LONGEST_BOND, output_type="ndarray")
    is_light = np.zeros(len(positions), bool)
    if structure.names:
        is_light[:] = [bool(_LIGHT_NAME.fullmatch(name)) for name in structure.names.atoms[: len(positions)]]
    else:  # Of two atoms that close, the hydrogen is the later one.
        is_light[tight_pairs.max(axis=1, initial=0)] = True
    between_heavy_atoms = close_pairs[~is_light[close_pairs].any(axis=1)]
    to_light_atoms = tight_pairs[is_light[tight_pairs].sum(axis=1) == 1]
    return np.vstack([between_heavy_atoms, to_light_atoms]), is_light


def _first_distance(positions: Array, bonds: NDArray[np.int64], is_light: NDArray[np.bool_], reach: float) -> str:
    """Return the lines for the distance from the first heavy atom to another molecule, or else a slight stretch.

    No window lies much beyond `reach`.
    """
    molecules = components(bonds, len(positions))
    first = int(np.argmin(is_light))
    distances = np.linalg.norm(positions - positions[first], axis=1)
    is_near = distances < min(reach, _FARTHEST_PARTNER)
    partners = np.flatnonzero((molecules != molecules[first]) & ~is_light & is_near)
    if len(partners):
        partner = int(partners[0])
        start = min(max(distances[partner], _CONTACT), reach - _SPAN)
        return _distance_lines(first, partner, start, start + _SPAN, count=8)
    farthest = int(np.argmax(np.where(distances < reach, distances, 0)))
    return _distance_lines(first, farthest, 0.98 * distances[farthest], 1.02 * distances[farthest], count=4)


def _dihedral_lines(name: str, atoms: Sequence[int]) -> str:
    windows = 'windows = { start = "-180 deg", stop = "180 deg", count = 24 }'
    return f'name = "{name}"\ndihedral = {list(atoms)}\n{windows}'


def _distance_lines(first: int, second: int, start: float, stop: float, count: int) -> str:
    windows = f'windows = {{ start = "{start:.3f} nm", stop = "{stop:.3f} nm", count = {count} }}'
    return f'name = "r"\ndistance = [{first}, {second}]\n{windows}'
