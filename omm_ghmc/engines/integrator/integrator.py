"""GHMCIntegrator: the whole chain as an OpenMM CustomIntegrator."""

import copy
import os
import weakref
from collections.abc import Callable
from typing import IO, NamedTuple, Self

import openmm
from openmm import app, unit

from omm_ghmc.engines.driver.driver import Driver
from omm_ghmc.engines.driver.equilibration import equilibrate
from omm_ghmc.engines.driver.potentials import make_potential
from omm_ghmc.engines.driver.tuning import suited_to_cutoff
from omm_ghmc.engines.driver.watch import AcceptanceWatch, InputWatch
from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.model.diagnostics.checks import check_context, check_system, check_targets, with_target
from omm_ghmc.model.model import Model
from omm_ghmc.model.options import Bounds, Held
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.sampling.statistics import Statistics
from omm_ghmc.support import units
from omm_ghmc.support.contexts.changes import rebuild_count, update_count
from omm_ghmc.support.contexts.reader import phase_point
from omm_ghmc.support.contexts.states import adopt_state, box_of, context_of, group_mask, read_state
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.options.calls import method_takes
from omm_ghmc.support.units import Number

from .binding import check_helpers, check_wrapping
from .call import IntegratorCall
from .helpers import Helpers, add_helpers, integrator_obstacle, refit_helpers
from .program import COUNTERS, Program
from .variables import LastingVariables, has_our_variables, mark_of

_SOLVER_TOLERANCE = 1e-9  # relative, of OpenMM's solver for the bonds
_SINGLE_SOLVER_TOLERANCE = 1e-6  # what single precision can reach


class _Origin(NamedTuple):
    """What an integrator was made from. Its XML holds none of this."""

    model: Model
    settings: ChainSettings
    coordinates: list[Coordinate]


def _refuse(obstacle: str | None) -> None:
    if obstacle:
        raise GHMCError(f"GHMCIntegrator cannot run this exactly: {obstacle}. GHMCSimulation can.")


class GHMCIntegrator(LastingVariables):
    """GHMC as an ``openmm.CustomIntegrator``, for a plain Simulation or Context. It holds up to two coordinates.

    It samples the same ensemble as `GHMCSimulation`, with the whole algorithm on the platform. It adds helper forces
    to `system`, in the highest free force groups, so create it after the System is complete and before the Context.
    They give no energy or force outside its own program.

    Attributes
    ----------
    statistics : Statistics
        The outcomes of the proposals so far.
    targets : list of float or None
        Where the coordinates are held.
    degrees_of_freedom : int
        Those that the bond constraints and the held coordinates leave.

    Notes
    -----
    It offers the schemes ``"ghmc"``, ``"lie-trotter"`` and ``"hmc"``, with Verlet steps and one friction. It refuses
    what it cannot run exactly, all of which `GHMCSimulation` can:

    - virtual sites and a `FunctionCoordinate`;
    - in a periodic box, a centre of mass over several molecules, a `Displacement`, and a `Distance` with ``axes``;
    - on a GPU, a coordinate that changes when a molecule is wrapped into the box, once that happens;
    - constant pressure, jumps, inequalities, heavier hydrogens, truncated momenta and cheaper forces.

    The default Newton and reverse tolerances are 1e-8 and 1e-6 nm in double precision, and otherwise 1e-5 and 1e-4 nm.
    The shift of the energy at a cutoff is fixed at creation, and a later change of it is a warning.

    Molecules must be whole, as for any OpenMM constraint, and a plain ``minimizeEnergy`` does not know the targets.
    `equilibrate` sees to both.

    Examples
    --------
    >>> import openmm
    >>> from omm_ghmc import Distance, GHMCIntegrator
    >>> integrator = GHMCIntegrator(
    ...     system, temperature=300, timestep=0.002, constraints=[(Distance(0, 1), 0.4)], seed=1)
    >>> context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    >>> context.setPositions(positions)
    >>> integrator.equilibrate(context, 100)
    >>> integrator.step(100)
    >>> integrator.targets, integrator.degrees_of_freedom
    ([0.4], 5)
    """

    _seed: int | None = None
    _in_a_campaign = False

    @method_takes(IntegratorCall)
    def __init__(self, call: IntegratorCall) -> None:
        model = Model(None, call.system)
        check_system(model)
        settings = suited_to_cutoff(model, call.settings_for(len(model.masses)), "verlet")
        held = call.constraints or Held()
        self._build(model, settings, held, call.inequalities or Bounds(), call.seed)
        self._inputs.check_system(model, held.coordinates, settings)

    @classmethod
    def _of(cls, model: Model, settings: ChainSettings, held: Held) -> Self:
        """Make one for a campaign, which parses the options, warns about its inputs and draws the random numbers."""
        made = cls.__new__(cls)
        made._in_a_campaign = True
        made._build(model, settings, held, Bounds(), seed=None)
        return made

    def _build(self, model: Model, settings: ChainSettings, held: Held, bounds: Bounds, seed: int | None) -> None:
        """Check the options, add the helper forces to the System, and write the program."""
        coordinates = list(held.coordinates)
        targets = list(held.targets)
        check_targets(model, coordinates, targets, settings.kt)
        CoordinateSet(coordinates, model.particles)  # refuses a coordinate that does not fit the System
        if bounds.coordinates:
            _refuse("it does not offer inequalities")
        _refuse(integrator_obstacle(model, coordinates, settings))
        helpers = add_helpers(model, coordinates, settings)

        super().__init__(settings.timestep or model.safe_timestep)
        self.setConstraintTolerance(_SOLVER_TOLERANCE)
        self._seed = seed
        self.setRandomNumberSeed(0 if seed is None else seed % (2**31 - 1) + 1)  # to OpenMM, 0 asks for a random one
        helper_groups = {helper.group for helper in helpers}
        self.setIntegrationForceGroups(group_mask(set(range(32)) - helper_groups))

        periods = [coordinate.period for coordinate in coordinates]
        program = Program(self, settings, helpers, periods, host_draws=self._in_a_campaign)
        program.declare("mark", mark_of(coordinates, targets, shifted=bool(helpers.shifts)))
        program.declare("freedom", model.degrees_of_freedom - len(coordinates))
        program.declare("untuned", settings.timestep is None)
        for k, target in enumerate(targets):
            program.declare(f"target{k}", target or 0.0)
            program.declare(f"unset{k}", target is None)
        program.write()
        self._adopt(_Origin(model, settings, coordinates), helpers)

    def _adopt(self, origin: _Origin | None, helpers: Helpers | None = None) -> None:
        """Set up the Python side of an integrator whose program exists. A deserialised one has no origin."""
        self._origin = origin
        self._helpers = helpers
        self._context: Callable[[], openmm.Context | None] = lambda: None  # later a weak reference
        self._rebuilds_seen: int | None = None
        self._updates_seen: int | None = None
        self._inputs = InputWatch()
        self._positions_checked = False
        self._driver: Driver | None = None
        self._find_variables()
        self._watch = AcceptanceWatch(self.statistics, int(self._get("length")))

    @classmethod
    def restore(cls, integrator: openmm.CustomIntegrator) -> Self:
        """Give a deserialised GHMCIntegrator back its `statistics`, `targets` and temperature report.

        XML does not hold the coordinates, so it cannot steer or change a target. Without `restore` it still runs,
        but stands still in silence on a start that is off its targets, and reporters miscount its temperature.

        Parameters
        ----------
        integrator : openmm.CustomIntegrator
            What ``XmlSerializer`` made of a GHMCIntegrator's XML.

        Returns
        -------
        GHMCIntegrator
            The same object, now of this class.
        """
        if not has_our_variables(integrator):
            raise GHMCError("That integrator was not serialised from a GHMCIntegrator.")
        integrator.__class__ = cls
        integrator._adopt(None)
        return integrator

    def __copy__(self) -> Self:
        duplicate = self.restore(openmm.XmlSerializer.clone(self))
        duplicate._origin = self._origin
        duplicate._helpers = self._helpers
        duplicate._seed = self._seed
        duplicate._inputs = copy.copy(self._inputs)
        return duplicate

    def __setstate__(self, state: str) -> None:
        super().__setstate__(state)
        self._adopt(None)

    @property
    def statistics(self) -> Statistics:
        """The outcomes of the proposals that `step` has run."""
        self._recover()
        return Statistics._from_outcomes(self._get(name) for name in COUNTERS.values())

    @property
    def degrees_of_freedom(self) -> int:
        """Three for each particle with a mass, less the bond constraints and the held coordinates."""
        return int(self._remembered["freedom"])

    @property
    def targets(self) -> list[float | None]:
        """The targets in nm or rad, in the order of `constraints`. None is one yet to be read off the positions."""
        self._recover()
        return [None if self._get(f"unset{k}") else self._get(f"target{k}") for k in self._held]

    def set_target(self, coordinate: Coordinate | int, target: Number | None) -> None:
        """Change a target. `step` absorbs a small change; follow a large one with `equilibrate`.

        Parameters
        ----------
        coordinate : Coordinate or int
            A held coordinate, or its place in `constraints`.
        target : float, Quantity or None
            A bare number is in nm or rad. None holds the coordinate where it is.
        """
        model, settings, coordinates = self._known_origin()
        targets = with_target(coordinates, self.targets, coordinate, target)
        check_targets(model, coordinates, targets, settings.kt)
        self._set_targets(targets)

    def step(self, steps: int) -> None:
        """Advance by time steps. A proposal runs whole once enough of them have accrued.

        A start that is slightly off the constraints is projected, and zero velocities are drawn afresh.

        Parameters
        ----------
        steps : int
            The number of time steps.
        """
        context = self._checked_context()
        self._check_positions(context)
        self._recover()
        awaits_tuning = self._get("untuned") > 0
        if awaits_tuning:
            raise GHMCError("timestep='auto' is tuned by equilibrate(). Call that before step().")
        takes_target_from_positions = any(self._get(f"unset{k}") for k in self._held)
        if takes_target_from_positions:
            self._check_wrapping(context)
        began = context.getTime()._value if context else 0.0
        super().step(steps)
        if context:  # the clock of Reference and CPU keeps the step size that the Context was created with
            context.setTime(began + steps * self.getStepSize()._value)
        self._remember()
        if self._get("off_target"):  # the program could not project the start
            self._set("off_target", 0)
            self._check_wrapping(context)  # raises a more exact error, if wrapping is the cause
            raise GHMCError(
                "The positions are too far from the targets or the bond constraints to be projected, or the "
                "constraints are redundant, or newton_tolerance is beyond this platform's precision. Call "
                "integrator.equilibrate(simulation, steps) first: it steers onto the targets or names the fault."
            )
        self._watch.update(self._remembered_statistics())

    def equilibrate(self, simulation: app.Simulation | openmm.Context, steps: int) -> None:
        """Steer onto the targets and thermalise, as `GHMCSimulation.equilibrate` does, on the Context's own forces.

        It also tunes ``timestep="auto"``. Reporters, the clock and `statistics` see none of it.

        Parameters
        ----------
        simulation : openmm.app.Simulation or openmm.Context
            The one that uses this integrator.
        steps : int
            The number of time steps after the steering.
        """
        driver = self._driver_for(simulation)
        self._check_positions(driver.context)
        automatic = driver.settings.timestep is None
        with driver.preparing():
            equilibrate(driver, units.integer(steps, "steps"), tune=automatic)
        timestep = driver.sampler.chain.timestep
        self.setStepSize(timestep)
        self._set("untuned", -timestep if automatic else 0)
        self._set_targets(driver.targets)
        self._watch = AcceptanceWatch(self.statistics, driver.settings.steps_per_proposal)

    def load_state(self, simulation: app.Simulation | openmm.Context, file: str | os.PathLike[str] | IO[str]) -> None:
        """Load a file from another integrator's ``saveState``, which OpenMM refuses for any CustomIntegrator.

        ``loadCheckpoint`` needs no such help.

        Parameters
        ----------
        simulation : openmm.app.Simulation or openmm.Context
            The one that is to take the state.
        file : str, path or file object
            The State, as XML.
        """
        adopt_state(getattr(simulation, "context", simulation), read_state(file))

    def computeSystemTemperature(self) -> unit.Quantity:
        """Return the temperature after the last step, which ``StateDataReporter`` shows.

        Returns
        -------
        Quantity
            2 K / (n k_B), for the kinetic energy K and n `degrees_of_freedom`.
        """
        return 2 * self._get("kinetic") / (max(self.degrees_of_freedom, 1) * units.BOLTZMANN) * unit.kelvin

    def _known_origin(self) -> _Origin:
        if self._origin is None:
            raise GHMCError("XML does not hold the coordinates, which this needs. Create the GHMCIntegrator anew.")
        return self._origin

    def _recover(self) -> None:
        """Follow up any checkpoint that was loaded since the last call."""
        self._recover_with(self._origin.settings if self._origin else None)

    def _checked_context(self) -> openmm.Context | None:
        """Return the Context, after following any change of its System. None if there is none or gc.freeze hides it."""
        context = self._context()
        if context is None:
            context = context_of(self)
            if context is None:
                return None
            self._context = weakref.ref(context)
        check_context(context)
        if self._helpers is None:
            return context
        if rebuild_count(context) != self._rebuilds_seen:
            self._follow_system(context, self._helpers)
        if self._helpers.shifts is not None:
            updates = update_count(context)
            self._helpers.shifts.follow(context, read_forces=updates != self._updates_seen)
            self._updates_seen = updates
        return context

    def _follow_system(self, context: openmm.Context, helpers: Helpers) -> None:
        """Take over the System of a Context that is new or was reinitialised."""
        _, settings, coordinates = self._known_origin()
        check_helpers(context.getSystem(), helpers)
        model = Model(None, context.getSystem())
        if self._rebuilds_seen is not None:  # until then, a force that was added need not be in effect
            check_system(model)
            _refuse(integrator_obstacle(model, coordinates, settings))
        if refit_helpers(model, coordinates, helpers):
            context.reinitialize(preserveState=True)
        self._origin = _Origin(model, settings, coordinates)
        self._driver = None
        self._recover()
        self._set("freedom", model.degrees_of_freedom - len(coordinates))
        self._rebuilds_seen = rebuild_count(context)
        if not self._in_a_campaign:
            self._inputs.check_system(model, coordinates, settings)
            self._positions_checked = False

    def _check_positions(self, context: openmm.Context | None) -> None:
        """Give the warnings about the first positions that a System is run from."""
        if self._positions_checked or context is None or self._origin is None:
            return
        self._positions_checked = True
        model = self._origin.model
        if model.periodic:
            state = context.getState(positions=True, velocities=True, parameters=True)
            positions, _ = phase_point(state, len(model.masses))
            model.particles.box[:] = box_of(state.getPeriodicBoxVectors())
            model.particles.parameters.update(state.getParameters())
            self._inputs.check_positions(positions)

    def _check_wrapping(self, context: openmm.Context | None) -> None:
        """Refuse a held coordinate whose value changes when the platform wraps molecules into the box."""
        if context and self._origin:
            check_wrapping(context, self._origin.model, self._origin.coordinates)

    def _suit_precision(self, context: openmm.Context) -> None:
        """In single precision, ask no more of OpenMM's solver than it can reach."""
        platform = context.getPlatform()
        if "Precision" in platform.getPropertyNames() and platform.getPropertyValue(context, "Precision") == "single":
            self.setConstraintTolerance(max(self.getConstraintTolerance(), _SINGLE_SOLVER_TOLERANCE))

    def _driver_for(self, simulation: app.Simulation | openmm.Context) -> Driver:
        """Return a driver on this integrator's Context, with its targets and step, for steering and the mean force."""
        _, settings, coordinates = self._known_origin()
        context = getattr(simulation, "context", simulation)
        if not isinstance(context, openmm.Context) or context.getIntegrator() is not self:
            raise GHMCError("Pass the Simulation or Context that uses this integrator.")
        self._context = weakref.ref(context)
        self._checked_context()
        if self._driver is None or self._driver.context is not context:
            self._suit_precision(context)
            model = Model(getattr(simulation, "topology", None), context.getSystem())
            on_host = settings.but(proposal_forces="openmm")
            potential = make_potential(context, model, on_host)
            self._driver = Driver(context, potential, model, on_host, coordinates, self.targets)
            self._driver.sampler.restart(self._seed)
        self._driver.targets = self.targets
        timestep = self.getStepSize().value_in_unit(unit.picosecond)
        self._driver.sampler.chain.timestep = timestep
        if settings.timestep is not None:
            self._driver.settings = settings.but(timestep=timestep)
        return self._driver
