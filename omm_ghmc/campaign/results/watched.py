"""What the coordinates that a run watches for hidden barriers did, window by window."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from omm_ghmc.campaign.runs.manifest import Manifest
from omm_ghmc.estimators.core.estimates import Series, estimate
from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.estimators.profiles.diagnostics import Diagnostics
from omm_ghmc.estimators.profiles.hidden_barriers import (
    BINS,
    BasinVisits,
    Watched,
    barrier_warning,
    count_visits,
    leaves_the_pose,
    pose_warning,
    poses_differ,
    seam_warning,
)
from omm_ghmc.estimators.profiles.profile import Profile
from omm_ghmc.estimators.profiles.pulls import Pulls, as_series
from omm_ghmc.support.files.storage import Json
from omm_ghmc.support.units import Array

_SLOWEST_WINDOWS = 5  # by whose crossings a coordinate is ranked


@dataclass
class Traces:
    """What the walkers saw at one place of a profile."""

    values: list[Array] = field(default_factory=list)  # by walker, with a column for each watched coordinate
    series: list[Series] = field(default_factory=list)  # by walker
    windows: list[int] = field(default_factory=list)  # the numbers of those that scanned or swept there


def traces_of_pulls(axis: Axis, chains: Sequence[Pulls], kt: float) -> dict[int, Traces]:
    """Return the traces at each value of slow growth, where each chain counts as a walker.

    Its samples are the states of its pulls there and at the values on either side, in the order of time, so that
    crossings count both within a pull and from one pull to the next.
    """
    traces = {place: Traces() for place in range(len(axis))}
    for number, chain in enumerate(chains):
        knots = np.arange(len(axis.knots))  # in the order in which this chain's pulls pass them
        pulls_downwards = number % 2 == 1
        if pulls_downwards:
            knots = knots[::-1]
        places = (knots % len(axis)).tolist()
        traces[places[0]].windows.append(number)

        arrived = chain[np.isfinite(chain.totals)]
        forces = kt * np.gradient(arrived.works, axis.knots[knots], axis=1)
        for passed, place in enumerate(places):
            near = slice(max(passed - 1, 0), passed + 2)
            traces[place].values.append(arrived.traced[:, near].reshape(-1, arrived.traced.shape[2]))
            traces[place].series.append(as_series(forces[:, near].ravel(), arrived.mass_weights[:, near].ravel()))
    return traces


@dataclass(frozen=True)
class History:
    """One watched coordinate, and its visits at each place of the profile that has enough samples."""

    coordinate: Watched
    visits: dict[int, BasinVisits]


class WatchedCoordinates:
    """The history of each coordinate that a run watches, and what the profile should say about them.

    `traces` are by place in the profile. `surveys` are by window and then by walker: what each learnt of the torsions
    before production. In what a run stores, a coordinate goes by its `index` in the manifest's list.
    """

    def __init__(
        self, manifest: Manifest, profile: Profile, traces: dict[int, Traces], surveys: list[list[Json]]
    ) -> None:
        self._manifest = manifest
        self._profile = profile
        self._surveys = surveys
        self._traces = traces
        self._histories = [self._history(index, traces) for index in range(len(manifest.watched))]

    def _history(self, index: int, traces: dict[int, Traces]) -> History:
        """Return how the watched coordinate `index` visited its basins, at each place that has enough samples."""
        coordinate = self._manifest.watched[index]
        by_place = {}
        for place, seen in traces.items():
            values = [table[:, index] for table in seen.values]
            visits = count_visits(coordinate, values, seen.series, self._expected_density(index, seen.windows))
            if visits is not None:
                by_place[place] = visits
        return History(coordinate, by_place)

    def _sweep(self, index: int, window: int) -> Json:
        """Return the density and the bias that a window's sweep along a coordinate gave. Without one, it is empty."""
        sweeps = self._manifest.windows[window].flattening or {}
        return sweeps.get(str(index), {})

    def _expected_density(self, index: int, windows: list[int]) -> Array | None:
        """Return a coordinate's density by bin as these windows found it before production, if they did.

        A sweep knows better than a rigid scan, which may even have moved a held coordinate.
        """
        for window in windows:
            sweep = self._sweep(index, window)
            if sweep:
                return np.reshape(sweep["density"], (BINS, -1)).sum(axis=1)
        scans = []
        for window in windows:
            for survey in self._surveys[window]:
                scan = survey.get("scans", {}).get(str(index), ())
                if any(scan):
                    scans.append(scan)
        return np.sum(scans, axis=0) if scans else None

    def warnings(self) -> list[str]:
        """Return a warning for each coordinate that is a hidden barrier."""
        if not self._histories:
            return []
        profile = self._profile
        diagnostics = Diagnostics(profile._axes, {}, profile._kt)
        widths = [float(diagnostics.widths(place).max()) for place in range(profile.free_energy.size)]
        if self._manifest.is_slow_growth:
            # The same pulls pass all values, so their errors add up, and not in quadrature.
            widths = [width * len(widths) ** 0.5 for width in widths]
        warnings = []
        for index, history in enumerate(self._histories):
            warning = barrier_warning(history.coordinate, history.visits, widths, profile._kt, diagnostics.names)
            if warning is None and (places := self._split_by_pose(index)):
                warning = pose_warning(history.coordinate, diagnostics.names(places))
            if warning is None and (seam := self._broken_seam(index)):
                warning = seam_warning(history.coordinate, *(diagnostics.names([place]) for place in seam))
            if warning is not None:
                warnings.append(warning)
        return warnings

    def _split_by_pose(self, index: int) -> list[int]:
        """Return the places whose walkers differ both in their mean force and in this part of a guest's pose.

        That needs no basins, which a count of water often lacks.
        """
        if self._manifest.is_slow_growth or not self._manifest.watched[index].is_of_pose:
            return []
        kt = self._profile._kt
        estimates = {}
        for place, seen in self._traces.items():
            if poses_differ([table[:, index] for table in seen.values]) and (found := estimate(seen.series, kt)):
                estimates[place] = found
        return Diagnostics(self._profile._axes, estimates, kt).check_walkers() if estimates else []

    def _buried_places(self) -> list[int]:
        """Return the places so deep in a site that no walker came to them from the far end."""
        return sorted(
            place
            for place, seen in self._traces.items()
            if any(survey.get("buried") for window in seen.windows for survey in self._surveys[window])
        )

    def _broken_seam(self, index: int) -> tuple[int, int] | None:
        """Return the outermost buried place and its neighbour, if this part of a guest's pose differs between them."""
        if not self._manifest.watched[index].is_of_pose:
            return None
        buried = self._buried_places()
        values = {place: np.vstack(seen.values)[:, index] for place, seen in self._traces.items()}
        for place in buried:
            for neighbour in (place - 1, place + 1):
                is_outside = neighbour in values and neighbour not in buried
                if is_outside and leaves_the_pose(values[place], values[neighbour]):
                    return place, neighbour
        return None

    def notes(self) -> list[str]:
        """Return sentences that say where the start's pose is taken on trust, and where jumps or a bias act."""
        notes = []
        if buried := self._buried_places():
            where = Diagnostics(self._profile._axes, {}, self._profile._kt).names(buried)
            notes.append(f"All walkers at {where} come from the bound start, since others would shut water in there.")
        for index, coordinate in enumerate(self._manifest.watched):
            with_jumps = 0
            with_bias = 0
            for window, surveys in enumerate(self._surveys):
                if any(index in survey.get("jumping", ()) for survey in surveys):
                    with_jumps += 1
                if self._sweep(index, window).get("bias"):
                    with_bias += 1
            if with_jumps:
                notes.append(f"Jumps turn {coordinate.name} in {self._where(with_jumps)}.")
            if with_bias:
                notes.append(f"A bias flattens {coordinate.name} in {self._where(with_bias)}.")
        return notes

    def _where(self, windows: int) -> str:
        return "all pulls" if self._manifest.is_slow_growth else f"{windows} of {len(self._surveys)} windows"

    def poses(self) -> Iterator[tuple[Watched, dict[int, list[Array]]]]:
        """Yield the orientation of a guest and the water in its site, each with its values by place and by walker."""
        for index, coordinate in enumerate(self._manifest.watched):
            if coordinate.is_of_pose:
                yield (
                    coordinate,
                    {place: [table[:, index] for table in seen.values] for place, seen in self._traces.items()},
                )

    def slowest(self, most: int = 3) -> list[History]:
        """Return the coordinates that have a barrier, with those that cross it least often first."""
        with_barrier = [history for history in self._histories if _fewest_crossings(history)]
        return sorted(with_barrier, key=lambda history: np.mean(_fewest_crossings(history)))[:most]


def _fewest_crossings(history: History) -> list[int]:
    """Return the crossings in the slowest few of the windows in which a coordinate has a barrier."""
    crossings = [visits.crossings for visits in history.visits.values() if visits.has_barrier]
    return sorted(crossings)[:_SLOWEST_WINDOWS]
