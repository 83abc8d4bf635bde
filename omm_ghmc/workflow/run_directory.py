"""A run directory on disk. docs/campaigns.md describes the layout."""

import io
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import filelock
import numpy as np
from openmm import app

from ..coordinates.label import Label
from ..errors import GHMCError
from ..free_energy.plan import Inputs, Options, Window
from ..free_energy.walkers import Harvest, Walker
from ..sampling.observer import FORCES, OBSERVATION
from ..sampling.sampler import Snapshot
from ..sampling.settings import Settings
from ..simulation.topology import rebuild
from ..storage import check_version, pack, unpack, write_atomically, write_error
from ..units import Array
from .appendable import Table, Trajectory

FORMAT_VERSION = 1
_MANIFEST, _LOCKS = "run.json", "locks"


@dataclass
class Manifest:
    """run.json: all that defines a run, other than the molecular system."""

    steps: int
    settings: Settings
    options: Options
    labels: list[Label]
    coordinates: list[dict[str, Any]]
    start_values: list[float]
    atoms: int
    box: list[list[float]]  # zeros without periodicity
    notes: list[str]
    versions: dict[str, str]
    windows: list[Window]

    def goal(self, window: Window) -> int:
        """The production steps of each of a window's walkers."""
        return round(self.steps * (window.share or 1) / self.options.walkers)

    def show(self, window: Window) -> str:
        return ", ".join(label.show(target) for label, target in zip(self.labels, window.targets, strict=True))


@dataclass(frozen=True)
class Progress:
    """A window's checkpoint, with the number of samples and of frames that each walker has committed."""

    walkers: list[Walker]
    samples: list[int]
    frames: list[int]


class RunDirectory:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)

    @property
    def exists(self) -> bool:
        return (self.path / _MANIFEST).exists()

    def prepare(self) -> None:
        """Make the folder, but never move into one that holds something else."""
        ours = (self.path / _LOCKS).is_dir
        if self.path.is_file() or (self.path.is_dir() and any(self.path.iterdir()) and not (self.exists or ours())):
            raise GHMCError(f"{self.path} exists and is not a run directory. Choose a new or empty output folder.")
        if (self.path / "windows").exists() and not self.exists:
            raise GHMCError(f"{self.path} holds windows but no {_MANIFEST}. Restore that file, or use another folder.")
        _make_folder(self.path / _LOCKS)

    @contextmanager
    def lock(self, name: str, wait: float = 0) -> Iterator[None]:
        """The operating system frees the lock when its process dies, so none is ever stale."""
        lock = filelock.FileLock(self.path / _LOCKS / name, timeout=wait)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise GHMCError(
                f"Another process is already writing {name.replace('-', ' ')} in {self.path}. Wait for it, or stop it."
            ) from None
        except OSError as error:
            raise write_error(self.path / _LOCKS / name, error) from None
        try:
            yield
        finally:
            lock.release()

    def read_manifest(self) -> Manifest:
        path = self.path / _MANIFEST
        if not self.exists:
            raise GHMCError(f"{self.path} is not a run directory: it has no {_MANIFEST}. Name a run's output folder.")
        try:
            fields = json.loads(path.read_text(encoding="utf-8-sig"))
            check_version(fields.pop("format_version", None), FORMAT_VERSION, path)
            fields["settings"], fields["options"] = Settings(**fields["settings"]), Options(**fields["options"])
            fields["labels"] = [Label(**label) for label in fields["labels"]]
            fields["windows"] = [Window(**window) for window in fields["windows"]]
            return Manifest(**fields)
        except (OSError, ValueError, TypeError, KeyError, AttributeError) as error:
            raise GHMCError(f"{path} is damaged ({error}). Restore it from a copy.") from None

    def write_manifest(self, manifest: Manifest) -> None:
        write_atomically(
            self.path / _MANIFEST, json.dumps({"format_version": FORMAT_VERSION, **asdict(manifest)}, indent=1)
        )

    def write_inputs(self, inputs: Inputs, periodic: bool) -> None:
        numbers = {"topology": inputs.topology, "parameters": inputs.parameters}
        write_atomically(self.path / "system.xml", inputs.system)
        write_atomically(
            self.path / "start.npz", pack(FORMAT_VERSION, numbers, positions=inputs.positions, box=inputs.box)
        )
        topology, text = rebuild(inputs.topology), io.StringIO()
        topology.setPeriodicBoxVectors(inputs.box.tolist() if periodic else None)
        app.PDBFile.writeFile(topology, 10 * inputs.positions, text)
        write_atomically(self.path / "topology.pdb", text.getvalue())

    @cached_property
    def inputs(self) -> Inputs:
        numbers, arrays = unpack(_read(self.path / "start.npz"), FORMAT_VERSION, self.path / "start.npz")
        return Inputs(_read(self.path / "system.xml").decode(), **numbers, **arrays)

    def window(self, manifest: Manifest, window: Window) -> "WindowFolder":
        return WindowFolder(self.path / "windows" / f"{window.number:04d}", manifest)


class WindowFolder:
    def __init__(self, path: Path, manifest: Manifest) -> None:
        self.path, self._checkpoint = path, path / "checkpoint.npz"
        names = [f"walker-{i}" for i in range(manifest.options.walkers)]
        box, interval = np.array(manifest.box), manifest.options.trajectory_interval
        self._samples = [
            Table(path / f"{name}-samples.npy", OBSERVATION + FORCES + len(manifest.labels)) for name in names
        ]
        self._weights = [Table(path / f"{name}-weights.npy", 2) for name in names]
        self._frames = [Trajectory(path / f"{name}.dcd", manifest.atoms, box, interval) for name in names]

    def read_progress(self) -> Progress:
        if not self._checkpoint.exists():
            return Progress([], [0] * len(self._samples), [0] * len(self._samples))
        numbers, arrays = unpack(_read(self._checkpoint), FORMAT_VERSION, self._checkpoint)
        walkers = [
            Walker(Snapshot(positions, velocities, saved["chain"]), saved["steps"], saved["pilot"])
            for saved, positions, velocities in zip(
                numbers["walkers"], arrays["positions"], arrays["velocities"], strict=True
            )
        ]
        return Progress(walkers, numbers["samples"], numbers["frames"])

    def save(self, before: Progress, walkers: list[Walker], harvests: list[Harvest]) -> Progress:
        """Append the new data, then commit it by replacing the checkpoint."""
        _make_folder(self.path)
        samples, frames = list(before.samples), list(before.frames)
        for i, harvest in enumerate(harvests):
            if harvest.samples:
                rows = np.vstack(harvest.samples).astype("<f8")
                self._samples[i].append(samples[i], rows)
                samples[i] += len(rows)
            if harvest.frames:
                self._weights[i].append(frames[i], np.array(harvest.frame_weights, dtype="<f8"))
                self._frames[i].append(frames[i], self._frames[i].records(harvest.frames))
                frames[i] += len(harvest.frames)
        saved = [{"chain": w.snapshot.numbers, "steps": w.steps, "pilot": w.pilot} for w in walkers]
        content = pack(
            FORMAT_VERSION,
            {"walkers": saved, "samples": samples, "frames": frames},
            positions=[walker.snapshot.positions for walker in walkers],
            velocities=[walker.snapshot.velocities for walker in walkers],
        )
        write_atomically(self._checkpoint, content)
        return Progress(walkers, samples, frames)

    def read_samples(self, progress: Progress) -> list[Array]:
        return [table.read(count) for table, count in zip(self._samples, progress.samples, strict=True)]

    def read_frames(self, progress: Progress, stride: int) -> tuple[Array, Array]:
        """All walkers' positions, and the step and weight of each frame."""
        positions = [file.positions(n)[::stride] for file, n in zip(self._frames, progress.frames, strict=True)]
        weights = [table.read(n)[::stride] for table, n in zip(self._weights, progress.frames, strict=True)]
        return np.concatenate(positions), np.concatenate(weights)


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise GHMCError(f"Cannot read {path}: {error.strerror}. Restore it from a copy.") from None


def _make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise write_error(path, error) from None
