"""Whether a chain runs on a surrogate, and the settings that suit an expensive potential.

docs/surrogates.md gives the measurements.
"""

import numpy as np

from omm_ghmc.model.model import Model
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.support.errors import GHMCError

_MOST_FITTED_ATOMS = 30  # that move; with more, a model has room for too few calls
_SMALL = 300  # degrees of freedom
_PROPOSAL = 12  # steps
_HEAVY_HYDROGEN = 4.0  # amu
_FRICTION_WITH_HYDROGEN = 20.0  # 1/ps
_FRICTION = 5.0  # 1/ps


def is_small(model: Model) -> bool:
    """Return whether a System is a molecule, a cluster or a small slab, where nothing has to diffuse."""
    return model.degrees_of_freedom < _SMALL


def choose_surrogate(
    model: Model, settings: ChainSettings, has_pressure: bool, obstacle: str | None, drawback: str | None = None
) -> tuple[str, str | None]:
    """Return "none", "fit" or "system" for `settings.surrogate`, and the reason for a "none".

    The caller's `obstacle` rules out any surrogate, and its `drawback` only an automatic one. One that was asked for
    and cannot run is refused.
    """
    wanted = settings.surrogate
    if wanted == "none":
        return wanted, "surrogate is 'none'"
    obstacle = obstacle or settings.obstacle_to_excursions
    if settings.local_moves not in ("auto", "none"):
        obstacle = obstacle or "it moves all atoms, unlike local_moves"
    if wanted != "system":
        obstacle = obstacle or _obstacle_to_fitting(model, settings, has_pressure)
    if wanted != "auto":
        if obstacle:
            raise GHMCError(f"This surrogate cannot be used, because {obstacle}. Drop one of the two.")
        return str(wanted), None
    if not model.is_expensive:
        return "none", "the potential is OpenMM's own, which is cheap"
    reason = obstacle or drawback
    return "none" if reason else "fit", reason


def _obstacle_to_fitting(model: Model, settings: ChainSettings, has_pressure: bool) -> str | None:
    mobile = np.count_nonzero(model.masses)
    if mobile > _MOST_FITTED_ATOMS:
        return f"a fit is limited to {_MOST_FITTED_ATOMS} atoms that move, and the System has {mobile:,}"
    if has_pressure:
        return "a fit knows only one box, which constant pressure would change"
    if isinstance(settings.jumps, list):
        return "a fit knows only the structures that it has seen, which jumps would leave"
    return None


def with_surrogate(settings: ChainSettings, surrogate: str, steps: int) -> ChainSettings:
    """Return the settings with this choice of a surrogate, whose excursions have at most so many steps."""
    if surrogate == "none":
        return settings.but(surrogate=surrogate)
    jumps = "none" if surrogate == "fit" else settings.jumps
    return settings.but(surrogate=surrogate, surrogate_steps=max(steps, 1), local_moves="none", jumps=jumps)


def suited_to_expense(model: Model, settings: ChainSettings) -> ChainSettings:
    """Return the settings that make the most of each call on a small System. What the user gave is kept.

    There λ follows the energy in the bonds, which only friction renews.
    """
    has_hydrogen = model.safe_timestep < 0.002
    settings = settings.unless_given(friction=_FRICTION_WITH_HYDROGEN if has_hydrogen else _FRICTION)
    settings = settings.unless_given(steps_per_proposal=_PROPOSAL).but(raises_hydrogens=True)
    if settings.timestep is not None:
        return settings
    return settings.unless_given(sampling_hydrogen_mass=_HEAVY_HYDROGEN)
