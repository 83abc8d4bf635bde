"""What a run directory holds so far, finished or not."""

import os
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from omm_ghmc.campaign.runs.directory import RunDirectory
from omm_ghmc.campaign.runs.windows import Progress
from omm_ghmc.campaign.windows.plan import Window
from omm_ghmc.campaign.windows.rounds import RELEVANT, worst_error
from omm_ghmc.estimators.core.estimates import Series
from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.estimators.profiles.assembly import assemble
from omm_ghmc.estimators.profiles.binding import BindingGeometry
from omm_ghmc.estimators.profiles.profile import Profile
from omm_ghmc.estimators.profiles.pulls import Pulls
from omm_ghmc.estimators.profiles.work import equilibrium_states, profile_from_work
from omm_ghmc.sampling.observer import OBSERVATION, WEIGHT
from omm_ghmc.sampling.statistics import Statistics
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

from .torsions import Torsions, Traces, traces_of_pulls

_MANY_WINDOWS = 1000  # beyond this, the earlier profiles would take longer than they are worth
_LIMITS = {
    "budget": ("the budget of steps", "Raise steps"),
    "grid": ("the finest grid that rounds make, whose quadrature is too coarse", "Add values"),
}


class Results:
    """The lists are by window of the manifest."""

    def __init__(self, directory: RunDirectory) -> None:
        self.directory, self.manifest = directory, directory.read_manifest()
        self.steps: list[int] = []
        self.timesteps: list[list[float]] = []
        self._samples: list[list[Array]] = []
        self._chains: list[list[dict]] = []
        self._surveys: list[list[dict]] = []
        self._losses: list[str] = []
        for window in self.manifest.windows:
            folder = directory.window(self.manifest, window)
            progress = folder.inspect(frames=False)
            self._add(window, progress, folder.read_samples(progress))

    def _add(self, window: Window, progress: Progress, samples: list[Array]) -> None:
        chains = [walker.snapshot.numbers for walker in progress.walkers]
        self.steps.append(sum(progress.steps))
        self.timesteps.append([window.timestep or chain["timestep"] for chain in chains])
        self._samples.append(samples)
        self._chains.append(chains + [{}] * (len(samples) - len(chains)))
        self._surveys.append([walker.survey for walker in progress.walkers])
        self._losses += progress.losses

    def _first_warnings(self) -> list[str]:
        manifest, notes = self.manifest, self.manifest.notes + self._losses + self._what_older_pulls_lack()
        goals = (manifest.goal(window) * manifest.options.walkers for window in manifest.windows)
        behind = [
            manifest.show(w) for w, done, goal in zip(manifest.windows, self.steps, goals, strict=True) if done < goal
        ]
        if behind:
            notes.append(
                f"The run is incomplete: {len(behind)} of {len(manifest.windows)} windows have not finished "
                f"({'; '.join(behind[:8])}{'; ...' * (len(behind) > 8)}). Those without samples are left out. Run the "
                "same command again to resume."
            )
        elif manifest.options.target_error and not manifest.verdict:
            notes.append("The run is incomplete: it has not reached its target error. Run the same command to resume.")
        return notes

    def _what_older_pulls_lack(self) -> list[str]:
        manifest = self.manifest
        if not manifest.path or manifest.options.traces_pulls:
            return []
        lacks = []
        if unseen := [item.name for item in manifest.watched if not item.treatment]:
            lacks.append(f"neither cross nor record {'; '.join(unseen)}, so a hidden barrier there would go unnoticed")
        if manifest.options.sampling_masses is not None:
            lacks.append(
                "give the mean force and the Fixman term of the sampling masses, though the free energy is right"
            )
        if manifest.bound and manifest.extras.get("restraints"):
            lacks.append("do not record the restraints, so one that cuts into the bound state would go unnoticed")
        return [
            f"The pulls of this run, which an earlier release began, {lack}. Run it in a new folder." for lack in lacks
        ]

    def _pulls(self, fraction: float) -> list[Pulls]:
        values, kt = len(self.manifest.path), self.manifest.settings.kt
        return [Pulls.from_rows(rows[: round(fraction * len(rows))], values, kt) for (rows,) in self._samples]

    def _series(self, fraction: float) -> list[list[Series]]:
        return [
            [
                Series.from_samples(rows[: round(fraction * len(rows))], len(self.manifest.labels), chain.get("moves"))
                for rows, chain in zip(walkers, chains, strict=True)
            ]
            for walkers, chains in zip(self._samples, self._chains, strict=True)
        ]

    def early_profile(self, fraction: float) -> Profile:
        """From the first part of every walker's samples."""
        manifest, temperature = self.manifest, self.manifest.settings.temperature
        if manifest.path:
            counts = [
                Statistics._from_outcomes(chain.get("counts", ()), chain.get("moves")) for (chain,) in self._chains
            ]
            return profile_from_work(
                manifest.path_axis, self._pulls(fraction), temperature, self._first_warnings(), counts
            )
        windows = list(zip((window.targets for window in manifest.windows), self._series(fraction), strict=True))
        circles = [side is None for side in manifest.windows[0].sides] if manifest.options.target_error else None
        return assemble(manifest.labels, windows, temperature, self._first_warnings(), circles)

    @cached_property
    def bare(self) -> Profile:
        """Without what `profile` adds about torsions, restraints and the verdict."""
        return self.early_profile(1.0)

    @cached_property
    def places(self) -> dict[int, int]:
        """From a window's number to its place in the flattened profile, for those that it has."""
        axes, shape = self.bare._axes, self.bare.free_energy.shape
        return {
            window.number: int(np.ravel_multi_index(tuple(map(Axis.index, axes, window.targets)), shape))
            for window in self.manifest.windows
            if all(map(Axis.has, axes, window.targets)) and not self.manifest.path
        }

    @cached_property
    def torsions(self) -> Torsions:
        return Torsions(self.manifest, self.bare, self._traces() if self.manifest.watched else {}, self._surveys)

    def _traces(self) -> dict[int, Traces]:
        manifest = self.manifest
        if manifest.path:
            if not manifest.options.traces_pulls:
                return {}
            return traces_of_pulls(manifest.path_axis, self._pulls(1.0), manifest.settings.kt)
        series = self._series(1.0)
        return {
            place: Traces(
                [rows[:, manifest.first_watched :] for rows in self._samples[number]], series[number], [number]
            )
            for number, place in self.places.items()
        }

    @cached_property
    def profile(self) -> Profile:
        profile, manifest = self.bare, self.manifest
        profile.warnings += self.torsions.warnings()
        profile.conditions, profile.notes = list(manifest.conditions), self.torsions.notes()
        restraints, points = manifest.extras.get("restraints", []), manifest.coordinates[0].get("points", [])
        profile._setting = BindingGeometry(points, restraints, self._restraint_energies(), np.array(manifest.box))
        if manifest.verdict:
            errors = f"the largest error within {RELEVANT} kT of the minimum is {worst_error(profile):.2g} kJ/mol"
            spent = f"{len(manifest.windows)} windows of {np.mean(self.steps):,.0f} steps on average"
            if manifest.verdict == "target":
                profile.notes.append(f"Stopped at the target error, after {spent}: {errors}.")
            else:
                limit, remedy = _LIMITS[manifest.verdict]
                profile.warnings.append(
                    f"Stopped at {limit}, after {spent}: {errors}, above the target error of "
                    f"{manifest.options.target_error:g}. {remedy} and run again to go on."
                )
        return profile

    def _restraint_energies(self) -> Array:
        """Their mean, by window of the profile. Only a tube's is ever needed, so periods do not matter."""
        restraints, energies = self.manifest.extras.get("restraints", ()), np.zeros(self.bare.free_energy.size)
        if not restraints:
            return energies
        for place, rows, weights in self._states():
            for restraint, values in zip(restraints, rows[:, -len(restraints) :].T, strict=True):
                squares = (values - np.clip(values, *restraint["interval"])) ** 2
                energies[place] += restraint["stiffness"] / 2 * (weights @ squares) / max(weights.sum(), 1e-300)
        return energies

    def _states(self) -> Iterator[tuple[int, Array, Array]]:
        """Yield each place in the profile with its samples and their weights. The restrained coordinates come last."""
        for number, place in self.places.items():
            rows = np.vstack(self._samples[number])
            yield place, rows, rows[:, OBSERVATION + WEIGHT]
        if self.manifest.path and self.manifest.options.traces_pulls:
            axis = self.manifest.path_axis
            traced, weights = equilibrium_states(axis, self._pulls(1.0))
            for place in range(len(axis)):
                yield place, traced[:, place], weights[:, place]

    def binding(self) -> tuple[float, float, list[str]] | None:
        """If the run names its bound range: the value, its error and any doubts. NaN, and why, if refused."""
        try:
            return self.profile._binding(self.manifest.bound) if self.manifest.bound else None
        except GHMCError as error:
            return np.nan, np.nan, [f"No binding free energy: {error}"]

    def history(self) -> dict[float, Profile]:
        profiles = {}
        for fraction in (0.125, 0.25, 0.5, 0.75) if len(self._samples) <= _MANY_WINDOWS else ():
            try:
                profiles[fraction] = self.early_profile(fraction)
            except GHMCError:  # too early for any window to have samples
                continue
            profiles[fraction].conditions, profiles[fraction]._setting = self.profile.conditions, self.profile._setting
        return profiles | {1.0: self.profile}


def load_profile(directory: str | os.PathLike[str]) -> Profile:
    """The Profile of a run directory, from the samples that it holds now. Nothing is written."""
    return Results(RunDirectory(directory)).profile._warn()
