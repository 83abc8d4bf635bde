"""Energies of coordinates that the chain adds to OpenMM's: restraints, and the bias that flattens a barrier."""

from collections.abc import Sequence

import numpy as np

from omm_ghmc.geometry.coordinates.restraint import Restraint
from omm_ghmc.geometry.coordinates.table import CoordinateSet, CoordinateTable, evaluate
from omm_ghmc.support.jit.compiled import entry, inline
from omm_ghmc.support.jit.records import Floats, Floats2D, record
from omm_ghmc.support.jit.vectors import add_to_row, row

KNOTS = 72
STIFFNESS, LOWER, UPPER, START, SPACING = range(5)


@record
class Terms:
    """For each coordinate, a flat-bottomed spring plus a cubic B-spline. A spacing of 0 means no spline."""

    active: int
    coordinates: CoordinateTable
    shapes: Floats2D
    knots: Floats2D
    values: Floats
    gradient: Floats2D


def make_terms(coordinates: CoordinateSet, restraints: Sequence[Restraint] = ()) -> Terms:
    shapes, count = np.zeros((len(coordinates), 5)), len(coordinates)
    for shape, restraint in zip(shapes, restraints, strict=False):
        shape[:START] = restraint.stiffness, *restraint._interval
    gradient = np.zeros((len(coordinates.table.slot_atoms), 3))
    return Terms(len(restraints), coordinates.table, shapes, np.zeros((count, KNOTS)), np.zeros(count), gradient)


@inline
def _spline(knots: Floats, place: float, periodic: bool) -> tuple[float, float]:
    """The value and its slope per knot. Beyond the ends of an open one, it is constant."""
    below = np.floor(place)
    t, energy, slope = place - below, 0.0, 0.0
    weights = (1 - t) ** 3, 4 - 6 * t * t + 3 * t**3, 1 + 3 * t * (1 + t - t * t), t**3
    slopes = -3 * (1 - t) ** 2, t * (9 * t - 12), 3 + t * (6 - 9 * t), 3 * t * t
    for k in range(4):
        at = int(below) + k - 1
        knot = knots[at % len(knots) if periodic else min(max(at, 0), len(knots) - 1)]
        energy, slope = energy + weights[k] * knot / 6, slope + slopes[k] * knot / 6
    return energy, slope


@entry
def add_terms(terms: Terms, positions: Floats2D, forces: Floats2D, factor: float) -> float:
    """Return the energy, and add `factor` times its forces."""
    table, total = terms.coordinates, 0.0
    evaluate(table, positions, terms.values, terms.gradient)
    for k in range(len(terms.values)):
        value, period, shape = terms.values[k], table.periods[k], terms.shapes[k]
        if not np.isfinite(value):
            return np.nan
        if period > 0:
            value -= period * np.rint((value - (shape[LOWER] + shape[UPPER]) / 2) / period)
        beyond = value - min(max(value, shape[LOWER]), shape[UPPER])
        energy, slope = shape[STIFFNESS] * beyond * beyond / 2, shape[STIFFNESS] * beyond
        if shape[SPACING] > 0:
            height, rise = _spline(terms.knots[k], (value - shape[START]) / shape[SPACING], period > 0)
            energy, slope = energy + height, slope + rise / shape[SPACING]
        total += energy
        if slope != 0:  # a distance has no gradient at zero, which a flat bottom must not mind
            for slot in range(table.slot_starts[k], table.slot_starts[k + 1]):
                add_to_row(forces, table.slot_atoms[slot], -factor * slope, row(terms.gradient, slot))
    return total
