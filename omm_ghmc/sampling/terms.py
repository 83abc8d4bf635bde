"""Energies of coordinates that the chain adds to OpenMM's: restraints, and the bias that flattens a barrier."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from omm_ghmc.geometry.evaluation.tape import CoordinateTable, evaluate
from omm_ghmc.support.jit.compiled import entry, inline
from omm_ghmc.support.jit.records import Floats, Floats2D, record
from omm_ghmc.support.jit.vectors import add_to_row, row

if TYPE_CHECKING:  # to import these would make every edit of a coordinate's class recompile the chain
    from omm_ghmc.geometry.coordinates.restraint import Restraint
    from omm_ghmc.geometry.coordinates.table import CoordinateSet

KNOTS = 72  # of each spline
# The columns of `Terms.shapes`.
STIFFNESS = 0
LOWER = 1  # the ends of the spring's flat bottom
UPPER = 2
START = 3  # the coordinate's value at the first knot
SPACING = 4  # of the knots


@record
class Terms:
    """For each coordinate, a flat-bottomed spring plus a cubic B-spline. A spacing of 0 means no spline."""

    active: int  # whether the chain adds them
    coordinates: CoordinateTable
    shapes: Floats2D
    knots: Floats2D  # the splines' coefficients, in kJ/mol
    values: Floats
    gradient: Floats2D


def make_terms(coordinates: "CoordinateSet", restraints: Sequence["Restraint"] = ()) -> Terms:
    """Return the terms of these restraints, one for each coordinate. Without any, they are zero and inactive."""
    shapes = np.zeros((len(coordinates), SPACING + 1))
    for k, restraint in enumerate(restraints):
        shapes[k, STIFFNESS] = restraint.stiffness
        shapes[k, LOWER], shapes[k, UPPER] = restraint._interval
    return Terms(
        active=len(restraints),
        coordinates=coordinates.table,
        shapes=shapes,
        knots=np.zeros((len(coordinates), KNOTS)),
        values=np.zeros(len(coordinates)),
        gradient=np.zeros((len(coordinates.table.slot_atoms), 3)),
    )


@entry
def add_terms(terms: Terms, positions: Floats2D, forces: Floats2D, factor: float) -> float:
    """Return the energy, and add `factor` times its forces."""
    table = terms.coordinates
    evaluate(table, positions, terms.values, terms.gradient)
    total = 0.0
    for k in range(len(terms.values)):
        if not np.isfinite(terms.values[k]):
            return np.nan
        energy, slope = _term(terms.shapes[k], terms.knots[k], terms.values[k], table.periods[k])
        total += energy
        if slope != 0:  # a distance has no gradient at zero, which a flat bottom must not mind
            for slot in range(table.slot_starts[k], table.slot_starts[k + 1]):
                add_to_row(forces, table.slot_atoms[slot], -factor * slope, row(terms.gradient, slot))
    return total


@inline
def _term(shape: Floats, knots: Floats, value: float, period: float) -> tuple[float, float]:
    """Return the energy of one coordinate at this value, and its derivative."""
    if period > 0:
        middle = (shape[LOWER] + shape[UPPER]) / 2
        value -= period * np.rint((value - middle) / period)
    beyond = value - min(max(value, shape[LOWER]), shape[UPPER])
    energy = shape[STIFFNESS] * beyond * beyond / 2
    slope = shape[STIFFNESS] * beyond
    if shape[SPACING] > 0:
        height, rise = _spline(knots, (value - shape[START]) / shape[SPACING], period > 0)
        energy += height
        slope += rise / shape[SPACING]
    return energy, slope


@inline
def _spline(knots: Floats, place: float, periodic: bool) -> tuple[float, float]:
    """Return the value at a place counted in knots, and its slope. Beyond the ends of an open one, it is constant."""
    below = np.floor(place)
    t = place - below
    weights = (1 - t) ** 3, 4 - 6 * t * t + 3 * t**3, 1 + 3 * t * (1 + t - t * t), t**3
    slopes = -3 * (1 - t) ** 2, t * (9 * t - 12), 3 + t * (6 - 9 * t), 3 * t * t
    value = 0.0
    slope = 0.0
    for k in range(4):
        index = int(below) + k - 1
        knot = knots[index % len(knots) if periodic else min(max(index, 0), len(knots) - 1)]
        value += weights[k] * knot / 6
        slope += slopes[k] * knot / 6
    return value, slope
