"""The rate of transition-state theory, and its activation free energy.

    k = √(kT / 2π) · exp(-F_rigid(z‡) / kT) / ∫_reactants exp(-F / kT) dz,     ΔA‡ = -kT ln(h k / kT)

The flux through z‡ is the density there times the coordinate's mean speed, √(kT / 2π) / ⟨Z^(-1/2)⟩. That average is
the one in the Fixman term, so the two together give F_rigid.
"""

import math
from typing import NamedTuple

import numpy as np

from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.estimators.core.record import ProfileRecord
from omm_ghmc.estimators.core.regions import integrated_free_energy
from omm_ghmc.estimators.core.spread import Spread
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array, Number, Numbers, wrap

from .reaction import Reaction, nodes_at

_PLANCK = 6.62607015e-34 * 6.02214076e23 * 1e9  # kJ/mol ps
_LOWEST_BARRIER = 3  # kT above the bottom of the well
_LOWEST_RIM = 3  # kT; beyond it lies under 1% of a harmonic well
_FURTHEST_BELOW_TOP = 1  # kT

# Why some profiles have no rate.
OF_A_SURFACE = "A rate needs a profile along one coordinate. Run one, along an Expression of the two if need be."
OF_HELD_COORDINATES = (
    "A rate cannot be had with further constraints, since the Fixman term then mixes their speeds with that of the "
    "coordinate. Run with restraints in their place."
)
OF_OTHER_MASSES = (
    "The Fixman term of this profile is not that of the System's masses, which a rate needs. Run it again, with "
    "thermodynamic_integration or slow_growth, in a new folder."
)


class Rate(NamedTuple):
    """k in 1/ps and ΔA‡ in kJ/mol, each with its standard error, and the reasons not to trust them."""

    value: float
    error: float
    activation: float
    activation_error: float
    warnings: list[str]


def named_rate(record: ProfileRecord, barrier: Number, reactants: Numbers) -> Rate:
    """Return the rate for a user's arguments, or refuse them."""
    if record.is_surface:
        raise GHMCError(OF_A_SURFACE)
    return estimate_rate(record, Reaction.read(record.axes[0].label, barrier, reactants))


def estimate_rate(record: ProfileRecord, reaction: Reaction) -> Rate:
    """Return the rate at which the reactants pass the dividing value."""
    axis = record.axes[0]
    kt = record.kt
    if np.isnan(record.free_energy).any():
        raise GHMCError("The profile has values without samples, so it gives no rate yet. Finish the run first.")
    reaction.check_within(axis)
    (at_barrier,) = nodes_at(axis, reaction.barrier).interpolation
    well = nodes_at(axis, (reaction.low, reaction.high))
    well_height, well_weights = integrated_free_energy(record.free_energy, kt, [well])
    rigid = record.free_energy - record.fixman_term

    log_rate = math.log(kt / (2 * math.pi)) / 2 - float(at_barrier @ rigid - well_height) / kt
    rate = math.exp(log_rate)
    activation = -kt * (log_rate + math.log(_PLANCK / kt))
    activation_error = _error(record.spread, of_heights=at_barrier - well_weights, of_fixman_terms=-at_barrier)

    bottom = float((well.interpolation @ record.free_energy).min())
    warnings = [
        *_cut_off_warnings(record, reaction, bottom),
        *_low_barrier_warnings(record, reaction, bottom),
        *_off_top_warnings(axis, rigid / kt, reaction.barrier),
    ]
    return Rate(rate, rate * activation_error / kt, activation, activation_error, warnings)


def barrier_gradient(record: ProfileRecord, reaction: Reaction) -> Array:
    """Return how the barrier's height above the reactants changes with each height of the profile."""
    axis = record.axes[0]
    well = nodes_at(axis, (reaction.low, reaction.high))
    (at_barrier,) = nodes_at(axis, reaction.barrier).interpolation
    return at_barrier - integrated_free_energy(record.free_energy, record.kt, [well])[1]


def _error(spread: Spread, of_heights: Array, of_fixman_terms: Array) -> float:
    """Return the standard error of a weighted sum of free energies and Fixman terms, which are the last inputs."""
    weights = spread.pull_back(of_heights[:, None])[:, 0].copy()
    weights[-spread.size :] += of_fixman_terms
    return math.sqrt(max(float(weights @ (spread.inputs @ weights)), 0.0))


def _interpolated(axis: Axis, heights: Array, value: float) -> float:
    return (nodes_at(axis, value).interpolation @ heights).item()


def _cut_off_warnings(record: ProfileRecord, reaction: Reaction, bottom: float) -> list[str]:
    """Warn of each end of the reactants' range, other than the barrier, at which the well still has weight."""
    axis = record.axes[0]
    label = axis.label
    warnings = []
    for end in (reaction.low, reaction.high):
        rim = (_interpolated(axis, record.free_energy, end) - bottom) / record.kt
        if rim >= _LOWEST_RIM or reaction.is_at_barrier(label, end):
            continue
        is_end_of_grid = not axis.closed and axis.index(end) in (0, len(axis) - 1)
        cause = "the grid" if is_end_of_grid else "the range that was named"
        remedy = "Add windows there, and widen the range" if is_end_of_grid else "Widen the range"
        warnings.append(
            f"The reactant well is cut off by {cause}: at {label.show(end)} the free energy is only "
            f"{max(rim, 0):.1f} kT above the well's bottom. Reactants beyond are not counted, which makes the rate too "
            f"high. {remedy}."
        )
    return warnings


def _low_barrier_warnings(record: ProfileRecord, reaction: Reaction, bottom: float) -> list[str]:
    """Warn if crossings are not rare."""
    axis = record.axes[0]
    height = (_interpolated(axis, record.free_energy, reaction.barrier) - bottom) / record.kt
    if height >= _LOWEST_BARRIER:
        return []
    return [
        f"The barrier at {axis.label.show(reaction.barrier)} is only {height:.1f} kT above the reactant well. Under "
        f"{_LOWEST_BARRIER} kT, crossings are not rare and no one rate describes them. Check that it is the barrier, "
        "or count crossings in plain dynamics."
    ]


def _off_top_warnings(axis: Axis, rigid: Array, barrier: float) -> list[str]:
    """Warn if F_rigid, given in kT, climbs from the dividing value to a top that is well above it."""
    height = _interpolated(axis, rigid, barrier)
    offsets = wrap(axis.values - barrier, axis.label.period)
    nearest_first = np.argsort(np.abs(offsets))
    tops = []
    for side in (-1, 1):
        level = height
        for window in nearest_first[side * offsets[nearest_first] > 1e-9]:
            if rigid[window] < level:
                break
            level = rigid[window]
            tops.append(window)
    top = max(tops, key=lambda window: rigid[window], default=None)
    if top is None or rigid[top] - height <= _FURTHEST_BELOW_TOP:
        return []
    return [
        f"The dividing value {axis.label.show(barrier)} is not the top of the barrier, which is "
        f"{rigid[top] - height:.1f} kT higher, near {axis.label.show(axis.values[top])}. That makes the rate too high. "
        "Name the top as the barrier."
    ]
