"""GHMCIntegrator."""

import copy
import weakref
import zlib
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import openmm
from openmm import app, unit

from omm_ghmc.engines.driver.driver import Driver
from omm_ghmc.engines.driver.equilibration import equilibrate
from omm_ghmc.engines.driver.potentials import make_potential
from omm_ghmc.engines.driver.tuning import suited_to_jumps
from omm_ghmc.engines.driver.watch import AcceptanceWatch, InputWatch
from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.model.checks import check_context, check_system, check_targets, with_target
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

from .binding import check_helpers, check_wrapping
from .call import IntegratorCall
from .helpers import Helpers, add_helpers, integrator_obstacle, refit_helpers
from .program import COUNTED, SHIFTED_MARK, Program

_COUNTS = [f"count_{outcome.name.lower()}" for outcome in COUNTED]
_SOLVER_TOLERANCE, _SINGLE_SOLVER_TOLERANCE = 1e-9, 1e-6


def _refuse(obstacle: str | None) -> None:
    if obstacle:
        raise GHMCError(f"GHMCIntegrator cannot run this exactly: {obstacle}. GHMCSimulation can.")


def _freedom(model: Model, held: int) -> int:
    return 3 * int(np.count_nonzero(model.masses)) - len(model.bonds) - held


class GHMCIntegrator(openmm.CustomIntegrator):
    """GHMC as a CustomIntegrator, for a plain Simulation or Context. It holds up to two coordinates.

    It adds helper forces to `system`, so create it before the Context. They give no energy or force outside its own
    program.
    """

    _seed: int | None = None
    _in_a_campaign = False

    @method_takes(IntegratorCall)
    def __init__(self, call: IntegratorCall) -> None:
        model = Model(None, call.system)
        check_system(model)
        settings = suited_to_jumps(model, call.settings_for(len(model.masses)), "verlet")
        self._build(model, settings, call.constraints or Held(), call.inequalities or Bounds(), call.seed)
        self._inputs.check_system(model, self._parts()[2], settings)

    @classmethod
    def _of(cls, model: Model, settings: ChainSettings, held: Held, seed: int) -> Self:
        """From options that are parsed already, for a campaign. That gives the warnings about its inputs itself."""
        made = cls.__new__(cls)
        made._build(model, settings, held, Bounds(), seed)
        made._in_a_campaign = True
        return made

    def _build(self, model: Model, settings: ChainSettings, held: Held, bounds: Bounds, seed: int | None) -> None:
        coordinates, targets, walls = list(held.coordinates), list(held.targets), bounds.coordinates
        check_targets(model, coordinates, targets, settings.kt)
        CoordinateSet(coordinates, model.particles)
        _refuse("it does not offer inequalities" if walls else integrator_obstacle(model, coordinates, settings))
        self._seed = seed
        helpers = add_helpers(model, coordinates, settings)

        super().__init__(settings.timestep or model.safe_timestep)
        self.setConstraintTolerance(_SOLVER_TOLERANCE)
        self.setRandomNumberSeed(0 if self._seed is None else self._seed % (2**31 - 1) + 1)
        hidden = {helper.group for helper in helpers}
        self.setIntegrationForceGroups(group_mask(set(range(32)) - hidden))
        chosen = {"newton_tolerance", "reverse_tolerance"} & settings.given
        tolerances = {name: getattr(settings, name) for name in chosen}
        if "newton_tolerance" in tolerances:
            tolerances.setdefault("reverse_tolerance", max(100 * settings.newton_tolerance, 1e-7))
        program = Program(self, settings, helpers, [coordinate.period for coordinate in coordinates], tolerances)
        # The mark shows whether the variables are still ours: see _recover. It is small enough for single precision.
        program.declare(
            "mark", 1 + zlib.crc32(repr((coordinates, targets)).encode()) % 2**23 + SHIFTED_MARK * bool(helpers.shifts)
        )
        program.declare("freedom", _freedom(model, len(coordinates)))
        # 1 until an automatic time step is tuned, and then minus that step, so that checkpoints keep it.
        program.declare("untuned", settings.timestep is None)
        for k, target in enumerate(targets):
            program.declare(f"target{k}", target or 0.0)
            program.declare(f"unset{k}", target is None)
        program.write()
        self._adopt((model, settings, coordinates), helpers)

    def _adopt(
        self, origin: tuple[Model, ChainSettings, list[Coordinate]] | None, helpers: Helpers | None = None
    ) -> None:
        self._origin, self._helpers = origin, helpers
        self._context: Callable[[], openmm.Context | None] = lambda: None
        self._rebuilds_seen: int | None = None
        self._updates_seen: int | None = None
        self._inputs = InputWatch()
        self._positions_checked = False
        self._driver: Driver | None = None
        self._index = {self.getGlobalVariableName(i): i for i in range(self.getNumGlobalVariables())}
        self._held = range(sum(name.startswith("unset") for name in self._index))
        lasting = ["mark", "freedom", "untuned", "length", "pending", *_COUNTS]
        lasting += [f"{name}{k}" for k in self._held for name in ("target", "unset")]
        self._remembered = {name: self._get(name) for name in lasting}
        self._watch = AcceptanceWatch(self.statistics, int(self._get("length")))

    @classmethod
    def restore(cls, integrator: openmm.CustomIntegrator) -> Self:
        """Give a deserialised GHMCIntegrator back its `statistics`, `targets` and temperature report."""
        count = integrator.getNumGlobalVariables() if isinstance(integrator, openmm.CustomIntegrator) else 0
        if not {"mark", *_COUNTS} <= {integrator.getGlobalVariableName(i) for i in range(count)}:
            raise GHMCError("That integrator was not serialised from a GHMCIntegrator.")
        integrator.__class__ = cls
        integrator._adopt(None)
        return integrator

    def __copy__(self) -> Self:
        duplicate = self.restore(openmm.XmlSerializer.clone(self))
        duplicate._origin, duplicate._helpers = self._origin, self._helpers
        duplicate._seed = self._seed
        duplicate._inputs = copy.copy(self._inputs)
        return duplicate

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state)
        self._adopt(None)

    def _get(self, name: str) -> float:
        return self.getGlobalVariable(self._index[name])

    def _set(self, name: str, value: float) -> None:
        self.setGlobalVariable(self._index[name], value)
        if name in self._remembered:
            self._remembered[name] = value

    def _recover(self) -> None:
        """Loading another integrator's checkpoint silently overwrites the variables. Put ours back."""
        if abs(self._get("mark") - self._remembered["mark"]) == SHIFTED_MARK:  # ours, with the other cutoff_energy
            chosen = self._origin and "cutoff_energy" in self._origin[1].given
            self._set("mark", self._remembered["mark"] if chosen else self._get("mark"))
        if self._get("mark") != self._remembered["mark"]:
            for name in self._index:
                self._set(name, self._remembered.get(name, 0.0))
        elif (untuned := self._get("untuned")) != self._remembered["untuned"]:  # one of our own has been loaded
            self._remembered["untuned"] = untuned
            if untuned < 0 and self._origin and self._origin[1].timestep is None:
                self.setStepSize(-untuned)

    def _checked_context(self) -> openmm.Context | None:
        """None if there is no Context, or if gc.freeze hides it."""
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
        _, settings, coordinates = self._parts()
        check_helpers(context.getSystem(), helpers)
        model = Model(None, context.getSystem())
        if self._rebuilds_seen is not None:  # until then, a force that was added need not be in effect
            check_system(model)
            _refuse(integrator_obstacle(model, coordinates, settings))
        if refit_helpers(model, coordinates, helpers):
            context.reinitialize(preserveState=True)
        self._origin = model, settings, coordinates
        self._driver = None
        self._recover()
        self._set("freedom", _freedom(model, len(coordinates)))
        self._rebuilds_seen = rebuild_count(context)
        if not self._in_a_campaign:
            self._inputs.check_system(model, coordinates, settings)
            self._positions_checked = False

    def _check_positions(self, context: openmm.Context | None) -> None:
        """Look at the first positions that a System is run from."""
        if self._positions_checked or context is None or self._origin is None:
            return
        self._positions_checked = True
        model = self._origin[0]
        if model.periodic:
            state = context.getState(positions=True, velocities=True, parameters=True)
            positions = phase_point(state, len(model.masses))[0]
            model.particles.box[:] = box_of(state.getPeriodicBoxVectors())
            model.particles.parameters.update(state.getParameters())
            self._inputs.check_positions(positions)

    def _check_wrapping(self, context: openmm.Context | None) -> None:
        if context and self._origin:
            check_wrapping(context, self._origin[0], self._origin[2])

    def step(self, steps: int) -> None:
        """Advance by time steps. A proposal runs whole once enough of them have accrued."""
        context = self._checked_context()
        self._check_positions(context)
        self._recover()
        if self._get("untuned") > 0:
            raise GHMCError("timestep='auto' is tuned by equilibrate(). Call that before step().")
        if any(self._get(f"unset{k}") for k in self._held):
            self._check_wrapping(context)
        began = context.getTime()._value if context else 0.0
        super().step(steps)
        if context:  # the clock of Reference and CPU keeps the step size that the Context was created with
            context.setTime(began + steps * self.getStepSize()._value)
        self._remembered = {name: self._get(name) for name in self._remembered}
        if self._get("off_target"):
            self._set("off_target", 0)
            self._check_wrapping(context)
            raise GHMCError(
                "The positions are too far from the targets or the bond constraints to be projected, or the "
                "constraints are redundant, or newton_tolerance is beyond this platform's precision. Call "
                "integrator.equilibrate(simulation, steps) first: it steers onto the targets or names the fault."
            )
        self._watch.update(Statistics._from_outcomes(self._remembered[name] for name in _COUNTS))

    @property
    def statistics(self) -> Statistics:
        self._recover()
        return Statistics._from_outcomes(map(self._get, _COUNTS))

    @property
    def degrees_of_freedom(self) -> int:
        return int(self._remembered["freedom"])

    @property
    def targets(self) -> list[float | None]:
        self._recover()
        return [None if self._get(f"unset{k}") else self._get(f"target{k}") for k in self._held]

    def set_target(self, coordinate: Coordinate | int, target: Any) -> None:
        """Change a target. `step` absorbs a small change; follow a large one with `equilibrate`."""
        model, settings, coordinates = self._parts()
        targets = with_target(coordinates, self.targets, coordinate, target)
        check_targets(model, coordinates, targets, settings.kt)
        self._set_targets(targets)

    def _set_targets(self, targets: Any) -> None:
        for k, target in enumerate(targets):
            self._set(f"target{k}", target or 0.0)
            self._set(f"unset{k}", target is None)

    def computeSystemTemperature(self) -> unit.Quantity:
        """What StateDataReporter shows: the temperature after the last step."""
        return 2 * self._get("kinetic") / (max(self.degrees_of_freedom, 1) * units.BOLTZMANN) * unit.kelvin

    def equilibrate(self, simulation: app.Simulation | openmm.Context, steps: int) -> None:
        """Steer onto the targets and thermalise, as GHMCSimulation.equilibrate does, on the Context's own forces."""
        driver = self._driver_for(simulation)
        self._check_positions(driver.context)
        with driver.preparing():
            equilibrate(driver, units.integer(steps, "steps"), tune=driver.settings.timestep is None)
        self.setStepSize(driver.sampler.chain.timestep)
        self._set("untuned", -driver.sampler.chain.timestep if driver.settings.timestep is None else 0)
        self._set_targets(driver.targets)
        self._watch = AcceptanceWatch(self.statistics, driver.settings.steps_per_proposal)

    def load_state(self, simulation: app.Simulation | openmm.Context, file: Any) -> None:
        """Load a file from another integrator's `saveState`, which OpenMM refuses for any CustomIntegrator."""
        adopt_state(getattr(simulation, "context", simulation), read_state(file))

    def _parts(self) -> tuple[Model, ChainSettings, list[Coordinate]]:
        if self._origin is None:
            raise GHMCError("XML does not hold the coordinates, which this needs. Create the GHMCIntegrator anew.")
        return self._origin

    def _suit_precision(self, context: openmm.Context) -> None:
        platform = context.getPlatform()
        if "Precision" in platform.getPropertyNames() and platform.getPropertyValue(context, "Precision") == "single":
            self.setConstraintTolerance(max(self.getConstraintTolerance(), _SINGLE_SOLVER_TOLERANCE))

    def _driver_for(self, simulation: Any) -> Driver:
        """The host-side driver on this integrator's Context, for steering and for the mean force."""
        context, (_, settings, coordinates) = getattr(simulation, "context", simulation), self._parts()
        if not isinstance(context, openmm.Context) or context.getIntegrator() is not self:
            raise GHMCError("Pass the Simulation or Context that uses this integrator.")
        self._context = weakref.ref(context)
        self._checked_context()
        if self._driver is None or self._driver.context is not context:
            self._suit_precision(context)
            model = Model(getattr(simulation, "topology", None), context.getSystem())
            on_host = settings.but(proposal_forces="openmm")
            self._driver = Driver(
                context, make_potential(context, model, on_host), model, on_host, coordinates, self.targets
            )
            self._driver.sampler.restart(self._seed)
        self._driver.targets = self.targets
        self._driver.sampler.chain.timestep = self.getStepSize().value_in_unit(unit.picosecond)
        if settings.timestep is not None:
            self._driver.settings = settings.but(timestep=self._driver.sampler.chain.timestep)
        return self._driver
