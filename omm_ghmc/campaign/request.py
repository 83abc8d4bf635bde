"""The arguments of thermodynamic_integration, checked, with every default resolved."""

import itertools
import math
import secrets
from dataclasses import replace
from importlib import metadata
from typing import Any

import numpy as np
import openmm
from openmm import unit

from omm_ghmc.engines.driver.driver import ChainParts, Driver
from omm_ghmc.engines.driver.tuning import automatic_settings, is_small_molecule, suited_to_jumps
from omm_ghmc.engines.integrator.binding import depends_on_images
from omm_ghmc.estimators.core.grid import SAME, Axis, check_window_count
from omm_ghmc.estimators.profiles.culprits import Watched
from omm_ghmc.estimators.profiles.diagnostics import BIASED
from omm_ghmc.forces.cutoffs import lasting_jumps
from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.label import Label
from omm_ghmc.model.checks import check_restraints, check_system
from omm_ghmc.model.model import Model
from omm_ghmc.model.options import Held
from omm_ghmc.model.pressure import volume_modes
from omm_ghmc.model.topology import describe
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.support import units
from omm_ghmc.support.contexts.platforms import GPU_PLATFORMS, choose_platform
from omm_ghmc.support.contexts.states import box_of
from omm_ghmc.support.contexts.transport import pack_system
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.options.parsers import is_word

from . import defaults
from .call import CampaignCall, GrowthCall
from .engines import campaign_obstacle, faster_engine
from .preflight import check_reachable, cutoff_notes, geometry_driver, input_notes, strain_notes
from .runs.directory import RunDirectory
from .runs.manifest import Manifest
from .starts import Start, Starts, read_starts
from .windows.options import Options
from .windows.plan import Extras, Inputs, Plan, Window
from .windows.watching import overlooked, watch_list


def read_inputs(model: Model, topology: Any, positions: Any) -> Inputs:
    """A State brings its box and parameters. Bare positions use the System's."""
    box, parameters, count = box_of(model.system.getDefaultPeriodicBoxVectors()), {}, len(model.masses)
    if isinstance(positions, openmm.State):
        if not positions.getDataTypes() & openmm.State.Positions:
            raise GHMCError("The State has no positions. Get it with getState(positions=True).")
        if positions.getDataTypes() & openmm.State.Parameters:
            parameters = dict(positions.getParameters())
        box, positions = box_of(positions.getPeriodicBoxVectors()), positions.getPositions(asNumpy=True)
    start = units.to_array(positions, unit.nanometer, "positions")
    if start.shape != (count, 3):
        raise GHMCError(f"positions has shape {start.shape}, but the System needs ({count}, 3).")
    xml, python_forces = pack_system(model.system)
    described = describe(topology, count)
    described["bonds"] = sorted(described["bonds"] + model.undrawn_bonds.tolist())
    return Inputs(xml, described, start, box, parameters, python_forces)


def read_grid(coordinate: Any, values: Any) -> tuple[list[Coordinate], list[Axis]]:
    listed = isinstance(coordinate, list | tuple)
    coordinates = list(coordinate) if listed else [coordinate]
    if not 1 <= len(coordinates) <= 2 or not all(isinstance(item, Coordinate) for item in coordinates):
        raise GHMCError(f"coordinate must be one coordinate, such as Distance(0, 1), or a list of two: {coordinate!r}.")
    if listed and not (hasattr(values, "__len__") and len(values) == len(coordinates)):
        raise GHMCError(f"values must be a list of {len(coordinates)} lists, one for each coordinate.")
    axes: list[Axis] = []
    for item, wanted in zip(coordinates, values if listed else [values], strict=True):
        check_window_count(len(wanted) if isinstance(wanted, list | range | np.ndarray) else 1)
        numbers = item._convert(wanted)
        if numbers.ndim != 1 or not len(numbers):
            raise GHMCError(f"The values of {item!r} must be a flat list with at least one window.")
        label = Label.of(item)
        if axes and label.name == axes[0].label.name:
            axes[0] = replace(axes[0], label=replace(axes[0].label, name=f"{label.name}1"))
            label = replace(label, name=f"{label.name}2")
        axes.append(Axis.through(label, numbers))
    check_window_count(int(np.prod([len(axis) for axis in axes])))
    return coordinates, axes


def make_request(call: CampaignCall, directory: RunDirectory | None = None) -> "Request":
    stored = directory.read_manifest() if directory and directory.exists else None
    model = Model(call.topology, call.system, partnered=not stored or stored.options.conventions > 1)
    starts = [] if call.starts is None else read_starts(call.starts, len(model.masses))
    if directory and stored and call.positions is None:
        inputs = read_inputs(model, call.topology, directory.inputs.positions)
        inputs = replace(inputs, box=directory.inputs.box, parameters=directory.inputs.parameters)
    elif starts and call.positions is None:
        inputs = read_inputs(model, call.topology, starts[0][0])
        inputs = inputs if starts[0][1] is None else replace(inputs, box=starts[0][1])
    else:
        inputs = read_inputs(model, call.topology, call.positions)
    request = Request(call, model, inputs, stored, starts)
    size = len(request.place_windows(replace(request.manifest, windows=[])))
    if call.window is not None and call.window >= size:
        raise GHMCError(f"There is no window {call.window}: the grid has {size}, numbered from 0 to {size - 1}.")
    return request


class Request:
    """`manifest` describes the run as if it were new, with no windows yet. `given` names what the user chose.

    `stored` is the run that it is to continue, if any. `extremes` are rough structures across the grid.
    """

    def __init__(
        self, call: CampaignCall, model: Model, inputs: Inputs, stored: Manifest | None, starts: list[Start]
    ) -> None:
        check_system(model)
        self.call, self.model, self.inputs, self.stored = call, model, inputs, stored
        self.given = {name for name in call.given if not is_word(getattr(call, name), "auto")}
        self.coordinates, self.axes = read_grid(call.coordinate, call.values)
        self._check_method()
        settings = self._checked_settings()
        self.volume_modes = volume_modes(model, settings, inputs.parameters)
        self.driver, self.extras = self._at_the_start(settings)
        start_values = self.driver.coordinates.values(self.driver.sampler.positions)[: len(self.axes)].tolist()
        self.starts = Starts(starts, self.driver, self.axes, bool(self.volume_modes)) if starts else None
        self._strain = strain_notes(self.driver)
        self.extremes = self._reached()
        settings, watched = self._with_cures(settings)
        options = self._placed(call.part(Options), settings, watched)
        settings = self._with_proposals(settings, options)
        options = self._with_schedule(options, settings, watched)
        self.manifest = self._manifest(settings, options, start_values, watched)

    def _check_method(self) -> None:
        call = self.call
        if isinstance(call, GrowthCall):
            call.check()
            if len(self.axes) > 1 or len(self.axes[0]) < 2:
                raise GHMCError("Slow growth takes one coordinate, and two or more of its values.")
        if call.target_error and call.window is not None:
            raise GHMCError(
                "target_error needs all windows after each round, which a job array's task lacks. Drop one."
            )
        if call.target_error and min(map(len, self.axes)) < 3:
            raise GHMCError("target_error needs three windows or more to start from.")

    def _at_the_start(self, settings: ChainSettings) -> tuple[Driver, Extras]:
        call, held = self.call, self.call.constraints or Held()
        flattened = () if isinstance(call.flatten, str) else call.flatten
        parts = ChainParts(restraints=call.restraints, flattened=flattened)
        driver = geometry_driver(self.model, self.inputs, [*self.coordinates, *held.coordinates], settings, parts)
        check_restraints(self.model, call.restraints)
        values = driver.coordinates.values(driver.sampler.positions)[len(self.axes) :].tolist()
        targets = tuple(value if target is None else target for target, value in zip(held.targets, values, strict=True))
        return driver, Extras(Held(held.coordinates, targets), call.restraints, flattened)

    def _reached(self) -> list[units.Array]:
        try:
            return check_reachable(self.driver, self.axes, self.extras.held.targets, steered=not self.starts)
        except GHMCError as error:
            if not self._strain:
                raise
            raise GHMCError(f"{self._strain[0]} It may be the cause of this: {error}") from None

    def _with_cures(self, settings: ChainSettings) -> tuple[ChainSettings, list[Watched]]:
        """The torsions to watch. "auto" is dropped where the chain cannot use it."""
        call, jumps, flatten = self.call, settings.jumps, self.call.flatten
        plain = call.engine == "integrator" or settings.scheme == "unadjusted"
        # Slow growth sweeps however short it is: its chains all come from one start, and nothing else shows a basin.
        too_short = call.steps // call.walkers < defaults.STEPS_WORTH_A_BIAS and not isinstance(call, GrowthCall)
        jumps = "none" if jumps == "auto" and plain else jumps
        watched = watch_list(self.driver, jumps, "none" if flatten == "auto" and (plain or too_short) else flatten)
        return settings.but(jumps=jumps), watched

    def _checked_settings(self) -> ChainSettings:
        call, physical = self.call, self.model.masses
        call.check_mean_force(bool(call.inequalities and call.inequalities.coordinates), "Thermodynamic integration")
        settings = call.settings_for(len(physical))
        if call.sampling_masses is not None and not np.array_equal(np.sign(call.sampling_masses), np.sign(physical)):
            raise GHMCError("sampling_masses needs one mass for each particle: positive, or 0 where the System has 0.")
        return settings

    def _placed(self, options: Options, settings: ChainSettings, watched: list[Watched]) -> Options:
        """With the platform and the engine decided."""
        call = self.call
        platform, properties = choose_platform(
            self.model.system, call.platform, call.platform_properties, bool(call.executor)
        )
        if call.gpus and platform not in GPU_PLATFORMS:
            raise GHMCError(f"gpus was given, but the platform is {platform}. Name a GPU one.")
        options = options.but(platform=platform, platform_properties=properties)
        options = options.but(flatten="listed" if self.extras.flattened else call.flatten)
        return options.but(engine=self._engine(options, settings, any(item.treatment for item in watched)))

    def _engine(self, options: Options, settings: ChainSettings, cures: bool) -> str:
        """On a GPU, "auto" is decided by a timing, unless a stored run has decided it."""
        if options.engine == "driver" or (options.engine == "auto" and options.platform not in GPU_PLATFORMS):
            return "driver"
        settings = settings.but(jumps="none") if settings.jumps == "auto" else settings
        plan = Plan(self.inputs, self.coordinates, settings, options, self.extras)
        obstacle = campaign_obstacle(plan, self.model)
        if options.engine == "integrator":
            if obstacle:
                raise GHMCError(f"engine='integrator' cannot run this: {obstacle}. Use engine='driver'.")
            return "integrator"
        if self.stored:
            return self.stored.options.engine
        wraps = depends_on_images(self.model, self.driver.coordinates, self.driver.sampler.positions)
        return "driver" if obstacle or wraps or cures else faster_engine(plan, self.call.executor)

    def _with_proposals(self, settings: ChainSettings, options: Options) -> ChainSettings:
        """With the splitting and the length that suit the engine, the system's size and the run's length."""
        if options.engine == "integrator":
            settings = suited_to_jumps(self.model, settings.but(jumps="none"), settings.splitting)
        else:
            settings = automatic_settings(self.model, settings, options.platform)
        if options.sampling_masses is not None:
            settings = settings.but(sampling_hydrogen_mass=0.0)
        length = defaults.fitted_length(settings, self.call.steps // options.walkers)
        return settings if options.pulls else settings.unless_given(steps_per_proposal=length)

    def _with_schedule(self, options: Options, settings: ChainSettings, watched: list[Watched]) -> Options:
        """With the seed, and how the steps are spent."""
        steps, options = self.call.steps, options.unless_given(seed=secrets.randbelow(2**31))
        flattened = sum(item.treatment == "flatten" for item in watched)
        if options.pulls:
            chains = min(options.pulls, defaults.CHAINS_AT_EACH_END)
            each_way = steps * options.pulls // chains // 2  # a chain sweeps in both directions
            sweeps, sweep_steps = defaults.sweeps(each_way, flattened, 2 * chains)
            options = options.unless_given(equilibration_steps=defaults.equilibration_steps(steps))
            return options.but(
                walkers=1, allocation="even", trajectory_interval=0, sweeps=sweeps, sweep_steps=sweep_steps
            )
        worth_it = steps >= defaults.STEPS_WORTH_A_PILOT and not is_small_molecule(self.model)
        pilot = (
            worth_it if options.allocation == "auto" else options.allocation == "pilot"
        ) and not options.target_error
        fewest = 2 * options.walkers * settings.length_range[1] * len(settings.stages) * (3 if pilot else 1)
        if steps < fewest:
            raise GHMCError(f"steps={steps} is too few for two proposals in each walker. Use {fewest} or more.")
        first = defaults.first_round(steps, settings, options.walkers) if options.target_error else 0
        usual = min(steps, 4 * first) or steps
        each = usual // options.walkers
        sweeps, sweep_steps = defaults.sweeps(each, flattened, math.prod(map(len, self.axes)))
        interval = max(usual // defaults.FRAMES, settings.steps_per_proposal)
        options = options.unless_given(
            equilibration_steps=defaults.equilibration_steps(each), trajectory_interval=interval
        )
        return options.but(
            allocation="pilot" if pilot else "even",
            pilot_steps=defaults.pilot_steps(each) if pilot else 0,
            first_round=first,
            sweeps=sweeps,
            sweep_steps=sweep_steps,
            trajectory_interval=options.trajectory_interval if self.call.output else 0,
        )

    def _manifest(
        self, settings: ChainSettings, options: Options, start_values: list[float], watched: list[Watched]
    ) -> Manifest:
        plain = (self.stored.settings if self.stored else settings).cutoff_energy == "plain"
        notes = cutoff_notes(self.driver, self.axes) if plain else lasting_jumps(self.model.system)
        if self.stored and self.stored.options.conventions == 2:  # the first release watched none
            notes = notes + overlooked(self.stored.watched, watched)
        return Manifest(
            steps=self.call.steps,
            settings=settings,
            options=options,
            labels=[axis.label for axis in self.axes],
            coordinates=[item._definition() for item in self.coordinates],
            start_values=start_values,
            atoms=len(self.model.masses),
            box=self.model.particles.box.tolist(),
            notes=self._strain + input_notes(self.driver) + notes + [BIASED] * (settings.scheme == "unadjusted"),
            versions={name: metadata.version(name) for name in ("omm_ghmc", "numpy")} | {"openmm": openmm.__version__},
            windows=[],
            extras=self.extras.definitions() | ({"starts": self.starts.digest} if self.starts else {}),
            conditions=self.extras.conditions(),
            watched=watched,
            path=self.axes[0].knots.tolist() if options.pulls else [],
            bound=self.call.bound,
            first_spacing=float(np.median(self.axes[0].widths)),
        )

    def plan(self, manifest: Manifest) -> Plan:
        """For this manifest, or a stored one."""
        settings, options, alone = manifest.settings, manifest.options, self.call.window is not None
        return Plan(
            self.inputs,
            self.coordinates,
            settings,
            options,
            self.extras,
            manifest.watched,
            manifest.path,
            manifest.steps,
            alone,
        )

    def place_windows(self, manifest: Manifest) -> list[int]:
        """Add the grid's missing windows to a manifest. Returns the numbers of all the grid's windows, in order."""
        sides = [None if axis.closed else axis.values[[0, -1]].tolist() for axis in self.axes]
        if manifest.path:
            chains = len(manifest.windows) or 2 * min(manifest.options.pulls, defaults.CHAINS_AT_EACH_END)
            ends = [manifest.path[0]], [manifest.path[-1]]
            manifest.windows = manifest.windows or [Window(i, ends[i % 2], sides, 1.0) for i in range(chains)]
            return list(range(chains))
        periods = np.array([label.period or np.inf for label in manifest.labels])
        known = np.reshape([window.targets for window in manifest.windows], (-1, len(periods)))
        share, allotted = 1.0 if manifest.options.allocation == "even" else None, manifest.options.first_round or None
        numbers = []
        for targets in itertools.product(*(axis.values.tolist() for axis in self.axes)):
            gaps = np.abs(known - targets) % periods
            same = np.flatnonzero((np.minimum(gaps, periods - gaps) <= SAME).all(axis=1))
            numbers.append(int(same[0]) if len(same) else len(manifest.windows))
            if not len(same):
                manifest.windows.append(Window(numbers[-1], list(targets), sides, share, allotted))
        check_window_count(len(manifest.windows))
        return list(range(len(manifest.windows))) if allotted else numbers
