"""A walker: steered to its window, equilibrated, and then sampled."""

import os
import time
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import openmm

from omm_ghmc.engines.driver.driver import ChainParts, Driver
from omm_ghmc.engines.driver.equilibration import equilibrate
from omm_ghmc.engines.driver.potentials import make_potential
from omm_ghmc.engines.driver.sweeps import sweep
from omm_ghmc.engines.integrator.device import DeviceSampler
from omm_ghmc.estimators.core.estimates import Series, estimate
from omm_ghmc.estimators.profiles.culprits import Watched
from omm_ghmc.geometry.coordinates.geometric import Dihedral
from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.model.model import Model
from omm_ghmc.model.topology import rebuild
from omm_ghmc.model.torsions import Torsions
from omm_ghmc.sampling.moves.jumps import Rotor
from omm_ghmc.sampling.observer import WEIGHT
from omm_ghmc.sampling.terms import START
from omm_ghmc.support.contexts.platforms import GPU_PLATFORMS, make_context, with_threads
from omm_ghmc.support.contexts.states import default_box, set_shared_parameters
from omm_ghmc.support.contexts.transport import unpack_system
from omm_ghmc.support.units import Array, wrap

from .plan import Harvest, Plan, Walker, Window

DEVICE_VARIABLE = "OMM_GHMC_DEVICE"
_LONGEST_PIECE = 500  # steps between looks at the clock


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
        self._watched = [plan.extras.flattened[w.listed] if w.listed >= 0 else Dihedral(*w.atoms) for w in plan.watched]
        self._flattened = [k for k, item in enumerate(plan.watched) if item.treatment == "flatten"]
        self._rotors = self._find_rotors()
        parts = ChainParts(
            restraints=plan.extras.restraints,
            flattened=[self._watched[k] for k in self._flattened],
            rotors=list(self._rotors.values()),
            masses=None if options.sampling_masses is None else np.array(options.sampling_masses),
        )
        potential = make_potential(context, self._model, plan.settings)
        self.driver = Driver(context, potential, self._model, plan.settings, plan.held, [0.0] * len(plan.held), parts)
        traced = [*self._watched, *(restraint.coordinate for restraint in plan.extras.restraints)]
        self._traced = CoordinateSet(traced, self._model.particles) if traced else None
        self._on_device: DeviceSampler | None = None
        self.load_start()

    def _find_rotors(self) -> dict[int, Rotor]:
        """By watched coordinate. Some that do not jump are only scanned, to see their basins."""
        model, rotors = self._model, {}
        wanted = [
            (k, item) for k, item in enumerate(self.plan.watched) if item.treatment == "jumps" or self._is_scanned(item)
        ]
        torsions = wanted and Torsions(model, CoordinateSet(self.plan.held, model.particles), self.plan.settings.kt)
        for k, item in wanted:
            if torsions and (rotor := torsions.rotor(item.atoms, np.inf)[0]):
                rotors[k] = replace(rotor, jumps=item.treatment == "jumps")
        return rotors

    def _is_scanned(self, item: Watched) -> bool:
        """Solvent would be in the way of a rigid turn."""
        return bool(item.atoms) and not self._model.is_condensed

    def _context(self, system: openmm.System, integrator: openmm.Integrator) -> openmm.Context:
        context = make_context(system, integrator, self.plan.options.platform, worker_properties(self.plan))
        context.setPeriodicBoxVectors(*self.plan.inputs.box)
        set_shared_parameters(context, self.plan.inputs.parameters)
        return context

    def _seed(self, window: Window, *more: int) -> np.random.SeedSequence:
        """Depends on the targets and not on the window's number, so a finer grid leaves the others' chains alone."""
        targets = [round(target * 1e6) % 2**64 for target in window.targets]
        return np.random.SeedSequence(self.plan.options.seed, spawn_key=(*targets, *more))

    def load_start(self, start: tuple[Array, Array] | None = None) -> None:
        driver, (positions, box) = self.driver, start or (self.plan.inputs.positions, self.plan.inputs.box)
        if self._model.periodic:
            driver.potential.set_box(box)
        driver.reader.place(positions)
        driver.context.setVelocities(np.zeros_like(positions))
        driver.sampler.chain.bias.active = 0
        driver.forget()
        driver.load()

    def route(self, window: Window, index: int, straight: bool = False) -> list[Array]:
        """From the state that is loaded."""
        start = self.driver.coordinates.values(self.driver.sampler.positions)
        return _route(self.plan, window, start, None if straight else index % 2 == 0)

    def start(self, window: Window, index: int, done: int, start: tuple[Array, Array] | None = None) -> Walker:
        """Steer from the starting structure, equilibrate, look for hidden barriers, and run the pilot."""
        driver, sampler, plan = self.driver, self.driver.sampler, self.plan
        self.load_start(start)
        driver.targets = [*window.targets, *plan.extras.held.targets]
        sampler.restart(self._seed(window, index + window.number * bool(plan.path), *[done] * bool(done)))
        route = self.route(window, index, straight=start is not None or bool(plan.path))
        # All pulls of slow growth must run the very same moves, so there none may adapt.
        equilibrate(driver, plan.options.equilibration_steps, plan.settings.timestep is None, route, not plan.path)
        survey = self._survey(window, index)
        with sampler.off_the_record():
            pilot = estimate([Series.from_samples(sampler.sample(plan.options.pilot_steps))], plan.settings.kt)
        parts = () if pilot is None else (pilot.means, np.sqrt(pilot.covariance.diagonal()))
        summary = [part[: len(window.targets)].tolist() for part in parts]
        return Walker(sampler.snapshot(), done, summary, survey)

    def _survey(self, window: Window, index: int) -> dict[str, Any]:
        """Return what an equilibrated walker can learn of the watched coordinates."""
        return {"sweeps": self._sweeps(window, index)} | self._scans()

    def _scans(self) -> dict[str, Any]:
        """By watched coordinate: what rigid turns showed, and which of them go on as jumps."""
        jumps: Any = self.driver.sampler.schedule.moves.get("jumps")
        keys = list(self._rotors)
        scans = {str(k): np.round(scan, 5).tolist() for k, scan in zip(keys, jumps.scans, strict=True)} if jumps else {}
        return {"scans": scans, "jumping": [keys[i] for i in jumps.chosen] if jumps else []}

    def _sweeps(self, window: Window, index: int) -> list[Any]:
        """Neighbouring windows take the coordinates in turns, and a window's walkers go opposite ways."""
        plan, count, sweeps = self.plan, len(self._flattened), []
        jumps: Any = self.driver.sampler.schedule.moves.get("jumps")
        quick = [k for k, slow in zip(self._rotors, jumps.slow(), strict=True) if not slow] if jumps else []
        turns = count if plan.alone else plan.options.sweeps
        rank = window.number // 2 if plan.path else window.number  # each end of a path sweeps all of them
        for place in ((rank * turns + turn) % count for turn in range(turns)):
            k = self._flattened[place]
            if k not in quick or plan.watched[k].listed >= 0:
                for direction in (1, -1) if plan.options.walkers == 1 else (1 - 2 * (index % 2),):
                    sweeps.append([k, direction, sweep(self.driver, place, direction, plan.options.sweep_steps)])
        return sweeps

    def _apply_bias(self, window: Window) -> bool:
        terms = self.driver.sampler.chain.bias
        terms.shapes[:], terms.active = 0, 0
        for place, k in enumerate(self._flattened):
            learnt = (window.flattening or {}).get(str(k), {})
            if learnt.get("bias"):
                terms.shapes[place, START:], terms.knots[place] = (learnt["start"], learnt["spacing"]), learnt["bias"]
                terms.active = 1
        return bool(terms.active)

    def _resume(self, window: Window, walker: Walker) -> None:
        """Load a walker under its window's bias. The first time, it gets a while to spread over what that opens."""
        sampler = self.driver.sampler
        self.driver.restore(walker.snapshot)
        sampler.chain.timestep = window.timestep or sampler.chain.timestep
        biased = self._apply_bias(window)
        sampler.evaluate()
        if biased and not walker.survey.get("settled"):
            with sampler.off_the_record():
                sampler.advance(self.plan.options.equilibration_steps // 2)

    def on_device(self, seed: int) -> DeviceSampler:
        """The seed counts only the first time."""
        self._on_device = self._on_device or DeviceSampler(self.driver, seed, self._context)
        return self._on_device

    def produce(
        self, window: Window, index: int, walker: Walker, goal: int, seconds: float, harvest: Harvest
    ) -> Walker:
        driver, sampler, interval = self.driver, self.driver.sampler, self.plan.options.trajectory_interval
        deadline, done = time.monotonic() + seconds, walker.steps
        self._resume(window, walker)
        sample = sampler.sample
        if self.plan.options.engine == "integrator":
            seed = int(self._seed(window, index, done).generate_state(1)[0]) % (2**31 - 1) + 1
            sample = self.on_device(seed).sample
        while done < goal:
            piece = min(goal - done, _LONGEST_PIECE, interval - done % interval if interval else goal)
            with sampler.tracing(self._traced, piece + 1) if self._traced else nullcontext():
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
        return replace(walker, snapshot=sampler.snapshot(), steps=done, survey=walker.survey | {"settled": True})


def _route(plan: Plan, window: Window, start: Array, upwards: bool | None) -> list[Array]:
    """Waypoints that reach the window from below or from above: round the circle, or by way of the grid's end.

    With no direction, and for the further held coordinates, the way is the shortest.
    """
    targets = [*window.targets, *plan.extras.held.targets]
    goal = start + [wrap(target - here, c.period) for c, target, here in zip(plan.held, targets, start, strict=True)]
    if upwards is None:
        return [goal]
    via, count = goal.copy(), len(window.targets)
    via[:count] = start[:count]
    for k, (coordinate, target, ends) in enumerate(zip(plan.coordinates, window.targets, window.sides, strict=True)):
        period = coordinate.period
        if ends is None and period:
            goal[k] = start[k] + (target - start[k]) % period - (0 if upwards else period)
        elif ends is not None:
            middle = sum(ends) / 2
            shift = start[k] + wrap(middle - start[k], period) - middle if period else 0
            via[k], goal[k] = ends[0 if upwards else 1] + shift, target + shift
    return [goal] if np.array_equal(via[:count], start[:count]) else [via, goal]
