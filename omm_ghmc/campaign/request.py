"""The arguments of thermodynamic_integration, checked, with every default resolved."""

import itertools
import secrets
from dataclasses import fields, replace
from importlib import metadata
from typing import Any

import numpy as np
import openmm
from openmm import unit

from .. import units
from ..coordinates.base import Coordinate
from ..coordinates.label import Label
from ..errors import GHMCError, choice
from ..free_energy.diagnostics import BIASED
from ..free_energy.grid import SAME, Axis, check_window_count
from ..free_energy.plan import Inputs, Options, Window
from ..integrator.binding import depends_on_images
from ..integrator.helpers import integrator_obstacle
from ..model.checks import check_system
from ..model.model import Model
from ..model.platforms import GPU_PLATFORMS, choose_platform
from ..model.states import box_of
from ..model.topology import describe
from ..runs.manifest import Manifest
from ..sampling.settings import Settings, check_keywords
from ..simulation.tuning import suited_to_size
from . import defaults
from .preflight import check_reachable, cutoff_notes, geometry_driver

OPTIONS = [field.name for field in fields(Options) if field.name != "pilot_steps"]
SAMPLER = [field.name for field in fields(Settings)]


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
    return Inputs(openmm.XmlSerializer.serialize(model.system), describe(topology, count), start, box, parameters)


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
    """`manifest` describes the run as if it were new, with no windows yet. `given` names what the user chose."""

    def __init__(
        self,
        model: Model,
        inputs: Inputs,
        coordinate: Any,
        values: Any,
        steps: Any,
        keywords: dict[str, Any],
        remote: bool,
    ) -> None:
        check_keywords(
            keywords, [*OPTIONS, *SAMPLER, "inequalities", "output", "workers", "executor", "window", "gpus"]
        )
        check_system(model)
        chosen = {name: value for name, value in keywords.items() if value is not None}
        self.given = {name for name, value in chosen.items() if name == "timestep" or not _is_auto(value)}
        self.model, self.inputs = model, inputs
        self.coordinates, self.axes = read_grid(coordinate, values)
        steps, walkers = units.integer(steps, "steps", 1), units.integer(chosen.get("walkers", 2), "walkers", 1)

        sampler = {name: keywords.get(name) for name in SAMPLER}
        settings = Settings.from_keywords(len(model.masses), **sampler)
        settings.check_mean_force(bool(chosen.get("inequalities")), "Thermodynamic integration")
        self.driver = geometry_driver(model, inputs, self.coordinates, settings)
        start_values = self.driver.coordinates.values(self.driver.sampler.positions).tolist()
        check_reachable(self.driver, self.axes)

        platform = choose_platform(model.system, chosen.get("platform"), chosen.get("platform_properties"), remote)
        engine = self._engine(chosen, settings, platform[0])
        if engine == "driver":
            settings = Settings.from_keywords(len(model.masses), **defaults.sampler(settings, sampler))
        settings = suited_to_size(model, settings, sampler, settings.splitting)
        if "steps_per_proposal" not in chosen:
            settings = replace(settings, steps_per_proposal=defaults.fitted_length(settings, steps // walkers))
        fewest = 2 * walkers * settings.length_range[1] * len(settings.stages)
        allocation = choice(chosen.get("allocation", "auto"), ("auto", "even", "pilot"), "allocation")
        if allocation == "auto":
            allocation = "pilot" if steps >= defaults.STEPS_WORTH_A_PILOT else "even"
        fewest *= 3 if allocation == "pilot" else 1
        if steps < fewest:
            raise GHMCError(f"steps={steps} is too few for two proposals in each walker. Use {fewest} or more.")

        def count(name: str, default: int) -> int:
            return units.integer(chosen.get(name, default), name)

        options = Options(
            seed=count("seed", secrets.randbelow(2**31)),
            walkers=walkers,
            equilibration_steps=count("equilibration_steps", defaults.equilibration_steps(steps // walkers)),
            trajectory_interval=count(
                "trajectory_interval", max(steps // defaults.FRAMES, settings.steps_per_proposal)
            ),
            allocation=allocation,
            pilot_steps=defaults.pilot_steps(steps // walkers) if allocation == "pilot" else 0,
            sampling_masses=self._masses(chosen.get("sampling_masses")),
            engine=engine,
            platform=platform[0],
            platform_properties=platform[1],
        )
        self.manifest = Manifest(
            steps=steps,
            settings=settings,
            options=options,
            labels=[axis.label for axis in self.axes],
            coordinates=[item._definition() for item in self.coordinates],
            start_values=start_values,
            atoms=len(model.masses),
            box=model.particles.box.tolist(),
            notes=cutoff_notes(self.driver, self.axes) + [BIASED] * (settings.scheme == "unadjusted"),
            versions={name: metadata.version(name) for name in ("omm_ghmc", "numpy")} | {"openmm": openmm.__version__},
            windows=[],
        )

    def _engine(self, chosen: dict[str, Any], settings: Settings, platform: str) -> str:
        engine = choice(chosen.get("engine", "auto"), ("auto", "driver", "integrator"), "engine")
        if engine == "driver" or (engine == "auto" and platform not in GPU_PLATFORMS):
            return "driver"
        if engine == "auto" and depends_on_images(self.model, self.driver.coordinates, self.driver.sampler.positions):
            return "driver"
        # GHMCIntegrator is given no Topology, so it knows fewer bonds.
        obstacle = integrator_obstacle(Model(None, self.model.system), self.coordinates, settings)
        if "sampling_masses" in chosen:
            obstacle = "it runs only with the physical masses"
        if obstacle and engine == "integrator":
            raise GHMCError(f"engine='integrator' cannot run this: {obstacle}. Use engine='driver'.")
        return "driver" if obstacle else "integrator"

    def _masses(self, wanted: Any) -> list[float] | None:
        if wanted is None:
            return None
        physical = self.model.masses
        masses = units.to_array(wanted, unit.dalton, "sampling_masses")
        if masses.shape != physical.shape or not np.array_equal(np.sign(masses), np.sign(physical)):
            raise GHMCError("sampling_masses needs one mass for each particle: positive, or 0 where the System has 0.")
        return masses.tolist()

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


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value.strip().lower() == "auto"
