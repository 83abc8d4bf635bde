"""A window's folder: its checkpoint, and the samples and frames that it commits."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..files.storage import make_folder, pack, read_stored, unpack, write_atomically
from ..free_energy.walkers import Harvest, Walker
from ..sampling.observer import FORCES, OBSERVATION
from ..sampling.sampler import Snapshot
from ..units import Array
from .appendable import Table, Trajectory
from .manifest import FORMAT_VERSION, Manifest


@dataclass(frozen=True)
class Progress:
    """A window's checkpoint, with the number of samples and of frames that each walker has committed."""

    walkers: list[Walker]
    samples: list[int]
    frames: list[int]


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
        numbers, arrays = unpack(read_stored(self._checkpoint), FORMAT_VERSION, self._checkpoint)
        walkers = [
            Walker(Snapshot(positions, velocities, saved["chain"]), saved["steps"], saved["pilot"])
            for saved, positions, velocities in zip(
                numbers["walkers"], arrays["positions"], arrays["velocities"], strict=True
            )
        ]
        return Progress(walkers, numbers["samples"], numbers["frames"])

    def save(self, before: Progress, walkers: list[Walker], harvests: list[Harvest]) -> Progress:
        """Append the new data, then commit it by replacing the checkpoint."""
        make_folder(self.path)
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
