"""The parameters of GHMCSimulation."""

from collections.abc import Mapping
from typing import Any

from openmm import unit

from omm_ghmc.model.model import Model
from omm_ghmc.model.options import Bounded, Constrained, Molecular, Placed, Restrained, Seeded
from omm_ghmc.model.pressure import volume_modes
from omm_ghmc.sampling.general.chain import Variant
from omm_ghmc.sampling.general.matrices import checked_matrix
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.options.declaration import Option, option
from omm_ghmc.support.options.parsers import as_given, one_of
from omm_ghmc.support.units import Numbers


class SimulationCall(Molecular, ChainSettings, Constrained, Bounded, Restrained, Seeded, Placed):
    walls: Option[str, str] = option(
        one_of(("reject", "reflect")), "reject or reflect, at inequalities", default="reject"
    )
    mass_matrix: Option[Numbers, Any] = option(
        as_given,
        "The paper's M: symmetric positive definite, 3N x 3N, ordered x1 y1 z1 x2 ...",
        default=None,
        unit="amu",
    )
    friction_matrix: Option[Numbers, Any] = option(
        as_given, "The paper's γ, likewise, in place of friction", default=None, unit="amu/ps"
    )

    def variant(self, model: Model, settings: ChainSettings, parameters: Mapping[str, float]) -> Variant:
        """Return the checked matrices and walls. `settings` and `parameters` are the simulation's present ones."""
        mass, friction = (
            None if value is None else checked_matrix(value, expected, name, model.masses)
            for name, value, expected in (
                ("mass_matrix", self.mass_matrix, unit.dalton),
                ("friction_matrix", self.friction_matrix, unit.dalton / unit.picosecond),
            )
        )
        variant = Variant(
            self.walls == "reflect" and bool(self.inequalities and self.inequalities.lower), mass, friction
        )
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
