"""Atoms in blocks of WIDE, each of one type, so that a block shares its coefficients."""

import numpy as np

from omm_ghmc.support.jit.compiled import inline
from omm_ghmc.support.jit.lanes import WIDE, Lanes, aligned_zeros, broadcast_wide, load_wide
from omm_ghmc.support.jit.records import Indices, Singles
from omm_ghmc.support.jit.vectors import Vector
from omm_ghmc.support.units import Array

BLOCK = 4 * WIDE  # numbers in a block: all x, then all y, all z and all charges
CHARGES = 3 * WIDE  # where those start
FAR = 100.0  # nm; where an empty lane lies


def slots_by_type(types: Indices) -> tuple[Indices, Indices]:
    """Return each atom's slot, which is one lane of one block, and each block's type."""
    counts = np.bincount(types)
    blocks = -(-counts // WIDE)
    idle = blocks * WIDE - counts
    order = np.argsort(types, kind="stable")
    slots = np.empty_like(order)
    slots[order] = np.arange(len(order)) + (np.cumsum(idle) - idle)[types[order]]
    return slots, np.repeat(np.arange(len(counts)), blocks)


def filled_blocks(count: int, slots: Indices, positions: Array, charges: Array) -> Singles:
    """Return `count` blocks, with these atoms in these slots."""
    numbers = aligned_zeros((count, 4, WIDE))
    numbers[:, :3] = FAR
    numbers[slots // WIDE, :, slots % WIDE] = np.column_stack([positions, charges])
    return numbers.ravel()


@inline
def in_all_lanes(position: Vector) -> tuple[Lanes, Lanes, Lanes]:
    return broadcast_wide(position[0]), broadcast_wide(position[1]), broadcast_wide(position[2])


@inline
def gaps_from_block(blocks: Singles, block: int, position: tuple[Lanes, Lanes, Lanes]) -> tuple[Lanes, Lanes, Lanes]:
    """Return the vectors from the atoms of a block to a position."""
    x, y, z = position
    start = block * BLOCK
    return x - load_wide(blocks, start), y - load_wide(blocks, start + WIDE), z - load_wide(blocks, start + 2 * WIDE)
