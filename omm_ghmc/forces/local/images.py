"""What a compact cloud of charges feels of its own periodic images, without a mesh, whose cost follows the whole box.

Ewald's potential of a unit charge is 1/r + ψ(r), where ψ is that of the images and the neutralising background. With
the Taylor series of ψ, and m_p = x^a y^b z^c / (a! b! c!) for p = (a, b, c), the sum over all pairs is

    ½ Σ_p Σ_s (-1)^|s| ψ^(p+s)(0) M_p M_s,     M_p = Σ q m_p
"""

import math
from functools import cache
from itertools import product

import numpy as np
from scipy.special import factorial

from omm_ghmc.support.jit.compiled import inline, kernel
from omm_ghmc.support.jit.lanes import WIDE, aligned_zeros, broadcast_wide, load_wide, store, total
from omm_ghmc.support.jit.records import Floats, Indices, Indices2D, Singles, record
from omm_ghmc.support.units import Array

from .blocks import BLOCK, CHARGES

_ORDER = 8  # of the series
_WAVES = 7  # along each axis


@record
class Images:
    """The series. A *power* is one p, and they are sorted by degree."""

    lower: Indices  # by power: the one that it follows from,
    axes: Indices  # by the coordinate along this axis,
    factors: Floats  # times this
    higher: Indices2D  # by power below the highest degree, and axis: the next one along it
    pairs: Indices2D  # of powers
    derivatives: Floats  # by pair, with the sign
    terms: Singles  # by power, in lanes: q m_p of one block
    sums: Singles  # and of all blocks
    moments: Floats
    potentials: Floats  # the derivative of the energy by each moment


@cache
def _powers() -> tuple[Indices2D, Indices, Indices2D]:
    """Return each power, each one's number by its three exponents, and the pairs whose degree is even."""
    powers = np.array(sorted((p for p in product(range(_ORDER + 1), repeat=3) if sum(p) <= _ORDER), key=sum))
    numbers = np.zeros((_ORDER + 1,) * 3, np.int64)
    numbers[tuple(powers.T)] = np.arange(len(powers))
    degrees = np.add.outer(powers.sum(axis=1), powers.sum(axis=1))
    return powers, numbers, np.argwhere((degrees > 0) & (degrees <= _ORDER) & (degrees % 2 == 0))


def _derivatives(box: Array, powers: Indices2D) -> Array:
    """Return these derivatives of ψ at zero, if their degree is even: of Ewald's reciprocal sum, less erf(αr) / r."""
    alpha = 5 / box.diagonal().min()  # any α serves at which the images lie in the reciprocal sum alone
    counts = np.ceil(_WAVES * np.linalg.norm(box, axis=1) / box.diagonal().min()).astype(int)
    numbers = np.indices(2 * counts + 1).reshape(3, -1).T - counts
    waves = 2 * math.pi * numbers[: len(numbers) // 2] @ np.linalg.inv(box).T  # one of each pair ±k
    squares = (waves**2).sum(axis=1)
    weights = 8 * math.pi / box.diagonal().prod() * np.exp(-squares / (4 * alpha**2)) / squares
    x, y, z = (np.vander(along, _ORDER + 1, increasing=True) for along in waves.T)
    of_waves = (weights[:, None] * x).T @ (y[:, :, None] * z[:, None]).reshape(len(waves), -1)
    of_waves = of_waves.reshape((_ORDER + 1,) * 3)[tuple(powers.T)]
    degrees = powers.sum(axis=1)
    of_own_charge = 2 / math.sqrt(math.pi) * alpha ** (degrees + 1) / (degrees + 1)
    of_own_charge *= np.where(powers % 2, 0, factorial(powers) / factorial(powers // 2)).prod(axis=1)
    return (-1.0) ** (degrees // 2) * (of_waves - of_own_charge)


def make_images(box: Array) -> Images:
    powers, numbers, pairs = _powers()
    steps = np.eye(3, dtype=np.int64)
    axes = powers.argmax(axis=1)
    below_the_highest = powers[powers.sum(axis=1) < _ORDER]
    first, second = powers[pairs[:, 0]], powers[pairs[:, 1]]
    derivatives = _derivatives(box, powers)[numbers[tuple((first + second).T)]]
    return Images(
        lower=numbers[tuple(np.maximum(powers - steps[axes], 0).T)],
        axes=axes,
        factors=1 / np.maximum(powers.max(axis=1), 1),
        higher=np.column_stack([numbers[tuple((below_the_highest + step).T)] for step in steps]),
        pairs=pairs,
        derivatives=(-1.0) ** second.sum(axis=1) * derivatives,
        terms=aligned_zeros(len(powers) * WIDE),
        sums=aligned_zeros(len(powers) * WIDE),
        moments=np.zeros(len(powers)),
        potentials=np.zeros(len(powers)),
    )


@inline
def _find_terms(images: Images, blocks: Singles, start: int, count: int) -> None:
    """Fill the first `count` of the terms, for the block that begins at `start`."""
    terms = images.terms
    store(terms, 0, load_wide(blocks, start + CHARGES))
    for power in range(1, count):
        along = load_wide(blocks, start + images.axes[power] * WIDE) * images.factors[power]
        store(terms, power * WIDE, load_wide(terms, images.lower[power] * WIDE) * along)


@kernel
def add_images(images: Images, blocks: Singles, forces: Singles) -> float:
    """Add the forces to blocks of charges, and return the energy. Both lack Coulomb's constant."""
    moments = images.moments
    potentials = images.potentials
    terms = images.terms
    sums = images.sums
    for power in range(len(moments)):
        store(sums, power * WIDE, broadcast_wide(0))
    for start in range(0, len(blocks), BLOCK):
        _find_terms(images, blocks, start, len(moments))
        for at in range(0, len(sums), WIDE):
            store(sums, at, load_wide(sums, at) + load_wide(terms, at))
    for power in range(len(moments)):
        moments[power] = total(load_wide(sums, power * WIDE))
        potentials[power] = 0.0
    for pair in range(len(images.pairs)):
        potentials[images.pairs[pair, 0]] += images.derivatives[pair] * moments[images.pairs[pair, 1]]

    higher = images.higher
    for start in range(0, len(blocks), BLOCK):
        _find_terms(images, blocks, start, len(higher))
        fx = load_wide(forces, start)
        fy = load_wide(forces, start + WIDE)
        fz = load_wide(forces, start + 2 * WIDE)
        for power in range(len(higher)):
            term = load_wide(terms, power * WIDE)
            fx -= term * potentials[higher[power, 0]]
            fy -= term * potentials[higher[power, 1]]
            fz -= term * potentials[higher[power, 2]]
        store(forces, start, fx)
        store(forces, start + WIDE, fy)
        store(forces, start + 2 * WIDE, fz)
    energy = 0.0
    for power in range(len(moments)):
        energy += moments[power] * potentials[power] / 2
    return energy
