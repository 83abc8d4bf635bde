"""The standard binding free energy.

K = room · ∫_bound exp(-[F - F_unbound] / kT), where `room` is the area open to the ligand at the unbound end: a
sphere's along a distance, and the tube's along a displacement.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, TypedDict

import numpy as np
from numpy.typing import NDArray

from omm_ghmc.estimators.core.record import ProfileRecord, error_of
from omm_ghmc.estimators.core.regions import integrated_free_energy, nodes_along
from omm_ghmc.geometry.coordinates.label import Label
from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array, Numbers

_STANDARD_VOLUME = 1e24 / 6.02214076e23  # nm³ for each molecule, at 1 mol/L
_PLATEAU_SHARE = 1 / 3  # of the unbound stretch
_LARGEST_RISE = 0.25  # kT over the plateau
_LARGEST_WALL_ENERGY = 0.1  # kT in the bound state


class StoredCoordinate(TypedDict, total=False):
    """The part of a coordinate's stored definition that is read here: the atoms of each of its points."""

    points: list[list[int]]


class StoredRestraint(TypedDict):
    """A restraint as a run stores it. Its energy is zero within `interval`, and None is an open end."""

    coordinate: StoredCoordinate
    stiffness: float
    interval: list[float | None]
    axes: str
    is_distance: bool


@dataclass(frozen=True)
class BindingGeometry:
    """What a profile was computed under.

    `points` are those of its coordinate, `energies` the restraints' mean energy in each window, and `box` is zero
    without periodicity.
    """

    points: list[list[int]] = field(default_factory=list)
    restraints: list[StoredRestraint] = field(default_factory=list)
    energies: Array = field(default_factory=lambda: np.zeros(0))
    box: Array = field(default_factory=lambda: np.zeros((3, 3)))


class Binding(NamedTuple):
    """ΔG° at 1 mol/L and its standard error, in kJ/mol, with the reasons not to trust it."""

    value: float
    error: float
    warnings: list[str]


def estimate_binding(record: ProfileRecord, geometry: BindingGeometry, bound: Numbers) -> Binding:
    """Return the standard binding free energy, with the ligand bound in the range `bound` = (low, high)."""
    axis = record.axes[0]
    kt = record.kt
    radial = axis.label.shell_power == 2
    _check_formula_applies(record, geometry, radial)

    nodes = nodes_along(axis, bound)
    bound_height, bound_weights = integrated_free_energy(record.free_energy, kt, [nodes])
    if bound is None or not nodes.is_range:
        raise GHMCError("bound is the range (low, high) of the coordinate in which the ligand counts as bound.")
    low, high = units.to_array(bound, units.unit_of("nm"), "bound")

    plateau = _plateau(axis.values, low, high, radial)
    plateau_weights = np.zeros(len(axis))
    plateau_weights[plateau] = axis.widths[plateau] / axis.widths[plateau].sum()
    if radial:
        heights = record.free_energy + 2 * kt * np.log(axis.values)
        room = 4 * math.pi
    else:
        heights = record.free_energy
        room = _tube_area(axis.label, geometry, kt)
    value = bound_height - plateau_weights @ heights - kt * math.log(room / _STANDARD_VOLUME)

    warnings = _plateau_warnings(record, heights, plateau, radial)
    if not radial:
        warnings += _wall_warnings(float(bound_weights @ geometry.energies), kt)
    return Binding(float(value), error_of(record.spread, bound_weights - plateau_weights), warnings)


def _check_formula_applies(record: ProfileRecord, geometry: BindingGeometry, radial: bool) -> None:
    """Refuse all but a free distance, and a displacement with no condition other than restraints."""
    label = record.axes[0].label
    is_displacement = bool(label.axes) and not label.is_distance
    if record.is_surface or not (radial or is_displacement):
        raise GHMCError("A binding free energy needs a profile along one Distance, or along one Displacement.")
    allowed_conditions = 0 if radial else len(geometry.restraints)
    if len(record.conditions) > allowed_conditions:
        raise GHMCError(
            f"This profile is conditional on {'; '.join(record.conditions)}, and a binding free energy cannot be "
            "corrected for that. It takes a free Distance, or a Displacement whose only restraint is a lateral one."
        )


def _plateau(values: Array, low: float, high: float, radial: bool) -> NDArray[np.intp]:
    """Return the windows in the outer part of the longer unbound stretch."""
    is_above = radial or values[-1] - high >= low - values[0]
    beyond = values - high if is_above else low - values
    unbound_count = np.count_nonzero(beyond > 1e-9)
    if unbound_count < 2:
        raise GHMCError("The profile needs two windows or more beyond the bound range, where the ligand is free.")
    outermost_first = np.argsort(-beyond)[:unbound_count]
    plateau_count = np.count_nonzero(beyond >= (1 - _PLATEAU_SHARE) * beyond.max())
    return np.sort(outermost_first[: max(2, plateau_count)])


def _plateau_warnings(record: ProfileRecord, heights: Array, plateau: NDArray[np.intp], radial: bool) -> list[str]:
    """Warn if a straight line through the plateau rises or falls by more than its error explains."""
    axis = record.axes[0]
    values = axis.values[plateau]
    slope_weights = np.polyfit(values, np.eye(len(plateau)), 1)[0]
    rise_weights = np.zeros(len(axis))
    rise_weights[plateau] = slope_weights * np.ptp(values)
    rise = rise_weights @ heights
    if abs(rise) > _LARGEST_RISE * record.kt + 2 * error_of(record.spread, rise_weights):
        quantity = "the free energy plus 2kT ln r" if radial else "the free energy"
        return [
            f"The unbound end is no plateau: from {axis.label.show(values[0])} to {axis.label.show(values[-1])} "
            f"{quantity} still changes by {rise:.2g} kJ/mol. Add windows further out."
        ]
    return []


def _wall_warnings(wall_energy: float, kt: float) -> list[str]:
    """Warn if the bound ligand feels the tube, whose mean energy in the bound state is `wall_energy`."""
    if wall_energy > _LARGEST_WALL_ENERGY * kt:
        return [
            f"The restraint cuts into the bound state, where its mean energy is {wall_energy:.2g} kJ/mol. That makes "
            "binding look weaker. Use a flat-bottomed restraint with a larger upper bound."
        ]
    return []


def _tube_area(label: Label, geometry: BindingGeometry, kt: float) -> float:
    """Return ∫ exp(-U / kT) over the plane across the displacement, soft wall included."""
    lateral = "xyz".replace(label.axes, "")
    restraints = geometry.restraints
    points = [restraint["coordinate"].get("points", []) for restraint in restraints]
    same_points = all(sorted(own) == sorted(geometry.points) for own in points)
    kinds = sorted((restraint["axes"], restraint["is_distance"]) for restraint in restraints)
    is_round = kinds == [(lateral, True)]
    is_rectangular = kinds == [(axis, False) for axis in lateral]
    if not same_points or not (is_round or is_rectangular):
        raise GHMCError(
            f"Along a Displacement, a binding free energy needs the ligand in a tube, and no other restraint: "
            f"Restraint(Distance(a, b, axes='{lateral}'), stiffness, upper=radius), between the same two points."
        )

    area = 1.0
    for restraint in restraints:
        low, high = restraint["interval"]
        if low is None and is_round:
            low = 0.0
        if low is None or high is None:
            raise GHMCError("The lateral restraint is open on one side, so the tube has no area. Give it both bounds.")
        sigma = math.sqrt(kt / restraint["stiffness"])
        sides = geometry.box.diagonal()[["xyz".index(axis) for axis in restraint["axes"]]]
        if sides.all() and max(high, -low) + 4 * sigma > sides.min() / 2:
            raise GHMCError("The tube reaches beyond half the box, so its area is not known. Use a narrower one.")
        if is_round:
            area *= _ring_area(max(low, 0.0), max(high, 0.0), sigma)
        else:
            area *= high - low + 2 * _wall_depth(sigma)
    return area


def _wall_depth(sigma: float) -> float:
    """Return ∫ exp(-d² / 2σ²) over d > 0: the length that one harmonic wall adds to a flat bottom."""
    return sigma * math.sqrt(math.pi / 2)


def _ring_area(inner: float, outer: float, sigma: float) -> float:
    """Return ∫ 2πρ exp(-d² / 2σ²) dρ, where d is the distance of ρ from the interval between the two radii."""
    depth = _wall_depth(sigma)
    flat_bottom = math.pi * (outer**2 - inner**2)
    outer_wall = outer * depth + sigma**2
    inner_wall = inner * depth * math.erf(inner / sigma / math.sqrt(2))
    inner_wall += sigma**2 * math.expm1(-((inner / sigma) ** 2) / 2)
    return flat_bottom + 2 * math.pi * (outer_wall + inner_wall)
