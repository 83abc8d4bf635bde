"""A walker's production on GHMCIntegrator. The state comes to the host once per proposal, to be observed."""

import copy
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
import openmm
from openmm import unit

from ..errors import GHMCError
from ..kernels.forces import phase_point
from ..sampling.settings import Settings
from ..sampling.state import Outcome
from ..simulation.driver import Driver
from ..units import Array
from .integrator import GHMCIntegrator


class DeviceSampler:
    """Stands in for `driver.sampler.sample`, starting from that sampler's state and leaving the new one in it."""

    def __init__(self, driver: Driver, seed: int, make_context: Callable[[openmm.System, Any], openmm.Context]) -> None:
        self._driver, system = driver, copy.deepcopy(driver.model.system)
        keywords = asdict(driver.settings) | {
            "timestep": 0.001,
            "temperature": driver.settings.temperature * unit.kelvin,
        }
        for name in ("newton_tolerance", "reverse_tolerance"):
            if keywords[name] == getattr(Settings, name):  # the driver's default; the integrator has its own
                del keywords[name]
        constraints = [(coordinate, None) for coordinate in driver.coordinates.coordinates]
        self._integrator = GHMCIntegrator(system, constraints=constraints, seed=seed, **keywords)
        self._context = make_context(system, self._integrator)
        self._integrator._suit_precision(self._context)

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
            rows.append([chain.length, outcome, outcome == Outcome.ACCEPTED, *self._driver.observe(state)])
            chain.counts[outcome] += 1
            chain.pending -= chain.length
            chain.length = int(integrator._get("length"))
        return np.array(rows, dtype=float) if rows else sampler.sample(0)
