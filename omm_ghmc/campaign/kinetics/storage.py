"""Sets of shots on disk, each in a folder under a run's transmission/. docs/rates.md describes the layout."""

import hashlib
import json
import math
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Self

import numpy as np

from omm_ghmc.campaign.runs.appendable import TableFile
from omm_ghmc.campaign.runs.directory import RunDirectory
from omm_ghmc.estimators.kinetics.transmission import Pairs
from omm_ghmc.support.files.storage import DamagedError, check_version, make_folder, read_stored, write_atomically
from omm_ghmc.support.units import Array

from .records import NUMBER, PATHS, SPEED, STEP, THERMAL_SPEED, WALKER, Protocol

FORMAT_VERSION = 1

_FOLDER = "transmission"
_DESCRIPTION = "shots.json"


class ShotFolder:
    """The pairs of shots of one protocol. Rows are appended, and then committed by replacing shots.json.

    `count` is the number of pairs that are intact, and `losses` has a message if any were lost.
    """

    def __init__(self, path: Path, protocol: Protocol, committed: float) -> None:
        self.path = path
        self.protocol = protocol
        self._table = TableFile(path / "shots.npy", protocol.width)
        self.count = self._table.count_intact(committed)
        self.losses = []
        if self.count < committed < math.inf:
            self.losses.append(
                f"{self._table.path} is missing, damaged or cut short: {2 * (committed - self.count):,} of its shots "
                "are lost. Asking for them again makes them up."
            )

    @classmethod
    def read(cls, path: Path) -> Self:
        """Return the set that a folder holds."""
        file = path / _DESCRIPTION
        try:
            fields = json.loads(read_stored(file))
            check_version(fields.pop("format_version", None), FORMAT_VERSION, file)
            committed = fields.pop("pairs")
            return cls(path, Protocol(**fields), committed)
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise DamagedError(f"{file} is damaged ({error}). Asking for its shots again mends it.") from None

    @classmethod
    def of(cls, directory: RunDirectory, protocol: Protocol) -> Self:
        """Return a run's set for a protocol, which need not exist yet. Without a sound shots.json, all rows count."""
        path = directory.path / _FOLDER / folder_name(protocol)
        if (path / _DESCRIPTION).exists():
            with suppress(DamagedError):
                return cls.read(path)
        return cls(path, protocol, committed=math.inf)

    def append(self, rows: Array) -> None:
        """Save further pairs."""
        make_folder(self.path)
        self._table.append(self.count, rows.astype("<f8"))
        self.count += len(rows)
        self.commit()

    def commit(self) -> None:
        """Replace shots.json, which says how many rows count."""
        fields = {"format_version": FORMAT_VERSION, **asdict(self.protocol), "pairs": self.count}
        write_atomically(self.path / _DESCRIPTION, json.dumps(fields, indent=1))

    def missing(self, pairs: int) -> list[int]:
        """Return the numbers of those among the first `pairs` that have yet to run."""
        return np.setdiff1d(np.arange(1, pairs + 1), self._table.read(self.count)[:, NUMBER]).tolist()

    def pairs(self) -> Pairs:
        """Return all pairs, in the order of their numbers."""
        rows = self._table.read(self.count)
        rows = rows[np.argsort(rows[:, NUMBER])]
        upward, downward = np.hsplit(rows[:, PATHS:], 2)
        times = self.protocol.timestep * self.protocol.recorded_steps.astype(float)
        return Pairs(times, rows[:, WALKER], rows[:, STEP], rows[:, THERMAL_SPEED], rows[:, SPEED], upward, downward)


def folder_name(protocol: Protocol) -> str:
    """Return a name that gives the window and the time, and differs between protocols."""
    digest = hashlib.sha256(json.dumps(asdict(protocol), sort_keys=True).encode()).hexdigest()
    return f"{protocol.window:04d}-{protocol.time:g}ps-{digest[:8]}"


def stored_folders(directory: RunDirectory) -> list[Path]:
    """Return the folders of all sets of shots that a run has."""
    return sorted(file.parent for file in (directory.path / _FOLDER).glob(f"*/{_DESCRIPTION}"))
