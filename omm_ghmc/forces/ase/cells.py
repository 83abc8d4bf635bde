"""Between ASE's cell, which may be any three vectors, and OpenMM's box, which must be triangular and reduced."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from openmm import app

from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

ANGSTROM = 0.1  # nm
ELECTRONVOLT = 96.48533212331002  # kJ/mol
_ROOM = 20.0  # nm, added to twice the atoms' extent along a direction that is not periodic
_FLAT = 1e-8  # the determinant of the cosines between vectors that span no cell
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Cell:
    """An ASE cell, and the box of OpenMM that has the same lattice.

    The calculator always sees the axes and the cell vectors that the user gave, to which its k-points or an applied
    field refer. Along a direction that is not periodic, the box is so long that no image comes near.

    Attributes
    ----------
    vectors, periodic
        ASE's cell in Å, and which of its vectors are periodic.
    box
        OpenMM's box in nm, or zeros if nothing is periodic.
    rotation
        Takes a row of ASE's components to OpenMM's, as `row @ rotation`.
    combinations
        The whole numbers that make the cell's vectors out of the box's.
    """

    vectors: Array
    periodic: NDArray[np.bool_]
    box: Array
    rotation: Array
    combinations: Array

    @classmethod
    def of(cls, vectors: Array, periodic: NDArray[np.bool_], positions: Array) -> Self:
        """Return the cell for ASE's vectors, `pbc` and positions."""
        if not periodic.any():
            return cls(vectors, periodic, np.zeros((3, 3)), np.eye(3), np.eye(3))
        length = 2 * ANGSTROM * float(np.linalg.norm(np.ptp(positions, axis=0))) + _ROOM
        lattice = _completed(ANGSTROM * vectors, periodic, np.ceil(length))
        rotation = _rotation_to_triangle(lattice)
        box = _reduced(lattice @ rotation)
        combinations = np.round(lattice @ rotation @ np.linalg.inv(box)).astype(float)
        return cls(vectors, periodic, box, rotation, combinations)

    @classmethod
    def from_json(cls, stored: dict[str, Any] | None) -> Self:
        """Return the cell that `to_json` wrote. Without one, ASE and OpenMM have the same axes and no cell."""
        if stored is None:
            return cls.of(np.zeros((3, 3)), np.zeros(3, bool), np.zeros((0, 3)))
        return cls(**{field.name: np.array(stored[field.name]) for field in fields(cls)})

    @classmethod
    def on(cls, topology: app.Topology | None) -> Self:
        """Return the cell that `from_ase` left on a topology, as its attribute `ase_cell`."""
        return cls.from_json(getattr(topology, "ase_cell", None))

    def to_json(self) -> dict[str, Any]:
        """Return the cell as plain lists."""
        return {field.name: getattr(self, field.name).tolist() for field in fields(self)}

    def to_openmm(self, positions: Array) -> Array:
        """Return ASE's positions in OpenMM's axes, in nm."""
        return ANGSTROM * positions @ self.rotation

    def to_ase(self, positions: Array) -> Array:
        """Return OpenMM's positions in ASE's axes, in Å."""
        return positions @ self.rotation.T / ANGSTROM

    def vectors_for(self, box: Array) -> Array:
        """Return ASE's cell for the box as it is now."""
        if np.allclose(box, self.box, rtol=0, atol=_ROUNDING):
            return self.vectors
        return np.where(self.periodic[:, None], self.to_ase(self.combinations @ box), self.vectors)

    def box_for(self, vectors: Array) -> Array:
        """Return the box for another cell of ASE's, such as this one under pressure."""
        lattice = np.where(self.periodic[:, None], self.to_openmm(vectors), self.combinations @ self.box)
        return _reduced(lattice)

    def unwrapped(self, positions: Array, near: Array, box: Array) -> Array:
        """Return the positions, less any shift by a box vector that is not periodic. Both arrays are OpenMM's."""
        for vector in box[~self.periodic]:
            positions = positions - np.outer(np.round((positions - near) @ vector / (vector @ vector)), vector)
        return positions


def _completed(vectors: Array, periodic: NDArray[np.bool_], length: float) -> Array:
    """Return the periodic vectors, and for each of the others one of this length that is normal to all the rest."""
    spanning = vectors[periodic]
    lengths = np.linalg.norm(spanning, axis=1)
    if not (lengths > 0).all() or not np.linalg.det(spanning @ spanning.T) > _FLAT * np.prod(lengths**2):
        raise GHMCError(
            f"The atoms have pbc={periodic.tolist()}, but their cell has no volume along those directions. "
            "Set the cell, or set pbc=False for a molecule."
        )
    completed = vectors.copy()
    for index in np.flatnonzero(~periodic):
        normals = np.eye(3) - np.linalg.pinv(spanning) @ spanning  # each axis, less its part along the vectors
        sizes = np.linalg.norm(normals, axis=1)
        axis = index if sizes[index] > 0.5 else np.argmax(sizes)
        completed[index] = length * normals[axis] / sizes[axis]
        spanning = np.vstack([spanning, completed[index]])
    return completed


def _rotation_to_triangle(lattice: Array) -> Array:
    """Return the proper rotation that lays the first vector along x, and the second in the xy plane.

    A vector may point either way, since its opposite spans the same lattice. So each axis turns as little as it can,
    and z stays z if the first two vectors are normal to it.
    """
    if np.abs(np.triu(lattice, 1)).max() < _ROUNDING:
        return np.eye(3)
    rotation, _ = np.linalg.qr(lattice.T)
    rotation *= np.where(rotation.diagonal() < 0, -1, 1)
    if np.linalg.det(rotation) < 0:
        rotation[:, np.argmin(rotation.diagonal())] *= -1
    return rotation


def _reduced(triangle: Array) -> Array:
    """Return vectors of the same lattice that meet OpenMM's conditions, which allow for no rounding."""
    box = np.tril(triangle) * np.sign(triangle.diagonal())[:, None]
    for row, column in ((2, 1), (2, 0), (1, 0)):
        side = box[column, column]
        if abs(box[row, column]) > side / 2 + _ROUNDING:
            box[row] -= np.round(box[row, column] / side) * box[column]
        box[row, column] = np.clip(box[row, column], -side / 2, side / 2)
    return box + 0.0  # turns −0.0 into 0.0
