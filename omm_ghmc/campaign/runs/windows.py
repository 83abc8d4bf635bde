"""A window's folder: its checkpoint, and the samples and frames that it commits."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from omm_ghmc.campaign.windows.plan import Harvest, Walker
from omm_ghmc.sampling.observer import STEPS
from omm_ghmc.sampling.sampler import Snapshot
from omm_ghmc.support.files.storage import DamagedError, make_folder, pack, read_stored, unpack, write_atomically
from omm_ghmc.support.units import Array

from .appendable import Table, Trajectory
from .manifest import FORMAT_VERSION, Manifest


@dataclass(frozen=True)
class Progress:
    """A window's checkpoint. By walker: the samples and frames that are committed, and the steps of those samples
    that outlived a lost checkpoint. `losses` and `lost_frames` describe damage that was found on reading."""

    walkers: list[Walker]
    samples: list[int]
    frames: list[int]
    salvaged: list[int]
    losses: list[str] = field(default_factory=list)
    lost_frames: list[str] = field(default_factory=list)

    @property
    def steps(self) -> list[int]:
        return [walker.steps for walker in self.walkers] + self.salvaged[len(self.walkers) :]


class WindowFolder:
    def __init__(self, path: Path, manifest: Manifest) -> None:
        self.path, self._checkpoint = path, path / "checkpoint.npz"
        names = [f"walker-{i}" for i in range(manifest.options.walkers)]
        box, interval = np.array(manifest.box), manifest.options.trajectory_interval
        self._samples = [Table(path / f"{name}-samples.npy", manifest.sample_width) for name in names]
        self._weights = [Table(path / f"{name}-weights.npy", 2) for name in names]
        self._frames = [Trajectory(path / f"{name}.dcd", manifest.atoms, box, interval) for name in names]

    def read_progress(self) -> Progress:
        """As the checkpoint has it."""
        none = [0] * len(self._samples)
        if not self._checkpoint.exists():
            return Progress([], none, none, none)
        numbers, arrays = unpack(read_stored(self._checkpoint), FORMAT_VERSION, self._checkpoint)
        walkers = [
            Walker(Snapshot(positions, velocities, saved.pop("chain")), **saved)
            for saved, positions, velocities in zip(
                numbers["walkers"], arrays["positions"], arrays["velocities"], strict=True
            )
        ]
        return Progress(walkers, numbers["samples"], numbers["frames"], numbers.get("salvaged", none))

    def inspect(self, frames: bool = True) -> Progress:
        """What is intact, which is less than the checkpoint says if a file is damaged."""
        try:
            progress = self.read_progress()
        except DamagedError:
            return self._salvage("damaged")
        if not self._checkpoint.exists():
            begun = any(table.path.exists() for table in self._samples)
            return self._salvage("missing") if begun and not self._checkpoint.exists() else progress
        samples = [table.intact(count) for table, count in zip(self._samples, progress.samples, strict=True)]
        steps = [
            s * kept // n if n else s for s, kept, n in zip(progress.steps, samples, progress.samples, strict=True)
        ]
        kept = self._intact_frames(progress.frames) if frames else progress.frames
        return Progress(
            [replace(walker, steps=count) for walker, count in zip(progress.walkers, steps, strict=False)],
            samples,
            kept,
            steps,
            _losses([table.path for table in self._samples], progress.samples, samples, "samples"),
            _losses([file.path for file in self._frames], progress.frames, kept, "frames"),
        )

    def _intact_frames(self, counts: list[int] | list[float]) -> list[int]:
        return [a.intact(b.intact(count)) for a, b, count in zip(self._frames, self._weights, counts, strict=True)]

    def _salvage(self, state: str) -> Progress:
        samples = [table.intact(math.inf) for table in self._samples]
        steps = [int(table.read(count)[:, STEPS].sum()) for table, count in zip(self._samples, samples, strict=True)]
        loss = (
            f"{self._checkpoint} is {state}. The window's {sum(samples):,} samples are intact and are used. To go on, "
            "its walkers equilibrate again."
        )
        return Progress([], samples, self._intact_frames([math.inf] * len(samples)), steps, [loss])

    def save(self, before: Progress, walkers: list[Walker], harvests: list[Harvest]) -> Progress:
        """Append the new data, then commit it by replacing the checkpoint."""
        make_folder(self.path)
        if not self._checkpoint.exists():  # from here on, samples without a checkpoint mean that it was lost
            self.commit(before)
        samples, frames = list(before.samples), list(before.frames)
        for i, harvest in enumerate(harvests):
            if harvest.samples:
                rows = np.vstack(harvest.samples).astype("<f8")
                self._samples[i].append(samples[i], rows)
                samples[i] += len(rows)
            if harvest.frames:
                self._weights[i].append(frames[i], np.array(harvest.frame_weights, dtype="<f8"))
                self._frames[i].append(frames[i], self._frames[i].records(harvest.frames, harvest.boxes))
                frames[i] += len(harvest.frames)
        after = Progress(walkers, samples, frames, before.salvaged)
        self.commit(after)
        return after

    def commit(self, progress: Progress) -> None:
        walkers = progress.walkers
        saved = [{"chain": w.snapshot.numbers, "steps": w.steps, "pilot": w.pilot, "survey": w.survey} for w in walkers]
        content = pack(
            FORMAT_VERSION,
            {"walkers": saved, "samples": progress.samples, "frames": progress.frames, "salvaged": progress.salvaged},
            positions=[walker.snapshot.positions for walker in walkers],
            velocities=[walker.snapshot.velocities for walker in walkers],
        )
        write_atomically(self._checkpoint, content)

    def read_samples(self, progress: Progress) -> list[Array]:
        return [table.read(count) for table, count in zip(self._samples, progress.samples, strict=True)]

    def read_frames(self, progress: Progress, stride: int) -> tuple[Array, Array, Array]:
        """All walkers' positions and cells, and the step and weight of each frame."""
        parts = [
            (file.positions(n)[::stride], file.cells(n)[::stride], table.read(n)[::stride])
            for file, table, n in zip(self._frames, self._weights, progress.frames, strict=True)
        ]
        positions, cells, weights = map(np.concatenate, zip(*parts, strict=True))
        return positions, cells, weights


def _losses(paths: list[Path], committed: list[int], intact: list[int], what: str) -> list[str]:
    remedy = "A resumed run makes them up." if what == "samples" else "The profile does not need them."
    return [
        f"{path} is missing, damaged or cut short: {count - kept:,} of its {count:,} {what} are lost, and the rest are "
        f"used. {remedy}"
        for path, count, kept in zip(paths, committed, intact, strict=True)
        if kept < count
    ]
