"""The standard binding free energy.

K = ∫_bound exp(-[F - F_unbound] / kT), where F_unbound is the plateau of F + kT ln A, and A is the area that a free
guest has at a value of the coordinate: a sphere's along a distance, and the tube's or funnel's along a displacement.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.estimators.core.quadrature import spline
from omm_ghmc.estimators.core.record import ProfileRecord, error_of
from omm_ghmc.estimators.core.regions import integrated_free_energy, nodes_along
from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array, Numbers

from .binding_geometry import BindingGeometry, areas, check_coverage, half_width, plateau_windows, wall_width

_STANDARD_VOLUME = 1e24 / 6.02214076e23  # nm³ for each molecule, at 1 mol/L
_LARGEST_RISE = 0.25  # kT over the plateau
_LARGEST_WALL_SLOPE = 0.4  # kT, of ΔG° with ln(radius); a Gaussian site then loses 7% of its weight
_LOWEST_EDGE = 2.0  # kT above the minimum; a harmonic well then has 2% of its weight beyond the edge
_LEVEL = 0.25  # kT; an edge no higher than this is itself the minimum
_DEEPER = 1.0  # kT
_RANGE_POINTS = 200


class Binding(NamedTuple):
    """ΔG° at 1 mol/L and its standard error, in kJ/mol, with the reasons not to trust it.

    `plateau` has the first and the last value that count as unbound.
    """

    value: float
    error: float
    warnings: list[str]
    plateau: tuple[float, float] | None = None


def check_binding(
    axes: Sequence[Axis], geometry: BindingGeometry, bound: list[float], kt: float, refines: bool
) -> None:
    """Refuse all that `estimate_binding` would once the run is over. A run that `refines` its grid will add windows."""
    check_coverage(axes, geometry.conditions, geometry)
    try:
        nodes_along(axes[0], bound)
    except GHMCError as error:
        raise GHMCError(f"bound is from {bound[0]:g} to {bound[1]:g} nm. {error}") from None
    areas(axes[0], plateau_windows(axes[0], bound[0], bound[1], fewest=1 if refines else 2), geometry, kt)


def estimate_binding(record: ProfileRecord, geometry: BindingGeometry, bound: Numbers) -> Binding:
    """Return the standard binding free energy, with the ligand bound in the range `bound` = (low, high)."""
    axis = record.axes[0]
    kt = record.kt
    check_coverage(record.axes, record.conditions, geometry)

    nodes = nodes_along(axis, bound)
    bound_height, bound_weights = integrated_free_energy(record.free_energy, kt, [nodes])
    if bound is None or not nodes.is_range:
        raise GHMCError("bound is the range (low, high) of the coordinate in which the ligand counts as bound.")
    low, high = units.to_array(bound, units.unit_of("nm"), "bound")

    plateau = plateau_windows(axis, low, high)
    plateau_weights = _mean_over(axis, plateau)
    heights = record.free_energy + kt * np.log(areas(axis, plateau, geometry, kt))
    unbound_height = float(plateau_weights @ heights)
    value = bound_height - unbound_height + kt * math.log(_STANDARD_VOLUME)

    warnings = [
        *_plateau_warnings(record, heights, plateau),
        *_range_warnings(record, (low, high), plateau_weights),
        *_wall_warnings(axis, geometry, bound_weights, kt),
        *_caveats(geometry),
    ]
    first, last = axis.values[plateau[[0, -1]]].tolist()
    return Binding(float(value), error_of(record.spread, bound_weights - plateau_weights), warnings, (first, last))


def binding_gradient(record: ProfileRecord, bound: list[float]) -> Array:
    """Return how ΔG° changes with each height of the profile, for a `bound` in nm."""
    axis = record.axes[0]
    _, bound_weights = integrated_free_energy(record.free_energy, record.kt, [nodes_along(axis, bound)])
    return bound_weights - _mean_over(axis, plateau_windows(axis, bound[0], bound[1], fewest=1))


def _mean_over(axis: Axis, windows: NDArray[np.intp]) -> Array:
    """Return the weights of the heights in their mean over the stretch that these windows cover."""
    weights = np.zeros(len(axis))
    weights[windows] = axis.widths[windows] / axis.widths[windows].sum()
    return weights


def _plateau_warnings(record: ProfileRecord, heights: Array, plateau: NDArray[np.intp]) -> list[str]:
    """Warn if a straight line through the plateau rises or falls by more than its error explains."""
    axis = record.axes[0]
    values = axis.values[plateau]
    slope_weights = np.polyfit(values, np.eye(len(plateau)), 1)[0]
    rise_weights = np.zeros(len(axis))
    rise_weights[plateau] = slope_weights * np.ptp(values)
    rise = rise_weights @ heights
    if abs(rise) > _LARGEST_RISE * record.kt + 2 * error_of(record.spread, rise_weights):
        quantity = "the free energy plus 2kT ln r" if axis.label.is_distance else "the free energy"
        return [
            f"The unbound end is no plateau: from {axis.label.show(values[0])} to {axis.label.show(values[-1])} "
            f"{quantity} still changes by {rise:.2g} kJ/mol. Add windows further out."
        ]
    return []


def _range_warnings(record: ProfileRecord, bound: tuple[float, float], plateau_weights: Array) -> list[str]:
    """Warn if the bound range misses the deepest well, or ends inside it."""
    axis = record.axes[0]
    show = axis.label.show
    density = record.free_energy / record.kt
    # Along a distance, the well shows once the growth of the sphere is taken out.
    well = density + 2 * np.log(axis.values) if axis.label.is_distance else density
    well = well - plateau_weights @ well
    interpolation = spline(axis)(np.linspace(*bound, _RANGE_POINTS))
    inside = interpolation @ well

    is_outside = (axis.values < bound[0]) | (axis.values > bound[1])
    if is_outside[well.argmin()] and well.min() < inside.min() - _DEEPER:
        return [
            f"The profile's minimum, at {show(axis.values[well.argmin()])}, lies outside the bound range. If that is "
            "the site, make bound cover it, with windows on both its sides."
        ]
    warnings = []
    for end in (0, -1):
        # Towards a distance of 0 the well may go on falling, but there is no room.
        levels = interpolation @ density if axis.label.is_distance and end == 0 else inside
        rise = levels[end] - levels.min()
        if rise < _LEVEL or (rise < _LOWEST_EDGE and inside[end] < -_DEEPER):
            ends_the_grid = math.isclose(bound[end], axis.values[end], abs_tol=1e-9)
            where = "The minimum lies on the edge" if rise < _LEVEL else "The minimum lies too near the edge"
            edge, remedy = ("grid", "Add windows beyond it, and widen") if ends_the_grid else ("bound range", "Widen")
            warnings.append(
                f"{where} of the {edge}, at {show(bound[end])}, so a part of the bound state is left out and binding "
                f"looks weaker. {remedy} bound until the profile has risen on that side."
            )
    return warnings


def _wall_warnings(axis: Axis, geometry: BindingGeometry, bound_weights: Array, kt: float) -> list[str]:
    """Warn if the bound guest presses on the wall. Its mean force there is the slope of -ΔG° with the radius."""
    slope = 0.0
    for index, wall in geometry.walls.items():
        radii = half_width(wall, axis.values) + wall_width(wall, kt)
        slope += float(bound_weights @ (radii * geometry.wall_forces[:, index]))
    if slope > _LARGEST_WALL_SLOPE * kt:
        return [
            f"The restraint cuts into the bound state, which makes binding look weaker: each tenth more of its radius "
            f"would lower the result by about {slope / 10:.2g} kJ/mol. Use a Funnel whose cone is wide enough for the "
            "site, or a wider tube."
        ]
    return []


def _caveats(geometry: BindingGeometry) -> list[str]:
    """Say what the result takes for granted about the host."""
    findings = geometry.findings
    caveats = [findings.caveat] if findings.caveat else []
    if findings.on_host:
        listed = "; ".join(geometry.conditions[number] for number in findings.on_host)
        caveats.append(
            f"This binding free energy is that of the restrained host, under {listed}. It leaves out what releasing "
            "the host would change."
        )
    return caveats
