"""The parameters of GHMCSimulation."""

from collections.abc import Mapping

from openmm import unit

from omm_ghmc.engines.driver.expensive.choices import choose_surrogate, with_surrogate
from omm_ghmc.engines.driver.regions import Purpose, plan_local_moves
from omm_ghmc.geometry.coordinates.geometric import Distance
from omm_ghmc.model.model import Model
from omm_ghmc.model.options import ConditionKeywords, Held, RuntimeKeywords, SystemArguments
from omm_ghmc.model.pressure import volume_modes
from omm_ghmc.sampling.general.chain import Variant
from omm_ghmc.sampling.general.matrices import checked_matrix
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.options.declaration import Option, option
from omm_ghmc.support.options.docstrings import ENSEMBLE, EXECUTION, PROPOSALS, SOLVER
from omm_ghmc.support.options.parsers import as_given, one_of
from omm_ghmc.support.units import Numbers

_LONGEST_CYCLE = 2000  # steps; reporters see a new state only once in a cycle of local moves
_SURROGATE_STEPS = 240  # likewise
_USUAL_DISTANCE = 0.6  # nm; for a target that is yet to be read off the positions


class SimulationCall(SystemArguments, ChainSettings, ConditionKeywords, RuntimeKeywords):
    """The parameters of GHMCSimulation."""

    walls: Option[str, str] = option(
        one_of(("reject", "reflect")),
        "What a proposal does at an inequality: reject or reflect",
        default="reject",
        kind="str",
    )
    mass_matrix: Option[Numbers, Numbers | None] = option(
        as_given,
        "The paper's M, in place of the System's masses",
        default=None,
        kind="array or Quantity",
        details="It is symmetric positive definite, 3N × 3N, and ordered x₁ y₁ z₁ x₂ …",
        unit="amu",
    )
    friction_matrix: Option[Numbers, Numbers | None] = option(
        as_given,
        "The paper's γ, in place of friction",
        default=None,
        kind="array or Quantity",
        details="It has the shape and the order of ``mass_matrix``.",
        unit="amu/ps",
    )

    sections = {
        "Parameters": ["topology", "system", "temperature", "timestep", "constraints", "seed"],
        ENSEMBLE: ["restraints", "inequalities", "pressure", "cutoff_energy"],
        EXECUTION: ["platform", "platform_properties", "proposal_forces"],
        PROPOSALS: [
            "friction",
            "steps_per_proposal",
            "jumps",
            "local_moves",
            "surrogate",
            "scheme",
            "splitting",
            "sampling_hydrogen_mass",
            "walls",
            "mass_matrix",
            "friction_matrix",
            "proposal_force_groups",
            "max_kinetic_energy",
        ],
        SOLVER: ["newton_tolerance", "max_newton_iterations", "reverse_tolerance"],
    }
    reworded = {"timestep": {"help": "A time, or 'auto' for ``equilibrate`` to tune it"}}

    def with_surrogate(self, model: Model, settings: ChainSettings, variant: Variant) -> ChainSettings:
        """Return the settings with the surrogate decided."""
        obstacle = "reflection and the matrices run only on the System's own forces" if variant else None
        drawback = None if settings.jumps == "none" else "jumps are asked for"
        has_pressure = bool(volume_modes(model, settings, {}))
        surrogate, _ = choose_surrogate(model, settings, has_pressure, obstacle, drawback)
        return with_surrogate(settings, surrogate, _SURROGATE_STEPS)

    def with_local_moves(self, model: Model, settings: ChainSettings, variant: Variant, platform: str) -> ChainSettings:
        """Return the settings with the cycle of local moves, if those are asked for."""
        held = self.constraints or Held()
        pairs = zip(held.coordinates, held.targets, strict=True)
        distances = [target or _USUAL_DISTANCE for coordinate, target in pairs if isinstance(coordinate, Distance)]
        obstacle = "reflection and the matrices move all atoms together" if variant else None
        span = max(distances, default=0.0)
        purpose = Purpose(platform, held.coordinates, span=span, longest_cycle=_LONGEST_CYCLE, obstacle=obstacle)
        return plan_local_moves(model, settings, purpose).applied_to(settings)

    def variant(self, model: Model, settings: ChainSettings, parameters: Mapping[str, float]) -> Variant:
        """Return the checked matrices and walls. `settings` and `parameters` are the simulation's present ones."""
        mass = None
        if self.mass_matrix is not None:
            mass = checked_matrix(self.mass_matrix, unit.dalton, "mass_matrix", model.masses)
        friction = None
        if self.friction_matrix is not None:
            mass_per_time = unit.dalton / unit.picosecond
            friction = checked_matrix(self.friction_matrix, mass_per_time, "friction_matrix", model.masses)
        has_walls = bool(self.inequalities and self.inequalities.coordinates)
        variant = Variant(has_walls and self.walls == "reflect", mass, friction)

        if variant and self.scheme == "unadjusted":
            raise GHMCError("Reflection and the matrices need an exact scheme. Drop scheme='unadjusted'.")
        if variant and self.proposal_forces == "quick":
            raise GHMCError("Reflection and the matrices run only on OpenMM's forces. Drop proposal_forces='quick'.")
        if friction is not None and "friction" in self.given:
            raise GHMCError("friction_matrix takes the place of friction. Give one of them.")
        if mass is not None and (
            self.jumps != "none" or self.sampling_hydrogen_mass or volume_modes(model, settings, parameters)
        ):
            raise GHMCError(
                "mass_matrix does not go with jumps, constant pressure or sampling_hydrogen_mass. Drop one."
            )
        return variant
