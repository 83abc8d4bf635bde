"""The force between two atoms, over their distance r: Coulomb's, and that of a sum of powers of 1/r."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import erf

from omm_ghmc.support.jit.compiled import inline
from omm_ghmc.support.jit.lanes import Lanes, where_less
from omm_ghmc.support.jit.records import record
from omm_ghmc.support.units import Array

POWERS = np.array([12, 6, 4])  # a pair's energy is Σ c_n / rⁿ
# How that sum ends at the cutoff. The general form has the third power, and a switch of the energy or none.
COULOMB_ONLY, CUT, ENERGY_SWITCH, FORCE_SWITCH, GENERAL = range(5)

Polynomial = tuple[float, ...]  # in single precision
_DEGREES = (9, 11, 14, 17, 20)  # each is compiled apart, so there are few
_POLYNOMIAL_ERROR = 1e-5  # relative to the largest value; more would cost acceptance in a large box


@dataclass(frozen=True)
class Switch:
    """From `start` to the cutoff, OpenMM's switch of the energy, or CHARMM's of the force (Steinbach and Brooks)."""

    start: float
    of_force: bool = False


@record
class Radial:
    form: int
    middle: float  # half the squared cutoff. The polynomial is one of r² less that
    start: float  # of a switch of the energy
    per_width: float  # 1 / (cutoff - start), or 0 for no such switch
    inverse_cube: float  # of the cutoff
    repulsion_factor: float  # of a switch of the force
    attraction_factor: float


def make_radial(cutoff: float, switch: Switch | None, terms: int) -> Radial:
    """Return the form and the constants for a sum of the first `terms` of the POWERS, with this switch."""
    radial = Radial(CUT, cutoff**2 / 2, 0.0, 0.0, cutoff**-3, 0.0, 0.0)
    if switch and switch.of_force:
        radial.form = FORCE_SWITCH
        radial.repulsion_factor = 1 / (1 - (switch.start / cutoff) ** 6)
        radial.attraction_factor = 1 / (1 - (switch.start / cutoff) ** 3)
    elif switch:
        radial.form = ENERGY_SWITCH
        radial.start = switch.start
        radial.per_width = 1 / (cutoff - switch.start)
    if terms > 2:
        radial.form = GENERAL
    return radial


def meshed_part(alpha: float, r: Array) -> Array:
    """Return the part of 1/r³ that Ewald's method leaves to the mesh."""
    return (erf(alpha * r) - 2 / math.sqrt(math.pi) * alpha * r * np.exp(-((alpha * r) ** 2))) / r**3


def fitted_polynomial(function: Callable[[Array], Array], cutoff: float) -> Polynomial:
    """Return the coefficients, highest first, of a polynomial in r² - cutoff² / 2 that fits a function of r."""
    nodes = chebyshev.chebpts1(_DEGREES[-1] + 2)
    series = chebyshev.chebfit(nodes, function(cutoff * np.sqrt((nodes + 1) / 2)), len(nodes) - 1)
    allowed = _POLYNOMIAL_ERROR * np.abs(series).sum()
    degree = next((degree for degree in _DEGREES if abs(series[degree + 1]) <= allowed), _DEGREES[-1])
    coefficients = np.zeros(degree + 1)
    powers = chebyshev.cheb2poly(series[: degree + 1])
    coefficients[: len(powers)] = powers / (cutoff**2 / 2) ** np.arange(len(powers))
    return tuple(coefficients[::-1].astype(np.float32))


@inline
def horner(coefficients: Polynomial, u: Lanes) -> Lanes:
    result = u * coefficients[0] + coefficients[1]
    for k in range(2, len(coefficients)):
        result = result * u + coefficients[k]
    return result


@inline
def energy_switch(start: Lanes, per_width: Lanes, r: Lanes) -> tuple[Lanes, Lanes]:
    """Return S = 1 - 10 t³ + 15 t⁴ - 6 t⁵, with t running from 0 to 1 along the switch, and -r dS/dr."""
    t = (r - start) * per_width
    t = where_less(0, t, t, 0)
    square = t * t
    bump = t - square
    return 1 - square * t * (10 - 15 * t + 6 * square), bump * bump * (30 * per_width) * r


@inline
def force_switch(inverse_power: Lanes, at_cutoff: Lanes, factor: Lanes) -> Lanes:
    """Return what takes the place of one of the two factors 1/r^(n/2) in the force of c / rⁿ."""
    switched = factor * (inverse_power - at_cutoff)
    return where_less(switched, inverse_power, switched, inverse_power)
