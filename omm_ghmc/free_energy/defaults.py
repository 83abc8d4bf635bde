"""What a new run uses where the user does not choose. docs/performance.md gives the measurements behind it."""

from typing import Any

import numpy as np

from ..sampling.settings import Settings
from ..simulation.model import Model
from ..units import Array

FRAMES = 100  # per window
STEPS_WORTH_A_PILOT = 20_000
_MOST_BALANCED_ATOMS = 60
_LIGHT = 2.5  # daltons


def sampler(model: Model, settings: Settings, keywords: dict[str, Any]) -> dict[str, Any]:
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


def suits_balanced_masses(model: Model) -> bool:
    """The weights' variance grows with the number of flexible clusters, so only small molecules qualify."""
    return len(model.masses) <= _MOST_BALANCED_ATOMS and bool(((model.masses > 0) & (model.masses < _LIGHT)).any())


def balanced_masses(model: Model) -> Array:
    """Masses that even out the fastest vibrations: heavier hydrogens, and lighter atoms at the ends of chains."""
    pairs, _, stiffnesses = model.springs
    stiffness = np.bincount(pairs.ravel(), np.repeat(stiffnesses, 2), len(model.masses))
    bonded = np.where(stiffness > 0, 12 * np.sqrt(stiffness / max(stiffness.max(), 1)), model.masses)
    return np.where(model.masses > 0, np.where(model.masses < _LIGHT, 2.0, bonded), 0.0)
