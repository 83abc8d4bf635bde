"""Naming the slow torsion behind a hidden barrier, from its value after every proposal."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from omm_ghmc.estimators.core.estimates import Series
from omm_ghmc.sampling.landscapes import basin_floors, smoothed
from omm_ghmc.sampling.observer import FORCES, MASS_WEIGHT
from omm_ghmc.support.units import Array

BINS = 36
_DEPTH, _CORE = 1.5, 1.5  # kT: of a basin, and of the part of it that counts as an arrival
_RARELY, _EXPECTED_SHARE, _FEWEST_SAMPLES = 6, 0.15, 20
_MATTERS = 0.4  # kT, over all windows


@dataclass(frozen=True)
class Watched:
    """`atoms` are a torsion's. `treatment` is "jumps", "flatten" or "". `listed` is its place in the user's flatten."""

    name: str
    atoms: list[int]
    period: float | None
    can_jump: bool
    treatment: str
    listed: int = -1


@dataclass(frozen=True)
class Record:
    """One coordinate in one window. `doubt` is the error in the mean force that so few crossings can leave."""

    density: Array
    crossings: int
    doubt: float = 0.0
    differs: bool = False
    unvisited: bool = False

    @property
    def has_barrier(self) -> bool:
        return bool(self.crossings or self.doubt or self.unvisited)


def follow(item: Watched, values: list[Array], walkers: list[Series], expected: Array | None) -> Record | None:
    """`expected` is the density by bin that a scan or a sweep found."""
    kept = [(x, walker.observations) for x, walker in zip(values, walkers, strict=True) if len(x)]
    if sum(len(x) for x, _ in kept) < _FEWEST_SAMPLES:
        return None
    everything, rows, periodic = (
        np.concatenate([x for x, _ in kept]),
        np.vstack([o for _, o in kept]),
        bool(item.period),
    )
    start, span = (
        (-item.period / 2, item.period) if item.period else (everything.min(), 1.001 * np.ptp(everything) + 1e-12)
    )
    bins = [((x - start) / span % 1 * BINS).astype(int) % BINS for x, _ in kept]
    weights, visited = rows[:, MASS_WEIGHT] / rows[:, MASS_WEIGHT].sum(), np.concatenate(bins)
    density = np.bincount(visited, weights, BINS).astype(float)
    heights = -np.log(smoothed(density, 0.7, periodic) + 0.3 / len(weights))
    floors = basin_floors(heights, periodic, _DEPTH)
    arrivals = [floors[own][heights[own] < heights[floors[own]] + _CORE] for own in bins]
    crossings = sum(int(np.count_nonzero(np.diff(own))) for own in arrivals)
    forces = rows[:, FORCES:] / rows[:, MASS_WEIGHT].sum()
    excess = forces - np.outer(weights, forces.sum(axis=0))
    parts = [np.linalg.norm(excess[floors[visited] == floor].sum(axis=0)) for floor in np.unique(floors)]
    return Record(
        density,
        crossings,
        doubt=float(sum(parts) / np.sqrt(crossings + 1)) if len(parts) > 1 else 0.0,
        differs=len({frozenset(own.tolist()) for own in arrivals}) > 1 and not crossings,
        unvisited=periodic and expected is not None and _misses_a_basin(expected, visited),
    )


def _misses_a_basin(expected: Array, visited: Array) -> bool:
    heights = -np.log(expected / expected.sum() + 1e-9)
    floors = basin_floors(heights, True, 2 * _DEPTH)
    shares = np.bincount(floors, np.exp(-heights), BINS)
    return bool(np.delete(shares, np.unique(floors[visited])).sum() > _EXPECTED_SHARE)


def accusation(
    item: Watched, records: dict[int, Record], widths: Sequence[float], kt: float, names: Callable[[Iterable[int]], str]
) -> str | None:
    """`records` and `widths` are by window."""
    doubts = {window: r.doubt * widths[window] / kt for window, r in records.items() if r.crossings < _RARELY}
    rare = [window for window, doubt in doubts.items() if doubt > 0.3 * max(doubts.values())]
    rare = rare if np.linalg.norm(list(doubts.values())) > _MATTERS else []
    missed = [window for window, record in records.items() if record.unvisited]
    if not rare and not missed:
        return None
    sign = "differs between walkers" if any(records[window].differs for window in rare) else "is rarely crossed"
    sign += ", and has a basin that no walker reached," * bool(missed)
    return (
        f"{item.name[0].upper()}{item.name[1:]} {sign} at {names(sorted({*rare, *missed}))}. That is a hidden barrier: "
        f"the profile can be off by more than its error bars. {_cure(item)}"
    )


def _cure(item: Watched) -> str:
    listed = f"[Dihedral({', '.join(map(str, item.atoms))})] (in a job file, [{list(item.atoms)}])"
    if item.treatment == "flatten":
        return "flatten already lowers it. Raise steps, or hold it as a second coordinate."
    if item.treatment == "jumps":
        return f"Its jumps are not enough. Raise steps, or use flatten={listed}."
    return f"Use jumps={listed}, or jumps='auto'." if item.can_jump else f"Use flatten={listed}."
