"""The still atoms round a region. Each cell of a grid lists those within the cutoff of it, once and for all."""

from dataclasses import dataclass

import numpy as np

from omm_ghmc.forces.kernels.radial import Polynomial
from omm_ghmc.support.arrays import image_shifts
from omm_ghmc.support.jit.compiled import entry, inline, kernel
from omm_ghmc.support.jit.lanes import (
    WIDE,
    Lanes,
    aligned_zeros,
    bits_less,
    broadcast_wide,
    load_wide,
    lowest_bit,
    store,
    total,
    unsigned,
    where_less,
)
from omm_ghmc.support.jit.records import Floats, Floats2D, Indices, Singles, record
from omm_ghmc.support.jit.vectors import Vector, row
from omm_ghmc.support.units import Array

from .blocks import BLOCK, CHARGES, FAR, filled_blocks, gaps_from_block, in_all_lanes, slots_by_type
from .laws import Powers, screened_coulomb, squared_length, sum_of_powers

_SIDE = 0.3  # nm, of a cell; smaller ones list fewer atoms each, but together overflow the CPU's cache


@dataclass(frozen=True)
class Space:
    """Where the moving atoms can be: within `reach` of one of the `centres`, which are measured from the `middle`."""

    middle: Array
    centres: Array
    reach: float

    @classmethod
    def round(cls, centres: Array, reach: float, box: Array) -> "Space":
        """Return the space round the images of these centres that lie together."""
        together = centres + image_shifts(centres - centres[0], box)
        middle = (together.min(axis=0) + together.max(axis=0)) / 2
        return cls(middle, together - middle, reach)

    @property
    def span(self) -> float:
        """How far the centres are spread, along the axis on which that is most."""
        return float(np.ptp(self.centres, axis=0).max())

    @property
    def half_sides(self) -> Array:
        return np.abs(self.centres).max(axis=0) + self.reach

    def images_near(self, positions: Array, box: Array, cutoff: float) -> tuple[Indices, Array]:
        """Return the atom and the place of each periodic image that may be within the cutoff of this space."""
        places = positions - self.middle
        places += image_shifts(places, box)
        limits = self.half_sides + cutoff
        atoms = np.arange(len(places))
        for axis in (2, 1, 0):  # a box vector of a reduced box has no part along a later axis
            copies = [places + step * box[axis] for step in (-1, 0, 1)]
            kept = [np.flatnonzero(np.abs(copy[:, axis]) < limits[axis]) for copy in copies]
            places = np.vstack([copy[some] for copy, some in zip(copies, kept, strict=True)])
            atoms = atoms[np.concatenate(kept)]
        return atoms, places


@record
class Surroundings:
    corner: Floats  # the lowest of the grid
    shape: Indices
    starts: Indices  # by cell: its first block
    blocks: Singles
    types: Indices  # by block


def make_surroundings(space: Space, cutoff: float, places: Array, charges: Array, types: Indices) -> Surroundings:
    """Return the lists of the atoms at these places. A cell that lies outside the space lists none."""
    shape = np.ceil(2 * space.half_sides / _SIDE).astype(np.int64)
    corner = -shape * _SIDE / 2
    middles = corner + _SIDE * (np.indices(shape.tolist()).reshape(3, -1).T + 0.5)
    gaps = np.maximum(np.abs(middles[:, None] - space.centres) - _SIDE / 2, 0)
    middles[np.linalg.norm(gaps, axis=2).min(axis=1) > space.reach] = -FAR
    middles = np.ascontiguousarray(middles)
    slots, block_types = slots_by_type(types)
    atoms = filled_blocks(len(block_types), slots, places, charges)
    starts = np.zeros(len(middles) + 1, np.int64)
    surroundings = Surroundings(corner, shape, starts, blocks=aligned_zeros(0), types=starts[:0])
    _fill_cells(surroundings, middles, cutoff, atoms, block_types)  # with no room, this only counts
    surroundings.blocks = aligned_zeros(starts[-1] * BLOCK)
    surroundings.types = np.zeros(starts[-1], np.int64)
    _fill_cells(surroundings, middles, cutoff, atoms, block_types)
    return surroundings


@inline
def _beyond_cell(gap: Lanes) -> Lanes:
    outside = where_less(gap, 0, 0 - gap, gap) - _SIDE / 2
    return where_less(outside, 0, 0, outside)


@entry
def _fill_cells(surroundings: Surroundings, middles: Floats2D, cutoff: float, atoms: Singles, types: Indices) -> None:
    """Find where each cell's list starts, and write the lists if there is room."""
    has_room = len(surroundings.types) > 0
    slot = 0
    for cell in range(len(middles)):
        middle = in_all_lanes(row(middles, cell))
        for block in range(len(types) if middles[cell, 0] > -FAR else 0):
            dx, dy, dz = gaps_from_block(atoms, block, middle)
            squared = squared_length(_beyond_cell(dx), _beyond_cell(dy), _beyond_cell(dz))
            near = bits_less(squared, broadcast_wide(cutoff * cutoff))
            while near:
                if has_room:
                    _append(surroundings, slot, atoms[block * BLOCK + lowest_bit(near) :], types[block])
                slot += 1
                near &= near - 1
            if block + 1 == len(types) or types[block + 1] != types[block]:
                slot += -slot % WIDE
        surroundings.starts[cell + 1] = slot // WIDE


@inline
def _append(surroundings: Surroundings, slot: int, atom: Singles, kind: int) -> None:
    """Copy the first lane of `atom` into a slot. The first slot of a block empties the others."""
    blocks = surroundings.blocks
    start = slot // WIDE * BLOCK
    if slot % WIDE == 0:
        surroundings.types[slot // WIDE] = kind
        store(blocks, start, broadcast_wide(FAR))
    for part in range(0, BLOCK, WIDE):
        blocks[unsigned(start + part + slot % WIDE)] = atom[part]


@inline
def _listed_near(surroundings: Surroundings, place: Vector) -> range:
    """Return the blocks of the cell that holds a place, or of the nearest one."""
    cell = 0
    for axis in range(3):
        along = int((place[axis] - surroundings.corner[axis]) * (1 / _SIDE))
        cell = cell * surroundings.shape[axis] + min(max(along, 0), surroundings.shape[axis] - 1)
    return range(surroundings.starts[cell], surroundings.starts[cell + 1])


@kernel
def coulomb_field(
    surroundings: Surroundings,
    of_force: Polynomial,
    of_energy: Polynomial,
    middle: float,
    place: Vector,
    with_energy: int,
) -> tuple[float, Vector]:
    """Return Σ q / r and its field at a place, screened and within the cutoff. `screened_coulomb` has the details."""
    blocks = surroundings.blocks
    position = in_all_lanes(place)
    energy = fx = fy = fz = broadcast_wide(0)
    for block in _listed_near(surroundings, place):
        dx, dy, dz = gaps_from_block(blocks, block, position)
        value, strength = screened_coulomb(of_force, of_energy, middle, squared_length(dx, dy, dz), with_energy)
        charges = load_wide(blocks, block * BLOCK + CHARGES)
        strength *= charges
        energy += value * charges
        fx += strength * dx
        fy += strength * dy
        fz += strength * dz
    return float(total(energy)), (float(total(fx)), float(total(fy)), float(total(fz)))


@kernel
def field_of_powers(surroundings: Surroundings, powers: Powers, kind: int, place: Vector) -> tuple[float, Vector]:
    """Return the energy of an atom of this type at a place, and the force on it."""
    blocks = surroundings.blocks
    position = in_all_lanes(place)
    energy = fx = fy = fz = broadcast_wide(0)
    for block in _listed_near(surroundings, place):
        dx, dy, dz = gaps_from_block(blocks, block, position)
        pair = kind * powers.types + surroundings.types[unsigned(block)]
        value, strength = sum_of_powers(powers, pair, squared_length(dx, dy, dz))
        energy += value
        fx += strength * dx
        fy += strength * dy
        fz += strength * dz
    return float(total(energy)), (float(total(fx)), float(total(fy)), float(total(fz)))
