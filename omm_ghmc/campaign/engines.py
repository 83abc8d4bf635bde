"""The choice between the driver and GHMCIntegrator, on a GPU."""

import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace

from omm_ghmc.engines.driver.driver import Driver
from omm_ghmc.engines.driver.minimizer import relieve
from omm_ghmc.engines.integrator.binding import depends_on_images
from omm_ghmc.engines.integrator.helpers import integrator_obstacle
from omm_ghmc.model.model import Model
from omm_ghmc.support.contexts.platforms import GPU_PLATFORMS
from omm_ghmc.support.errors import GHMCError

from .windows.records import WorkerSetup
from .windows.walkers import Runner

# The driver has three-stage proposals and reads the mean force along them, so each of its steps is worth about this
# many of the integrator's (docs/performance.md).
_WORTH_OF_A_DRIVER_STEP = 2
_TIMING_SECONDS = 0.5
_TIMING_TIMESTEP = 1e-4  # ps; so short that no proposal fails early
_TIMING_PROPOSAL = 12  # steps


def choose_engine(setup: WorkerSetup, driver: Driver, stored_engine: str | None, executor: Executor | None) -> str:
    """Return "driver" or "integrator". On a GPU, "auto" is decided by a timing, unless a stored run has decided it.

    `driver` is at the starting structure.
    """
    wanted = setup.options.engine
    if wanted == "driver" or (wanted == "auto" and setup.options.platform not in GPU_PLATFORMS):
        return "driver"
    needs_jumps_or_bias = any(item.treatment for item in setup.watched)
    setup = replace(setup, watched=())
    if setup.settings.jumps == "auto":
        setup = replace(setup, settings=setup.settings.but(jumps="none"))
    obstacle = _obstacle(setup, driver.model)
    if wanted == "integrator":
        if obstacle:
            raise GHMCError(f"engine='integrator' cannot run this: {obstacle}. Use engine='driver'.")
        return "integrator"
    if stored_engine:
        return stored_engine
    if setup.settings.local_cycle or setup.settings.surrogate != "none":
        return "driver"
    wraps = depends_on_images(driver.model, driver.coordinates, driver.sampler.positions)
    if obstacle or wraps or needs_jumps_or_bias:
        return "driver"
    return faster_engine(setup, executor)


def _obstacle(setup: WorkerSetup, model: Model) -> str | None:
    """Return why a campaign cannot produce its samples on GHMCIntegrator, or None if it can."""
    if setup.options.sampling_masses is not None:
        return "it runs only with the physical masses"
    if setup.conditions.restraints or setup.conditions.flattened or setup.options.pulls:
        return "it offers neither restraints, flattening nor slow growth"
    if setup.inputs.python_forces:
        return "it does not take a PythonForce"
    # GHMCIntegrator is given no Topology, so it knows fewer bonds.
    return integrator_obstacle(Model(None, model.system), setup.held, setup.settings)


def faster_engine(setup: WorkerSetup, executor: Executor | None) -> str:
    """Return the engine that wins a short timing, which runs on one of the executor's workers if there is one."""
    if executor:
        driver, integrator = executor.submit(time_engines, setup).result()
    else:
        driver, integrator = time_engines(setup)
    return "integrator" if _WORTH_OF_A_DRIVER_STEP * integrator < driver else "driver"


def time_engines(setup: WorkerSetup) -> tuple[float, float]:
    """Return the seconds per step of the driver and of the integrator."""
    settings = setup.settings.but(timestep=_TIMING_TIMESTEP, steps_per_proposal=_TIMING_PROPOSAL)
    runner = Runner(replace(setup, settings=settings))
    driver = runner.driver
    relieve(driver)
    driver.targets = driver.manifold.targets.tolist()
    driver.sampler.evaluate()
    on_driver = seconds_per_step(driver.sampler.sample, _TIMING_PROPOSAL)
    on_integrator = seconds_per_step(runner.on_device().sample, _TIMING_PROPOSAL)
    return on_driver, on_integrator


def seconds_per_step(sample: Callable[[int], object], piece: int) -> float:
    """Return the time of a step, from calling `sample` for `piece` steps again and again."""
    sample(piece + piece // 2)  # the first call compiles
    began = time.perf_counter()
    steps = 0
    while time.perf_counter() - began < _TIMING_SECONDS:
        sample(piece)
        steps += piece
    return (time.perf_counter() - began) / steps
