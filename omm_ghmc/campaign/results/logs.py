"""A Profile from the logs of users' own simulations."""

import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from omm_ghmc.engines.reporter import measured_columns
from omm_ghmc.estimators.core.estimates import FEWEST_SAMPLES, Series
from omm_ghmc.estimators.core.grid import SAME
from omm_ghmc.estimators.kinetics.rates import OF_OTHER_MASSES
from omm_ghmc.estimators.profiles.assembly import Window, assemble
from omm_ghmc.estimators.profiles.diagnostics import BIASED
from omm_ghmc.estimators.profiles.profile import Profile
from omm_ghmc.geometry.coordinates.label import Label
from omm_ghmc.sampling.statistics import OF_PROPOSALS, Statistics
from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array, wrap

from .log_files import Log, read_log

_MUST_AGREE = ("temperature", "coordinates", "restraints", "pressure", "mass_matrix")
_ROUNDING = 1e-5  # relative; a spreadsheet saves only the digits that it shows
_MOST_STEPS_BACK = 0.25  # of a log's rows; resuming from an earlier checkpoint explains a few
_MOST_NAMED = 8


def profile_from_logs(files: Iterable[str | os.PathLike[str]], *, discard: float = 0.0) -> Profile:
    """Return the free-energy profile from the logs that `ConstraintReporter` wrote.

    Each target in the logs is a window. Logs at one target are its walkers, so give their simulations different seeds.
    A log may have passed through a spreadsheet: columns are found by name, and semicolons, tabs, quotes and decimal
    commas are read. Keep its first line, and the order of its rows.

    Parameters
    ----------
    files : iterable of str or path
        The logs, in any order. They must hold the same one or two coordinates, under the same temperature, pressure
        and restraints.
    discard : float, default 0
        The fraction of the rows to drop from the start of each walker, from 0 up to 1.

    Returns
    -------
    Profile
        In nm, rad and kJ/mol. Its `warnings` name each log that has too few rows to be used.

    Raises
    ------
    GHMCError
        If a log cannot be read, or the logs do not belong together.

    Examples
    --------
    >>> from omm_ghmc import ConstraintReporter, Distance, GHMCSimulation, profile_from_logs
    >>> for seed, r in enumerate([0.33, 0.35, 0.37, 0.39]):
    ...     simulation = GHMCSimulation(
    ...         topology, system, temperature=300, timestep=0.002, steps_per_proposal=2,
    ...         constraints=[(Distance(0, 1, name="r"), r)], seed=seed)
    ...     simulation.context.setPositions(positions)
    ...     simulation.equilibrate(20)
    ...     simulation.reporters.append(ConstraintReporter(f"r-{r}.csv", 4))
    ...     simulation.step(240)
    >>> logs = ["r-0.33.csv", "r-0.35.csv", "r-0.37.csv", "r-0.39.csv"]
    >>> profile_from_logs(logs, discard=0.1).values.tolist()
    [0.33, 0.35, 0.37, 0.39]
    """
    paths = [Path(files)] if isinstance(files, str | os.PathLike) else [Path(file) for file in files]
    if not paths or len({path.resolve() for path in paths}) < len(paths):
        raise GHMCError("profile_from_logs needs at least one log, and each only once.")
    if not 0 <= units.to_float(discard, None, "discard") < 1:
        raise GHMCError(f"discard is a fraction, from 0 up to 1, not {discard}.")
    logs = [read_log(path) for path in paths]
    _check_they_belong_together(logs)
    first = logs[0]

    windows: list[Window] = []
    warnings = []
    for log in logs:
        warnings += _add_walkers(log, discard, windows)
    if not any(len(walker.steps) >= FEWEST_SAMPLES for _, walkers in windows for walker in walkers):
        raise GHMCError(f"No window has samples yet. {' '.join(warnings[:_MOST_NAMED])}")
    if any(log.about.get("biased") for log in logs):
        warnings.append(BIASED)

    profile = assemble(first.labels, windows, first.temperature, warnings)
    restraints = first.about.get("restraints")
    if isinstance(restraints, list):
        profile.conditions = restraints
    if first.about.get("mass_matrix"):
        profile._why_no_rate = OF_OTHER_MASSES
    return profile._warn()


def _check_they_belong_together(logs: list[Log]) -> None:
    """Refuse logs that differ in their coordinates or their ensemble."""
    first = logs[0]
    if len(first.labels) > 2:
        raise GHMCError(f"{first.path} holds {len(first.labels)} coordinates, but a Profile has one or two.")
    for log in logs:
        for key in _MUST_AGREE:
            own = log.about.get(key)
            expected = first.about.get(key)
            # A spreadsheet drops the spaces round a number, as in "Angle(0, 1, 2)".
            if own != expected and str(own).replace(" ", "") != str(expected).replace(" ", ""):
                raise GHMCError(f"{log.path} has {key} {own}, but {first.path} has {expected}. Leave one out.")


def _add_walkers(log: Log, discard: float, windows: list[Window]) -> list[str]:
    """Add to `windows` a walker for each target in a log, and return the warnings about that log."""
    if not len(log.rows):
        return [f"{log.path} has only its header, so it is left out. Run its simulation, or pass a finished log."]
    all_targets = _columns(log.rows, "target", len(log.labels))
    too_short = []
    is_shuffled = False
    for targets in np.unique(all_targets, axis=0):
        rows = _without_repeats(log.rows[(all_targets == targets).all(axis=1)])
        steps_back = np.count_nonzero(np.diff(rows[:, 0]) < 0)
        if steps_back > max(2, _MOST_STEPS_BACK * len(rows)):
            is_shuffled = True
        rows = rows[int(discard * len(rows)) :]
        if len(rows) < FEWEST_SAMPLES:
            too_short.append(", ".join(map(Label.show, log.labels, targets)))
        _walkers_at(windows, log.labels, targets).append(_series(rows, len(log.labels)))

    warnings = []
    if too_short:
        where = "; ".join(too_short[:_MOST_NAMED])
        if len(too_short) > _MOST_NAMED:
            where += f"; and {len(too_short) - _MOST_NAMED} more"
        warnings.append(
            f"{log.path} has fewer than {FEWEST_SAMPLES} rows to use at {where}, so it is left out there. Run its "
            "simulation for longer, or report more often."
        )
    if is_shuffled:
        warnings.append(
            f"The rows of {log.path} are not in the order of their steps, so the error bars and discard cannot be "
            "trusted. Sort the rows by step."
        )
    return warnings


def _walkers_at(windows: list[Window], labels: list[Label], targets: Array) -> list[Series]:
    """Return the list of walkers of the window at `targets`, which is added if it is new."""
    place = [
        _unrounded(float(target), [known[k] for known, _ in windows], labels[k].period)
        for k, target in enumerate(targets)
    ]
    for known, walkers in windows:
        if all(abs(wrap(a - b, label.period)) <= SAME for a, b, label in zip(known, place, labels, strict=True)):
            return walkers
    new_walkers: list[Series] = []
    windows.append((place, new_walkers))
    return new_walkers


def _unrounded(target: float, known: list[float], period: float | None) -> float:
    """Return a known target that differs only by a spreadsheet's rounding, or else the target itself.

    Two windows so close together would make the quadrature amplify their noise without bound.
    """
    for other in known:
        if SAME < abs(wrap(target - other, period)) <= _ROUNDING * abs(target):
            return other
    return target


def _without_repeats(rows: Array) -> Array:
    """Return each state once. A run resumed from an earlier checkpoint logs some twice."""
    states = rows[:, : -len(OF_PROPOSALS)]
    _, first_places = np.unique(states, axis=0, return_index=True)
    return rows[np.sort(first_places)]


def _columns(rows: Array, prefix: str, held: int) -> Array:
    """Return the columns whose names begin with `prefix`, of a log with `held` coordinates."""
    return rows[:, [place for place, name in enumerate(measured_columns(held)) if name.startswith(prefix)]]


def _series(rows: Array, held: int) -> Series:
    """Return a walker in which every row counts alike."""
    ones = np.ones(len(rows))
    observations = np.column_stack([ones, _columns(rows, "weight", held), _columns(rows, "force", held)])
    counts = rows[:, -len(OF_PROPOSALS) :].sum(axis=0)
    return Series(ones, np.ascontiguousarray(observations), Statistics(*map(int, counts)))
