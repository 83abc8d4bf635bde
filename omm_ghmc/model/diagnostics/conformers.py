"""Torsions that no move crosses, in a System whose bonds can be known only from its geometry."""

import numpy as np

from omm_ghmc.geometry.manifold.manifold import Integers, components
from omm_ghmc.model.model import Model
from omm_ghmc.support.arrays import image_shifts
from omm_ghmc.support.units import Array

_RADII = {"B": 0.084, "C": 0.076, "N": 0.071, "O": 0.066, "F": 0.057, "Si": 0.111, "P": 0.107, "S": 0.105, "Cl": 0.102}
_RADII |= {"Br": 0.120, "I": 0.139}  # nm; covalent
_LONGEST_BOND = 1.15  # times the sum of the radii
_MOST_ATOMS = 500


def conformer_notes(model: Model, positions: Array, held: list[list[int]]) -> list[str]:
    """Return a warning if two chains of heavy atoms can turn about a bond. `held` has each coordinate's atoms."""
    bonds = _bonds_of_heavy_atoms(model, positions)
    neighbours = np.bincount(bonds.ravel(), minlength=len(positions))
    for number, (first, second) in enumerate(bonds.tolist()):
        is_held = any(len(atoms) == 4 and {first, second} <= set(atoms) for atoms in held)
        if min(neighbours[first], neighbours[second]) > 1 and not is_held:
            sides = components(np.delete(bonds, number, axis=0), len(positions))
            if sides[first] != sides[second]:
                return [
                    f"The bond between {model.name(first, second)} may have several conformers. Nothing here turns "
                    "it, so the profile may be that of the starting one alone. Give the conformers as starts: walkers "
                    "that disagree then show whether it matters."
                ]
    return []


def _bonds_of_heavy_atoms(model: Model, positions: Array) -> Integers:
    symbols = [atom.element.symbol if atom.element else "" for atom in model.atoms]
    heavy = np.array([i for i, symbol in enumerate(symbols) if symbol in _RADII and model.masses[i]], dtype=int)
    if len(heavy) > _MOST_ATOMS:
        heavy = heavy[:0]
    radii = np.array([_RADII[symbols[atom]] for atom in heavy])
    first, second = np.triu_indices(len(heavy), 1)
    gaps = positions[heavy[second]] - positions[heavy[first]]
    if model.periodic:
        gaps += image_shifts(gaps, model.particles.box)
    bonded = np.linalg.norm(gaps, axis=1) < _LONGEST_BOND * (radii[first] + radii[second])
    return np.column_stack([heavy[first[bonded]], heavy[second[bonded]]])
