"""A window's folder: its checkpoint, and the samples and frames that it commits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from omm_ghmc.campaign.windows.records import Walker, WalkerOutput
from omm_ghmc.sampling.observer import STEPS
from omm_ghmc.sampling.sampler import Snapshot
from omm_ghmc.support.contexts.journal import Journal
from omm_ghmc.support.files.storage import DamagedError, make_folder, pack, read_stored, unpack, write_atomically
from omm_ghmc.support.units import Array

from .appendable import AppendableFile, DCDFile, TableFile
from .manifest import FORMAT_VERSION, Manifest


@dataclass(frozen=True)
class Progress:
    """How far a window has come, as its checkpoint says or as much of that as is intact. The counts are by walker."""

    walkers: list[Walker]  # empty at the start, and after the checkpoint was lost
    samples: list[int]  # that are committed
    frames: list[int]  # that are committed
    salvaged: list[int]  # the steps of those samples that outlived a lost checkpoint
    losses: list[str] = field(default_factory=list)  # messages about damage to the samples or the checkpoint
    lost_frames: list[str] = field(default_factory=list)  # messages about damage to the frames

    @property
    def steps(self) -> list[int]:
        """The production steps of each walker. One that has no saved state counts its salvaged steps."""
        return [walker.steps for walker in self.walkers] + self.salvaged[len(self.walkers) :]


@dataclass(frozen=True)
class Frames:
    """Frames of a run. Each array has a row for each frame."""

    positions: NDArray[np.float32]  # nm
    cells: Array  # the box's lengths in nm and its angles in degrees
    steps: Array  # the walker's step count
    weights: Array

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Return the frames of all parts, one part after another."""
        return cls(
            np.concatenate([part.positions for part in parts]),
            np.concatenate([part.cells for part in parts]),
            np.concatenate([part.steps for part in parts]),
            np.concatenate([part.weights for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.positions)


class WindowFolder:
    """The files of one window. Each walker has its samples, its frames, and the step and the weight of each frame."""

    def __init__(self, path: Path, manifest: Manifest) -> None:
        self.path = path
        self._checkpoint = path / "checkpoint.npz"
        self._journal = path / "journal.npz"
        names = [f"walker-{i}" for i in range(manifest.options.walkers)]
        box = np.array(manifest.box)
        interval = manifest.options.trajectory_interval
        self._samples = [TableFile(path / f"{name}-samples.npy", manifest.sample_width) for name in names]
        self._weights = [TableFile(path / f"{name}-weights.npy", 2) for name in names]
        self._frames = [DCDFile(path / f"{name}.dcd", manifest.atoms, box, interval) for name in names]

    def read_progress(self) -> Progress:
        """Return the progress as the checkpoint has it, without a look at the other files."""
        zeros = [0] * len(self._samples)
        if not self._checkpoint.exists():
            return Progress([], zeros, zeros, zeros)
        numbers, arrays = unpack(read_stored(self._checkpoint), FORMAT_VERSION, self._checkpoint)
        states = zip(numbers["walkers"], arrays["positions"], arrays["velocities"], strict=True)
        walkers = []
        for saved, positions, velocities in states:
            snapshot = Snapshot(positions, velocities, saved.pop("chain"))
            walkers.append(Walker(snapshot, **saved))
        return Progress(walkers, numbers["samples"], numbers["frames"], numbers.get("salvaged", zeros))

    def inspect(self, frames: bool = True) -> Progress:
        """Return what is intact, which is less than the checkpoint says if a file is damaged.

        The trajectories, which can be large, are checked only if `frames` asks for it.
        """
        try:
            progress = self.read_progress()
        except DamagedError:
            return self._salvage("damaged")
        if not self._checkpoint.exists():
            has_samples = any(table.path.exists() for table in self._samples)
            # Look again: a process that is running this window may just have written its first checkpoint and samples.
            if has_samples and not self._checkpoint.exists():
                return self._salvage("missing")
            return progress

        intact_samples = []
        intact_steps = []
        for table, committed, steps in zip(self._samples, progress.samples, progress.steps, strict=True):
            intact = table.count_intact(committed)
            intact_samples.append(intact)
            intact_steps.append(steps * intact // committed if committed else steps)
        intact_frames = self._count_intact_frames(progress.frames) if frames else progress.frames
        walkers = [replace(walker, steps=steps) for walker, steps in zip(progress.walkers, intact_steps, strict=False)]
        return Progress(
            walkers=walkers,
            samples=intact_samples,
            frames=intact_frames,
            salvaged=intact_steps,
            losses=_describe_losses(self._samples, progress.samples, intact_samples, "samples"),
            lost_frames=_describe_losses(self._frames, progress.frames, intact_frames, "frames"),
        )

    def _count_intact_frames(self, most: Sequence[float]) -> list[int]:
        """Return how many frames of each walker are intact together with their weights."""
        counts = []
        for trajectory, weights, limit in zip(self._frames, self._weights, most, strict=True):
            counts.append(trajectory.count_intact(weights.count_intact(limit)))
        return counts

    def _salvage(self, state: str) -> Progress:
        """Return the progress that the other files show, when the checkpoint is "damaged" or "missing"."""
        samples = [table.count_intact(math.inf) for table in self._samples]
        steps = [int(table.read(count)[:, STEPS].sum()) for table, count in zip(self._samples, samples, strict=True)]
        frames = self._count_intact_frames([math.inf] * len(samples))
        loss = (
            f"{self._checkpoint} is {state}. The window's {sum(samples):,} samples are intact and are used. To go on, "
            "its walkers equilibrate again."
        )
        return Progress(walkers=[], samples=samples, frames=frames, salvaged=steps, losses=[loss])

    def save(self, before: Progress, walkers: list[Walker], outputs: list[WalkerOutput]) -> Progress:
        """Append each walker's new samples and frames, then commit them by replacing the checkpoint."""
        make_folder(self.path)
        if not self._checkpoint.exists():  # from here on, samples without a checkpoint mean that it was lost
            self.commit(before)
        samples = list(before.samples)
        frames = list(before.frames)
        for i, output in enumerate(outputs):
            if output.samples:
                rows = np.vstack(output.samples).astype("<f8")
                self._samples[i].append(samples[i], rows)
                samples[i] += len(rows)
            if output.frames:
                self._weights[i].append(frames[i], np.array(output.frame_weights, dtype="<f8"))
                self._frames[i].append(frames[i], self._frames[i].records(output.frames, output.boxes))
                frames[i] += len(output.frames)
        after = Progress(walkers, samples, frames, before.salvaged)
        self.commit(after)
        self._keep_journal(next((output.journal for output in outputs if output.journal), {}))
        return after

    def _keep_journal(self, journal: Journal) -> None:
        if journal:
            write_atomically(self._journal, pack(FORMAT_VERSION, {"keys": list(journal)}, rows=list(journal.values())))
        else:
            self._journal.unlink(missing_ok=True)

    def read_journal(self) -> Journal:
        """Return the calls that have gone into the walker that is being prepared. Damage only costs those calls."""
        if not self._journal.exists():
            return {}
        try:
            numbers, arrays = unpack(read_stored(self._journal), FORMAT_VERSION, self._journal)
        except DamagedError:
            return {}
        return dict(zip(numbers["keys"], arrays["rows"], strict=True))

    def commit(self, progress: Progress) -> None:
        """Replace the checkpoint, which says how much of the other files counts."""
        saved = [
            {
                "chain": walker.snapshot.numbers,
                "steps": walker.steps,
                "pilot": walker.pilot,
                "survey": walker.survey,
                "evaluations": walker.evaluations,
            }
            for walker in progress.walkers
        ]
        content = pack(
            FORMAT_VERSION,
            {"walkers": saved, "samples": progress.samples, "frames": progress.frames, "salvaged": progress.salvaged},
            positions=[walker.snapshot.positions for walker in progress.walkers],
            velocities=[walker.snapshot.velocities for walker in progress.walkers],
        )
        write_atomically(self._checkpoint, content)

    def read_samples(self, progress: Progress) -> list[Array]:
        """Return each walker's table of samples."""
        return [table.read(count) for table, count in zip(self._samples, progress.samples, strict=True)]

    def read_frames(self, progress: Progress, stride: int) -> Frames:
        """Return every `stride`-th frame of each walker, one walker after another."""
        parts = []
        for trajectory, table, count in zip(self._frames, self._weights, progress.frames, strict=True):
            steps, weights = table.read(count)[::stride].T
            positions = trajectory.positions(count)[::stride]
            parts.append(Frames(positions, trajectory.cells(count)[::stride], steps, weights))
        return Frames.joined(parts)


def _describe_losses(files: Sequence[AppendableFile], committed: list[int], intact: list[int], what: str) -> list[str]:
    """Return a message for each file that has lost some of its records, which are "samples" or "frames"."""
    remedy = "A resumed run makes them up." if what == "samples" else "The profile does not need them."
    messages = []
    for file, count, kept in zip(files, committed, intact, strict=True):
        if kept < count:
            messages.append(
                f"{file.path} is missing, damaged or cut short: {count - kept:,} of its {count:,} {what} are lost, and "
                f"the rest are used. {remedy}"
            )
    return messages
