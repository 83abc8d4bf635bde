"""The room that an unbound guest has, and which set-ups a binding free energy covers. None of it needs samples."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NotRequired, TypedDict

import numpy as np
from numpy.typing import NDArray

from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.geometry.coordinates.funnel import FunnelShape
from omm_ghmc.geometry.coordinates.geometric import BETWEEN_POINTS
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

_PLATEAU_SHARE = 1 / 3  # of the unbound stretch
_WALL_REACH = 4  # widths of a soft wall, beyond which the guest does not get
_NARROWEST = 0.1  # nm


class StoredCoordinate(TypedDict, total=False):
    """The part of a coordinate's stored definition that is read here: the atoms of each of its points."""

    points: list[list[int]]


class StoredRestraint(TypedDict):
    """A restraint as a run stores it. Its energy is zero within `interval`, and None is an open end.

    A funnel also has its shape, and the displacement that it lies `about`.
    """

    coordinate: StoredCoordinate
    stiffness: float
    interval: list[float | None]
    axes: str
    is_distance: bool
    funnel: NotRequired[dict[str, float]]
    about: NotRequired[StoredCoordinate]


@dataclass(frozen=True)
class SystemFindings:
    """What only the System could tell. run.json stores these fields."""

    on_host: list[int] = field(default_factory=list)  # the numbers of the conditions that act on the host alone
    obstacle: str = ""  # why there is no binding free energy
    caveat: str = ""  # what it takes for granted


@dataclass(frozen=True)
class BindingGeometry:
    """What a profile was computed under.

    `conditions` are in words, with the held coordinates before the restraints. `box` is zero without periodicity.
    `wall_forces` has a row for each window, with the mean magnitude of each restraint's force.
    """

    coordinate: Mapping[str, object] = field(default_factory=dict)
    restraints: list[StoredRestraint] = field(default_factory=list)
    conditions: list[str] = field(default_factory=list)
    box: Array = field(default_factory=lambda: np.zeros((3, 3)))
    findings: SystemFindings = field(default_factory=SystemFindings)
    wall_forces: Array = field(default_factory=lambda: np.zeros((0, 0)))

    @property
    def walls(self) -> dict[int, StoredRestraint]:
        """The restraints that act on the guest, by their index in `restraints`."""
        held = len(self.conditions) - len(self.restraints)
        return {k: one for k, one in enumerate(self.restraints) if held + k not in self.findings.on_host}

    @property
    def funnel(self) -> tuple[int, FunnelShape] | None:
        """The index and the shape of the first funnel about the profile's coordinate."""
        for index, restraint in enumerate(self.restraints):
            if "funnel" in restraint and restraint["about"] == self.coordinate:
                return index, FunnelShape(**restraint["funnel"])
        return None

    def rough_radius(self, height: float) -> float:
        """Return about how far from the axis the guest can be at this displacement, whatever its restraints."""
        radii = [half_width(wall, np.array([height]))[0] for wall in self.walls.values()]
        return float(max([_NARROWEST, *radii]))


def suits_binding(axes: Sequence[Axis]) -> bool:
    """Return whether a profile is along one whole Distance, or along one Displacement."""
    label = axes[0].label
    return len(axes) == 1 and label.is_distance != bool(label.axes)


def check_coverage(axes: Sequence[Axis], conditions: Sequence[str], geometry: BindingGeometry) -> None:
    """Refuse a coordinate, a condition or a System that the formula does not cover. `areas` looks at the tube."""
    if not suits_binding(axes):
        raise GHMCError("A binding free energy needs a profile along one Distance, or along one Displacement.")
    not_walls = len(conditions) if axes[0].label.is_distance else len(conditions) - len(geometry.restraints)
    uncovered = [conditions[k] for k in range(not_walls) if k not in geometry.findings.on_host]
    if uncovered:
        raise GHMCError(
            f"This profile is conditional on {'; '.join(uncovered)}, and a binding free energy cannot be corrected for "
            "that. It takes a free Distance, or a Displacement in a Funnel. Any other restraint or constraint must act "
            "on the host alone."
        )
    if geometry.findings.obstacle:
        raise GHMCError(geometry.findings.obstacle)


def plateau_windows(axis: Axis, low: float, high: float, fewest: int = 2) -> NDArray[np.intp]:
    """Return the windows in the outer part of the longer unbound stretch."""
    values = axis.values
    is_above = axis.label.is_distance or values[-1] - high >= low - values[0]
    beyond = values - high if is_above else low - values
    unbound_count = np.count_nonzero(beyond > 1e-9)
    if unbound_count < fewest:
        raise GHMCError("The profile needs two windows or more beyond the bound range, where the ligand is free.")
    outermost_first = np.argsort(-beyond)[:unbound_count]
    plateau_count = np.count_nonzero(beyond >= (1 - _PLATEAU_SHARE) * beyond.max())
    return np.sort(outermost_first[: max(2, plateau_count)])


def areas(axis: Axis, plateau: NDArray[np.intp], geometry: BindingGeometry, kt: float) -> Array:
    """Return a free guest's area in each window, in nm²: its sphere, or ∫ exp(-U/kT) over its plane."""
    if axis.label.is_distance:
        return 4 * math.pi * axis.values**2
    walls = list(geometry.walls.values())
    _check_is_a_tube(axis, walls, geometry)
    total = np.ones(len(axis))
    for wall in walls:
        sigma = wall_width(wall, kt)
        low, high = wall["interval"]
        if "funnel" in wall:
            radii = half_width(wall, axis.values)
            _check_fits(axis, plateau, geometry.box, "xyz".replace(axis.label.axes, ""), radii[plateau].max(), sigma)
            total *= [_ring_area(0.0, radius, sigma) for radius in radii]
            continue
        if low is None and wall["is_distance"]:
            low = 0.0
        if low is None or high is None:
            raise GHMCError("The lateral restraint is open on one side, so the tube has no area. Give it both bounds.")
        _check_fits(axis, plateau, geometry.box, wall["axes"], max(high, -low), sigma)
        if wall["is_distance"]:
            total *= _ring_area(max(low, 0.0), max(high, 0.0), sigma)
        else:
            total *= high - low + 2 * _wall_depth(sigma)
    return total


def wall_width(wall: StoredRestraint, kt: float) -> float:
    """Return the depth in a soft wall at which its energy is kT / 2."""
    return math.sqrt(kt / wall["stiffness"])


def half_width(wall: StoredRestraint, heights: Array) -> Array:
    """Return the distance from the middle of a tube to its wall, at these displacements. It is 0 for an open one."""
    if "funnel" in wall:
        return FunnelShape(**wall["funnel"]).radius_at(heights)
    low, high = wall["interval"]
    if wall["is_distance"]:
        return np.full(len(heights), high or 0.0)
    return np.full(len(heights), 0.0 if low is None or high is None else (high - low) / 2)


def _check_is_a_tube(axis: Axis, walls: list[StoredRestraint], geometry: BindingGeometry) -> None:
    """Refuse all but one funnel about the displacement, or a round or rectangular tube between its points."""
    if len(walls) == 1 and walls[0].get("about") == geometry.coordinate:
        return
    remedy = "Funnel(displacement, radius=..., stiffness=...) about that very displacement"
    if axis.label.axes != BETWEEN_POINTS:
        lateral = "xyz".replace(axis.label.axes, "")
        points = geometry.coordinate.get("points")
        same_points = all(points in (own, own[::-1]) for own in (w["coordinate"].get("points", []) for w in walls))
        kinds = sorted((wall["axes"], wall["is_distance"]) for wall in walls)
        if same_points and kinds in ([(lateral, True)], [(one, False) for one in lateral]):
            return
        remedy += f", or Restraint(Distance(a, b, axes='{lateral}'), stiffness, upper=radius) between its two points"
    raise GHMCError(
        f"Along a Displacement, a binding free energy needs the ligand in a tube, and no other restraint on it: "
        f"{remedy}."
    )


def _check_fits(axis: Axis, plateau: NDArray[np.intp], box: Array, lateral: str, radius: float, sigma: float) -> None:
    """Refuse a tube in which the unbound guest could be nearer to another image of the host."""
    if not box.any():
        return
    reach = radius + _WALL_REACH * sigma
    if axis.label.axes == BETWEEN_POINTS:  # it may point anywhere
        reach = math.hypot(reach, np.abs(axis.values[plateau]).max())
        if reach > box.diagonal().min() / 2:
            raise GHMCError(
                f"The funnel reaches beyond half the box, so its area is not known. Use a box that is at least "
                f"{2 * reach:.3g} nm across, a narrower funnel, or windows that end sooner."
            )
    elif reach > box.diagonal()[["xyz".index(one) for one in lateral]].min() / 2:
        raise GHMCError("The tube reaches beyond half the box, so its area is not known. Use a narrower one.")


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
