"""Between the rounds of a run with a target error: storing what `windows.rounds` decides."""

from dataclasses import replace

import numpy as np

from omm_ghmc.estimators.core.grid import MAX_WINDOWS

from .results.results import Results
from .runs.directory import RunDirectory
from .scheduler import Scheduler
from .windows.records import Window
from .windows.rounds import decide


def next_round(directory: RunDirectory, scheduler: Scheduler) -> bool:
    """Store what runs next, or why nothing does, and return whether there is more to run.

    The decision depends only on the finished round, so a kill changes nothing.
    """
    results = Results(directory)
    manifest = results.manifest
    options = manifest.options
    profile = results.bare
    for window, done in zip(manifest.windows, results.steps, strict=True):
        if done < options.walkers * manifest.goal(window):
            return True  # the last round was cut short, and must be finished first
    steps = np.full(profile.free_energy.size, float(options.first_round))
    for number, place in results.places.items():
        steps[place] = manifest.windows[number].allotted
    gradients = list(results.targeted_results().values())
    decision = decide(profile, steps, options.target_error or 0, manifest.steps, manifest.first_spacing, gradients)

    with scheduler.changing_the_manifest() as manifest:
        windows = manifest.windows
        for number, place in results.places.items():
            windows[number] = replace(windows[number], allotted=int(decision.steps[place]))
        for value in decision.new_values:
            windows.append(Window(len(windows), [value], windows[0].sides, share=1.0, allotted=options.first_round))
        manifest.verdict = decision.verdict
        if manifest.verdict is None and len(windows) > MAX_WINDOWS:
            manifest.verdict = "grid"
    return manifest.verdict is None
