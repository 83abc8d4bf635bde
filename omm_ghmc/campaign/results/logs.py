"""A Profile from the logs of users' own simulations."""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from omm_ghmc.engines.reporter import FORMAT_VERSION, PREFIX
from omm_ghmc.estimators.core.estimates import Series
from omm_ghmc.estimators.core.grid import SAME
from omm_ghmc.estimators.profiles.assembly import Window, assemble
from omm_ghmc.estimators.profiles.diagnostics import BIASED
from omm_ghmc.estimators.profiles.profile import Profile
from omm_ghmc.geometry.coordinates.label import Label
from omm_ghmc.sampling.statistics import OF_PROPOSALS, Statistics
from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.files.storage import check_version
from omm_ghmc.support.files.text import read_text
from omm_ghmc.support.units import Array, wrap

_COUNTS = len(OF_PROPOSALS)


def profile_from_logs(files: Iterable[str | os.PathLike[str]], *, discard: float = 0.0) -> Profile:
    """The Profile of ConstraintReporter logs. Logs at one target are walkers of one window.

    `discard` is the fraction to drop from the start of each walker.
    """
    paths = [Path(files)] if isinstance(files, str | os.PathLike) else [Path(file) for file in files]
    if not paths or len({path.resolve() for path in paths}) < len(paths):
        raise GHMCError("profile_from_logs needs at least one log, and each only once.")
    if not 0 <= units.to_float(discard, None, "discard") < 1:
        raise GHMCError(f"discard is a fraction, from 0 up to 1, not {discard}.")
    logs = [_read(path) for path in paths]
    first = logs[0][0]
    labels = [Label(**label) for label in first["labels"]]
    if len(labels) > 2:
        raise GHMCError(f"{paths[0]} holds {len(labels)} coordinates, but a Profile has one or two.")
    windows: list[Window] = []
    for path, (about, rows) in zip(paths, logs, strict=True):
        for key in ("temperature", "coordinates", "restraints", "pressure", "mass_matrix"):
            if about.get(key) != first.get(key):
                raise GHMCError(
                    f"{path} has {key} {about.get(key)}, but {paths[0]} has {first.get(key)}. Leave one out."
                )
        all_targets = rows[:, 2 : 2 + len(labels)]
        for targets in np.unique(all_targets, axis=0):
            own = _without_repeats(rows[(all_targets == targets).all(axis=1)])
            _walkers_at(windows, labels, targets).append(_series(own[int(discard * len(own)) :], len(labels)))
    profile = assemble(labels, windows, first["temperature"], [BIASED] * any(about["biased"] for about, _ in logs))
    profile.conditions = first.get("restraints", [])
    return profile._warn()


def _walkers_at(windows: list[Window], labels: list[Label], targets: Array) -> list[Series]:
    for known, walkers in windows:
        if all(abs(wrap(a - b, label.period)) <= SAME for a, b, label in zip(known, targets, labels, strict=True)):
            return walkers
    windows.append((targets.tolist(), []))
    return windows[-1][1]


def _without_repeats(rows: Array) -> Array:
    """A run resumed from an earlier checkpoint logs some states twice."""
    return rows[np.sort(np.unique(rows[:, :-_COUNTS], axis=0, return_index=True)[1])]


def _series(rows: Array, held: int) -> Series:
    forces, weights, ones = rows[:, 2 + 2 * held : 2 + 3 * held], rows[:, 2 + 3 * held], np.ones(len(rows))
    statistics = Statistics(*map(int, rows[:, -_COUNTS:].sum(axis=0)))
    return Series(ones, np.column_stack([ones, weights, forces]), statistics)


def _read(path: Path) -> tuple[dict[str, Any], Array]:
    lines = read_text(path).split("\n")
    if len(lines) < 3 or not lines[0].startswith(PREFIX):
        raise GHMCError(f"{path} is not a log of ConstraintReporter: its first two lines are missing or changed.")
    try:
        about = json.loads(lines[0].removeprefix(PREFIX))
        check_version(about.get("format_version"), FORMAT_VERSION, path)
        width = len(lines[1].split(","))
        # A last line that a kill cut short has too few columns.
        complete = [line for line in lines[2:-1] if line.strip()] + [lines[-1]] * (
            len(lines[-1].split(",")) == width and not lines[-1].endswith(",")
        )
        rows = np.array([line.split(",") for line in complete], dtype=float).reshape(len(complete), width)
        return about, units.to_array(rows, None, str(path))
    except ValueError as error:
        raise GHMCError(f"{path} is damaged: {error}. Remove the broken row, or leave the file out.") from None
