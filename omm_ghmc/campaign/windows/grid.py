"""Where a campaign's windows lie, and the route by which a walker reaches one."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from omm_ghmc.estimators.core.grid import SAME, Axis, check_window_count
from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.label import Label
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array, wrap

from .records import Window, WorkerSetup
from .settings import CampaignSettings


def read_grid(coordinate: Any, values: Any) -> tuple[list[Coordinate], list[Axis]]:
    """Return the profile's one or two coordinates and an axis for each, from the arguments as the user gave them."""
    is_list = isinstance(coordinate, list | tuple)
    coordinates = list(coordinate) if is_list else [coordinate]
    if not 1 <= len(coordinates) <= 2 or not all(isinstance(item, Coordinate) for item in coordinates):
        raise GHMCError(f"coordinate must be one coordinate, such as Distance(0, 1), or a list of two: {coordinate!r}.")
    if is_list and not (hasattr(values, "__len__") and len(values) == len(coordinates)):
        raise GHMCError(f"values must be a list of {len(coordinates)} lists, one for each coordinate.")
    value_lists = values if is_list else [values]
    labels = [Label.of(item) for item in coordinates]
    if len(labels) == 2 and labels[0].name == labels[1].name:
        labels = [replace(label, name=f"{label.name}{number}") for number, label in enumerate(labels, 1)]
    axes = [_axis(item, label, given) for item, label, given in zip(coordinates, labels, value_lists, strict=True)]
    check_window_count(math.prod(len(axis) for axis in axes))
    return coordinates, axes


def _axis(coordinate: Coordinate, label: Label, values: object) -> Axis:
    """Return the axis through the user's values of one coordinate."""
    if isinstance(values, list | range | np.ndarray):
        check_window_count(len(values))  # before an absurd number of them is converted
    numbers = coordinate._convert(values)
    if numbers.ndim != 1 or not len(numbers):
        raise GHMCError(f"The values of {coordinate!r} must be a flat list with at least one window.")
    return Axis.through(label, numbers)


def _sides(axes: Sequence[Axis]) -> list[list[float] | None]:
    """Return the two ends of each axis, or None for one that closes into a circle."""
    return [None if axis.closed else axis.values[[0, -1]].tolist() for axis in axes]


def _new_window(
    number: int, targets: list[float], sides: list[list[float] | None], options: CampaignSettings
) -> Window:
    """Return a window of thermodynamic integration, with as much of its steps as is known before any pilot run."""
    share = 1.0 if options.allocation == "even" else None
    return Window(number, targets, sides, share, allotted=options.first_round or None)


def grid_windows(axes: Sequence[Axis], options: CampaignSettings) -> list[Window]:
    """Return a window for each point of the grid. The last coordinate varies fastest."""
    sides = _sides(axes)
    points = itertools.product(*(axis.values.tolist() for axis in axes))
    return [_new_window(number, list(targets), sides, options) for number, targets in enumerate(points)]


def pull_chains(axis: Axis, options: CampaignSettings) -> list[Window]:
    """Return the chains of slow growth. The even ones lie at the lower end of the path, and the odd at the upper."""
    ends = axis.knots[[0, -1]].tolist()
    sides = _sides([axis])
    return [Window(number, [ends[number % 2]], sides, share=1.0) for number in range(2 * options.chains_at_each_end)]


def merge_windows(
    stored: list[Window], wanted: Sequence[Window], labels: Sequence[Label], options: CampaignSettings
) -> list[int]:
    """Append to a stored run's windows the wanted ones that it lacks, and return the number of each wanted one there.

    `options` are the stored run's, which the new windows follow.
    """
    periods = np.array([label.period or np.inf for label in labels])
    stored_targets = np.reshape([window.targets for window in stored], (-1, len(periods)))
    numbers = []
    for window in wanted:
        gaps = np.abs(stored_targets - window.targets) % periods
        matches = np.flatnonzero((np.minimum(gaps, periods - gaps) <= SAME).all(axis=1))
        if len(matches):
            numbers.append(int(matches[0]))
        else:
            numbers.append(len(stored))
            stored.append(_new_window(len(stored), window.targets, window.sides, options))
    check_window_count(len(stored))
    return numbers


def waypoints(setup: WorkerSetup, window: Window, start: Array, upwards: bool | None) -> list[Array]:
    """Return the values of all held coordinates to steer through, from those at the `start` to the window's.

    The window is reached from below or from above: round the circle, or by way of an end of the grid. With no
    direction, and for the further held coordinates, the way is the shortest.
    """
    targets = [*window.targets, *setup.conditions.held.targets]
    shortest_moves = [
        wrap(target - value, coordinate.period)
        for coordinate, target, value in zip(setup.held, targets, start, strict=True)
    ]
    goal = start + shortest_moves
    if upwards is None:
        return [goal]
    dimensions = len(window.targets)
    via = goal.copy()
    via[:dimensions] = start[:dimensions]
    for index, (target, ends) in enumerate(zip(window.targets, window.sides, strict=True)):
        period = setup.coordinates[index].period
        here = start[index]
        if ends is not None:
            whole_periods = 0.0  # which bring the grid nearest to the start
            if period:
                middle = sum(ends) / 2
                whole_periods = here + wrap(middle - here, period) - middle
            via[index] = ends[0 if upwards else 1] + whole_periods
            goal[index] = target + whole_periods
        elif period:
            goal[index] = here + (target - here) % period
            if not upwards:
                goal[index] -= period
    if np.array_equal(via[:dimensions], start[:dimensions]):
        return [goal]
    return [via, goal]
