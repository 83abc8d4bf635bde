"""The work of one window, as a pure function from its saved state to its next one.

Workers write nothing, so a task can be killed, repeated or moved to another machine without changing the result.
"""

import os
import threading
import time
from dataclasses import replace

import numpy as np
import openmm

from ..integrator.device import DeviceSampler
from ..model.model import Model
from ..model.platforms import GPU_PLATFORMS, make_context, with_threads
from ..model.states import default_box, set_shared_parameters
from ..model.topology import rebuild
from ..model.transport import unpack_system
from ..sampling.observer import WEIGHT
from ..simulation.driver import Driver
from ..simulation.equilibration import equilibrate
from ..simulation.tuning import is_small_molecule
from ..units import Array, wrap
from .estimates import Series, estimate
from .plan import Harvest, Plan, Task, Walker, Window

DEVICE_VARIABLE = "OMM_GHMC_DEVICE"
# Hot steering scatters the walkers over hidden barriers, so that they can disagree. A protein might not recover
# from it, and on a surface, whose routes cross high peaks, it strands walkers in states of no weight.
STEERING_HEAT = 2.5
_LONGEST_PIECE = 500  # steps between looks at the clock
_cache = threading.local()


def advance(plan: Plan, task: Task) -> tuple[list[Walker], list[Harvest]]:
    """Equilibrate the walkers that are missing, then run each towards the goal."""
    if getattr(_cache, "key", None) != plan.key:
        release()
        _cache.runner, _cache.key = Runner(plan), plan.key
    runner, deadline, walkers = _cache.runner, time.monotonic() + task.seconds, list(task.walkers)
    window, goal = task.window, task.goal
    harvests = [Harvest() for _ in range(plan.options.walkers)]
    while len(walkers) < plan.options.walkers:
        walkers.append(runner.start(window, len(walkers), task.salvaged[len(walkers)]))
        if time.monotonic() > deadline:
            return walkers, harvests
    behind = [i for i, walker in enumerate(walkers) if walker.steps < goal]
    for turn, i in enumerate(behind):
        allowance = (deadline - time.monotonic()) / (len(behind) - turn)
        walkers[i] = runner.produce(window, i, walkers[i], goal, allowance, harvests[i])
    return walkers, harvests


def release() -> None:
    """Free this thread's Context."""
    _cache.runner = _cache.key = None


def worker_properties(plan: Plan) -> dict[str, str]:
    """A worker that shares its machine takes one thread unless told otherwise, and the GPU that it was given."""
    properties = with_threads(plan.options.platform, dict(plan.options.platform_properties), plan.shares_machine)
    if plan.options.platform in GPU_PLATFORMS and DEVICE_VARIABLE in os.environ:
        properties["DeviceIndex"] = os.environ[DEVICE_VARIABLE]
    return properties


class Runner:
    """One Context, which runs any walker of a plan."""

    def __init__(self, plan: Plan) -> None:
        inputs, options = plan.inputs, plan.options
        system = unpack_system(inputs.system, inputs.python_forces)
        with default_box(system, inputs.box):
            self.plan, self._model = plan, Model(rebuild(inputs.topology), system, options.conventions > 1)
            context = self._context(system, openmm.LangevinMiddleIntegrator(plan.settings.temperature, 0, 0.001))
        masses = None if options.sampling_masses is None else np.array(options.sampling_masses)
        targets = [0.0] * len(plan.coordinates)
        self.driver = Driver(context, self._model, plan.settings, plan.coordinates, targets, masses=masses)
        self._on_device: DeviceSampler | None = None
        self.load_start()

    def _context(self, system: openmm.System, integrator: openmm.Integrator) -> openmm.Context:
        context = make_context(system, integrator, self.plan.options.platform, worker_properties(self.plan))
        context.setPeriodicBoxVectors(*self.plan.inputs.box)
        set_shared_parameters(context, self.plan.inputs.parameters)
        return context

    def _seed(self, window: Window, *more: int) -> np.random.SeedSequence:
        """Depends on the targets and not on the window's number, so a finer grid leaves the others' chains alone."""
        targets = [round(target * 1e6) % 2**64 for target in window.targets]
        return np.random.SeedSequence(self.plan.options.seed, spawn_key=(*targets, *more))

    def load_start(self) -> None:
        driver, positions = self.driver, self.plan.inputs.positions
        driver.reader.place(positions)
        driver.context.setVelocities(np.zeros_like(positions))
        driver.forget()
        driver.load()

    def start(self, window: Window, index: int, done: int) -> Walker:
        """Steer from the starting structure, equilibrate, and run the pilot."""
        driver, sampler, options = self.driver, self.driver.sampler, self.plan.options
        self.load_start()
        driver.targets = list(window.targets)
        sampler.restart(self._seed(window, index, *[done] * bool(done)))
        route = _route(self.plan, window, driver.coordinates.values(sampler.positions), upwards=index % 2 == 0)
        heat = STEERING_HEAT if is_small_molecule(driver) and len(window.targets) == 1 else 1
        equilibrate(driver, options.equilibration_steps, self.plan.settings.timestep is None, route, heat)
        with sampler.off_the_record():
            pilot = estimate([Series.from_samples(sampler.sample(options.pilot_steps))], self.plan.settings.kt)
        summary = (
            [] if pilot is None else [pilot.means[:-1].tolist(), np.sqrt(pilot.covariance.diagonal()[:-1]).tolist()]
        )
        return Walker(sampler.snapshot(), done, summary)

    def on_device(self, seed: int) -> DeviceSampler:
        """The seed counts only the first time."""
        self._on_device = self._on_device or DeviceSampler(self.driver, seed, self._context)
        return self._on_device

    def produce(
        self, window: Window, index: int, walker: Walker, goal: int, seconds: float, harvest: Harvest
    ) -> Walker:
        driver, sampler, interval = self.driver, self.driver.sampler, self.plan.options.trajectory_interval
        deadline, done = time.monotonic() + seconds, walker.steps
        driver.restore(walker.snapshot)
        sampler.evaluate()
        sample = sampler.sample
        if self.plan.options.engine == "integrator":
            seed = int(self._seed(window, index, done).generate_state(1)[0]) % (2**31 - 1) + 1
            sample = self.on_device(seed).sample
        while done < goal:
            piece = min(goal - done, _LONGEST_PIECE, interval - done % interval if interval else goal)
            harvest.samples.append(sample(piece))
            done += piece
            if interval and done % interval == 0:
                driver.store()
                harvest.frames.append(driver.stored_positions.astype(np.float32))
                harvest.boxes.append(self._model.particles.box.copy())
                harvest.frame_weights.append((done, sampler.observe()[WEIGHT]))
            if time.monotonic() > deadline:
                break
        driver.coordinates.check_centres(sampler.positions)
        return replace(walker, snapshot=sampler.snapshot(), steps=done)


def _route(plan: Plan, window: Window, start: Array, upwards: bool) -> list[Array]:
    """Waypoints that reach the window from below or from above: round the circle, or by way of the grid's end."""
    via, goal = start.copy(), start.copy()
    for k, (coordinate, target, ends) in enumerate(zip(plan.coordinates, window.targets, window.sides, strict=True)):
        period = coordinate.period
        if ends is None and period:
            goal[k] += (target - start[k]) % period - (0 if upwards else period)
        elif ends is not None:
            middle = sum(ends) / 2
            shift = start[k] + wrap(middle - start[k], period) - middle if period else 0
            via[k], goal[k] = ends[0 if upwards else 1] + shift, target + shift
    return [goal] if np.array_equal(via, start) else [via, goal]
