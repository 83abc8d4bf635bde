"""Between the rounds of a run with a target error."""

from dataclasses import replace

import numpy as np

from omm_ghmc.estimators.core.grid import MAX_WINDOWS

from .results.results import Results
from .runs.directory import RunDirectory
from .scheduler import Campaign
from .windows.plan import Window
from .windows.rounds import decide


def next_round(directory: RunDirectory, campaign: Campaign) -> bool:
    """Store what runs next, or why nothing does. It depends only on the finished round, so a kill changes nothing."""
    results = Results(directory)
    manifest, profile, options = results.manifest, results.bare, results.manifest.options
    if any(done < options.walkers * manifest.goal(w) for w, done in zip(manifest.windows, results.steps, strict=True)):
        return True  # a round that was cut short
    steps = np.full(profile.free_energy.size, float(options.first_round))
    for number, place in results.places.items():
        steps[place] = manifest.windows[number].allotted
    decision = decide(profile, steps, options.target_error or 0, manifest.steps, manifest.first_spacing)
    with campaign.changing_the_manifest() as manifest:
        for number, place in results.places.items():
            manifest.windows[number] = replace(manifest.windows[number], allotted=int(decision.steps[place]))
        for value in decision.new_values:
            sides = manifest.windows[0].sides
            manifest.windows.append(Window(len(manifest.windows), [value], sides, 1.0, options.first_round))
        manifest.verdict = decision.verdict or ("grid" if len(manifest.windows) > MAX_WINDOWS else None)
    return manifest.verdict is None
