"""What a run directory holds so far, finished or not."""

import os
from functools import cached_property

from ..errors import GHMCError
from ..free_energy.assembly import assemble
from ..free_energy.estimates import Series
from ..free_energy.profile import Profile
from ..runs.directory import RunDirectory

_MANY_WINDOWS = 1000  # beyond this, the earlier profiles would take longer than they are worth


class Results:
    def __init__(self, directory: RunDirectory) -> None:
        self.directory, self.manifest = directory, directory.read_manifest()
        folders = [directory.window(self.manifest, window) for window in self.manifest.windows]
        self.steps, self.timesteps, self._samples, self._unfinished = [], [], [], []
        self._losses: list[str] = []
        for window, folder in zip(self.manifest.windows, folders, strict=True):
            progress = folder.inspect(frames=False)
            self._losses += progress.losses
            self._samples.append(folder.read_samples(progress))
            self.steps.append(sum(progress.steps))
            self.timesteps.append([walker.snapshot.numbers["timestep"] for walker in progress.walkers])
            if self.steps[-1] < self.manifest.goal(window) * self.manifest.options.walkers:
                self._unfinished.append(self.manifest.show(window))

    @cached_property
    def profile(self) -> Profile:
        return self.early_profile(1.0)

    def early_profile(self, fraction: float) -> Profile:
        """From the first part of every walker's samples."""
        manifest, notes = self.manifest, self.manifest.notes + self._losses
        if self._unfinished:
            notes.append(
                f"The run is incomplete: {len(self._unfinished)} of {len(manifest.windows)} windows have not finished "
                f"({'; '.join(self._unfinished[:8])}{'; ...' * (len(self._unfinished) > 8)}). Those without samples "
                "are left out. Run the same command again to resume."
            )
        windows = [
            (window.targets, [Series.from_samples(rows[: round(fraction * len(rows))]) for rows in walkers])
            for window, walkers in zip(manifest.windows, self._samples, strict=True)
        ]
        return assemble(manifest.labels, windows, manifest.settings.temperature, notes)

    def history(self) -> dict[float, Profile]:
        profiles = {}
        for fraction in (0.125, 0.25, 0.5) if len(self._samples) <= _MANY_WINDOWS else ():
            try:
                profiles[fraction] = self.early_profile(fraction)
            except GHMCError:  # too early for any window to have samples
                continue
        return profiles | {1.0: self.profile}


def load_profile(directory: str | os.PathLike[str]) -> Profile:
    """The Profile of a run directory, from the samples that it holds now. Nothing is written."""
    return Results(RunDirectory(directory)).profile._warn()
