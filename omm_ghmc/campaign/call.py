"""The parameters of thermodynamic_integration and slow_growth."""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from typing import Any

import openmm
from openmm import unit

from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.geometric import Dihedral
from omm_ghmc.model.options import ConditionKeywords, SystemArguments
from omm_ghmc.sampling.settings import ChainSettings, describe_schemes
from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.options.declaration import Auto, Declared, Option, is_word, option, redeclared
from omm_ghmc.support.options.docstrings import ENSEMBLE, EXECUTION, PROPOSALS, SAMPLING, SOLVER
from omm_ghmc.support.options.parsers import as_given, count, listed
from omm_ghmc.support.units import Number, Numbers

from .windows.settings import CampaignSettings

ProgressCallback = Callable[[int, int], None]  # takes the steps done and their total

_MEANINGLESS_IN_SLOW_GROWTH = (
    "allocation",
    "control_variates",
    "starts",
    "target_error",
    "trajectory_interval",
    "walkers",
)


def _executor(value: Any, name: str) -> Executor:
    if not hasattr(value, "submit"):
        raise GHMCError(f"executor must be a concurrent.futures.Executor, not {type(value).__name__}.")
    if hasattr(value, "get_executor"):  # a Dask Client
        return value.get_executor(pure=False)
    return value


def _gpus(value: object, name: str) -> tuple[int, ...]:
    return tuple(units.integer(gpu, "A GPU's index") for gpu in listed(value))


def _bound_range(value: object, name: str) -> list[float]:
    ends = units.to_array(value, unit.nanometer, name)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise GHMCError(f"bound is a pair of lengths (low, high), not {value!r}.")
    return ends.tolist()


class _CampaignArguments(SystemArguments, kw_only=False):
    """The positional arguments. The resolver checks them, since that needs the System."""

    positions: Option[Sequence[Any] | Numbers | openmm.State, Any] = option(
        as_given,
        "The starting structure",
        kind="array, Quantity, openmm.State or None",
        details="A State brings its box and parameters, and bare positions use the System's default box. None takes "
        "the positions that are stored in ``output``, or else the first of ``starts``.",
        unit="nm",
    )
    coordinate: Option[Coordinate | Sequence[Coordinate], Any] = option(
        as_given, "The coordinate of the profile, or a list of two for a surface", kind="coordinate or list"
    )
    values: Option[Numbers | Sequence[Numbers], Any] = option(
        as_given,
        "The coordinate's value in each window; for a surface, a list of two such lists",
        kind="array, Quantity or list",
        details="A bare number is in nm or rad. Values are sorted, and those a period apart count once.",
    )


class SamplingKeywords(ChainSettings, CampaignSettings):
    """The keywords that say what is computed. A job file's [sampling] table holds these."""

    timestep: Option[Number | str, float | None] = redeclared(
        ChainSettings, "timestep", default=None, default_word="auto"
    )
    jumps: Option[str | Iterable[Dihedral], str | list[list[int]]] = redeclared(ChainSettings, "jumps", default="auto")
    local_moves: Option[Number | str, str | float] = redeclared(ChainSettings, "local_moves", default="auto")
    surrogate: Option[str | openmm.System, str | openmm.System] = redeclared(ChainSettings, "surrogate", default="auto")
    friction: Option[Number | Numbers | Auto, float | list[float]] = redeclared(
        ChainSettings,
        "friction",
        default=1.0,
        automatic=True,
        kind='float, Quantity, list or "auto"',
        details='"auto" is 1/ps. For a small System on an expensive potential it is 20/ps, or 5/ps without hydrogen.',
        example=1,
    )
    steps: Option[int, int] = option(
        count(1),
        "Production steps per window, on average; raise it later to extend the run",
        kind="int",
        details="A window's walkers share them.",
        example=40_000,
    )

    reworded = {
        "timestep": {
            "details": 'It is tuned for each walker, and then frozen. "auto" also chooses ``splitting``, '
            "``steps_per_proposal`` and ``sampling_hydrogen_mass``."
        },
        "jumps": {
            "details": "A jump turns one side of a bond as a whole, and so crosses a hidden barrier that dynamics "
            'rarely would. "auto" takes the slow torsions near the coordinate that can turn so, unless solvent '
            "surrounds them."
        },
        "steps_per_proposal": {
            "details": f"{ChainSettings.options['steps_per_proposal'].details} In a short run it is lowered until "
            "each walker has 40 proposals."
        },
        "scheme": {
            "help": "One of ghmc, lie-trotter, hmc, unadjusted",
            "details": describe_schemes("ghmc", "lie-trotter", "hmc", "unadjusted"),
        },
    }


class Execution(Declared):
    """Where a campaign is computed, which changes no result."""

    output: Option[str | os.PathLike[str], str | os.PathLike[str] | None] = option(
        as_given,
        "A run directory, to create, resume or extend",
        default=None,
        kind="str or Path",
        details="It receives the samples, the frames and a report. Without it, nothing is kept on disk.",
    )
    workers: Option[int, int | None] = option(
        count(1), "How many local processes run the windows; by default 1, or one per GPU", default=None, kind="int"
    )
    executor: Option[Executor, Executor | None] = option(
        _executor,
        "Runs the windows, in place of local workers",
        default=None,
        kind="concurrent.futures.Executor",
        details="A Dask Client serves too. The workers need the package, but no shared disk.",
    )
    gpus: Option[Sequence[int], tuple[int, ...]] = option(
        _gpus, "The index of a GPU for each local worker", default=(), kind="list of int"
    )
    window: Option[int, int | None] = option(
        count(),
        "Run only this window of the grid, as a task of a job array",
        default=None,
        kind="int",
        details="It needs ``output``. Windows count from 0, and on a surface the second coordinate varies fastest.",
    )
    progress: Option[ProgressCallback | bool, ProgressCallback | bool | None] = option(
        as_given,
        "A function to call with the steps done and the total",
        default=None,
        kind="callable or bool",
        details="By default a terminal or a notebook shows a bar. False shows nothing, and True also writes a line "
        "now and then to a batch job's log.",
    )

    def worker_count(self) -> int:
        """Return how many local workers are wanted, and refuse keywords that do not go together."""
        workers = self.workers or len(self.gpus) or 1
        if self.executor is not None and (workers > 1 or self.gpus):
            raise GHMCError("An executor brings its own workers. Drop workers and gpus, or drop executor.")
        if self.window is not None and self.output is None:
            raise GHMCError("window= runs one part of a campaign, so it needs the output folder that all parts share.")
        return workers


class CampaignCall(_CampaignArguments, SamplingKeywords, Execution, ConditionKeywords):
    """The parameters of thermodynamic_integration."""

    starts: Option[object, object] = option(
        as_given,
        "Several starting structures, of which each walker takes one of the nearest",
        default=None,
        kind="list of positions or States, or mdtraj.Trajectory",
        details="``positions`` may then be None. At constant volume all must have the run's box.",
    )
    bound: Option[Numbers, list[float] | None] = option(
        _bound_range,
        "The range of the bound state, for which the report gives a binding free energy",
        default=None,
        kind="(low, high)",
        unit="nm",
    )

    sections = {
        "Parameters": [
            "topology",
            "system",
            "positions",
            "coordinate",
            "values",
            "temperature",
            "steps",
            "timestep",
            "output",
            "seed",
        ],
        ENSEMBLE: ["constraints", "restraints", "pressure", "cutoff_energy", "bound"],
        SAMPLING: [
            "target_error",
            "local_moves",
            "surrogate",
            "control_variates",
            "jumps",
            "flatten",
            "starts",
            "walkers",
            "equilibration_steps",
            "allocation",
            "trajectory_interval",
        ],
        EXECUTION: [
            "workers",
            "executor",
            "gpus",
            "window",
            "progress",
            "platform",
            "platform_properties",
            "engine",
            "proposal_forces",
        ],
        PROPOSALS: [
            "friction",
            "steps_per_proposal",
            "scheme",
            "splitting",
            "sampling_hydrogen_mass",
            "sampling_masses",
        ],
        SOLVER: ["newton_tolerance", "max_newton_iterations", "reverse_tolerance"],
    }
    reworded = {
        "seed": {"details": "A run directory stores it."},
        "constraints": {
            "help": "Further coordinates to hold alike in every window, each with its target",
            "details": "The profile is conditional on them. A target of None holds the starting value, and a bare "
            "number is in nm or rad.",
        },
        "restraints": {"details": "They act alike in every window, and the profile is conditional on them."},
    }

    def check_method(self, grid_shape: Sequence[int]) -> None:
        """Refuse keywords that do not suit the method, on a grid with so many values along each coordinate."""
        if self.target_error and self.window is not None:
            raise GHMCError(
                "target_error needs all windows after each round, which a job array's task lacks. Drop one."
            )
        if self.target_error and min(grid_shape) < 3:
            raise GHMCError("target_error needs three windows or more to start from.")


def _without(sections: dict[str, list[str]], *unlisted: str) -> dict[str, list[str]]:
    """Return the sections of a help without some of their parameters."""
    return {title: [name for name in names if name not in unlisted] for title, names in sections.items()}


class GrowthCall(CampaignCall):
    """The parameters of slow_growth."""

    steps: Option[int, int] = option(count(1), "The steps of each pull", kind="int")
    pulls: Option[int, int] = option(
        count(2), "How many pulls run in each direction; raise it later to extend the run", kind="int"
    )

    sections = _without(CampaignCall.sections, *_MEANINGLESS_IN_SLOW_GROWTH, "engine", "surrogate")
    sections["Parameters"].insert(sections["Parameters"].index("steps") + 1, "pulls")
    reworded = {
        "positions": {
            "details": "A State brings its box and parameters, and bare positions use the System's default box. None "
            "takes the positions that are stored in ``output``."
        },
        "coordinate": {"help": "The coordinate to pull along", "kind": "coordinate"},
        "values": {
            "help": "Two or more values at which to give the free energy; the pulls run between the outermost",
            "kind": "array or Quantity",
        },
        "timestep": {
            "details": 'With "auto", all pulls share 0.85 times the shortest step that a chain tuned. That also '
            "chooses ``splitting``, ``steps_per_proposal`` and ``sampling_hydrogen_mass``."
        },
        "output": {"details": "It receives the work of each pull and a report, but no frames."},
        "constraints": {"help": "Further coordinates to hold throughout, each with its target"},
        "restraints": {"details": "They act throughout, and the profile is conditional on them."},
        "flatten": {"details": '"auto" takes the slow torsions near the coordinate that do not jump.'},
        "equilibration_steps": {
            "help": "The steps that equilibrate each chain from which pulls set out",
            "details": '"auto" is a twelfth of ``steps``, but from 1,500 to 50,000.',
        },
        "workers": {"help": "How many local processes run the pulls; by default 1, or one per GPU"},
        "executor": {"help": "Runs the pulls, in place of local workers"},
        "window": {
            "help": "Run only this chain and its pulls, as a task of a job array",
            "details": "It needs ``output`` and a given ``timestep``. A run keeps the 2 × min(``pulls``, 4) chains "
            "that it began with. They count from 0, and the even ones pull upwards.",
        },
        "steps_per_proposal": {"details": ChainSettings.options["steps_per_proposal"].details},
    }

    def check_method(self, grid_shape: Sequence[int]) -> None:
        for name in _MEANINGLESS_IN_SLOW_GROWTH:
            value = getattr(self, name)
            if name in self.given and not (is_word(value, "none") or is_word(value, "auto")):
                raise GHMCError(f"{name} has no meaning in slow growth. Drop it, or use thermodynamic_integration.")
        if self.window is not None and self.timestep is None:
            raise GHMCError("All pulls need one time step, which tasks of a job array cannot agree on. Give timestep.")
        if len(grid_shape) > 1 or grid_shape[0] < 2:
            raise GHMCError("Slow growth takes one coordinate, and two or more of its values.")
