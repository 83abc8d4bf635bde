"""Quick forces on some of the atoms while the others stand still, at a cost that follows the number that move."""

import numpy as np

from omm_ghmc.forces.kernels.cloud import Cloud
from omm_ghmc.forces.kernels.direct import BUFFER
from omm_ghmc.forces.kernels.mesh import Ewald, MeshForces
from omm_ghmc.forces.kernels.sites import Sites, parents_first, parents_of
from omm_ghmc.support.arrays import image_shifts
from omm_ghmc.support.jit.records import Indices
from omm_ghmc.support.units import Array

from .forces import short_ranged
from .others import OtherForces
from .reading import Parts


class SubsetForces:
    """The forces on the atoms `moving`, which form a compact region, in the field of the others at `positions`.

    Setting up costs about as much as a few steps of the whole box. The atoms that stand still then act through their
    neighbour list and one fixed potential on the mesh. Among those that move, a `Cloud` takes the place of the mesh.
    """

    def __init__(self, parts: Parts, ewald: Ewald | None, positions: Array, box: Array, moving: Indices) -> None:
        self._moving = moving
        self._box = box.copy()
        self._positions = positions.copy()
        self._forces = np.zeros_like(positions)
        moves = np.zeros(len(positions), bool)
        moves[moving] = True
        for index in parents_first(parts.sites):
            moves[index] = moves[parents_of(parts.sites[index])].any()
        self._moved = np.flatnonzero(moves)
        if parts.sites:
            Sites(parts.sites).place(self._positions, box)
        moving_sites = {index: site for index, site in parts.sites.items() if moves[index]}
        self._sites = Sites(moving_sites) if moving_sites else None
        self.others = OtherForces(parts.others, parts.masses, moves)
        self._short_ranged = short_ranged(parts, moves, BUFFER)

        self._charged = np.flatnonzero(moves & (parts.charges != 0)).astype(np.uint32)
        self._mesh = None
        if ewald and len(self._charged):
            self._mesh = MeshForces(parts.charges, ewald)
            self._mesh.solve(self._positions, box, np.flatnonzero(~moves).astype(np.uint32))
            self._cloud = Cloud(parts.charges[self._charged], ewald.alpha, box)
            charged = self._positions[self._charged]
            centre = charged[0] + (charged - charged[0] + image_shifts(charged - charged[0], box)).mean(axis=0)
            self._into_cloud = image_shifts(charged - centre, box) - centre

    def __call__(self, positions: Array) -> Array:
        """Return the forces on the moving atoms, from the positions of those alone."""
        self._positions[self._moving] = positions
        self._forces[self._moved] = 0
        if self._sites:
            self._sites.place(self._positions, self._box)
        for part in self._short_ranged:
            part.add(self._positions, self._box, self._forces)
        if self.others:
            self.others.add(self._positions, self._box, self._forces)
        if self._mesh:
            self._mesh.add(self._charged, self._forces, self._positions)
            self._forces[self._charged] += self._cloud.forces(self._positions[self._charged] + self._into_cloud)
        if self._sites:
            self._sites.hand_on(self._positions, self._forces)
        return self._forces[self._moving]
