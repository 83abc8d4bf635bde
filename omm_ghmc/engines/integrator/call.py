"""The parameters of GHMCIntegrator."""

import openmm

from omm_ghmc.model.options import Bounded, Constrained, Seeded
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.support.options.declaration import Declared, Option, option
from omm_ghmc.support.options.parsers import as_given


class _OnSystem(Declared, kw_only=False):
    system: Option[openmm.System, openmm.System] = option(as_given, "It gains helper forces")


class IntegratorCall(_OnSystem, ChainSettings, Constrained, Bounded, Seeded):
    """The parameters of GHMCIntegrator."""
