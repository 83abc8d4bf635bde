"""A fitted potential, as a function of the closeness s of each pair of atoms:

    Ṽ = Σ_pairs polynomial(s) + Σ_m exp(-|z - z_m|² / 2) [β_m + α_m · (z - z_m)] + walls,     z = s / length

The polynomials are shared by pairs of the same elements. Each z_m is a structure that it was fitted to. The walls stand
a margin outside the values of s that were seen. Beyond them the fit means nothing and could plunge, so there it is
given an s that levels off.
"""

import math
from typing import Any

import numpy as np

from omm_ghmc.support.jit.compiled import entry, inline, kernel
from omm_ghmc.support.jit.records import Floats, Floats2D, record
from omm_ghmc.support.jit.vectors import add_to_row, set_row, set_to_zero

from .pairs import Pairs, gap_and_closeness

_NEGLIGIBLE = 80.0  # |z - z_m|², beyond which a structure adds nothing
_STORED = ("polynomials", "length", "centres", "heights", "slopes", "lowest", "highest", "margins", "wall_height")


@record
class FittedModel:
    """The coefficients of Ṽ, and working arrays. Unless said otherwise, an array has an entry for each pair."""

    pairs: Pairs
    polynomials: Floats2D  # for each pair, the coefficients of s, s², and so on
    length: float  # 1/nm
    centres: Floats2D  # z_m, with a row for each structure
    heights: Floats  # β_m
    slopes: Floats2D  # α_m
    lowest: Floats  # the s at which the walls begin
    highest: Floats
    margins: Floats
    wall_height: float  # kJ/mol, one margin into a wall
    closeness: Floats  # at the latest evaluation, levelled off
    derivatives: Floats  # ∂Ṽ/∂s, likewise


@entry
def fitted_energy(model: FittedModel, positions: Floats2D, forces: Floats2D) -> float:
    """Return Ṽ, and fill `forces` with its forces."""
    pairs = model.pairs
    energy = 0.0
    for k in range(len(pairs.atoms)):
        _, s = gap_and_closeness(pairs, k, positions)
        depth = _depth_in_wall(model, k, s)
        model.closeness[k] = s + model.margins[k] * (depth / math.sqrt(1 + depth * depth) - depth)
        energy += model.wall_height * depth * depth
    set_to_zero(model.derivatives)
    energy += _add_polynomials(model) + _add_kernel_terms(model)
    for i in range(len(forces)):
        set_row(forces, i, (0.0, 0.0, 0.0))
    for k in range(len(pairs.atoms)):
        gap, s = gap_and_closeness(pairs, k, positions)
        depth = _depth_in_wall(model, k, s)
        root = math.sqrt(1 + depth * depth)
        derivative = model.derivatives[k] / (root * root * root) + 2 * model.wall_height * depth / model.margins[k]
        add_to_row(forces, pairs.atoms[k, 1], derivative * s * s * s, gap)
        add_to_row(forces, pairs.atoms[k, 0], -derivative * s * s * s, gap)
    return energy


@inline
def _depth_in_wall(model: FittedModel, k: int, s: float) -> float:
    """Return how many margins s lies above the upper wall of pair k, or with a minus sign below the lower."""
    return (s - min(max(s, model.lowest[k]), model.highest[k])) / model.margins[k]


@kernel
def _add_polynomials(model: FittedModel) -> float:
    """Return the sum over the pairs, and add its derivatives."""
    polynomials = model.polynomials
    energy = 0.0
    for k in range(len(polynomials)):
        power = 1.0
        for degree in range(polynomials.shape[1]):
            model.derivatives[k] += (degree + 1) * polynomials[k, degree] * power
            power *= model.closeness[k]
            energy += polynomials[k, degree] * power
    return energy


@kernel
def _add_kernel_terms(model: FittedModel) -> float:
    """Return the sum over the structures m, and add its derivatives."""
    s = model.closeness
    derivatives = model.derivatives
    scale = 1 / model.length
    energy = 0.0
    for m in range(len(model.centres)):
        centre = model.centres[m]
        slope = model.slopes[m]
        squared_distance = 0.0
        bracket = model.heights[m]
        for k in range(len(s)):
            offset = scale * s[k] - centre[k]
            squared_distance += offset * offset
            bracket += slope[k] * offset
        if squared_distance < _NEGLIGIBLE:
            similarity = math.exp(-squared_distance / 2)
            energy += similarity * bracket
            for k in range(len(s)):
                derivatives[k] += scale * similarity * (slope[k] - bracket * (scale * s[k] - centre[k]))
    return energy


def describe_model(model: FittedModel) -> dict[str, Any]:
    """Return a model as numbers that are fit for JSON."""
    numbers = {name: np.asarray(getattr(model, name)).tolist() for name in _STORED}
    return numbers | {"atoms": model.pairs.atoms.tolist(), "shifts": model.pairs.shifts.tolist()}


def rebuild_model(described: dict[str, Any]) -> FittedModel:
    """Return the model that `describe_model` was given."""
    pairs = Pairs(described["atoms"], described["shifts"])
    count = len(pairs.atoms)
    stored = {name: described[name] for name in _STORED}
    return FittedModel(pairs, **stored, closeness=np.zeros(count), derivatives=np.zeros(count))
