"""The arguments of thermodynamic_integration, checked, with every default resolved."""

import itertools
import secrets
from dataclasses import replace
from importlib import metadata
from typing import Any

import numpy as np
import openmm
from openmm import unit

from .. import units
from ..coordinates.base import Coordinate
from ..coordinates.label import Label
from ..errors import GHMCError
from ..free_energy.diagnostics import BIASED
from ..free_energy.grid import SAME, Axis, check_window_count
from ..free_energy.options import Options
from ..free_energy.plan import Inputs, Plan, Window
from ..integrator.binding import depends_on_images
from ..model.checks import check_system
from ..model.model import Model
from ..model.platforms import GPU_PLATFORMS, choose_platform
from ..model.states import box_of
from ..model.topology import describe
from ..model.transport import pack_system
from ..options.parsers import is_word
from ..runs.manifest import Manifest
from ..sampling.settings import Settings
from ..simulation.tuning import suited_to_size
from . import defaults
from .call import CampaignCall
from .engines import campaign_obstacle, faster_engine
from .preflight import check_reachable, cutoff_notes, geometry_driver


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
    return Inputs(xml, describe(topology, count), start, box, parameters, python_forces)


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


class Request:
    """`manifest` describes the run as if it were new, with no windows yet. `given` names what the user chose.

    `stored` is the run that it is to continue, if any. `extremes` are rough structures across the grid.
    """

    def __init__(self, call: CampaignCall, model: Model, inputs: Inputs, stored: Manifest | None = None) -> None:
        check_system(model)
        self.call, self.model, self.inputs, self.stored = call, model, inputs, stored
        self.given = {name for name in call.given if not is_word(getattr(call, name), "auto")}
        self.coordinates, self.axes = read_grid(call.coordinate, call.values)
        settings = self._checked_settings()
        self.driver = geometry_driver(model, inputs, self.coordinates, settings)
        start_values = self.driver.coordinates.values(self.driver.sampler.positions).tolist()
        self.extremes = check_reachable(self.driver, self.axes)
        options = self._placed(call.part(Options), settings)
        settings = self._with_proposals(settings, options)
        options = self._with_schedule(options, settings)
        self.manifest = self._manifest(settings, options, start_values)

    def _checked_settings(self) -> Settings:
        call, physical = self.call, self.model.masses
        settings = call.settings_for(len(physical))
        settings.check_mean_force(
            bool(call.inequalities and call.inequalities.coordinates), "Thermodynamic integration"
        )
        if call.sampling_masses is not None and not np.array_equal(np.sign(call.sampling_masses), np.sign(physical)):
            raise GHMCError("sampling_masses needs one mass for each particle: positive, or 0 where the System has 0.")
        return settings

    def _placed(self, options: Options, settings: Settings) -> Options:
        """With the platform and the engine decided."""
        remote = self.call.executor is not None
        platform, properties = choose_platform(self.model.system, options.platform, options.platform_properties, remote)
        if self.call.gpus and platform not in GPU_PLATFORMS:
            raise GHMCError(f"gpus was given, but the platform is {platform}. Name a GPU one.")
        options = options.but(platform=platform, platform_properties=properties)
        return options.but(engine=self._engine(options, settings))

    def _engine(self, options: Options, settings: Settings) -> str:
        """On a GPU, "auto" is decided by a timing, unless a stored run has decided it."""
        if options.engine == "driver" or (options.engine == "auto" and options.platform not in GPU_PLATFORMS):
            return "driver"
        plan = Plan(self.inputs, self.coordinates, settings, options.but(conventions=self.conventions))
        obstacle = campaign_obstacle(plan, self.model)
        if options.engine == "integrator":
            if obstacle:
                raise GHMCError(f"engine='integrator' cannot run this: {obstacle}. Use engine='driver'.")
            return "integrator"
        if self.stored:
            return self.stored.options.engine
        wraps = depends_on_images(self.model, self.driver.coordinates, self.driver.sampler.positions)
        return "driver" if obstacle or wraps else faster_engine(plan, self.call.executor)

    @property
    def conventions(self) -> int:
        return self.stored.options.conventions if self.stored else Options.options["conventions"].default

    def _with_proposals(self, settings: Settings, options: Options) -> Settings:
        """With the splitting and the length that suit the engine, the system's size and the run's length."""
        if options.engine == "driver":
            settings = defaults.tuned_proposals(settings)
        settings = suited_to_size(self.model, settings, settings.splitting)
        length = defaults.fitted_length(settings, self.call.steps // options.walkers)
        return settings.unless_given(steps_per_proposal=length)

    def _with_schedule(self, options: Options, settings: Settings) -> Options:
        """With the seed, and how the steps are spent."""
        steps, each = self.call.steps, self.call.steps // options.walkers
        pilot = steps >= defaults.STEPS_WORTH_A_PILOT if options.allocation == "auto" else options.allocation == "pilot"
        fewest = 2 * options.walkers * settings.length_range[1] * len(settings.stages) * (3 if pilot else 1)
        if steps < fewest:
            raise GHMCError(f"steps={steps} is too few for two proposals in each walker. Use {fewest} or more.")
        return options.unless_given(
            seed=secrets.randbelow(2**31),
            equilibration_steps=defaults.equilibration_steps(each),
            trajectory_interval=max(steps // defaults.FRAMES, settings.steps_per_proposal),
        ).but(allocation="pilot" if pilot else "even", pilot_steps=defaults.pilot_steps(each) if pilot else 0)

    def _manifest(self, settings: Settings, options: Options, start_values: list[float]) -> Manifest:
        return Manifest(
            steps=self.call.steps,
            settings=settings,
            options=options,
            labels=[axis.label for axis in self.axes],
            coordinates=[item._definition() for item in self.coordinates],
            start_values=start_values,
            atoms=len(self.model.masses),
            box=self.model.particles.box.tolist(),
            notes=cutoff_notes(self.driver, self.axes) + [BIASED] * (settings.scheme == "unadjusted"),
            versions={name: metadata.version(name) for name in ("omm_ghmc", "numpy")} | {"openmm": openmm.__version__},
            windows=[],
        )

    def place_windows(self, manifest: Manifest) -> list[int]:
        """Add the grid's missing windows to a manifest. Returns the numbers of all the grid's windows, in order."""
        periods = np.array([label.period or np.inf for label in manifest.labels])
        known = np.reshape([window.targets for window in manifest.windows], (-1, len(periods)))
        sides = [None if axis.closed else axis.values[[0, -1]].tolist() for axis in self.axes]
        numbers = []
        for targets in itertools.product(*(axis.values.tolist() for axis in self.axes)):
            gaps = np.abs(known - targets) % periods
            same = np.flatnonzero((np.minimum(gaps, periods - gaps) <= SAME).all(axis=1))
            numbers.append(int(same[0]) if len(same) else len(manifest.windows))
            if not len(same):
                share = 1.0 if manifest.options.allocation == "even" else None
                manifest.windows.append(Window(numbers[-1], list(targets), sides, share))
        check_window_count(len(manifest.windows))
        return numbers
