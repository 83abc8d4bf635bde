"""The pair forces on a compact cloud of atoms: over all pairs within it, and from its surroundings.

Up to a few thousand atoms, a plain sum over all pairs is faster than any list of neighbours.
"""

import numpy as np

from omm_ghmc.forces.kernels.radial import Polynomial
from omm_ghmc.support.jit.compiled import entry, inline, kernel
from omm_ghmc.support.jit.lanes import (
    WIDE,
    Lanes,
    aligned_zeros,
    broadcast_wide,
    load_wide,
    signed,
    store,
    total,
    unsigned,
    where_bits,
)
from omm_ghmc.support.jit.records import Floats, Floats2D, Indices, Indices2D, Singles, Unsigned2D, record
from omm_ghmc.support.jit.vectors import Vector, add_to_row, minus, nearest_image, plus_times, row, set_row
from omm_ghmc.support.units import COULOMB, Array

from .blocks import BLOCK, CHARGES, filled_blocks, gaps_from_block, in_all_lanes, slots_by_type
from .images import Images, add_images
from .laws import Powers, screened_coulomb, squared_length, sum_of_powers, whole_coulomb
from .surroundings import Surroundings, coulomb_field, field_of_powers


@record
class Cloud:
    """Some atoms, each in its periodic image nearest to `middle`."""

    atoms: Indices
    charges: Floats
    slots: Indices
    places: Floats2D  # from the middle
    middle: Floats
    box: Floats2D
    blocks: Singles
    types: Indices  # by block
    forces: Singles  # laid out as the blocks are
    partners: Unsigned2D  # by atom and block: a bit for each later slot that it is not excluded from


def make_cloud(atoms: Indices, charges: Array, types: Indices, excluded: Indices2D, middle: Array, box: Array) -> Cloud:
    """Return the cloud of these atoms. `charges` and `types` are by atom of the System."""
    slots, block_types = slots_by_type(types[atoms])
    filled = np.zeros(len(block_types), np.int64)
    np.add.at(filled, slots // WIDE, 1 << slots % WIDE)
    earlier = np.clip(slots[:, None] + 1 - WIDE * np.arange(len(filled)), 0, WIDE)
    partners = filled >> earlier << earlier
    row_of_atom = np.full(len(types), -1)
    row_of_atom[atoms] = np.arange(len(atoms))
    pairs = row_of_atom[excluded]
    ends = pairs[(pairs >= 0).all(axis=1)].T
    for first, second in (ends, ends[::-1]):
        np.bitwise_and.at(partners, (first, slots[second] // WIDE), ~(1 << slots[second] % WIDE))
    places = np.zeros((len(atoms), 3))
    blocks = filled_blocks(len(block_types), slots, places, charges[atoms])
    forces = aligned_zeros(len(blocks))
    return Cloud(atoms, charges[atoms], slots, places, middle, box, blocks, block_types, forces, partners)


@inline
def _start_of(slot: int) -> int:
    """Return where a slot's x stands among the blocks."""
    return slot // WIDE * BLOCK + slot % WIDE


@kernel
def _gather(cloud: Cloud, positions: Floats2D) -> None:
    """Put the cloud at these positions, with no forces."""
    middle = cloud.middle[0], cloud.middle[1], cloud.middle[2]
    for i in range(len(cloud.atoms)):
        place = nearest_image(minus(row(positions, cloud.atoms[i]), middle), cloud.box)
        set_row(cloud.places, i, place)
        for axis in range(3):
            cloud.blocks[unsigned(_start_of(cloud.slots[i]) + axis * WIDE)] = place[axis]
    for start in range(0, len(cloud.forces), WIDE):
        store(cloud.forces, start, broadcast_wide(0))


@inline
def _push_back(forces: Singles, block: int, fx: Lanes, fy: Lanes, fz: Lanes) -> None:
    """Take a force from the atoms of a block."""
    start = block * BLOCK
    store(forces, start, load_wide(forces, start) - fx)
    store(forces, start + WIDE, load_wide(forces, start + WIDE) - fy)
    store(forces, start + 2 * WIDE, load_wide(forces, start + 2 * WIDE) - fz)


@kernel
def _scatter(cloud: Cloud, factor: float, out: Floats2D) -> None:
    """Add to `out` what the blocks have been pushed back by."""
    for i in range(len(cloud.atoms)):
        for axis in range(3):
            out[cloud.atoms[i], axis] += factor * cloud.forces[unsigned(_start_of(cloud.slots[i]) + axis * WIDE)]


@entry
def add_powers(cloud: Cloud, surroundings: Surroundings, powers: Powers, positions: Floats2D, out: Floats2D) -> float:
    """Add the forces of a sum of powers of 1/r, and return its energy."""
    _gather(cloud, positions)
    blocks = cloud.blocks
    result = 0.0
    for i in range(len(cloud.atoms)):
        first = cloud.slots[i] // WIDE
        kind = cloud.types[first]
        partners = cloud.partners[i]
        position = in_all_lanes(row(cloud.places, i))
        energy = fx = fy = fz = broadcast_wide(0)
        for block in range(first, len(partners)):
            dx, dy, dz = gaps_from_block(blocks, block, position)
            pair = kind * powers.types + cloud.types[unsigned(block)]
            value, strength = sum_of_powers(powers, pair, squared_length(dx, dy, dz))
            strength = where_bits(partners[unsigned(block)], strength)
            energy += where_bits(partners[unsigned(block)], value)
            fx += strength * dx
            fy += strength * dy
            fz += strength * dz
            _push_back(cloud.forces, block, strength * dx, strength * dy, strength * dz)
        from_outside, force = field_of_powers(surroundings, powers, kind, row(cloud.places, i))
        result += from_outside + total(energy)
        add_to_row(out, cloud.atoms[i], 1.0, plus_times(force, 1.0, (total(fx), total(fy), total(fz))))
    _scatter(cloud, 1.0, out)
    return result


@record
class Electrostatics:
    """The constants of `screened_coulomb` and `whole_coulomb`, other than the polynomials."""

    middle: float  # half the squared cutoff
    has_mesh: int  # if not, the pairs within the cloud are screened too
    tail_height: float
    tail_rate: float
    images: Images


@inline
def _field_within(
    cloud: Cloud,
    law: Electrostatics,
    of_force: Polynomial,
    of_energy: Polynomial,
    i: int,
    has_mesh: int,
    with_energy: int,
) -> tuple[float, Vector]:
    """Return the potential and the field of an atom's later partners, and push those back."""
    blocks = cloud.blocks
    forces = cloud.forces
    partners = cloud.partners[i]
    tail = law.tail_height, law.tail_rate
    middle = law.middle
    position = in_all_lanes(row(cloud.places, i))
    charge = broadcast_wide(cloud.charges[i])
    energy = fx = fy = fz = broadcast_wide(0)
    for block in range(cloud.slots[i] // WIDE, len(partners)):
        dx, dy, dz = gaps_from_block(blocks, block, position)
        squared = squared_length(dx, dy, dz)
        if has_mesh:
            value, strength = whole_coulomb(tail, middle, squared, with_energy)
        else:
            value, strength = screened_coulomb(of_force, of_energy, middle, squared, with_energy)
        products = where_bits(partners[unsigned(block)], charge * load_wide(blocks, block * BLOCK + CHARGES))
        strength *= products
        if with_energy:
            energy += value * products
        fx += strength * dx
        fy += strength * dy
        fz += strength * dz
        _push_back(forces, block, strength * dx, strength * dy, strength * dz)
    return float(total(energy)), (float(total(fx)), float(total(fy)), float(total(fz)))


@entry
def add_coulomb(
    cloud: Cloud,
    surroundings: Surroundings,
    law: Electrostatics,
    of_force: Polynomial,
    of_energy: Polynomial,
    positions: Floats2D,
    with_energy: int,
    out: Floats2D,
) -> float:
    """Add Coulomb's forces, other than the mesh's from the surroundings. Return the energy if it is asked for."""
    _gather(cloud, positions)
    energy = 0.0
    for i in range(len(cloud.atoms)):
        if law.has_mesh and not with_energy:  # as constants, these leave a lean loop for the commonest case
            within, force = _field_within(cloud, law, of_force, of_energy, i, signed(1), signed(0))
        else:
            within, force = _field_within(cloud, law, of_force, of_energy, i, law.has_mesh, with_energy)
        place = row(cloud.places, i)
        potential, field = coulomb_field(surroundings, of_force, of_energy, law.middle, place, with_energy)
        energy += within + cloud.charges[i] * potential
        add_to_row(out, cloud.atoms[i], COULOMB, plus_times(force, cloud.charges[i], field))
    if law.has_mesh:
        energy += add_images(law.images, cloud.blocks, cloud.forces)
    _scatter(cloud, COULOMB, out)
    return COULOMB * energy
