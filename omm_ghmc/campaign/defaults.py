"""What a new run uses where the user does not choose. docs/performance.md gives the measurements behind it."""

from typing import Any

import numpy as np

from ..sampling.settings import Settings

FRAMES = 100  # per window
STEPS_WORTH_A_PILOT = 20_000


def sampler(settings: Settings, keywords: dict[str, Any]) -> dict[str, Any]:
    """The sampler's keywords with the campaign's own defaults filled in, where the time step is tuned."""
    if settings.timestep is not None:
        return keywords
    tuned = {"splitting": "three-stage", "steps_per_proposal": 48}
    return keywords | {name: value for name, value in tuned.items() if keywords[name] is None}


def fitted_length(settings: Settings, steps_per_walker: int) -> int:
    """Short runs get short proposals, so that there are enough of them for an error bar."""
    return max(1, min(settings.steps_per_proposal, steps_per_walker // 40))


def equilibration_steps(steps_per_walker: int) -> int:
    return int(np.clip(steps_per_walker // 12, 1500, 50_000))


def pilot_steps(steps_per_walker: int) -> int:
    return min(steps_per_walker // 12, 200_000)
