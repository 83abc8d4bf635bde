"""GHMCSimulation."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from openmm import app, unit

from omm_ghmc.engines.driver.driver import ChainParts, Driver
from omm_ghmc.engines.driver.equilibration import equilibrate
from omm_ghmc.engines.driver.minimizer import minimize
from omm_ghmc.engines.driver.potentials import make_potential
from omm_ghmc.engines.driver.tuning import automatic_settings, suited_to_jumps
from omm_ghmc.engines.driver.watch import InputWatch
from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.model.checks import check_restraints, check_system, check_targets, with_target
from omm_ghmc.model.model import Model
from omm_ghmc.model.options import Bounds, Held
from omm_ghmc.model.pressure import barostat_is_on, volume_modes
from omm_ghmc.model.torsions import Torsions
from omm_ghmc.sampling.general.chain import Variant
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.sampling.statistics import Statistics
from omm_ghmc.support import units
from omm_ghmc.support.contexts.changes import rebuild_count
from omm_ghmc.support.contexts.platforms import choose_platform, opening, with_threads
from omm_ghmc.support.contexts.states import PREFIX, adopt_state, box_of, read_state
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.files.storage import write_atomically
from omm_ghmc.support.options.calls import method_takes
from omm_ghmc.support.units import Array

from . import checkpoint
from .call import SimulationCall
from .stepper import Stepper

_ALWAYS_KEPT = ("cutoff_energy", "proposal_forces")
_KEPT_BY_A_CHECKPOINT = (*_ALWAYS_KEPT, "splitting", "steps_per_proposal", "sampling_hydrogen_mass")
_DEFAULT_FORCE_TOLERANCE = 10 * unit.kilojoule_per_mole / unit.nanometer


class GHMCSimulation(app.Simulation):
    """A Simulation that samples exactly, with `constraints` held together with the System's bond constraints."""

    @method_takes(SimulationCall)
    def __init__(self, call: SimulationCall) -> None:
        self._call = call
        self._held = call.constraints or Held()
        self._inputs = InputWatch()
        self._kept_torsions: list[list[int]] | None = None  # those that jumps="auto" chose for a loaded checkpoint
        model = Model(call.topology, call.system)
        name, properties = choose_platform(call.system, call.platform, call.platform_properties)
        settings = automatic_settings(model, call.settings_for(len(model.masses)), name)
        variant = self._check(model, settings, self._held.targets, {})
        with opening(name) as opened:
            super().__init__(call.topology, call.system, Stepper(settings), opened, with_threads(name, properties))
        self._first_targets = list(self._held.targets)
        self._use(model, settings, variant, self._held.targets)
        self._warn_of_the_system()

    def _check(
        self, model: Model, settings: ChainSettings, targets: Sequence[float | None], parameters: Mapping[str, float]
    ) -> Variant:
        """Refuse a System that cannot run with the options, and return the variant of the chain that they ask for."""
        check_system(model)
        variant = self._call.variant(model, settings, parameters)
        check_targets(model, self._held.coordinates, targets, settings.kt)
        check_restraints(model, self._call.restraints)
        volume_modes(model, settings, parameters)
        return variant

    def _use(self, model: Model, settings: ChainSettings, variant: Variant, targets: Sequence[float | None]) -> None:
        """Make a new driver, with a new chain."""
        call = self._call
        coordinates = self._held.coordinates
        if variant:
            settings = settings.unless_given(sampling_hydrogen_mass=0.0).but(proposal_forces="openmm")
        rotors = []
        if settings.jumps != "none":
            torsions = Torsions(model, CoordinateSet(coordinates, model.particles), settings.kt)
            rotors = torsions.rotors(settings.jumps, self._kept_torsions)
        parts = ChainParts(call.inequalities or Bounds(), call.restraints, rotors=rotors, variant=variant)
        potential = make_potential(self.context, model, settings)
        self._latest = Driver(self.context, potential, model, settings, coordinates, targets, parts)
        self._latest.sampler.restart(call.seed)
        self._latest.on_new_positions = self._inputs.check_positions
        self._model = model
        self._made_for = self._system_version()
        self.integrator.attach(self._current_driver)

    def _system_version(self) -> tuple[int, bool]:
        """Return a value that differs after each change of the System that needs a new driver."""
        return rebuild_count(self.context), barostat_is_on(self.context)

    def _current_driver(self) -> Driver:
        """Return the driver, made anew if the Context was reinitialised or a barostat was turned on or off."""
        if self._system_version() == self._made_for:
            return self._latest
        old = self._latest
        model = old.model
        if rebuild_count(self.context) != self._made_for[0]:
            if self.system.getNumParticles() != len(model.masses):
                raise GHMCError(
                    f"The System had {len(model.masses)} particles and now has {self.system.getNumParticles()}. "
                    "Create a new GHMCSimulation for it."
                )
            model = Model(self.topology, self.system)
        if model.periodic:
            model.particles.box[:] = box_of(self.context.getState().getPeriodicBoxVectors())
        variant = self._check(model, old.settings, old.targets, dict(self.context.getParameters()))
        self._use(model, old.settings, variant, old.targets)
        self._latest.take_over(old)
        self.integrator.watch_afresh()
        self._warn_of_the_system()
        return self._latest

    @property
    def _driver(self) -> Driver:
        return self._current_driver()

    def _warn_of_the_system(self) -> None:
        self._inputs.check_system(self._model, self._latest.all_coordinates, self._latest.settings)

    @property
    def statistics(self) -> Statistics:
        """The outcomes of the proposals that `step` has run."""
        return self._latest.sampler.statistics

    @property
    def degrees_of_freedom(self) -> int:
        return self._driver.manifold.degrees_of_freedom

    @property
    def targets(self) -> list[float | None]:
        """The targets in OpenMM's units, in the order of `constraints`."""
        return list(self._latest.targets)

    def set_target(self, coordinate: Coordinate | int, target: Any) -> None:
        """Change the target of a held coordinate, given by itself or by its place in `constraints`."""
        driver = self._driver
        driver.set_targets(with_target(driver.coordinates.coordinates, driver.targets, coordinate, target))

    def coordinate_values(self) -> Array:
        """The held coordinates at the Context's positions."""
        self._driver.load()
        return self._driver.coordinates.values(self._driver.sampler.positions)

    def step(self, steps: int) -> None:
        """Advance by time steps. A proposal runs whole once enough of them have accrued."""
        end = self.currentStep + units.integer(steps, "steps")
        self._correct_mdtraj_temperatures()
        if steps == 0:
            self.integrator.step(0)
        while self.currentStep < end:
            reports = (reporter.describeNextReport(self) for reporter in self.reporters)
            waits = (report[0] if isinstance(report, tuple) else report["steps"] for report in reports)
            stretch = min([end - self.currentStep, *(wait for wait in waits if wait > 0)])
            with self.integrator.all_at_once(stretch):
                super().step(stretch)

    def trace(self, coordinates: Any, steps: int) -> Array:
        """`step`, returning the value of a coordinate, or a row for a list of them, after every proposal."""
        listed = isinstance(coordinates, list | tuple)
        driver = self._driver
        particles = driver.model.particles
        particles.parameters.update(self.context.getParameters())
        with driver.sampler.tracing(CoordinateSet(coordinates if listed else [coordinates], particles)) as parts:
            self.step(steps)
        if self._latest is not driver:
            raise GHMCError("A reporter changed the System during trace(). Make such changes between calls.")
        return np.vstack(parts)[:, slice(None) if listed else 0]

    def runForClockTime(self, *arguments: Any, **keywords: Any) -> None:
        self._correct_mdtraj_temperatures()
        super().runForClockTime(*arguments, **keywords)

    def _correct_mdtraj_temperatures(self) -> None:
        """mdtraj's reporters count degrees of freedom from the System alone, on their first report."""
        for reporter in self.reporters:
            if getattr(reporter, "_is_intialized", None) is False and hasattr(reporter, "_initialize"):
                reporter._initialize(self)
                reporter._is_intialized, reporter._dof = True, self.degrees_of_freedom

    def equilibrate(self, steps: int) -> None:
        """Steer onto the targets, then thermalise for `steps`. Reporters, the clock and `statistics` see none of it."""
        with self._driver.preparing():
            equilibrate(self._driver, units.integer(steps, "steps"), tune=self._driver.settings.timestep is None)
        self.integrator.use_timestep(self._driver.sampler.chain.timestep)
        self.integrator.watch_afresh()

    def minimizeEnergy(
        self, tolerance: Any = _DEFAULT_FORCE_TOLERANCE, maxIterations: int = 0, reporter: Any = None
    ) -> None:
        """Minimise with the coordinates on their targets, dragging them there first if need be."""
        force = units.positive(tolerance, _DEFAULT_FORCE_TOLERANCE.unit, "tolerance")
        with self._driver.preparing():
            minimize(self._driver, force, units.integer(maxIterations, "maxIterations"), reporter)
        self.integrator.watch_afresh()

    def loadState(self, file: Any) -> None:
        """Takes a state saved under GHMCIntegrator too, whose helper forces this System may lack."""
        state = read_state(file)
        if state.getDataTypes() & state.Parameters and any(name.startswith(PREFIX) for name in state.getParameters()):
            adopt_state(self.context, state)
        else:
            self.context.setState(state)

    def saveCheckpoint(self, file: Any) -> None:
        """Save all that the chain depends on. On Reference, a loaded checkpoint continues the very same chain."""
        self._driver.load()
        extras = {"first_targets": self._first_targets, "tuned": self.integrator.has_timestep}
        extras["settings"] = {name: getattr(self._driver.settings, name) for name in _KEPT_BY_A_CHECKPOINT}
        content = checkpoint.create(self._driver, extras)
        if isinstance(file, str | os.PathLike):
            write_atomically(Path(file), content)
        else:
            file.write(content)

    def loadCheckpoint(self, file: Any) -> None:
        """Continue a saved chain. From another integrator, or other constraints, take only the state."""
        driver = self._driver
        saved = checkpoint.load(driver, Path(file).read_bytes() if isinstance(file, str | os.PathLike) else file.read())
        driver.forget()
        if saved is not None:
            snapshot, extras = saved
            held = [repr(coordinate) for coordinate in driver.coordinates.coordinates]
            if extras["coordinates"] == held and _same(extras["first_targets"], self._first_targets):
                kept = extras.get("settings") or self._settings_of_version_1()
                self._continue_with(kept, snapshot.numbers.get("moves", {}).get("jumps", {}).get("rotors"))
                driver = self._driver
                driver.load()
                if driver.settings.timestep is None and extras["tuned"]:
                    self.integrator.use_timestep(snapshot.numbers["timestep"])
                numbers = snapshot.numbers | {"timestep": driver.sampler.chain.timestep}
                driver.restore(replace(snapshot, numbers=numbers), settled=extras["settled"])
                if kept["sampling_hydrogen_mass"] != driver.settings.sampling_hydrogen_mass:
                    driver.sampler.draw_velocities()
                    driver.store()
        self.integrator.watch_afresh()

    def _settings_of_version_1(self) -> dict[str, Any]:
        """The defaults that such a checkpoint was made with."""
        settings = self._call.settings_for(len(self._model.masses)).but(
            cutoff_energy="plain", proposal_forces="openmm", sampling_hydrogen_mass=0.0
        )
        settings = suited_to_jumps(self._model, settings, "three-stage")
        return {name: getattr(settings, name) for name in _KEPT_BY_A_CHECKPOINT}

    def _continue_with(self, kept: dict[str, Any], torsions: list[list[int]] | None) -> None:
        """A checkpoint's settings replace those that the user left to us. The proposals go with a tuned step only."""
        before = self._driver
        automatic = before.settings.timestep is None
        settings = before.settings.unless_given(**{n: v for n, v in kept.items() if automatic or n in _ALWAYS_KEPT})
        own = [list(rotor.atoms) for rotor in before.parts.rotors]
        other_torsions = settings.jumps == "auto" and torsions is not None and torsions != own
        if other_torsions:
            self._kept_torsions = torsions
        if other_torsions or settings.by_name() != before.settings.by_name():
            self._use(before.model, settings, before.parts.variant, self._held.targets)
            self._latest.sampler.chain.timestep = before.sampler.chain.timestep
            self._latest.take_over_friction(before)


def _same(saved: list[float | None], own: list[float | None]) -> bool:
    """Whether a checkpoint's targets suit this simulation's. A target of None suits any."""
    return all(b is None or (a is not None and np.isclose(a, b, 0, 1e-12)) for a, b in zip(saved, own, strict=True))
