"""What a run directory holds so far, finished or not."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from omm_ghmc.campaign.binding import geometry_of, inspect_stored_complex
from omm_ghmc.campaign.kinetics.summary import why_no_rate
from omm_ghmc.campaign.runs.directory import RunDirectory
from omm_ghmc.campaign.runs.manifest import Manifest
from omm_ghmc.campaign.runs.windows import Progress
from omm_ghmc.campaign.windows.records import Window
from omm_ghmc.campaign.windows.rounds import RELEVANT, worst_error
from omm_ghmc.estimators.core.estimates import Series
from omm_ghmc.estimators.core.grid import flat_index, is_on_grid
from omm_ghmc.estimators.core.record import error_of
from omm_ghmc.estimators.kinetics.rates import barrier_gradient
from omm_ghmc.estimators.profiles.assembly import assemble
from omm_ghmc.estimators.profiles.binding import Binding, binding_gradient
from omm_ghmc.estimators.profiles.profile import Profile
from omm_ghmc.estimators.profiles.pulls import Pulls
from omm_ghmc.estimators.profiles.work import equilibrium_states, profile_from_work
from omm_ghmc.sampling.observer import OBSERVATION, WEIGHT
from omm_ghmc.sampling.statistics import Statistics
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.files.storage import Json
from omm_ghmc.support.units import Array

from .calls import notes_on_calls, warnings_on_surrogates
from .watched import Traces, WatchedCoordinates, traces_of_pulls

_EARLY_FRACTIONS = (0.125, 0.25, 0.5, 0.75)  # of the samples, for the report's check of convergence
_MANY_WINDOWS = 1000  # beyond this, the earlier profiles would take longer than they are worth
_MOST_NAMED = 8  # windows in one message
# What stopped a run short of its target error, and the remedy, by the manifest's verdict.
_LIMITS = {
    "budget": ("the budget of steps", "Raise steps"),
    "grid": ("the finest grid that rounds make, whose quadrature is too coarse", "Add values"),
}


class Results:
    """The samples of a run, read once, and the profile that they give.

    The lists are by window of the manifest, and then by walker. A window's *place* is its index in the flattened
    profile, whose values are sorted and leave out windows without samples.
    """

    def __init__(self, directory: RunDirectory) -> None:
        self.directory = directory
        self.manifest = directory.read_manifest()
        self.steps: list[int] = []  # of production, of all walkers together
        self.timesteps: list[list[float]] = []  # ps
        self._samples: list[list[Array]] = []
        self._chains: list[list[Json]] = []  # what each walker's sampler saved; empty if its checkpoint is lost
        self._surveys: list[list[Json]] = []
        self._losses: list[str] = []  # messages about damaged files
        for window in self.manifest.windows:
            folder = directory.window(self.manifest, window)
            progress = folder.inspect(frames=False)
            self._add_window(window, progress, folder.read_samples(progress))

    def _add_window(self, window: Window, progress: Progress, samples: list[Array]) -> None:
        """Append a window's entry to each list. A walker with samples but no checkpoint gets an empty chain."""
        chains = [walker.snapshot.numbers | {"evaluations": walker.evaluations} for walker in progress.walkers]
        unsaved: list[Json] = [{} for _ in samples[len(chains) :]]
        self.steps.append(sum(progress.steps))
        self.timesteps.append([window.timestep or chain["timestep"] for chain in chains])
        self._samples.append(samples)
        self._chains.append(chains + unsaved)
        self._surveys.append([walker.survey for walker in progress.walkers])
        self._losses += progress.losses

    @cached_property
    def profile(self) -> Profile:
        """The profile as users get it. It is `bare`, the same object, completed with all that the run knows."""
        manifest = self.manifest
        profile = self.bare
        profile.warnings += self.watched.warnings()
        of_calculators = [survey["warning"] for window in self._surveys for survey in window if "warning" in survey]
        profile.warnings += of_calculators[:1]
        profile.conditions = list(manifest.conditions)
        profile.notes = self.watched.notes()
        if manifest.options.spares_calls:
            chains = [chain for window in self._chains for chain in window]
            profile.warnings += warnings_on_surrogates(chains)
            profile.notes += notes_on_calls(chains, [survey for window in self._surveys for survey in window])
        findings = manifest.complex or inspect_stored_complex(self.directory, manifest, profile._axes)
        profile._binding_geometry = replace(geometry_of(manifest, findings), wall_forces=self._wall_forces())
        profile._why_no_rate = why_no_rate(manifest)
        if manifest.verdict:
            self._say_why_it_stopped(profile, manifest.verdict)
        return profile

    @cached_property
    def bare(self) -> Profile:
        """The profile of all samples, before `profile` adds what concerns torsions, restraints and the verdict."""
        return self.early_profile(1.0)

    def early_profile(self, fraction: float) -> Profile:
        """Return the profile from the first `fraction` of every walker's samples."""
        manifest = self.manifest
        temperature = manifest.settings.temperature
        warnings = manifest.notes + self._losses + _what_older_pulls_lack(manifest) + self._incompleteness()
        if manifest.is_slow_growth:
            statistics = [
                Statistics._from_outcomes(chain.get("counts", ()), chain.get("moves"), chain.get("evaluations", 0))
                for (chain,) in self._chains
            ]
            return profile_from_work(manifest.path_axis, self._pulls(fraction), temperature, warnings, statistics)

        targets = [window.targets for window in manifest.windows]
        windows = list(zip(targets, self._series(fraction), strict=True))
        circles = None
        if manifest.options.target_error:
            circles = [side is None for side in manifest.windows[0].sides]
        return assemble(manifest.labels, windows, temperature, warnings, circles)

    def history(self) -> dict[float, Profile]:
        """Return the profile from growing fractions of the samples, ending with the final one at 1.0."""
        if len(self._samples) > _MANY_WINDOWS:
            return {1.0: self.profile}
        profiles = {}
        for fraction in _EARLY_FRACTIONS:
            try:
                early = self.early_profile(fraction)
            except GHMCError:  # too early for any window to have samples
                continue
            early.conditions = self.profile.conditions
            early._binding_geometry = self.profile._binding_geometry
            profiles[fraction] = early
        profiles[1.0] = self.profile
        return profiles

    def binding(self) -> Binding | None:
        """Return the binding free energy if the run names its bound range. If it is refused, it is NaN and says why."""
        if not self.manifest.bound:
            return None
        try:
            return self.profile._binding(self.manifest.bound)
        except GHMCError as error:
            return Binding(math.nan, math.nan, [f"No binding free energy: {error}"])

    def targeted_results(self) -> dict[str, Array]:
        """Return what else a target error applies to, by name, with its gradient with respect to the heights.

        These may rest on heights far above the minimum. One that the profile cannot give is reported elsewhere.
        """
        manifest = self.manifest
        gradients: dict[str, Array] = {}
        if not manifest.options.targets_results or len(manifest.labels) > 1:
            return gradients
        record = self.bare._record()
        if manifest.bound:
            with suppress(GHMCError):
                gradients["the binding free energy"] = binding_gradient(record, manifest.bound)
        if manifest.reaction:
            with suppress(GHMCError):
                gradients["the barrier"] = barrier_gradient(record, manifest.reaction)
        return gradients

    @cached_property
    def places(self) -> dict[int, int]:
        """The place of each window that the profile has, by its number. The chains of slow growth have none."""
        axes = self.bare._axes
        if self.manifest.is_slow_growth:
            return {}
        return {
            window.number: flat_index(axes, window.targets)
            for window in self.manifest.windows
            if is_on_grid(axes, window.targets)
        }

    @cached_property
    def watched(self) -> WatchedCoordinates:
        """What the coordinates that the run watches for hidden barriers did."""
        traces = self._traces() if self.manifest.watched else {}
        return WatchedCoordinates(self.manifest, self.bare, traces, self._surveys)

    def _pulls(self, fraction: float) -> list[Pulls]:
        """Return the first `fraction` of each chain's pulls. In slow growth, a window is one chain."""
        values = len(self.manifest.path)
        kt = self.manifest.settings.kt
        return [Pulls.from_rows(_first_part(rows, fraction), values, kt) for (rows,) in self._samples]

    def _series(self, fraction: float) -> list[list[Series]]:
        """Return the first `fraction` of each walker's samples, with the forces along the profile's coordinates."""
        dimensions = len(self.manifest.labels)
        by_window = []
        for samples, chains in zip(self._samples, self._chains, strict=True):
            walkers = [
                Series.from_samples(
                    _first_part(rows, fraction), dimensions, chain.get("moves"), chain.get("evaluations", 0)
                )
                for rows, chain in zip(samples, chains, strict=True)
            ]
            by_window.append(walkers)
        return by_window

    def _traces(self) -> dict[int, Traces]:
        """Return the values that the watched coordinates took, by place."""
        manifest = self.manifest
        if manifest.is_slow_growth:
            if not manifest.options.traces_pulls:
                return {}
            return traces_of_pulls(manifest.path_axis, self._pulls(1.0), manifest.settings.kt)
        series = self._series(1.0)
        traces = {}
        for number, place in self.places.items():
            values = [rows[:, manifest.first_watched :] for rows in self._samples[number]]
            traces[place] = Traces(values, series[number], windows=[number])
        return traces

    def _incompleteness(self) -> list[str]:
        """Return a warning if the run has not finished."""
        manifest = self.manifest
        unfinished = []
        for window, steps in zip(manifest.windows, self.steps, strict=True):
            if steps < manifest.goal(window) * manifest.options.walkers:
                unfinished.append(manifest.show(window))
        if unfinished:
            names = "; ".join(unfinished[:_MOST_NAMED])
            if len(unfinished) > _MOST_NAMED:
                names += "; ..."
            return [
                f"The run is incomplete: {len(unfinished)} of {len(manifest.windows)} windows have not finished "
                f"({names}). Those without samples are left out. Run the same command again to resume."
            ]
        if manifest.options.target_error and not manifest.verdict:
            return ["The run is incomplete: it has not reached its target error. Run the same command to resume."]
        return []

    def _say_why_it_stopped(self, profile: Profile, verdict: str) -> None:
        """Add a note if a run in rounds reached its target error, and a warning if a limit stopped it."""
        errors = f"largest error within {RELEVANT} kT of the minimum is {worst_error(profile):.2g} kJ/mol"
        for name, gradient in self.targeted_results().items():
            errors += f", and that of {name} is {error_of(profile._spread, gradient):.2g} kJ/mol"
        spent = f"{len(self.manifest.windows)} windows of {np.mean(self.steps):,.0f} steps on average"
        if verdict == "target":
            profile.notes.append(f"Stopped at the target error, after {spent}: the {errors}.")
        else:
            limit, remedy = _LIMITS[verdict]
            profile.warnings.append(
                f"Stopped at {limit}, after {spent}, above the target error of {self.manifest.options.target_error:g} "
                f"kJ/mol. The {errors}. {remedy} and run again to go on."
            )

    def _wall_forces(self) -> Array:
        """Return the mean magnitude of each restraint's force, by place. A tube has no period to mind."""
        restraints = self.manifest.extras.get("restraints", ())
        forces = np.zeros((self.bare.free_energy.size, len(restraints)))
        for index, restraint in enumerate(restraints):
            for place, values, weights in self.restrained_values(index):
                depths = np.abs(values - np.clip(values, *restraint["interval"]))
                total_weight = max(weights.sum(), 1e-300)  # a window may have no samples
                forces[place, index] = restraint["stiffness"] * (weights @ depths) / total_weight
        return forces

    def restrained_values(self, index: int) -> Iterator[tuple[int, Array, Array]]:
        """Yield each place, with the values that one restrained coordinate took there and their weights."""
        column = index - len(self.manifest.extras["restraints"])  # they are the last ones
        for number, place in self.places.items():
            rows = np.vstack(self._samples[number])
            yield place, rows[:, column], rows[:, OBSERVATION + WEIGHT]
        if self.manifest.is_slow_growth and self.manifest.options.traces_pulls:
            axis = self.manifest.path_axis
            traced, weights = equilibrium_states(axis, self._pulls(1.0))
            for place in range(len(axis)):
                yield place, traced[:, place, column], weights[:, place]


def _first_part(rows: Array, fraction: float) -> Array:
    return rows[: round(fraction * len(rows))]


def _what_older_pulls_lack(manifest: Manifest) -> list[str]:
    """Return the warnings for a run of slow growth whose pulls recorded only their work and weights."""
    if not manifest.is_slow_growth or manifest.options.traces_pulls:
        return []
    lacks = []
    unseen = [watched.name for watched in manifest.watched if not watched.treatment]
    if unseen:
        lacks.append(f"neither cross nor record {'; '.join(unseen)}, so a hidden barrier there would go unnoticed")
    if manifest.options.sampling_masses is not None:
        lacks.append("give the mean force and the Fixman term of the sampling masses, though the free energy is right")
    if manifest.bound and manifest.extras.get("restraints"):
        lacks.append("do not record the restraints, so one that cuts into the bound state would go unnoticed")
    return [f"The pulls of this run, which an earlier release began, {lack}. Run it in a new folder." for lack in lacks]


def load_profile(directory: str | os.PathLike[str]) -> Profile:
    """Return the profile of a run directory, from the samples that it holds now.

    The run may be finished, stopped or still going. Nothing is written.

    Parameters
    ----------
    directory : str or path
        The `output` folder of `thermodynamic_integration`, of `slow_growth` or of a job.

    Returns
    -------
    Profile
        In nm, rad and kJ/mol. Its `warnings` say if the run is incomplete or a file is damaged. A window without
        samples is left out of a profile, and is NaN on a surface.

    Raises
    ------
    GHMCError
        If the folder is not a run directory, or the run has no samples yet.

    Examples
    --------
    >>> from omm_ghmc import Distance, load_profile, thermodynamic_integration
    >>> _ = thermodynamic_integration(
    ...     topology, system, positions, Distance(0, 1), [0.33, 0.35], temperature=300, timestep=0.002,
    ...     steps=200, equilibration_steps=50, seed=1, output="run")
    >>> load_profile("run").values.tolist()
    [0.33, 0.35]
    """
    return Results(RunDirectory(directory)).profile._warn()
