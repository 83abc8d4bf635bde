"""The integrator that a GHMCSimulation's Context holds."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import openmm
from openmm import unit

from omm_ghmc.engines.driver.driver import Driver
from omm_ghmc.engines.driver.watch import AcceptanceWatch
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError


class Stepper(openmm.LangevinMiddleIntegrator):
    """Hands `step` to the driver; OpenMM's own step never runs.

    This base class is the cheapest to ask for energies, and lets states pass to and from a Langevin run.
    """

    def __init__(self, settings: ChainSettings) -> None:
        super().__init__(settings.temperature, float(np.mean(settings.friction)), settings.timestep or 0.001)
        self.has_timestep = settings.timestep is not None
        self._planned, self._ran = 0, False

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
        driver = self._driver
        self._watch = AcceptanceWatch(driver.sampler.statistics, driver.settings.steps_per_proposal)

    @contextmanager
    def all_at_once(self, steps: int) -> Iterator[None]:
        """Simulation steps in tens. In here the first call runs all `steps`, and the others nothing."""
        self._planned, self._ran = steps, False
        try:
            yield
        finally:
            self._planned = 0

    def step(self, steps: int) -> None:
        if self._planned:
            steps, skip, self._ran = self._planned, self._ran, True
            if skip:
                return
        if not self.has_timestep:
            raise GHMCError("timestep='auto' is tuned by equilibrate(). Call that before step().")
        driver = self._driver
        sampler, context = driver.sampler, driver.context
        if driver.load():
            self.watch_afresh()
        changed = driver.settle()
        pending, due = sampler.chain.pending, sampler.chain.pending + steps >= sampler.chain.length
        if due:
            driver.follow_parameters()
            sampler.evaluate()  # parameters may have changed, so no energy is kept between calls
        try:
            sampler.advance(steps)
        except BaseException:
            # Only finished proposals count, so that the Context holds a state of the chain after Ctrl-C too.
            steps = max(0, steps - sampler.chain.pending)
            sampler.chain.pending = 0 if steps else pending
            raise
        finally:
            if due or changed:
                driver.store()
            context.setStepCount(context.getStepCount() + steps)
            context.setTime(context.getTime().value_in_unit(unit.picosecond) + steps * sampler.chain.timestep)
        self._watch.update(sampler.statistics)

    def computeSystemTemperature(self) -> unit.Quantity:
        """What StateDataReporter shows. Held coordinates count as constraints, and a CMMotionRemover does not."""
        driver = self._driver
        driver.load()
        kinetic, count = driver.sampler.kinetic_energy, max(driver.manifold.degrees_of_freedom, 1)
        return 2 * kinetic / (count * units.BOLTZMANN) * unit.kelvin

    def use_timestep(self, picoseconds: float) -> None:
        super().setStepSize(picoseconds)
        self._driver.sampler.chain.timestep, self.has_timestep = picoseconds, True

    def _change(self, **values: Any) -> None:
        self._driver.settings = self._driver.sampler.settings = self._driver.settings.but(**values)

    def setStepSize(self, size: Any) -> None:
        self.use_timestep(units.checked_timestep(units.timestep(size), len(self._driver.model.masses)))
        self._change(timestep=self._driver.sampler.chain.timestep)

    def setTemperature(self, temp: Any) -> None:
        driver = self._driver
        self._change(temperature=units.temperature(temp))
        driver.sampler.chain.thermostat.kt = driver.settings.kt
        super().setTemperature(driver.settings.temperature)
        if "MonteCarloTemperature" in driver.context.getParameters():  # of a barostat that is turned off, too
            driver.context.setParameter("MonteCarloTemperature", driver.settings.temperature)

    def setFriction(self, coeff: Any) -> None:
        rate = units.to_float(coeff, unit.picosecond**-1, "friction")
        super().setFriction(rate)
        thermostat = self._driver.sampler.chain.thermostat
        thermostat.frictions[:], thermostat.uniform = rate, 1

    def setRandomNumberSeed(self, seed: int) -> None:
        self._driver.sampler.reseed(units.integer(seed, "seed") or None)
