"""The energy of a pair and its force over r, for WIDE pairs at a time. Each energy reaches the cutoff at zero."""

import math

import numpy as np

from omm_ghmc.forces.kernels.direct import PairPotential
from omm_ghmc.forces.kernels.radial import (
    FORCE_SWITCH,
    POWERS,
    Polynomial,
    Radial,
    energy_switch,
    force_switch,
    horner,
    make_radial,
)
from omm_ghmc.support.jit.compiled import inline
from omm_ghmc.support.jit.lanes import Lanes, broadcast_wide, inverse_root, where_less
from omm_ghmc.support.jit.records import Singles, Singles2D, record

_TINY = 1e-12  # nm²; keeps 1/r finite for a site that lies on another and has no terms with it


@record
class Powers:
    """Σ c_n / rⁿ, as it ends at the cutoff."""

    radial: Radial
    table: Singles2D  # [type * types + other type, power]
    types: int
    offsets: Singles  # by power: what is taken from 1/rⁿ, short of any switch


def make_powers(potential: PairPotential) -> Powers:
    table = potential.table.astype(np.float32)
    switch = potential.switch
    offsets = potential.cutoff ** -POWERS.astype(float)
    if switch:
        offsets = (switch.start * potential.cutoff) ** (-POWERS / 2) if switch.of_force else np.zeros(len(POWERS))
    return Powers(make_radial(potential.cutoff, switch, 2), table.reshape(-1, len(POWERS)), len(table), offsets)


@inline
def squared_length(dx: Lanes, dy: Lanes, dz: Lanes) -> Lanes:
    return dx * dx + (dy * dy + (dz * dz + _TINY))


@inline
def sum_of_powers(powers: Powers, pair: int, squared: Lanes) -> tuple[Lanes, Lanes]:
    """Return the energy and the force over r, for a row of the table."""
    radial = powers.radial
    offsets = powers.offsets
    c12, c6, c4 = powers.table[pair, 0], powers.table[pair, 1], powers.table[pair, 2]
    inverse = inverse_root(squared)
    inverse_2 = inverse * inverse
    inverse_4 = inverse_2 * inverse_2
    inverse_6 = inverse_4 * inverse_2
    if radial.form == FORCE_SWITCH:
        repulsion, of_repulsion = _force_switched(
            inverse_6, radial.inverse_cube**2, radial.repulsion_factor, offsets[0]
        )
        attraction, of_attraction = _force_switched(
            inverse_2 * inverse, radial.inverse_cube, radial.attraction_factor, offsets[1]
        )
        energy = c12 * repulsion + c6 * attraction
        virial = 12 * c12 * of_repulsion + 6 * c6 * of_attraction
    else:
        energy = (c12 * inverse_6 + c6) * inverse_6 + c4 * inverse_4
        energy -= c12 * offsets[0] + c6 * offsets[1] + c4 * offsets[2]
        virial = (12 * c12 * inverse_6 + 6 * c6) * inverse_6 + 4 * c4 * inverse_4
        if radial.per_width > 0:
            start, per_width = broadcast_wide(radial.start), broadcast_wide(radial.per_width)
            switch, switch_virial = energy_switch(start, per_width, squared * inverse)
            virial = virial * switch + energy * switch_virial
            energy *= switch
    limit = 2 * radial.middle
    return where_less(squared, limit, energy, 0), where_less(squared, limit, virial * inverse_2, 0)


@inline
def _force_switched(x: Lanes, at_cutoff: float, factor: float, offset: float) -> tuple[Lanes, Lanes]:
    """Return the energy of 1/rⁿ = x² under CHARMM's switch, and -r dV/dr over n."""
    switched = force_switch(x, broadcast_wide(at_cutoff), broadcast_wide(factor))
    return where_less(switched, x, switched * (x - at_cutoff), x * x - offset), switched * x


def screening_energy(screening: Polynomial, cutoff: float) -> Polynomial:
    """Return what screening adds to 1/r, as a polynomial of the same variable."""
    coefficients = np.polyint(np.array(screening, float)) / 2
    coefficients[-1] -= 1 / cutoff + np.polyval(coefficients, cutoff**2 / 2)
    return tuple(coefficients.astype(np.float32))


@inline
def screened_coulomb(
    of_force: Polynomial, of_energy: Polynomial, middle: float, squared: Lanes, with_energy: int
) -> tuple[Lanes, Lanes]:
    """Return the energy, if it is asked for, and the force over r, for unit charges. `middle` is cutoff² / 2."""
    inverse = inverse_root(squared)
    strength = inverse * inverse * inverse - horner(of_force, squared - middle)
    energy = broadcast_wide(0)
    if with_energy:
        energy = where_less(squared, 2 * middle, inverse + horner(of_energy, squared - middle), 0)
    return energy, where_less(squared, 2 * middle, strength, 0)


def ewald_tail(alpha: float, cutoff: float) -> tuple[float, float]:
    """Return erfc(αr) / r at the cutoff, and the rate at which it then decays with r²."""
    height = math.erfc(alpha * cutoff) / cutoff
    slope = height + 2 * alpha / math.sqrt(math.pi) * math.exp(-((alpha * cutoff) ** 2))
    return height, slope / (2 * cutoff**2 * height)


@inline
def whole_coulomb(tail: tuple[float, float], middle: float, squared: Lanes, with_energy: int) -> tuple[Lanes, Lanes]:
    """Return the same for Ewald's two parts together, without the images.

    That is 1/r, less the tail that the direct part loses beyond the cutoff. It is too weak to matter in the force.
    """
    inverse = inverse_root(squared)
    energy = inverse
    if with_energy:
        height, rate = tail
        decay = 1 - where_less(squared, 2 * middle, 0, squared - 2 * middle) * (rate / 8)
        decay = where_less(0, decay, decay * decay, 0)
        decay *= decay
        energy += height - height * (decay * decay)  # (1 - x/8)⁸ stands in for exp(-x)
    return energy, inverse * inverse * inverse
