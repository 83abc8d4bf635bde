"""The potential of some atoms while the others stand still.

It is nearly OpenMM's, less a constant, and it is only ever used under a Metropolis test on OpenMM's own energy. The
*cloud* holds the moving atoms and those that they exclude. The rest act through the lists of their surroundings, and
through one fixed potential on the mesh.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from numpy.typing import NDArray

from omm_ghmc.forces.kernels.direct import PairPotential
from omm_ghmc.forces.kernels.mesh import Ewald, MeshForces
from omm_ghmc.forces.kernels.sites import Sites
from omm_ghmc.forces.quick.others import OtherForces, atoms_of
from omm_ghmc.forces.quick.reading import Parts
from omm_ghmc.support.jit.compiled import entry
from omm_ghmc.support.jit.records import Floats2D, Indices
from omm_ghmc.support.jit.vectors import row, set_row
from omm_ghmc.support.units import Array

from .cloud import Cloud, Electrostatics, add_coulomb, add_powers, make_cloud
from .images import Images, make_images
from .laws import ewald_tail, make_powers, screening_energy
from .surroundings import Space, Surroundings, make_surroundings


@entry
def _put_rows(rows: Floats2D, atoms: Indices, positions: Floats2D, cleared: Indices, forces: Floats2D) -> None:
    for i in range(len(atoms)):
        set_row(positions, atoms[i], row(rows, i))
    for atom in cleared:
        set_row(forces, atom, (0.0, 0.0, 0.0))


@entry
def _take_rows(forces: Floats2D, atoms: Indices, rows: Floats2D) -> None:
    for i in range(len(atoms)):
        set_row(rows, i, row(forces, atoms[i]))


class Subsets:
    """What the subsets of one System share. They share the mesh too, so only the latest one may be used."""

    def __init__(self, parts: Parts, ewald: Ewald | None) -> None:
        self.parts = parts
        self.sites = Sites(parts.sites) if parts.sites else None
        self.mesh = MeshForces(parts.charges, ewald) if ewald else None
        self._atoms_of_others = atoms_of(parts.others)
        self._others: dict[bytes, OtherForces] = {}
        self._images: dict[bytes, Images] = {}

    def others(self, moves: NDArray[np.bool_]) -> OtherForces:
        """Return the forces without a kernel that act on these atoms. The latest are kept, as they have a Context."""
        key = moves[self._atoms_of_others].tobytes()
        if key not in self._others:
            self._others = {key: OtherForces(self.parts.others, self.parts.masses, moves)}
        return self._others[key]

    def images(self, box: Array) -> Images:
        key = box.tobytes()
        if key not in self._images:
            self._images = {key: make_images(box)}
        return self._images[key]


class SubsetForces:
    """The forces on the atoms `moving`, which stay in `space`, in the field of the others at `positions`.

    It does not depend on where the moving atoms are at first.
    """

    gap = 1  # the energy costs little

    def __init__(
        self,
        shared: Subsets,
        parameters: Mapping[str, float],
        positions: Array,
        box: Array,
        moving: Indices,
        space: Space,
    ) -> None:
        parts = shared.parts
        self._moving = moving
        self._space = space
        self._box = box.copy()
        self._positions = positions.copy()
        self._forces = np.zeros_like(positions)
        moves = np.zeros(len(positions), bool)
        moves[moving] = True
        self._sites = None
        if shared.sites:
            shared.sites.place(self._positions, box)
            self._sites = shared.sites.following(moves)
        self._moved = np.flatnonzero(moves)

        acting = [terms.acting_on(moves) for terms in parts.terms if not terms.mends_the_mesh]
        self._terms = [terms for terms in acting if len(terms.atoms)]
        self._others = shared.others(moves)
        self._others.set_parameters(parameters)
        self._in_cloud = moves.copy()
        for potential in parts.potentials:
            self._in_cloud[potential.excluded[moves[potential.excluded].any(axis=1)]] = True
        self._powers = [self._powers_of(potential) for potential in parts.potentials if potential.table.any()]
        self._coulomb = [self._coulomb_of(one, shared) for one in parts.potentials if one.charges.any()]
        self._mesh = shared.mesh
        self._charged = np.flatnonzero(moves & (parts.charges != 0)).astype(np.uint32)
        if self._mesh:
            self._mesh.solve(self._positions, box, np.flatnonzero(~self._in_cloud).astype(np.uint32))

    def _sides(self, potential: PairPotential, acts: NDArray[np.bool_], types: Indices) -> tuple[Cloud, Surroundings]:
        """Return the cloud and the surroundings, of the atoms on which a potential `acts`."""
        atoms = np.flatnonzero(acts & self._in_cloud)
        cloud = make_cloud(atoms, potential.charges, types, potential.excluded, self._space.middle, self._box)
        still = np.flatnonzero(acts & ~self._in_cloud)
        near, places = self._space.images_near(self._positions[still], self._box, potential.cutoff)
        near = still[near]
        return cloud, make_surroundings(self._space, potential.cutoff, places, potential.charges[near], types[near])

    def _powers_of(self, potential: PairPotential) -> Callable[[Array, Array], float]:
        acts = np.count_nonzero(potential.table, axis=(1, 2))[potential.types] > 0
        return partial(add_powers, *self._sides(potential, acts, potential.types), make_powers(potential))

    def _coulomb_of(self, potential: PairPotential, shared: Subsets) -> Callable[[Array, int, Array], float]:
        cutoff = potential.cutoff
        alpha = shared.parts.alpha
        height, rate = ewald_tail(alpha, cutoff)
        law = Electrostatics(cutoff**2 / 2, int(alpha > 0), height, rate, shared.images(self._box))
        sides = self._sides(potential, potential.charges != 0, np.zeros_like(potential.types))
        return partial(add_coulomb, *sides, law, potential.screening, screening_energy(potential.screening, cutoff))

    def evaluate(self, rows: Array, with_energy: int, out: Array) -> float:
        """Read the moving atoms' positions from the first `rows`, and write their forces to those of `out`.

        Return the energy, which is valid only if it is asked for.
        """
        positions = self._positions
        forces = self._forces
        _put_rows(rows, self._moving, positions, self._moved, forces)
        if self._sites:
            self._sites.place(positions, self._box)
        energy = 0.0
        for powers in self._powers:
            energy += powers(positions, forces)
        for coulomb in self._coulomb:
            energy += coulomb(positions, with_energy, forces)
        for terms in self._terms:
            energy += terms.add(positions, self._box, forces)
        if self._others:
            energy += self._others.add(positions, self._box, forces, with_energy)
        if self._mesh:
            energy += self._mesh.add(self._charged, forces, positions)
        if self._sites:
            self._sites.hand_on(positions, forces)
        _take_rows(forces, self._moving, out)
        return energy

    def add_remainder(self, out: Array) -> None:
        """Add nothing: the forces are the energy's."""
