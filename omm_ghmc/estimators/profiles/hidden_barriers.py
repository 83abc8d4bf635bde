"""Naming the slow torsion behind a hidden barrier, from its value after every proposal."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from omm_ghmc.estimators.core.estimates import Series
from omm_ghmc.sampling.landscapes import basin_floors, smoothed
from omm_ghmc.sampling.observer import FORCES, MASS_WEIGHT
from omm_ghmc.support.units import Array

BINS = 36  # of the histogram of a watched coordinate

_SMOOTHING = 0.7  # bins; the width of the Gaussian that smooths a histogram
_EMPTY_BIN = 0.3  # samples added to each bin, so that an empty one has a finite height
_BASIN_DEPTH = 1.5  # kT; a shallower basin is part of its neighbour
_CORE_HEIGHT = 1.5  # kT above a basin's floor, below which a walker has arrived in it
_FEWEST_SAMPLES = 20  # of a window that is judged
_ENOUGH_CROSSINGS = 6  # in one window
_LARGEST_MISSED_SHARE = 0.15  # of the expected density, in basins that no walker reached
_LARGEST_ERROR = 0.4  # kT, over all windows
_DISTINCT = 0.5  # rad or molecules; walkers whose means differ by less have the same pose
_LEAST_OVERLAP = 0.1  # of a window's samples, in the pose of its neighbour
_NAMED_SHARE = 0.3  # of the worst window's error, above which the warning names a window


@dataclass(frozen=True)
class Watched:
    """A coordinate that a run does not hold, but records after every proposal. run.json stores these fields."""

    name: str
    atoms: list[int]  # of a torsion; empty for any other coordinate
    period: float | None
    can_jump: bool  # whether rigid jumps could turn it
    treatment: str  # "jumps", "flatten" or ""
    listed: int = -1  # its place in the user's flatten, if it is there
    guest_ends: list[list[int]] = field(default_factory=list)  # of a guest's orientation: the atoms of its two ends
    site_height: float | None = None  # of the water in a site: where on the funnel's axis it is counted

    @property
    def is_of_pose(self) -> bool:
        """Whether this is the orientation of a guest in a funnel, or the water in its site."""
        return bool(self.guest_ends) or self.site_height is not None


@dataclass(frozen=True)
class BasinVisits:
    """How the walkers of one window moved among the basins of one watched coordinate."""

    density: Array  # by bin
    crossings: int  # from one basin to another
    force_error: float  # the error in the mean force that so few crossings can leave
    walkers_differ: bool  # whether they stayed in different basins, and never crossed
    misses_a_basin: bool  # that a scan or a sweep found

    @property
    def has_barrier(self) -> bool:
        """Whether the coordinate has more than one basin here."""
        return bool(self.crossings or self.force_error or self.misses_a_basin)


def count_visits(
    watched: Watched, traces: list[Array], walkers: list[Series], expected: Array | None
) -> BasinVisits | None:
    """Find a coordinate's basins in one window, and count the crossings. Return None for too few samples.

    `traces` holds its values along each walker, and `expected` is the density by bin that a scan or a sweep found.
    """
    if sum(len(trace) for trace in traces) < _FEWEST_SAMPLES:
        return None
    periodic = bool(watched.period)
    observations = np.vstack([walker.observations for walker in walkers if len(walker.observations)])
    weights = observations[:, MASS_WEIGHT] / observations[:, MASS_WEIGHT].sum()
    bins_by_walker = _binned([trace for trace in traces if len(trace)], watched.period)
    bins = np.concatenate(bins_by_walker)

    density = np.bincount(bins, weights, BINS).astype(float)
    heights = -np.log(smoothed(density, _SMOOTHING, periodic) + _EMPTY_BIN / len(weights))
    basin_of_bin = basin_floors(heights, periodic, _BASIN_DEPTH)
    is_core = heights < heights[basin_of_bin] + _CORE_HEIGHT

    crossings = 0
    sets_of_basins = set()
    for own_bins in bins_by_walker:
        arrivals = basin_of_bin[own_bins[is_core[own_bins]]]
        crossings += int(np.count_nonzero(np.diff(arrivals)))
        sets_of_basins.add(frozenset(arrivals.tolist()))
    return BasinVisits(
        density=density,
        crossings=crossings,
        force_error=_force_error(observations, weights, basin_of_bin, bins, crossings),
        walkers_differ=len(sets_of_basins) > 1 and not crossings,
        misses_a_basin=periodic and expected is not None and _misses_a_basin(expected, bins),
    )


def _binned(traces: list[Array], period: float | None) -> list[NDArray[np.intp]]:
    """Return the bin of each value. The bins cover a period about zero, or else the range of all the values."""
    if period:
        start = -period / 2
        span = period
    else:
        values = np.concatenate(traces)
        start = values.min()
        span = 1.001 * np.ptp(values) + 1e-12  # so that the highest value lies inside the last bin
    fractions = [(trace - start) / span % 1 for trace in traces]
    return [(fraction * BINS).astype(int) % BINS for fraction in fractions]


def _force_error(
    observations: Array, weights: Array, basin_of_bin: NDArray[np.intp], bins: NDArray[np.intp], crossings: int
) -> float:
    """Return Σ p |⟨λ⟩_basin - ⟨λ⟩| / √(crossings + 1), over the basins, where p is the weight of a basin.

    That is about how far the mean force is off if the basins' weights are known only from so many crossings.
    """
    basins = np.unique(basin_of_bin)
    if len(basins) < 2:
        return 0.0
    weighted_forces = observations[:, FORCES:] / observations[:, MASS_WEIGHT].sum()
    excess = weighted_forces - np.outer(weights, weighted_forces.sum(axis=0))
    terms = [np.linalg.norm(excess[basin_of_bin[bins] == basin].sum(axis=0)) for basin in basins]
    return float(sum(terms) / np.sqrt(crossings + 1))


def _misses_a_basin(expected: Array, visited_bins: NDArray[np.intp]) -> bool:
    """Return whether much of the expected density round a circle lies in deep basins that were never visited."""
    heights = -np.log(expected / expected.sum() + 1e-9)
    basin_of_bin = basin_floors(heights, True, 2 * _BASIN_DEPTH)
    shares = np.bincount(basin_of_bin, np.exp(-heights), BINS)
    missed_share = np.delete(shares, np.unique(basin_of_bin[visited_bins])).sum()
    return bool(missed_share > _LARGEST_MISSED_SHARE)


def barrier_warning(
    watched: Watched,
    visits: dict[int, BasinVisits],
    widths: Sequence[float],
    kt: float,
    name_windows: Callable[[Iterable[int]], str],
) -> str | None:
    """Return the warning that a coordinate is a hidden barrier, or None if it is not.

    `visits` and `widths` are by window. A width turns an error in the mean force into one in the free energy.
    """
    rarely_crossed = _rarely_crossed(visits, widths, kt)
    missed = [window for window, own in visits.items() if own.misses_a_basin]
    if not rarely_crossed and not missed:
        return None
    if any(visits[window].walkers_differ for window in rarely_crossed):
        symptom = "differs between walkers"
    else:
        symptom = "is rarely crossed"
    if missed:
        symptom += ", and has a basin that no walker reached,"
    subject = watched.name[0].upper() + watched.name[1:]
    where = name_windows(sorted({*rarely_crossed, *missed}))
    return (
        f"{subject} {symptom} at {where}. That is a hidden barrier: the profile can be off by more than its error "
        f"bars. {_remedy(watched)}"
    )


def _rarely_crossed(visits: dict[int, BasinVisits], widths: Sequence[float], kt: float) -> list[int]:
    """Return the worst of the windows with few crossings, if together they can move the free energy."""
    errors = {}  # of the free energy, in kT
    for window, own in visits.items():
        if own.crossings < _ENOUGH_CROSSINGS:
            errors[window] = own.force_error * widths[window] / kt
    matters = np.linalg.norm(list(errors.values())) > _LARGEST_ERROR
    if not matters:
        return []
    worst = max(errors.values())
    return [window for window, error in errors.items() if error > _NAMED_SHARE * worst]


def _remedy(watched: Watched) -> str:
    """Return the advice on how to cross a coordinate's barriers more often."""
    if watched.is_of_pose:
        return _remedy_for_pose(watched)
    listed = f"[Dihedral({', '.join(map(str, watched.atoms))})] (in a job file, [{list(watched.atoms)}])"
    if watched.treatment == "flatten":
        return "flatten already lowers it. Raise steps, or hold it as a second coordinate."
    if watched.treatment == "jumps":
        return f"Its jumps are not enough. Raise steps, or use flatten={listed}."
    if watched.can_jump:
        return f"Use jumps={listed}, or jumps='auto'."
    return f"Use flatten={listed}."


def _remedy_for_pose(watched: Watched) -> str:
    if watched.site_height is not None:
        return "Raise equilibration_steps, which also steers more slowly, and steps. No bias acts on it."
    if watched.treatment == "flatten":
        return "flatten already lowers it. Raise equilibration_steps and steps, or give starts in the right pose."
    return "Use flatten='auto' with 5,000 steps a walker or more, or give starts in the right pose."


def poses_differ(traces: Sequence[Array]) -> bool:
    """Return whether the walkers' means of an orientation or a count of water lie further apart than their spreads."""
    traces = [trace for trace in traces if len(trace) > 1]
    if len(traces) < 2:
        return False
    gap = np.ptp([trace.mean() for trace in traces])
    return bool(gap > max(_DISTINCT, 2 * np.mean([trace.std() for trace in traces])))


def pose_warning(watched: Watched, where: str) -> str:
    """Return the warning that names a pose as what sets apart walkers whose mean forces disagree."""
    subject = watched.name[0].upper() + watched.name[1:]
    return f"{subject} differs between walkers at {where}, and so do their mean forces. {_remedy_for_pose(watched)}"


def leaves_the_pose(buried: Array, neighbour: Array) -> bool:
    """Return whether an orientation or a count of water hardly ever has, in one window, its values in a buried one."""
    if min(len(buried), len(neighbour)) < _FEWEST_SAMPLES:
        return False
    low, high = np.quantile(buried, [0.05, 0.95])
    is_alike = (neighbour > low - _DISTINCT / 2) & (neighbour < high + _DISTINCT / 2)
    return bool(is_alike.mean() < _LEAST_OVERLAP)


def seam_warning(watched: Watched, buried: str, neighbour: str) -> str:
    """Return the warning that the pose of the bound start ends abruptly with the windows that only it has reached."""
    subject = watched.name[0].upper() + watched.name[1:]
    return (
        f"{subject} changes abruptly between {buried}, whose walkers all come from the bound start, and {neighbour}. "
        "The start may not be the true pose. Add windows between them, or give starts in both poses."
    )
