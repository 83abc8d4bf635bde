"""A walker's production on GHMCIntegrator. The state comes to the host once per proposal, to be observed."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import openmm

from omm_ghmc.engines.driver.driver import Driver
from omm_ghmc.geometry.coordinates.table import evaluate
from omm_ghmc.model.model import Model
from omm_ghmc.model.options import Held
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.sampling.state import Outcome
from omm_ghmc.support.contexts.reader import phase_point
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

from .integrator import GHMCIntegrator


class DeviceSampler:
    """Stands in for `driver.sampler.sample`, starting from that sampler's state and leaving the new one in it."""

    def __init__(self, driver: Driver, seed: int, make_context: Callable[[openmm.System, Any], openmm.Context]) -> None:
        self._driver, system = driver, copy.deepcopy(driver.model.system)
        if driver.model.periodic:
            system.setDefaultPeriodicBoxVectors(*driver.model.particles.box)
        tolerances = {name: getattr(driver.settings, name) for name in ("newton_tolerance", "reverse_tolerance")}
        # The integrator has its own defaults for these.
        chosen = {name: value for name, value in tolerances.items() if value != ChainSettings.options[name].default}
        settings = ChainSettings.restored(driver.settings.by_name()).but(timestep=0.001).with_keywords(**chosen)
        held = Held(tuple(driver.coordinates.coordinates), (None,) * len(driver.coordinates))
        self._integrator = GHMCIntegrator._of(Model(None, system), settings, held, seed)
        self._context = make_context(system, self._integrator)
        self._integrator._suit_precision(self._context)

    def _traced(self) -> Array:
        tracer = self._driver.sampler.chain.tracer
        if len(tracer.values):
            evaluate(tracer.coordinates, self._driver.sampler.positions, tracer.values[0], tracer.gradient)
        return tracer.values[:1].ravel()

    def sample(self, steps: int) -> Array:
        sampler, integrator, context = self._driver.sampler, self._integrator, self._context
        chain, rows = sampler.chain, []
        context.setPositions(sampler.positions)
        context.setVelocities(sampler.velocities)
        integrator.setStepSize(chain.timestep)
        integrator._set_targets(self._driver.targets)
        chain.pending += steps
        while chain.pending >= chain.length:
            integrator._set("length", chain.length)
            integrator._set("pending", chain.length - 1)
            openmm.CustomIntegrator.step(integrator, 1)
            if integrator._get("off_target"):
                raise GHMCError("GHMCIntegrator cannot meet the constraints on this platform. Use engine='driver'.")
            state = context.getState(positions=True, velocities=True, forces=True)
            sampler.positions[:], sampler.velocities[:] = phase_point(state, len(sampler.masses))
            outcome = int(integrator._get("outcome"))
            rows.append(
                [chain.length, outcome, outcome == Outcome.ACCEPTED, *self._driver.observe(state), *self._traced()]
            )
            chain.counts[outcome] += 1
            chain.pending -= chain.length
            chain.length = int(integrator._get("length"))
        return np.array(rows, dtype=float) if rows else sampler.sample(0)
