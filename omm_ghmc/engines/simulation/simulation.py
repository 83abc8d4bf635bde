"""GHMCSimulation: an OpenMM Simulation whose steps the driver takes."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import openmm
from openmm import app, unit

from omm_ghmc.engines.driver.driver import ChainParts, Driver
from omm_ghmc.engines.driver.expensive.surrogates import prepare
from omm_ghmc.engines.driver.minimizer import minimize
from omm_ghmc.engines.driver.potentials import check_choice_of_forces, make_potential, switchable
from omm_ghmc.engines.driver.tuning import automatic_settings, suited_to_cutoff
from omm_ghmc.engines.driver.watch import InputWatch
from omm_ghmc.forces.potential import Potential
from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.model.diagnostics.checks import check_restraints, check_system, check_targets, with_target
from omm_ghmc.model.model import Model
from omm_ghmc.model.options import Bounds, Held
from omm_ghmc.model.pressure import barostat_is_on, volume_modes
from omm_ghmc.model.torsions import Torsions
from omm_ghmc.sampling.general.chain import Variant
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.sampling.statistics import Statistics
from omm_ghmc.support import units
from omm_ghmc.support.contexts.changes import rebuild_count
from omm_ghmc.support.contexts.platforms import choose_platform, context_like, opening, with_threads
from omm_ghmc.support.contexts.states import PREFIX, adopt_state, box_of, read_state
from omm_ghmc.support.errors import GHMCError, warn
from omm_ghmc.support.files.storage import write_atomically
from omm_ghmc.support.options.calls import method_takes
from omm_ghmc.support.units import Array, Number

from . import checkpoint
from .call import SimulationCall
from .reporters import correct_mdtraj_temperatures, steps_to_next_report
from .stepper import Stepper

_DEFAULT_FORCE_TOLERANCE = 10 * unit.kilojoule_per_mole / unit.nanometer

BinaryFile = str | os.PathLike[str] | IO[bytes]
TextFile = str | os.PathLike[str] | IO[str]


class _SystemVersion(NamedTuple):
    """Differs after each change of the System that needs a new driver."""

    rebuilds: int
    barostat_is_on: bool


class GHMCSimulation(app.Simulation):
    """An ``openmm.app.Simulation`` that samples exactly, by generalised hybrid Monte Carlo.

    The coordinates in `constraints` are held together with the System's bond constraints, which always apply. The
    System is never changed.

    Attributes
    ----------
    statistics : Statistics
        The outcomes of the proposals so far.
    targets : list of float or None
        Where the coordinates are held.
    degrees_of_freedom : int
        Those that the bond constraints and the held coordinates leave.
    integrator : openmm.Integrator
        Its ``setStepSize``, ``setTemperature`` and ``setFriction`` take effect at the next step.
    context : openmm.Context
        As in any Simulation. Positions, velocities and parameters that are set on it are taken over.
    reporters : list
        As in any Simulation. They see only states of the chain.

    Notes
    -----
    The values of `scheme` differ in how they refresh the momenta:

    ``"ghmc"``
        By the midpoint rule, half before and half after each proposal.
    ``"lie-trotter"``
        Before each proposal, with α = exp(-friction × its duration). It takes one friction only.
    ``"hmc"``
        In full. With ``steps_per_proposal=1`` this is MALA.
    ``"random-walk"``
        In full, with no forces in the proposal and by default one step.
    ``"unadjusted"``
        As ``"ghmc"``, with no reverse check and no Metropolis test. This one alone is **not exact**: it is biased by
        the time step, and meant for systems too large to accept anything.

    On Reference, the chain depends neither on how the steps are split among calls nor on the reporters. Other
    platforms do not repeat their own forces bit for bit.

    Examples
    --------
    >>> from omm_ghmc import Distance, GHMCSimulation
    >>> simulation = GHMCSimulation(
    ...     topology, system, temperature=300, timestep=0.002, constraints=[(Distance(0, 1), 0.4)], seed=1)
    >>> simulation.context.setPositions(positions)
    >>> simulation.equilibrate(100)
    >>> simulation.step(500)
    >>> simulation.coordinate_values().round(6)
    array([0.4])
    >>> simulation.statistics.acceptance > 0.9
    True
    """

    @method_takes(SimulationCall)
    def __init__(self, call: SimulationCall) -> None:
        self._call = call
        self._held = call.constraints or Held()
        self._inputs = InputWatch()
        self._potential: Potential | None = None
        self._earlier_evaluations = 0  # of potentials that have been replaced
        self._kept_torsions: list[list[int]] | None = None  # those that jumps="auto" chose for a loaded checkpoint
        model = Model(call.topology, call.system)
        name, properties = choose_platform(call.system, call.platform, call.platform_properties)
        settings = automatic_settings(model, call.settings_for(len(model.masses)), name)
        variant = self._check(model, settings, self._held.targets, {})
        check_choice_of_forces(model, settings, name)
        settings = call.with_local_moves(model, call.with_surrogate(model, settings, variant), variant, name)
        with opening(name) as platform:
            super().__init__(call.topology, call.system, Stepper(settings), platform, with_threads(name, properties))
        self._make_driver(model, settings, variant, self._held.targets)
        self._warn_of_the_system()

    @property
    def statistics(self) -> Statistics:
        """The outcomes of the proposals that `step` has run, and all evaluations since the simulation was made."""
        driver = self._latest_driver
        evaluations = self._earlier_evaluations + self._inputs.evaluations + driver.potential.evaluations
        return replace(driver.sampler.statistics, evaluations=evaluations)

    @property
    def degrees_of_freedom(self) -> int:
        """Three for each particle with a mass, less the bond constraints and the held coordinates."""
        return self._driver.manifold.degrees_of_freedom

    @property
    def targets(self) -> list[float | None]:
        """The targets in nm or rad, in the order of `constraints`. None is one yet to be read off the positions."""
        return list(self._latest_driver.targets)

    def set_target(self, coordinate: Coordinate | int, target: Number | None) -> None:
        """Change a target. `step` absorbs a small change; follow a large one with `equilibrate`.

        Parameters
        ----------
        coordinate : Coordinate or int
            A held coordinate, or its place in `constraints`.
        target : float, Quantity or None
            A bare number is in nm or rad. None holds the coordinate where it is.
        """
        driver = self._driver
        driver.set_targets(with_target(driver.coordinates.coordinates, driver.targets, coordinate, target))

    def coordinate_values(self) -> Array:
        """Return the held coordinates at the Context's positions.

        Returns
        -------
        numpy.ndarray
            The values in nm or rad, in the order of `constraints`.
        """
        driver = self._driver
        driver.load()
        return driver.coordinates.values(driver.sampler.positions)

    def step(self, steps: int) -> None:
        """Advance by time steps.

        A proposal runs whole once enough of them have accrued, so reporters see only states of the chain. A start
        that is slightly off the constraints is projected, and zero velocities are drawn afresh.

        Parameters
        ----------
        steps : int
            The number of time steps.
        """
        end = self.currentStep + units.integer(steps, "steps")
        correct_mdtraj_temperatures(self)
        if steps == 0:
            self.integrator.step(0)  # projects the start
        while self.currentStep < end:
            stretch = steps_to_next_report(self, limit=end - self.currentStep)
            with self.integrator.all_at_once(stretch):
                super().step(stretch)

    def trace(self, coordinates: Coordinate | list[Coordinate] | tuple[Coordinate, ...], steps: int) -> Array:
        """Advance as `step` does, and return the coordinates' values after every proposal.

        Parameters
        ----------
        coordinates : Coordinate or list of Coordinate
            Any coordinates, held or not.
        steps : int
            The number of time steps.

        Returns
        -------
        numpy.ndarray
            A value for each proposal, in nm or rad. For a list of coordinates, a row for each proposal.
        """
        driver = self._driver
        particles = driver.model.particles
        particles.parameters.update(self.context.getParameters())
        listed = coordinates if isinstance(coordinates, list | tuple) else [coordinates]
        with driver.sampler.tracing(CoordinateSet(listed, particles)) as blocks:
            self.step(steps)
        if self._latest_driver is not driver:
            raise GHMCError("A reporter changed the System during trace(). Make such changes between calls.")
        values = np.vstack(blocks)
        return values if isinstance(coordinates, list | tuple) else values[:, 0]

    def runForClockTime(
        self,
        time: Number,
        checkpointFile: BinaryFile | None = None,
        stateFile: TextFile | None = None,
        checkpointInterval: Number | None = None,
    ) -> None:
        """Advance until a span of real time has passed, as any Simulation does.

        Parameters
        ----------
        time : float or Quantity
            How long to run. A bare number is in hours.
        checkpointFile : str or file object, optional
            Where to save a checkpoint at the end.
        stateFile : str or file object, optional
            Where to save the State at the end.
        checkpointInterval : float or Quantity, optional
            The time between further saves on the way. A bare number is in hours.
        """
        correct_mdtraj_temperatures(self)
        super().runForClockTime(time, checkpointFile, stateFile, checkpointInterval)

    def equilibrate(self, steps: int) -> None:
        """Steer onto the targets, then thermalise. Reporters, the clock and `statistics` see none of it.

        It also tunes ``timestep="auto"``, and fits ``surrogate="fit"``. If it fails, the Context keeps the state
        that it had.

        Parameters
        ----------
        steps : int
            The number of time steps after the steering. More of them also make the steering slower.
        """
        driver = self._driver
        with driver.preparing():
            prepare(driver, units.integer(steps, "steps"), tune=driver.settings.timestep is None)
        if failure := driver.sampler.snapshot().numbers.get("surrogate", {}).get("failure"):
            warn(f"The fitted surrogate was given up, because {failure}. Each step now calls the System's potential.")
        self.integrator.use_timestep(driver.sampler.chain.timestep)
        self.integrator.watch_afresh()

    def minimizeEnergy(
        self,
        tolerance: Number = _DEFAULT_FORCE_TOLERANCE,
        maxIterations: int = 0,
        reporter: openmm.MinimizationReporter | None = None,
    ) -> None:
        """Minimise with the coordinates on their targets, dragging them there first if need be.

        Parameters
        ----------
        tolerance : float or Quantity, default 10 kJ/mol/nm
            It stops when the root mean square of the force along the constraints' surface is below this.
        maxIterations : int, default 0
            The most iterations on the targets. With 0 it goes on until it converges.
        reporter : openmm.MinimizationReporter, optional
            It is called after each of those iterations, and may stop them.
        """
        force = units.positive(tolerance, _DEFAULT_FORCE_TOLERANCE.unit, "tolerance")
        driver = self._driver
        with driver.preparing():
            minimize(driver, force, units.integer(maxIterations, "maxIterations"), reporter)
        self.integrator.watch_afresh()

    def loadState(self, file: TextFile) -> None:
        """Load a file from ``saveState``, even one of a `GHMCIntegrator`, whose helper forces this System may lack.

        Parameters
        ----------
        file : str, path or file object
            The State, as XML.
        """
        state = read_state(file)
        has_parameters = state.getDataTypes() & state.Parameters
        if has_parameters and any(name.startswith(PREFIX) for name in state.getParameters()):
            adopt_state(self.context, state)
        else:
            self.context.setState(state)

    def saveCheckpoint(self, file: BinaryFile) -> None:
        """Save all that the chain depends on, with its box and its automatic settings.

        The checkpoint opens on another platform or OpenMM release too, and a plain Simulation can load it.

        Parameters
        ----------
        file : str, path or binary file object
            A path is replaced only once the new checkpoint is complete.
        """
        driver = self._driver
        driver.load()
        content = checkpoint.create(driver, self._held.targets, tuned=self.integrator.has_timestep)
        if isinstance(file, str | os.PathLike):
            write_atomically(Path(file), content)
        else:
            file.write(content)

    def loadCheckpoint(self, file: BinaryFile) -> None:
        """Continue a saved chain, with the automatic settings that it was made with.

        On Reference it is the very same chain. A checkpoint with other constraints, or from another integrator, gives
        only its state.

        Parameters
        ----------
        file : str, path or binary file object
            The checkpoint.
        """
        driver = self._driver
        content = Path(file).read_bytes() if isinstance(file, str | os.PathLike) else file.read()
        saved = checkpoint.load(driver, content)
        driver.forget()
        if saved is not None and saved.belongs_to(driver, self._held.targets):
            self._continue_chain(saved)
        self.integrator.watch_afresh()

    def _continue_chain(self, saved: checkpoint.SavedChain) -> None:
        """Take over a checkpoint's chain, whose state is in the Context already."""
        kept = saved.settings or self._settings_of_version_1()
        self._adopt_settings(kept, saved.torsions)
        driver = self._driver
        driver.load()
        if driver.settings.timestep is None and saved.tuned:
            self.integrator.use_timestep(saved.snapshot.numbers["timestep"])
        numbers = saved.snapshot.numbers | {"timestep": driver.sampler.chain.timestep}
        driver.restore(replace(saved.snapshot, numbers=numbers), settled=saved.settled)
        if kept["sampling_hydrogen_mass"] != driver.settings.sampling_hydrogen_mass:
            driver.sampler.draw_velocities()  # the saved ones belong to other masses
            driver.store()

    def _settings_of_version_1(self) -> dict[str, object]:
        """Return the defaults that a checkpoint of format 1, which holds no settings, was made with."""
        model = self._latest_driver.model
        settings = self._call.settings_for(len(model.masses))
        settings = settings.but(cutoff_energy="plain", proposal_forces="openmm", sampling_hydrogen_mass=0.0)
        return checkpoint.kept_settings(suited_to_cutoff(model, settings, "three-stage"))

    def _adopt_settings(self, kept: dict[str, object], torsions: list[list[int]] | None) -> None:
        """Let a checkpoint's settings replace those that the user left to us. Its proposals go with a tuned step."""
        old = self._driver
        if old.settings.timestep is not None:
            kept = {name: value for name, value in kept.items() if name in checkpoint.ALWAYS_KEPT}
        settings = old.settings.unless_given(**kept)
        own_torsions = [list(rotor.atoms) for rotor in old.parts.rotors]
        torsions_differ = settings.jumps == "auto" and torsions is not None and torsions != own_torsions
        if torsions_differ:
            self._kept_torsions = torsions
        if torsions_differ or settings.by_name() != old.settings.by_name():
            self._make_driver(old.model, settings, old.parts.variant, self._held.targets)
            self._latest_driver.sampler.chain.timestep = old.sampler.chain.timestep
            self._latest_driver.take_over_friction(old)

    def _check(
        self, model: Model, settings: ChainSettings, targets: Sequence[float | None], parameters: Mapping[str, float]
    ) -> Variant:
        """Refuse a System that cannot run with the options, and return the variant of the chain that they ask for."""
        check_system(model)
        variant = self._call.variant(model, settings, parameters)
        check_targets(model, self._held.coordinates, targets, settings.kt)
        check_restraints(model, self._call.restraints)
        volume_modes(model, settings, parameters)  # refuses a barostat that does not suit the settings
        return variant

    def _make_driver(
        self, model: Model, settings: ChainSettings, variant: Variant, targets: Sequence[float | None]
    ) -> None:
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
        cheaper = context_like(self.context, call.surrogate_system)
        potential = switchable(make_potential(self.context, model, settings), model, settings, cheaper)
        self._earlier_evaluations += self._potential.evaluations if self._potential else 0
        self._potential = potential
        driver = Driver(self.context, potential, model, settings, coordinates, targets, parts)
        driver.sampler.restart(call.seed)
        driver.on_new_positions = self._inputs.check_positions
        self._latest_driver = driver
        self._made_for = self._system_version()
        self.integrator.attach(self._current_driver)

    def _system_version(self) -> _SystemVersion:
        return _SystemVersion(rebuild_count(self.context), barostat_is_on(self.context))

    @property
    def _driver(self) -> Driver:
        return self._current_driver()

    def _current_driver(self) -> Driver:
        """Return the driver, made anew if the Context was reinitialised or a barostat was turned on or off."""
        version = self._system_version()
        if version == self._made_for:
            return self._latest_driver
        old = self._latest_driver
        model = old.model
        if version.rebuilds != self._made_for.rebuilds:
            if self.system.getNumParticles() != len(model.masses):
                raise GHMCError(
                    f"The System had {len(model.masses)} particles and now has {self.system.getNumParticles()}. "
                    "Create a new GHMCSimulation for it."
                )
            model = Model(self.topology, self.system)
        if model.periodic:
            model.particles.box[:] = box_of(self.context.getState().getPeriodicBoxVectors())
        variant = self._check(model, old.settings, old.targets, dict(self.context.getParameters()))
        self._make_driver(model, old.settings, variant, old.targets)
        self._latest_driver.take_over(old)
        self.integrator.watch_afresh()
        self._warn_of_the_system()
        return self._latest_driver

    def _warn_of_the_system(self) -> None:
        driver = self._latest_driver
        self._inputs.check_system(driver.model, driver.all_coordinates, driver.settings)
