"""The integrator that a GHMCSimulation's Context holds."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import openmm
from openmm import unit

from omm_ghmc.engines.driver.driver import Driver
from omm_ghmc.engines.driver.watch import AcceptanceWatch
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.sampling.surrogates.sampler import SurrogateSampler
from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Number


class Stepper(openmm.LangevinMiddleIntegrator):
    """Hands `step` and OpenMM's setters to the driver. OpenMM's own step never runs.

    This base class is the cheapest to ask for energies, and lets states pass to and from a Langevin run.
    """

    def __init__(self, settings: ChainSettings) -> None:
        super().__init__(settings.temperature, float(np.mean(settings.friction)), settings.timestep or 0.001)
        self.has_timestep = settings.timestep is not None  # an automatic one exists only once it is tuned
        self._planned_steps = 0
        self._plan_has_run = False

    def attach(self, current_driver: Callable[[], Driver]) -> None:
        """Take the simulation's method that returns a driver for the System as it now is."""
        # The Context holds this integrator, so a strong reference would keep its memory until a garbage collection.
        self._current_driver = weakref.WeakMethod(current_driver)
        self.watch_afresh()

    @property
    def _driver(self) -> Driver:
        current_driver = self._current_driver()
        if current_driver is None:
            raise GHMCError("This integrator's GHMCSimulation no longer exists. Keep a reference to the simulation.")
        return current_driver()

    def watch_afresh(self) -> None:
        """Judge the acceptance anew from here, after a new start."""
        driver = self._driver
        self._watch = AcceptanceWatch(driver.sampler.statistics, driver.settings.steps_per_proposal)

    @contextmanager
    def all_at_once(self, steps: int) -> Iterator[None]:
        """Make the first call of `step` in here run all `steps`, and the others nothing.

        OpenMM's Simulation asks for ten steps at a time, and each call costs a transfer of the state.
        """
        self._planned_steps = steps
        self._plan_has_run = False
        try:
            yield
        finally:
            self._planned_steps = 0

    def step(self, steps: int) -> None:
        """Advance the chain from the Context's state, and leave the new state and time in the Context."""
        if self._planned_steps:
            if self._plan_has_run:
                return
            self._plan_has_run = True
            steps = self._planned_steps
        if not self.has_timestep:
            raise GHMCError("timestep='auto' is tuned by equilibrate(). Call that before step().")
        driver = self._driver
        if steps and isinstance(driver.sampler, SurrogateSampler) and not driver.sampler.adopted:
            raise GHMCError("surrogate='fit' is fitted by equilibrate(). Call that before step().")
        if driver.load():
            self.watch_afresh()
        was_projected = driver.settle()
        chain = driver.sampler.chain
        pending_before = chain.pending
        proposal_is_due = chain.pending + steps >= chain.length
        if proposal_is_due:
            driver.follow_parameters()
            driver.sampler.evaluate()  # parameters may have changed, so no energy is kept between calls
        try:
            driver.sampler.advance(steps)
        except BaseException:
            # Only finished proposals count, so that the Context holds a state of the chain after Ctrl-C too.
            steps = max(0, steps - chain.pending)
            chain.pending = 0 if steps else pending_before
            raise
        finally:
            if proposal_is_due or was_projected:
                driver.store()
            context = driver.context
            context.setStepCount(context.getStepCount() + steps)
            context.setTime(context.getTime().value_in_unit(unit.picosecond) + steps * chain.timestep)
        self._watch.update(driver.sampler.statistics)

    def computeSystemTemperature(self) -> unit.Quantity:
        """Return what StateDataReporter shows. Held coordinates count as constraints; a CMMotionRemover does not."""
        driver = self._driver
        driver.load()
        freedom = max(driver.manifold.degrees_of_freedom, 1)
        return 2 * driver.sampler.kinetic_energy / (freedom * units.BOLTZMANN) * unit.kelvin

    def use_timestep(self, picoseconds: float) -> None:
        """Run with this time step. An automatic one stays automatic, so `equilibrate` tunes it again."""
        super().setStepSize(picoseconds)
        self._driver.sampler.chain.timestep = picoseconds
        self.has_timestep = True

    def _change_settings(self, **values: float) -> None:
        driver = self._driver
        driver.settings = driver.settings.but(**values)
        driver.sampler.settings = driver.settings

    def setStepSize(self, size: Number) -> None:
        """Fix the time step. A bare number is in ps."""
        self.use_timestep(units.checked_timestep(units.timestep(size), len(self._driver.model.masses)))
        self._change_settings(timestep=self._driver.sampler.chain.timestep)

    def setTemperature(self, temp: Number) -> None:
        """Change the temperature of the chain and of the System's barostat. A bare number is in K."""
        driver = self._driver
        self._change_settings(temperature=units.temperature(temp))
        driver.sampler.chain.thermostat.kt = driver.settings.kt
        super().setTemperature(driver.settings.temperature)
        if "MonteCarloTemperature" in driver.context.getParameters():  # of a barostat that is turned off, too
            driver.context.setParameter("MonteCarloTemperature", driver.settings.temperature)

    def setFriction(self, coeff: Number) -> None:
        """Give all particles this friction. A bare number is in 1/ps."""
        rate = units.to_float(coeff, unit.picosecond**-1, "friction")
        super().setFriction(rate)
        thermostat = self._driver.sampler.chain.thermostat
        thermostat.frictions[:] = rate
        thermostat.uniform = 1

    def setRandomNumberSeed(self, seed: int) -> None:
        """Restart the chain's random numbers. As in OpenMM, 0 asks for a random seed."""
        self._driver.sampler.reseed(units.integer(seed, "seed") or None)
