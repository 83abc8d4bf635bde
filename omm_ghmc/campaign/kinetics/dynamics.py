"""Real dynamics: OpenMM's Langevin integrator on the System's own potential and masses, with the run's restraints."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np
import openmm

from omm_ghmc.campaign.windows.records import WorkerSetup
from omm_ghmc.campaign.windows.walkers import worker_properties
from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.model.model import Model
from omm_ghmc.model.topology import rebuild
from omm_ghmc.sampling.terms import add_terms, make_terms
from omm_ghmc.support.contexts.platforms import make_context
from omm_ghmc.support.contexts.python_forces import original_error
from omm_ghmc.support.contexts.reader import ForceReader, are_usable, phase_point
from omm_ghmc.support.contexts.states import default_box, set_shared_parameters
from omm_ghmc.support.contexts.transport import unpack_system
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

from .records import Protocol

_CONSTRAINT_TOLERANCE = 1e-6
_SHARED_GENERATOR = threading.Lock()  # Reference's Contexts in one process draw from the same random numbers


def model_of(setup: WorkerSetup, system: openmm.System) -> Model:
    """Return the model of a run's System, with the run's parameters."""
    with default_box(system, setup.inputs.box):
        model = Model(rebuild(setup.inputs.topology), system, partnered=setup.options.conventions > 1)
    model.particles.parameters.update(setup.inputs.parameters)
    return model


class Dynamics:
    """One Context, with the coordinate released. `positions` are its present ones.

    The volume stays that of each start. Barostats and the removal of drift are off.
    """

    def __init__(self, setup: WorkerSetup, protocol: Protocol) -> None:
        self._setup = setup
        self._timestep = protocol.timestep
        self._kt = setup.settings.kt
        self._system = unpack_system(setup.inputs.system, setup.inputs.python_forces)
        self.model = model_of(setup, self._system)
        masses = self.model.masses[:, None]
        self._inverse_masses = np.divide(1, masses, out=np.zeros_like(masses), where=masses > 0)
        restraints = setup.conditions.restraints
        self._restrained = CoordinateSet([restraint.coordinate for restraint in restraints], self.model.particles)
        self._restraints = make_terms(self._restrained, restraints)
        self._integrator = self._make_integrator(protocol.friction)
        self._integrator.setConstraintTolerance(_CONSTRAINT_TOLERANCE)
        platform = setup.options.platform
        is_custom = isinstance(self._integrator, openmm.CustomIntegrator)
        self._shares_generator = protocol.friction > 0 and (
            platform == "Reference" or (platform == "CPU" and is_custom)
        )
        self._is_open = False
        self.positions: Array = setup.inputs.positions
        self._velocities: Array = np.zeros_like(self.positions)

    def _make_integrator(self, friction: float) -> openmm.Integrator:
        """Return the integrator, and take from the System the forces that would change the state between its steps."""
        system = self._system
        meddling = [index for index, force in enumerate(system.getForces()) if _changes_the_state(force)]
        python_forces = self._setup.inputs.python_forces
        is_callers_own = python_forces is not None and python_forces.parcel is None
        if meddling and is_callers_own:
            return _middle_scheme(self._kt, friction, self._timestep)
        for index in reversed(meddling):
            system.removeForce(index)
        return openmm.LangevinMiddleIntegrator(self._setup.settings.temperature, friction, self._timestep)

    @contextmanager
    def seeded(self, seed: int) -> Iterator[None]:
        """Yield a block in which to run shots. On Reference, their random forces follow from the seed alone.

        Other platforms repeat nothing exactly and are slow to start, so they take only the first seed.
        """
        with _SHARED_GENERATOR if self._shares_generator else nullcontext():
            if self._shares_generator or not self._is_open:
                self._open(seed)
            yield

    def _open(self, seed: int) -> None:
        """Make the Context, or make it anew: OpenMM reads a seed only then."""
        setup = self._setup
        self._integrator.setRandomNumberSeed(seed)
        with default_box(self._system, setup.inputs.box):
            if self._is_open:
                self._context.reinitialize()
            else:
                properties = worker_properties(setup)
                self._context: openmm.Context = make_context(
                    self._system, self._integrator, setup.options.platform, properties
                )
                self._reader = ForceReader(self._context, self.model.particles.box)
        self._is_open = True
        set_shared_parameters(self._context, setup.inputs.parameters)

    def prepare(self, positions: Array, box: Array, rng: np.random.Generator) -> Array:
        """Take a frame as the start, and return Maxwell velocities for it, which keep the bond constraints."""
        if self.model.periodic:
            self.model.particles.box[:] = box
            self._context.setPeriodicBoxVectors(*box)
        self._reader.place(positions)
        self._context.applyConstraints(_CONSTRAINT_TOLERANCE)
        self._context.setVelocities(np.sqrt(self._kt * self._inverse_masses) * rng.standard_normal(positions.shape))
        self._context.applyVelocityConstraints(_CONSTRAINT_TOLERANCE)
        self._read_state()
        self._start = self.positions
        self._start_energy, self._start_forces = self._evaluate(self._start)
        return self._velocities

    def launch(self, velocities: Array) -> None:
        """Return to the start, with these velocities. The integrator's own lag the positions by half a step."""
        self.positions = self._start
        self._velocities = velocities - self._timestep / 2 * self._inverse_masses * self._start_forces
        self._reader.place(self.positions)
        self._context.setVelocities(self._velocities)

    def run(self, steps: int) -> None:
        """Take some steps."""
        if not len(self._restrained):
            self._step(steps)
            return
        # A step begins with a kick by the forces. The restraints give their part of it here, by the code that
        # sampled them, since not every coordinate can be written as an OpenMM Force.
        forces = np.empty_like(self.positions)
        for _ in range(steps):
            forces.fill(0)
            add_terms(self._restraints, self.positions, forces, 1.0)
            self._context.setVelocities(self._velocities + self._timestep * self._inverse_masses * forces)
            self._step(1)

    def _step(self, steps: int) -> None:
        try:
            self._integrator.step(steps)
        except openmm.OpenMMException as error:
            cause = original_error(error)
            raise (self._instability() if cause is error and "NaN" in str(error) else cause) from None
        self._read_state()
        if not are_usable(self.positions):
            raise self._instability()

    def check_stable(self) -> None:
        """Refuse a shot that has become far too hot, unless its heat came from a fall in the potential energy."""
        kinetic_energy = np.sum(self.model.masses[:, None] * self._velocities**2) / 2
        is_hot = not kinetic_energy < (2 * self.model.degrees_of_freedom + 50) * self._kt  # over four times the mean
        if is_hot and not self._evaluate(self.positions)[0] < self._start_energy:
            raise self._instability()

    def _instability(self) -> GHMCError:
        message = (
            f"A shot blew up at a time step of {1000 * self._timestep:.3g} fs. Give a shorter timestep. If the "
            "potential is not sound far from the barrier, give a shorter time."
        )
        if self.model.is_expensive:
            message += " One failed calculation also ends a shot, so see that the calculator converges."
        return GHMCError(message)

    def _read_state(self) -> None:
        state = self._context.getState(positions=True, velocities=True)
        self.positions, self._velocities = phase_point(state, len(self._inverse_masses))

    def _evaluate(self, positions: Array) -> tuple[float, Array]:
        """Return the potential energy and the forces, with the restraints'."""
        energy = self._reader.evaluate(positions, energy=True)
        forces = self._reader.forces.copy()
        if len(self._restrained):
            energy += add_terms(self._restraints, positions, forces, 1.0)
        return energy, forces


def _changes_the_state(force: openmm.Force) -> bool:
    return "Barostat" in type(force).__name__ or isinstance(force, openmm.CMMotionRemover)


def _middle_scheme(kt: float, friction: float, timestep: float) -> openmm.CustomIntegrator:
    """Return LangevinMiddleIntegrator's scheme as a program that lets no force change the state."""
    integrator = openmm.CustomIntegrator(timestep)
    integrator.addGlobalVariable("kept", np.exp(-friction * timestep))
    integrator.addGlobalVariable("kt", kt)
    integrator.addPerDofVariable("unconstrained", 0)
    integrator.addComputePerDof("v", "v + dt*f/m")
    integrator.addConstrainVelocities()
    integrator.addComputePerDof("x", "x + dt*v/2")
    integrator.addComputePerDof("v", "kept*v + sqrt((1 - kept^2)*kt/m)*gaussian")
    integrator.addComputePerDof("x", "x + dt*v/2")
    integrator.addComputePerDof("unconstrained", "x")
    integrator.addConstrainPositions()
    integrator.addComputePerDof("v", "v + (x - unconstrained)/dt")
    return integrator
