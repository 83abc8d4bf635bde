"""The parameters of GHMCIntegrator."""

from collections.abc import Iterable

import openmm

from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.model.options import Bounds, ConditionKeywords, Held, RuntimeKeywords
from omm_ghmc.sampling.settings import ChainSettings, describe_schemes
from omm_ghmc.support.options.declaration import Declared, Option, option, redeclared
from omm_ghmc.support.options.docstrings import PROPOSALS, SOLVER
from omm_ghmc.support.options.parsers import as_given
from omm_ghmc.support.units import Number


class _SystemArgument(Declared, kw_only=False):
    """The one positional argument."""

    system: Option[openmm.System, openmm.System] = option(
        as_given,
        "The complete System, before it has a Context",
        kind="openmm.System",
        details="It gains helper forces, and its bond constraints always apply.",
    )


class IntegratorCall(_SystemArgument, ChainSettings):
    """The parameters of GHMCIntegrator. It accepts all of the chain's settings, but lists only those that it offers."""

    constraints: Option[Iterable[tuple[Coordinate, Number | None]], Held | None] = redeclared(
        ConditionKeywords, "constraints", default=None
    )
    inequalities: Option[Iterable[tuple[Coordinate, Number | None, Number | None]], Bounds | None] = redeclared(
        ConditionKeywords, "inequalities", default=None
    )
    seed: Option[int, int | None] = redeclared(RuntimeKeywords, "seed", default=None)

    sections = {
        "Parameters": ["system", "temperature", "timestep", "constraints", "seed"],
        PROPOSALS: ["friction", "steps_per_proposal", "scheme", "cutoff_energy"],
        SOLVER: ["newton_tolerance", "max_newton_iterations", "reverse_tolerance"],
    }
    reworded = {
        "timestep": {"help": "A time, or 'auto' for ``equilibrate`` to tune it", "details": ""},
        "constraints": {"help": "Up to two coordinates to hold, each with its target"},
        "friction": {"help": "One rate for all particles", "kind": "float or Quantity"},
        "steps_per_proposal": {
            "help": "The mean length of a proposal, in Verlet steps",
            "details": 'Each length is drawn within about 20% of it, and 1 stays 1. "auto" is 25. Where the time step '
            "is tuned and the energy jumps at a cutoff, it is at most 100,000 / particles.",
        },
        "scheme": {"help": "One of ghmc, lie-trotter, hmc", "details": describe_schemes("ghmc", "lie-trotter", "hmc")},
        "newton_tolerance": {
            "automatic": True,
            "kind": 'float, Quantity or "auto"',
            "details": '"auto" is 1e-8 nm in double precision, and otherwise 1e-5 nm.',
        },
        "reverse_tolerance": {
            "help": "How near the reverse step must return",
            "details": '"auto" is 1e-6 nm in double precision, and otherwise 1e-4 nm. If ``newton_tolerance`` is '
            "given, it is 100 times that, and at least 1e-7 nm. A huge value gives the paper's partial check, which "
            "is **biased**.",
        },
    }
