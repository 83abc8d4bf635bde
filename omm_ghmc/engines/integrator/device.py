"""A walker's production on GHMCIntegrator. The state comes to the host once per proposal, to be observed."""

import copy
from collections.abc import Callable

import numpy as np
import openmm

from omm_ghmc.engines.driver.driver import Driver
from omm_ghmc.geometry.evaluation.tape import evaluate
from omm_ghmc.model.model import Model
from omm_ghmc.model.options import Held
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.sampling.state import Outcome
from omm_ghmc.support.contexts.reader import phase_point
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

from .integrator import GHMCIntegrator

ContextMaker = Callable[[openmm.System, openmm.Integrator], openmm.Context]


def _integrator_settings(settings: ChainSettings) -> ChainSettings:
    """Return a driver's settings as an integrator's. Tolerances at the driver's defaults give way to its own."""
    chosen = {}
    for name in ("newton_tolerance", "reverse_tolerance"):
        if getattr(settings, name) != ChainSettings.options[name].default:
            chosen[name] = getattr(settings, name)
    any_timestep = 0.001  # each call of `sample` sets the real one
    return ChainSettings.restored(settings.by_name()).but(timestep=any_timestep).with_keywords(**chosen)


class DeviceSampler:
    """Stands in for `driver.sampler.sample`, starting from that sampler's state and leaving the new one in it.

    It has a Context of its own, on a copy of the System, since the integrator adds forces to that. The random numbers
    are the sampler's. OpenMM's generator is shared by all walkers, and is in no checkpoint of ours, so with it a result
    would depend on where the clock happened to end each task.
    """

    def __init__(self, driver: Driver, make_context: ContextMaker) -> None:
        self._driver = driver
        system = copy.deepcopy(driver.model.system)
        if driver.model.periodic:
            system.setDefaultPeriodicBoxVectors(*driver.model.particles.box)
        held = Held(tuple(driver.coordinates.coordinates), (None,) * len(driver.coordinates))
        self._integrator = GHMCIntegrator._of(Model(None, system), _integrator_settings(driver.settings), held)
        self._context = make_context(system, self._integrator)
        self._integrator._suit_precision(self._context)

    def sample(self, steps: int) -> Array:
        """Advance by time steps, and return a row for each proposal, with the columns of `Sampler.sample`."""
        sampler = self._driver.sampler
        chain = sampler.chain
        self._context.setPositions(sampler.positions)
        self._context.setVelocities(sampler.velocities)
        self._integrator.setStepSize(chain.timestep)
        self._integrator._set_targets(self._driver.targets)
        chain.pending += steps
        rows = []
        while chain.pending >= chain.length:
            outcome = self._propose(chain.length)
            state = self._context.getState(positions=True, velocities=True, forces=True)
            sampler.positions[:], sampler.velocities[:] = phase_point(state, len(sampler.masses))
            accepted = outcome == Outcome.ACCEPTED
            rows.append([chain.length, outcome, accepted, *self._driver.observe(state), *self._traced_values()])
            chain.counts[outcome] += 1
            chain.pending -= chain.length
            chain.length = int(sampler.rng.integers(chain.shortest, chain.longest + 1))
        if not rows:
            return sampler.sample(0)  # empty, with the right columns
        return np.array(rows, dtype=float)

    def _propose(self, length: int) -> int:
        """Run one proposal of `length` time steps in a single step of the program, and return its outcome."""
        integrator = self._integrator
        sampler = self._driver.sampler
        integrator.setPerDofVariableByName("noise", sampler.rng.standard_normal(sampler.positions.shape))
        integrator._set("chance", sampler.rng.random())
        integrator._set("length", length)
        integrator._set("pending", length - 1)
        openmm.CustomIntegrator.step(integrator, 1)
        if integrator._get("off_target"):
            raise GHMCError("GHMCIntegrator cannot meet the constraints on this platform. Use engine='driver'.")
        return int(integrator._get("outcome"))

    def _traced_values(self) -> Array:
        """Return the coordinates that the sampler is tracing, if any, at its positions."""
        tracer = self._driver.sampler.chain.tracer
        if len(tracer.values):
            evaluate(tracer.coordinates, self._driver.sampler.positions, tracer.values[0], tracer.gradient)
        return tracer.values[:1].ravel()
