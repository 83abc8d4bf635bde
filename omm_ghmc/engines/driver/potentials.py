"""Which forces drive a chain's proposals."""

import openmm

from omm_ghmc.forces.context import ContextPotential
from omm_ghmc.forces.potential import Potential
from omm_ghmc.forces.quick.pairs import NotCovered
from omm_ghmc.forces.quick.reading import read_parts
from omm_ghmc.forces.quick.stand_in import StandIn
from omm_ghmc.forces.surrogates.switch import SwitchablePotential
from omm_ghmc.model.model import Model
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.support.contexts.reader import ALL_GROUPS, ForceReader
from omm_ghmc.support.contexts.states import group_mask
from omm_ghmc.support.errors import GHMCError

_SHORTEST_PROPOSAL = 12  # steps
_FEWEST_PARTICLES = 100


def _unsuited(model: Model, settings: ChainSettings, platform: str) -> str | None:
    """Return why proposals should run on OpenMM's forces even if our kernels cover the System, or None."""
    if settings.proposal_forces == "openmm":
        return "proposal_forces is 'openmm'"
    if settings.scheme == "unadjusted" or settings.proposal_force_groups is not None:
        return "they need the Metropolis test and all force groups"
    if settings.proposal_forces == "quick":
        return None
    if len(model.masses) < _FEWEST_PARTICLES:
        return f"the System has under {_FEWEST_PARTICLES} particles"
    if platform != "CPU":
        return f"the platform is {platform}"
    if settings.steps_per_proposal < _SHORTEST_PROPOSAL:
        return f"a proposal has under {_SHORTEST_PROPOSAL} steps"
    return None


def why_not_quick(model: Model, settings: ChainSettings, platform: str) -> str | None:
    """Return why proposals will not run on quick forces, or None if they will."""
    if reason := _unsuited(model, settings, platform):
        return reason
    try:
        read_parts(model.system, model.particles.parameters, ALL_GROUPS)
    except NotCovered as obstacle:
        return str(obstacle)
    return None


def check_choice_of_forces(model: Model, settings: ChainSettings, platform: str) -> None:
    """Refuse a `proposal_forces` or a `cutoff_energy` that was asked for, and that a new chain could not honour."""
    if settings.proposal_forces == "quick" and (reason := why_not_quick(model, settings, platform)):
        raise _refusal_of_quick(reason)
    if settings.scheme == "unadjusted" and settings.cutoff_energy == "plain" and model.has_cutoff:
        raise GHMCError(
            "scheme='unadjusted' follows the forces alone, which do not feel the jumps at a cutoff, so it cannot "
            "sample cutoff_energy='plain'. Drop one of them."
        )


def _refusal_of_quick(reason: str) -> GHMCError:
    return GHMCError(f"proposal_forces='quick' cannot run this System: {reason}. Use 'auto'.")


def make_potential(
    context: openmm.Context, model: Model, settings: ChainSettings, reader: ForceReader | None = None
) -> ContextPotential:
    """Return the potential that the settings ask for, on a Context of the model's System."""
    quick = None
    reason = _unsuited(model, settings, context.getPlatform().getName())
    if reason is None:
        try:
            quick = StandIn(context)
        except NotCovered as obstacle:
            reason = str(obstacle)
    if reason and settings.proposal_forces == "quick":
        raise _refusal_of_quick(reason)
    groups = None if settings.proposal_force_groups is None else group_mask(settings.proposal_force_groups)
    return ContextPotential(context, model.particles.box, settings.cutoff_energy == "shifted", quick, groups, reader)


def switchable(exact: Potential, model: Model, settings: ChainSettings, cheaper: openmm.Context | None) -> Potential:
    """Return the potential with room for the surrogate that the settings ask for. `cheaper` is of the user's one."""
    if settings.surrogate == "none":
        return exact
    box = model.particles.box
    if cheaper is None:
        return SwitchablePotential(exact, None, box)
    is_shifted = settings.cutoff_energy == "shifted"
    return SwitchablePotential(exact, ContextPotential(cheaper, box, is_shifted), box)
