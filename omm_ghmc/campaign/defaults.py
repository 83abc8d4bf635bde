"""What a new run uses where the user does not choose. docs/performance.md gives the measurements behind it."""

import numpy as np

from ..sampling.settings import Settings

FRAMES = 100  # per window
STEPS_WORTH_A_PILOT = 20_000


def tuned_proposals(settings: Settings) -> Settings:
    """What goes with an automatic time step on the driver."""
    return (
        settings.unless_given(splitting="three-stage", steps_per_proposal=48) if settings.timestep is None else settings
    )


def fitted_length(settings: Settings, steps_per_walker: int) -> int:
    """Short runs get short proposals, so that there are enough of them for an error bar."""
    return max(1, min(settings.steps_per_proposal, steps_per_walker // 40))


def equilibration_steps(steps_per_walker: int) -> int:
    return int(np.clip(steps_per_walker // 12, 1500, 50_000))


def pilot_steps(steps_per_walker: int) -> int:
    return min(steps_per_walker // 12, 200_000)
