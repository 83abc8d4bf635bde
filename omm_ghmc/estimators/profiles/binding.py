"""The standard binding free energy.

K = room · ∫_bound exp(-[F - F_unbound] / kT), where `room` is the area open to the ligand at the unbound end: a
sphere's along a distance, and the tube's along a displacement.
"""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from omm_ghmc.geometry.coordinates.label import Label
from omm_ghmc.support.errors import GHMCError, ProfileWarning, warn
from omm_ghmc.support.units import Array

if TYPE_CHECKING:
    from .profile import Profile

_STANDARD_VOLUME = 1e24 / 6.02214076e23  # nm³ for each molecule, at 1 mol/L
_PLATEAU, _NOT_FLAT, _SQUEEZE = 1 / 3, 0.25, 0.1  # of the unbound stretch; kT; kT


@dataclass(frozen=True)
class Setting:
    """What a profile was computed under. `energies` are the restraints' mean, by window."""

    points: list[Any] = field(default_factory=list)
    restraints: list[dict[str, Any]] = field(default_factory=list)
    energies: Array = field(default_factory=lambda: np.zeros(0))
    box: Array = field(default_factory=lambda: np.zeros((3, 3)))


def binding_free_energy(profile: "Profile", bound: Any) -> tuple[float, float, list[str]]:
    """The value, its error and the doubts about it."""
    axis, kt, setting = profile._axes[0], profile._kt, profile._setting
    label, radial = axis.label, axis.label.shell_power == 2
    if len(profile._axes) > 1 or not (radial or (label.axes and not label.is_distance)):
        raise GHMCError("A binding free energy needs a profile along one Distance, or along one Displacement.")
    if len(profile.conditions) > (0 if radial else len(setting.restraints)):
        raise GHMCError(
            f"This profile is conditional on {'; '.join(profile.conditions)}, and a binding free energy cannot be "
            "corrected for that. It takes a free Distance, or a Displacement whose only restraint is a lateral one."
        )
    bound_height, gradient, (is_range,) = profile._region(bound)
    if not is_range or bound is None:
        raise GHMCError("bound is the range (low, high) of the coordinate in which the ligand counts as bound.")
    low, high = profile._range(bound)
    plateau = _plateau(axis.values, low, high, radial)
    heights = profile.free_energy + 2 * kt * np.log(axis.values) if radial else profile.free_energy
    level = np.zeros(len(axis))
    level[plateau] = axis.widths[plateau] / axis.widths[plateau].sum()
    room = 4 * math.pi if radial else _tube_area(label, setting, kt)
    value = bound_height - level @ heights - kt * math.log(room / _STANDARD_VOLUME)

    doubts, tilt = [], np.zeros(len(axis))
    tilt[plateau] = np.polyfit(axis.values[plateau], np.eye(len(plateau)), 1)[0] * np.ptp(axis.values[plateau])
    if abs(tilt @ heights) > _NOT_FLAT * kt + 2 * profile._error_of(tilt):
        doubts.append(
            f"The unbound end is no plateau: from {label.show(axis.values[plateau[0]])} to "
            f"{label.show(axis.values[plateau[-1]])} the free energy{' plus 2kT ln r' * radial} still changes by "
            f"{tilt @ heights:.2g} kJ/mol. Add windows further out."
        )
    if not radial and gradient @ setting.energies > _SQUEEZE * kt:
        doubts.append(
            f"The restraint cuts into the bound state, where its mean energy is {gradient @ setting.energies:.2g} "
            "kJ/mol. That makes binding look weaker. Use a flat-bottomed restraint with a larger upper bound."
        )
    return float(value), profile._error_of(gradient - level), doubts


def issued(value: float, error: float, doubts: list[str]) -> tuple[float, float]:
    for doubt in doubts:
        warn(doubt, ProfileWarning)
    return value, error


def _plateau(values: Array, low: float, high: float, radial: bool) -> Any:
    """The outer part of the longer unbound stretch."""
    above = radial or values[-1] - high >= low - values[0]
    beyond, span = (values - high, values[-1] - high) if above else (low - values, low - values[0])
    outside = np.argsort(-beyond)[: np.count_nonzero(beyond > 1e-9)]
    if len(outside) < 2:
        raise GHMCError("The profile needs two windows or more beyond the bound range, where the ligand is free.")
    return np.sort(outside[: max(2, np.count_nonzero(beyond >= (1 - _PLATEAU) * span))])


def _tube_area(label: Label, setting: Setting, kt: float) -> float:
    """∫ exp(-U / kT) over the plane, soft wall included."""
    lateral, restraints = "xyz".replace(label.axes, ""), setting.restraints
    between_the_same = all(sorted(r["coordinate"].get("points", ())) == sorted(setting.points) for r in restraints)
    kinds = sorted((restraint["axes"], restraint["is_distance"]) for restraint in restraints)
    if not between_the_same or kinds not in ([(lateral, True)], [(axis, False) for axis in lateral]):
        raise GHMCError(
            f"Along a Displacement, a binding free energy needs the ligand in a tube, and no other restraint: "
            f"Restraint(Distance(a, b, axes='{lateral}'), stiffness, upper=radius), between the same two points."
        )
    area = 1.0
    for restraint in restraints:
        (low, high), width, round_tube = (
            restraint["interval"],
            math.sqrt(kt / restraint["stiffness"]),
            len(restraints) == 1,
        )
        low = 0.0 if low is None and round_tube else low
        if low is None or high is None:
            raise GHMCError("The lateral restraint is open on one side, so the tube has no area. Give it both bounds.")
        sides = setting.box.diagonal()[["xyz".index(axis) for axis in restraint["axes"]]]
        if sides.all() and max(high, -low) + 4 * width > sides.min() / 2:
            raise GHMCError("The tube reaches beyond half the box, so its area is not known. Use a narrower one.")
        wall = width * math.sqrt(math.pi / 2)
        if round_tube:
            low, high = max(low, 0.0), max(high, 0.0)
            inner = low * wall * math.erf(low / width / math.sqrt(2)) + width**2 * math.expm1(-((low / width) ** 2) / 2)
            area *= math.pi * (high**2 - low**2) + 2 * math.pi * (high * wall + width**2 + inner)
        else:
            area *= high - low + 2 * wall
    return area
