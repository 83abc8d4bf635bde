"""Checks a call against its System, and decides every default. No later stage sees the call."""

import math
import secrets
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import openmm

from omm_ghmc.engines.driver.driver import ChainParts, Driver
from omm_ghmc.engines.driver.expensive.choices import choose_surrogate, with_surrogate
from omm_ghmc.engines.driver.potentials import check_choice_of_forces
from omm_ghmc.engines.driver.regions import Plan, Purpose, plan_local_moves
from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.estimators.profiles.binding import check_binding
from omm_ghmc.estimators.profiles.diagnostics import BIASED
from omm_ghmc.estimators.profiles.hidden_barriers import Watched
from omm_ghmc.forces.cutoffs import lasting_jumps
from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.geometric import Distance
from omm_ghmc.model.diagnostics.checks import check_restraints, check_system
from omm_ghmc.model.diagnostics.conformers import conformer_notes
from omm_ghmc.model.diagnostics.gradient import judge_python_forces
from omm_ghmc.model.layout import NoLayout, find_layout
from omm_ghmc.model.model import Model
from omm_ghmc.model.options import Held
from omm_ghmc.model.pressure import volume_modes
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.support.contexts.platforms import GPU_PLATFORMS, choose_platform
from omm_ghmc.support.contexts.transport import pack_system
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.options.declaration import is_word
from omm_ghmc.support.units import Array
from omm_ghmc.support.version import __version__

from . import defaults
from .binding import geometry_of, inspect_complex
from .call import CampaignCall
from .engines import choose_engine
from .kinetics.summary import named_reaction
from .preflight import check_reachable, cutoff_notes, geometry_driver, input_notes, strain_notes
from .runs.directory import RunDirectory
from .runs.manifest import Manifest
from .starts import Start, Starts, read_inputs, read_starts
from .windows.grid import grid_windows, pull_chains, read_grid
from .windows.poses import funnel_about, watch_pose
from .windows.records import Conditions, Inputs, WorkerSetup
from .windows.settings import CampaignSettings
from .windows.watching import overlooked, watch_list


@dataclass(frozen=True)
class ResolvedCampaign:
    """A campaign that has passed its checks, with every default decided.

    Attributes
    ----------
    manifest
        The run as it would be stored if it were new, with its windows.
    given
        The keywords that the user chose, other than as "auto". A stored run must agree with these.
    driver
        A driver with no forces, which serves geometry and compiling.
    extremes
        Rough structures across the grid. The first is the start.
    on_local_moves
        Why there are none, or why they will be slow.
    on_surrogate
        Why there is none.
    """

    manifest: Manifest
    given: frozenset[str]
    model: Model
    inputs: Inputs
    coordinates: list[Coordinate]
    axes: list[Axis]
    conditions: Conditions
    starts: Starts | None
    driver: Driver
    extremes: list[Array]
    on_local_moves: str | None
    on_surrogate: str | None

    def worker_setup(self, manifest: Manifest) -> WorkerSetup:
        """Return what a worker needs for this campaign's own manifest, or for the stored one that it continues."""
        return WorkerSetup(
            self.inputs,
            self.coordinates,
            manifest.settings,
            manifest.options,
            self.conditions,
            watched=manifest.watched,
            path=manifest.path,
            pull_steps=manifest.steps,
        )


def resolve(call: CampaignCall, directory: RunDirectory | None = None) -> ResolvedCampaign:
    """Return the campaign that a call asks for. `directory` is where it is to run, which may hold its beginning."""
    stored = directory.read_manifest() if directory and directory.exists else None
    model = Model(call.topology, call.system, partnered=not stored or stored.options.conventions > 1)
    structures = [] if call.starts is None else read_starts(call.starts, len(model.masses), call.topology)
    inputs = _starting_inputs(call, model, structures, directory if stored else None)

    # What the arguments alone can show to be wrong.
    check_system(model)
    coordinates, axes = read_grid(call.coordinate, call.values)
    call.check_method([len(axis) for axis in axes])
    settings = _checked_chain_settings(call, model)
    box_can_change = bool(volume_modes(model, settings, inputs.parameters))

    # What needs the geometry of the starting structure.
    driver, conditions = _driver_at_start(call, model, inputs, coordinates, settings)
    start_values = driver.coordinates.values(driver.sampler.positions)[: len(axes)].tolist()
    starts = Starts(structures, driver, axes, box_can_change) if structures else None
    strain = strain_notes(driver)
    start = driver.sampler.positions.copy()
    extremes = _reach_extremes(driver, axes, conditions.held, strain, steered=starts is None)

    # The defaults, each of which depends on those before it.
    settings, watched = _treat_hidden_barriers(call, driver, settings, coordinates, start)
    settings, on_surrogate = _with_surrogate(call, model, settings, watched, box_can_change)
    options = _with_platform(call, model)
    options = options.but(spares_calls=not call.pulls and (model.is_expensive or settings.surrogate != "none"))
    if cheaper := call.surrogate_system:
        inputs = replace(inputs, surrogate=pack_system(cheaper))
    if conditions.flattened:
        options = options.but(flatten="listed")
    plan = _plan_of_local_moves(call, driver, settings, options, conditions, axes, extremes)
    setup = WorkerSetup(inputs, coordinates, plan.applied_to(settings), options, conditions, watched)
    options = options.but(engine=choose_engine(setup, driver, stored.options.engine if stored else None, call.executor))
    if not stored:
        check_choice_of_forces(model, settings, options.platform)
    settings = plan.applied_to(defaults.with_proposals(settings, options, model, call.steps))
    options = _with_schedule(call, options, settings, model, axes, watched)

    if not stored and (problem := judge_python_forces(model, extremes[0]).problem):
        raise GHMCError(problem)

    definitions = conditions.definitions()
    if starts:
        definitions["starts"] = starts.digest
    manifest = Manifest(
        steps=call.steps,
        settings=settings,
        options=options,
        labels=[axis.label for axis in axes],
        coordinates=[coordinate._definition() for coordinate in coordinates],
        start_values=start_values,
        atoms=len(model.masses),
        box=model.particles.box.tolist(),
        notes=strain
        + _conformer_notes(driver, settings, extremes[0], starts)
        + _notes(driver, axes, settings, watched, stored),
        versions=_versions(),
        windows=pull_chains(axes[0], options) if options.pulls else grid_windows(axes, options),
        extras=definitions,
        conditions=conditions.descriptions(),
        watched=watched,
        path=axes[0].knots.tolist() if options.pulls else [],
        bound=call.bound,
        first_spacing=float(np.median(axes[0].widths)),
    )
    manifest.reaction = named_reaction(manifest, call.barrier, call.reactants, None if stored else axes[0])
    manifest.complex = inspect_complex(model, start, manifest, axes, conditions)
    if call.bound and not stored:  # a run that has begun may go on, for the sake of its profile
        check_binding(
            axes, geometry_of(manifest, manifest.complex), call.bound, settings.kt, bool(options.target_error)
        )
    _check_window_number(call.window, manifest, stored)
    given = frozenset(name for name in call.given if not is_word(getattr(call, name), "auto"))
    remarks = plan.remark, on_surrogate
    manifest.friction_was_given = "friction" in given
    return ResolvedCampaign(
        manifest, given, model, inputs, coordinates, axes, conditions, starts, driver, extremes, *remarks
    )


def _starting_inputs(call: CampaignCall, model: Model, structures: list[Start], run: RunDirectory | None) -> Inputs:
    """Return the System with its start: the given positions, or else the stored run's, or the first of `structures`."""
    if call.positions is None and run:
        inputs = read_inputs(model, call.topology, run.inputs.positions)
        return replace(inputs, box=run.inputs.box, parameters=run.inputs.parameters)
    if call.positions is None and structures:
        positions, box = structures[0]
        inputs = read_inputs(model, call.topology, positions)
        return inputs if box is None else replace(inputs, box=box)
    return read_inputs(model, call.topology, call.positions)


def _checked_chain_settings(call: CampaignCall, model: Model) -> ChainSettings:
    """Return the chain's settings, once they are known to suit the System and to give a true mean force."""
    has_walls = bool(call.inequalities and call.inequalities.coordinates)
    call.check_mean_force(has_walls, "Thermodynamic integration")
    settings = call.settings_for(len(model.masses))
    if call.sampling_masses is not None and not np.array_equal(np.sign(call.sampling_masses), np.sign(model.masses)):
        raise GHMCError("sampling_masses needs one mass for each particle: positive, or 0 where the System has 0.")
    return settings


def _driver_at_start(
    call: CampaignCall, model: Model, inputs: Inputs, coordinates: list[Coordinate], settings: ChainSettings
) -> tuple[Driver, Conditions]:
    """Return a driver with no forces at the start, and the conditions, whose missing targets are their values there."""
    held = call.constraints or Held()
    flattened = () if isinstance(call.flatten, str) else call.flatten
    parts = ChainParts(restraints=call.restraints, flattened=flattened)
    driver = geometry_driver(model, inputs, [*coordinates, *held.coordinates], settings, parts)
    check_restraints(model, call.restraints)
    values = driver.coordinates.values(driver.sampler.positions)[len(coordinates) :].tolist()
    targets = tuple(value if target is None else target for target, value in zip(held.targets, values, strict=True))
    return driver, Conditions(Held(held.coordinates, targets), call.restraints, flattened)


def _reach_extremes(driver: Driver, axes: list[Axis], held: Held, strain: list[str], steered: bool) -> list[Array]:
    """Return structures at the corners of the grid. If one is out of reach, name a strained start as a likely cause."""
    try:
        return check_reachable(driver, axes, held.targets, steered)
    except GHMCError as error:
        if not strain:
            raise
        raise GHMCError(f"{strain[0]} It may be the cause of this: {error}") from None


def _treat_hidden_barriers(
    call: CampaignCall, driver: Driver, settings: ChainSettings, coordinates: list[Coordinate], start: Array
) -> tuple[ChainSettings, list[Watched]]:
    """Return the settings, and the coordinates to watch. "auto" jumps or flattening go where they cannot be used."""
    chain_offers_neither = call.engine == "integrator" or settings.scheme == "unadjusted" or settings.surrogate == "fit"
    # Slow growth sweeps however short it is: its chains all come from one start, and nothing else shows a basin.
    too_short_for_a_bias = call.steps // call.walkers < defaults.STEPS_WORTH_A_BIAS and not call.pulls
    if settings.jumps == "auto" and chain_offers_neither:
        settings = settings.but(jumps="none")
    flatten = call.flatten
    if flatten == "auto" and (chain_offers_neither or too_short_for_a_bias):
        flatten = "none"
    watched = watch_list(driver, settings.jumps, flatten)
    if funnel := funnel_about(coordinates, call.restraints):
        watched += watch_pose(driver.model, funnel, start, call.bound, flatten == "auto")
    return settings, watched


def _with_surrogate(
    call: CampaignCall, model: Model, settings: ChainSettings, watched: Sequence[Watched], box_can_change: bool
) -> tuple[ChainSettings, str | None]:
    """Return the settings with the surrogate decided, and the reason if there is none."""
    obstacle = None
    drawback = None
    if call.pulls:
        obstacle = "slow growth has no Metropolis test in its pulls"
    elif call.engine == "integrator":
        obstacle = "the engine is the integrator"
    elif settings.surrogate == "fit" and any(item.treatment == "flatten" for item in watched):
        obstacle = "a fit knows only the structures that it has seen, which flattening would leave"
    elif any(item.treatment for item in watched):
        drawback = "a fit would not cross the slow torsions, which surrogate='fit' leaves to chance"
    surrogate, reason = choose_surrogate(model, settings, box_can_change, obstacle, drawback)
    return with_surrogate(settings, surrogate, defaults.surrogate_steps(call, call.steps)), reason


def _with_platform(call: CampaignCall, model: Model) -> CampaignSettings:
    """Return the campaign's settings with the platform decided."""
    platform, properties = choose_platform(model.system, call.platform, call.platform_properties, bool(call.executor))
    if call.gpus and platform not in GPU_PLATFORMS:
        raise GHMCError(f"gpus was given, but the platform is {platform}. Name a GPU one.")
    return call.part(CampaignSettings).but(platform=platform, platform_properties=properties)


def _plan_of_local_moves(
    call: CampaignCall,
    driver: Driver,
    settings: ChainSettings,
    options: CampaignSettings,
    conditions: Conditions,
    axes: list[Axis],
    extremes: list[Array],
) -> Plan:
    """Return the cycle of local moves, with regions that fit into the box all over the grid."""
    model = driver.model
    held = driver.coordinates.coordinates
    span = 0.0
    if model.periodic and settings.local_moves != "none":
        with suppress(NoLayout):  # the plan says so
            layout = find_layout(model, held, conditions.flattened)
            span = max(layout.span(positions, model.particles.box) for positions in extremes[1:] or extremes)
            if len(layout.anchors) > 1:  # the corners of the grid are not always among the extremes
                pairs = zip(held, axes, strict=False)
                span = max([span, *(axis.values[-1] for coordinate, axis in pairs if isinstance(coordinate, Distance))])
    obstacle = "the engine is the integrator" if options.engine == "integrator" else None
    longest_cycle = defaults.longest_cycle(options, call.steps)
    purpose = Purpose(options.platform, held, conditions.flattened, span, longest_cycle, obstacle)
    return plan_local_moves(model, settings, purpose)


def _with_schedule(
    call: CampaignCall,
    options: CampaignSettings,
    settings: ChainSettings,
    model: Model,
    axes: list[Axis],
    watched: Sequence[Watched],
) -> CampaignSettings:
    """Return the campaign's settings with a seed, and with how the steps are spent."""
    options = options.unless_given(seed=secrets.randbelow(2**31))
    flattened = sum(item.treatment == "flatten" for item in watched)
    if options.pulls:
        return defaults.with_pull_schedule(options, call.steps, flattened)
    windows = math.prod(len(axis) for axis in axes)
    options = defaults.with_window_schedule(options, settings, model, call.steps, flattened, windows)
    if not call.output:  # there is nowhere to keep frames
        options = options.but(trajectory_interval=0)
    return options


def _conformer_notes(driver: Driver, settings: ChainSettings, start: Array, starts: Starts | None) -> list[str]:
    """Return a warning about torsions that a fit would not cross, or that the topology does not show."""
    model = driver.model
    is_blind = settings.surrogate == "fit" or (model.is_expensive and not len(model.chemical_bonds))
    return conformer_notes(model, start, driver.coordinates.atoms) if is_blind and not starts else []


def _notes(
    driver: Driver, axes: list[Axis], settings: ChainSettings, watched: Sequence[Watched], stored: Manifest | None
) -> list[str]:
    """Return the warnings that can be given before any sampling."""
    notes = input_notes(driver)
    cutoff_energy = stored.settings.cutoff_energy if stored else settings.cutoff_energy
    if cutoff_energy == "plain":
        notes += cutoff_notes(driver, axes)
    else:
        notes += lasting_jumps(driver.model.system)
    if stored and stored.options.conventions == 2:  # the first release watched none
        notes += overlooked(stored.watched, watched)
    if settings.scheme == "unadjusted":
        notes.append(BIASED)
    return notes


def _versions() -> dict[str, str]:
    return {"omm_ghmc": __version__, "numpy": np.__version__, "openmm": openmm.__version__}


def _check_window_number(number: int | None, manifest: Manifest, stored: Manifest | None) -> None:
    """Refuse a task of a job array whose window does not exist."""
    size = len(manifest.windows)
    if stored and stored.is_slow_growth and manifest.is_slow_growth:  # slow growth keeps the chains that it began with
        size = len(stored.windows)
    if number is not None and number >= size:
        raise GHMCError(f"There is no window {number}: the grid has {size}, numbered from 0 to {size - 1}.")
