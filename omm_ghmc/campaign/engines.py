"""The choice between the driver and GHMCIntegrator, on a GPU."""

import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace

from omm_ghmc.engines.driver.minimizer import relieve
from omm_ghmc.engines.integrator.helpers import integrator_obstacle
from omm_ghmc.model.model import Model

from .windows.plan import Plan
from .windows.walkers import Runner

# The driver has three-stage proposals and reads the mean force along them, so each of its steps is worth about this
# many of the integrator's (docs/performance.md).
_WORTH_OF_A_DRIVER_STEP = 2
_SECONDS, _TIMESTEP, _LENGTH = 0.5, 1e-4, 12  # the step is so short that no proposal fails early


def campaign_obstacle(plan: Plan, model: Model) -> str | None:
    """Why a campaign cannot produce its samples on GHMCIntegrator."""
    if plan.options.sampling_masses is not None:
        return "it runs only with the physical masses"
    if plan.extras.restraints or plan.extras.flattened or plan.options.pulls:
        return "it offers neither restraints, flattening nor slow growth"
    if plan.inputs.python_forces:
        return "it does not take a PythonForce"
    # GHMCIntegrator is given no Topology, so it knows fewer bonds.
    return integrator_obstacle(Model(None, model.system), plan.held, plan.settings)


def faster_engine(plan: Plan, executor: Executor | None) -> str:
    """By a short timing, on one of the executor's workers if there is one."""
    driver, integrator = executor.submit(time_engines, plan).result() if executor else time_engines(plan)
    return "integrator" if _WORTH_OF_A_DRIVER_STEP * integrator < driver else "driver"


def time_engines(plan: Plan) -> tuple[float, float]:
    """Seconds per step of the driver and of the integrator."""
    settings = plan.settings.but(timestep=_TIMESTEP, steps_per_proposal=_LENGTH)
    runner = Runner(replace(plan, settings=settings))
    driver = runner.driver
    relieve(driver)
    driver.targets = driver.manifold.targets.tolist()
    driver.sampler.evaluate()
    return seconds_per_step(driver.sampler.sample, _LENGTH), seconds_per_step(runner.on_device(1).sample, _LENGTH)


def seconds_per_step(sample: Callable[[int], object], piece: int) -> float:
    sample(piece + piece // 2)  # the first call compiles
    began, steps = time.perf_counter(), 0
    while time.perf_counter() - began < _SECONDS:
        sample(piece)
        steps += piece
    return (time.perf_counter() - began) / steps
