"""Whether a chain makes local moves, and its cycle: the regions, and the steps of each.

The choice comes from a model of the costs and not from a clock, so that a seeded run repeats. docs/local-moves.md gives
the measurements.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from omm_ghmc.forces.local.source import widest_region
from omm_ghmc.forces.quick.pairs import NotCovered
from omm_ghmc.forces.quick.reading import read_parts
from omm_ghmc.forces.quick.stand_in import evaluation_cost, observation_gap
from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.model.layout import NoLayout, find_layout
from omm_ghmc.model.model import Model
from omm_ghmc.sampling.local.region import WALL_WIDTH, Layout
from omm_ghmc.sampling.settings import ChainSettings, Tier
from omm_ghmc.support.contexts.platforms import GPU_PLATFORMS
from omm_ghmc.support.contexts.reader import ALL_GROUPS
from omm_ghmc.support.errors import GHMCError

from .tuning import energy_jumps

_FREE = 1.0  # nm; in a region of this radius, the water next to an atom moves as freely as in the whole box
_CAGED = 0.35  # nm; and in this one, hardly at all
_RADII = (0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95, 1.0)  # nm round a single atom, among which "auto" chooses
_SHELL = 0.5  # nm, that the middle region adds
_LOCAL_PROPOSAL = 72  # steps
_PROPOSALS_PER_GAP = 8  # of the whole box, which makes them 24 steps long unless OpenMM is unusually slow
_LOCAL_WORK = 2.0  # times that of the rest of a cycle
_MOST_LOCAL_WORK = 4.0  # times that of the whole box's steps, which bounds the loss where the region does not matter
_MOST_LOCAL_STEPS = 4000  # after so many, a region has seen all that its fixed surroundings allow
_FEWEST_MIDDLE_STEPS = 200
_LEAST_GAIN = 1.5  # that the model must foresee, since it is rough


@dataclass(frozen=True)
class Purpose:
    """What the local moves are to serve.

    Attributes
    ----------
    held, further
        The coordinates on which the regions centre.
    span
        The greatest distance between two centres, in nm.
    longest_cycle
        The most steps that leave the run enough cycles.
    obstacle
        What the caller knows to rule them out.
    """

    platform: str
    held: Sequence[Coordinate]
    further: Sequence[Coordinate] = ()
    span: float = 0.0
    longest_cycle: float = math.inf
    obstacle: str | None = None


@dataclass(frozen=True)
class Plan:
    """The regions, and the steps of the whole box's proposal. `remark` says why there are none, or no gain."""

    tiers: Sequence[Tier] = ()
    whole_steps: int = 0
    remark: str | None = None

    def applied_to(self, settings: ChainSettings) -> ChainSettings:
        if not self.tiers:
            return settings
        return settings.but(steps_per_proposal=self.whole_steps, local_cycle=[list(tier) for tier in self.tiers])


class _Costs:
    """Rough CPU times in µs, on one core. `on_whole_system` says whether regions lack kernels of their own."""

    def __init__(self, model: Model, layout: Layout, platform: str, on_whole_system: bool) -> None:
        particles = len(model.masses)
        volume = model.particles.box.diagonal().prod()
        self._density = particles / volume if volume else 0.0
        self._overlap = 1 + 0.3 * (len(layout.anchors) - 1)
        self._on_whole_system = on_whole_system
        self.whole_step = 30 + 0.7 * particles
        self.evaluation = evaluation_cost(model.system) * self.whole_step
        if platform in GPU_PLATFORMS:  # the constraints, and the shift at the cutoff, stay on the host
            self.whole_step = 100 + 0.12 * particles
            self.evaluation = self.whole_step + 0.6 * particles
        self._drawing = 12_000 + 0.6 * particles
        self.anchor_radius = 0.1 * (max(map(len, layout.anchors)) ** (1 / 3) - 1)  # nm, beyond a single atom's

    def _atoms(self, radius: float) -> float:
        return self._density * self._overlap * 4 / 3 * math.pi * (radius + 1.25 * WALL_WIDTH) ** 3

    def local_step(self, radius: float) -> float:
        if self._on_whole_system:
            return self.whole_step
        return 30 + 0.28 * self._atoms(radius) + 1.5e-4 * self._atoms(radius) ** 2

    def excursion(self, tier: Tier) -> float:
        setting_up = self._drawing + 25 * self._atoms(tier.radius)
        return setting_up + tier.steps * self.local_step(tier.radius) + self.evaluation

    def gain(self, plan: Plan) -> float:
        """Return how much further the solvent at the coordinate moves in a CPU second than without local moves."""
        innermost = plan.tiers[0]
        freedom = min(1.0, (innermost.radius - self.anchor_radius - _CAGED) / (_FREE - _CAGED))
        work = plan.whole_steps * self.whole_step + self.evaluation + sum(map(self.excursion, plan.tiers))
        return freedom * innermost.steps * self.whole_step / work


def plan_local_moves(model: Model, settings: ChainSettings, purpose: Purpose) -> Plan:
    """Return the cycle that `settings.local_moves` asks for. A radius that cannot be honoured is refused."""
    wanted = settings.local_moves
    if wanted == "none":
        return Plan(remark="local_moves is 'none'")
    try:
        if obstacle := purpose.obstacle or settings.obstacle_to_excursions:
            raise NoLayout(obstacle)
        if wanted == "auto" and (unsuited := _unsuited(model, settings)):
            return Plan(remark=unsuited)
        layout = find_layout(model, purpose.held, purpose.further)
    except NoLayout as reason:
        if wanted == "auto":
            return Plan(remark=str(reason))
        raise GHMCError(f"local_moves cannot be used, because {reason}. Use local_moves='auto' or 'none'.") from None

    fitting_radius = (widest_region(model.particles.box) - purpose.span) / 2
    slow = _not_covered(model)
    if isinstance(wanted, float):
        slow = slow or ("the region nearly fills the box" if wanted > fitting_radius else None)
        costs = _Costs(model, layout, purpose.platform, on_whole_system=slow is not None)
        return replace(_cycle(model, settings, purpose, costs, wanted, fitting_radius), remark=slow)

    costs = _Costs(model, layout, purpose.platform, on_whole_system=False)
    radii = [round(radius + costs.anchor_radius, 2) for radius in _RADII]
    plans = [
        _cycle(model, settings, purpose, costs, radius, fitting_radius) for radius in radii if radius < fitting_radius
    ]
    if slow or not plans:
        return Plan(remark=slow or "the box is too small for a region")
    best = max(plans, key=costs.gain)
    if costs.gain(best) < _LEAST_GAIN:
        return Plan(remark="they would save too little in so small a box or so short a run")
    return best


def _unsuited(model: Model, settings: ChainSettings) -> str | None:
    """Return why "auto" need look no further, if that is so."""
    if not (model.periodic and model.is_condensed):
        return "the System is no periodic box of many molecules"
    if settings.proposal_forces == "openmm":
        return "proposal_forces is 'openmm'"
    if energy_jumps(model, settings):
        return "the energy jumps at a cutoff, which would reject them"
    return None


def _not_covered(model: Model) -> str | None:
    try:
        read_parts(model.system, model.particles.parameters, ALL_GROUPS)
    except NotCovered as reason:
        return f"our kernels do not cover the System: {reason}"
    return None


def _cycle(
    model: Model, settings: ChainSettings, purpose: Purpose, costs: _Costs, radius: float, fitting_radius: float
) -> Plan:
    """Return the cycle round an innermost region of this radius.

    A middle region gets half the work of the whole box, if that is worth drawing it, and a small part of the cycle. The
    innermost gets twice the work of all the rest.
    """
    whole_steps = observation_gap(model.system) // _PROPOSALS_PER_GAP
    length = _LOCAL_PROPOSAL
    if "steps_per_proposal" in settings.given:
        whole_steps = length = settings.steps_per_proposal
    else:
        whole_steps = int(np.clip(purpose.longest_cycle / 3, 1, whole_steps))
    work = whole_steps * costs.whole_step + costs.evaluation

    outer = []
    middle_radius = round(min(radius + _SHELL, fitting_radius - 0.005), 2)
    middle_steps = int(work / 2 / costs.local_step(middle_radius))
    if middle_radius > radius + _SHELL / 2 and _FEWEST_MIDDLE_STEPS <= middle_steps <= purpose.longest_cycle / 10:
        outer.append(Tier(middle_radius, middle_steps, length))
        work += costs.excursion(outer[0])

    outer_steps = whole_steps + sum(tier.steps for tier in outer)
    local_work = _LOCAL_WORK * (work + costs.excursion(Tier(radius, 0, length)))
    wanted_steps = min(local_work, _MOST_LOCAL_WORK * whole_steps * costs.whole_step) / costs.local_step(radius)
    steps = int(max(min(wanted_steps, _MOST_LOCAL_STEPS, purpose.longest_cycle - outer_steps), whole_steps))
    return Plan([Tier(radius, steps, min(length, steps)), *outer], whole_steps)


def describe_cycle(settings: ChainSettings) -> str:
    """Return a cycle in words."""
    regions = [f"{tier.steps:,} steps within {tier.radius:g} nm" for tier in settings.tiers]
    return f"{', '.join(regions)}, and {settings.steps_per_proposal:,} of the whole box"
