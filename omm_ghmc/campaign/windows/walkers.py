"""A walker: steered to its window, equilibrated, and then sampled."""

import os
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import openmm

from omm_ghmc.engines.driver.driver import ChainParts, Driver
from omm_ghmc.engines.driver.equilibration import equilibrate, equilibrate_locally
from omm_ghmc.engines.driver.potentials import make_potential
from omm_ghmc.engines.driver.sweeps import sweep
from omm_ghmc.engines.integrator.device import DeviceSampler
from omm_ghmc.estimators.core.estimates import Series, estimate
from omm_ghmc.estimators.profiles.hidden_barriers import Watched
from omm_ghmc.forces.potential import Potential
from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.geometric import Dihedral
from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.model.model import Model
from omm_ghmc.model.topology import rebuild
from omm_ghmc.model.torsions import Torsions
from omm_ghmc.sampling.moves.jumps import Jumps, Rotor
from omm_ghmc.sampling.observer import WEIGHT
from omm_ghmc.sampling.sampler import Snapshot
from omm_ghmc.sampling.terms import START
from omm_ghmc.support.contexts.platforms import GPU_PLATFORMS, make_context, with_threads
from omm_ghmc.support.contexts.states import default_box, set_shared_parameters
from omm_ghmc.support.contexts.transport import unpack_system
from omm_ghmc.support.units import Array

from .grid import waypoints
from .poses import funnel_about, is_buried, is_left_behind, pose_coordinate
from .records import Survey, Task, Walker, WalkerOutput, Window, WorkerSetup

DEVICE_VARIABLE = "OMM_GHMC_DEVICE"
_FORMER_GAP = 30  # steps; in runs of format 2, it set the rate of observations and volume moves on quick forces
_LONGEST_PIECE = 500  # steps


def worker_properties(setup: WorkerSetup) -> dict[str, str]:
    """Return the platform's properties for this worker.

    A worker that shares its machine takes one thread unless told otherwise, and the GPU that it was given.
    """
    options = setup.options
    properties = with_threads(options.platform, dict(options.platform_properties), setup.shares_machine)
    if options.platform in GPU_PLATFORMS and DEVICE_VARIABLE in os.environ:
        properties["DeviceIndex"] = os.environ[DEVICE_VARIABLE]
    return properties


class Runner:
    """One Context, which runs any walker of a campaign.

    A walker goes by its `index` in its window, and a watched coordinate by its index in `setup.watched`.
    """

    def __init__(self, setup: WorkerSetup) -> None:
        self.setup = setup
        inputs = setup.inputs
        options = setup.options
        restraints = setup.conditions.restraints
        system = unpack_system(inputs.system, inputs.python_forces)
        with default_box(system, inputs.box):
            self._model = Model(rebuild(inputs.topology), system, partnered=options.conventions > 1)
            context = self._context(system, openmm.LangevinMiddleIntegrator(setup.settings.temperature, 0, 0.001))
        self._funnel = funnel_about(setup.coordinates, restraints)
        watched = [self._coordinate_of(item) for item in setup.watched]
        self._flattened = [which for which, item in enumerate(setup.watched) if item.treatment == "flatten"]
        self._rotors = self._find_rotors()
        parts = ChainParts(
            restraints=restraints,
            flattened=[watched[which] for which in self._flattened],
            rotors=list(self._rotors.values()),
            masses=None if options.sampling_masses is None else np.array(options.sampling_masses),
            also_local=setup.conditions.flattened,
        )
        potential = self._make_potential(context)
        targets = [0.0] * len(setup.held)  # each walker brings its own
        self.driver = Driver(context, potential, self._model, setup.settings, setup.held, targets, parts)
        traced = [*watched, *(restraint.coordinate for restraint in restraints)]
        self._traced = CoordinateSet(traced, self._model.particles) if traced else None
        self._on_device: DeviceSampler | None = None
        self._steps_on_device = 0
        self._prepared_box: Snapshot | None = None
        self._far_end: Snapshot | None = None
        self._load_start()

    def _make_potential(self, context: openmm.Context) -> Potential:
        potential = make_potential(context, self._model, self.setup.settings)
        if potential.quick and self.setup.options.conventions < 3:
            potential.gap = _FORMER_GAP
        return potential

    @property
    def evaluations(self) -> int:
        """Those of the System's potential so far. On GHMCIntegrator, each step counts as one."""
        return self.driver.potential.evaluations + self._steps_on_device

    @property
    def _longest_piece(self) -> int:
        """The most steps between looks at the clock."""
        return _LONGEST_PIECE

    def _coordinate_of(self, item: Watched) -> Coordinate:
        """Return the coordinate that is watched: one that the user listed, one of a guest's pose, or else a torsion."""
        if self._funnel and item.is_of_pose:
            return pose_coordinate(item, self._model, self._funnel)
        if item.listed >= 0:
            return self.setup.conditions.flattened[item.listed]
        return Dihedral(*item.atoms)

    def _find_rotors(self) -> dict[int, Rotor]:
        """Return the rotors by watched coordinate. Some that do not jump are only scanned, to see their basins."""
        setup = self.setup
        wanted = {
            which: item
            for which, item in enumerate(setup.watched)
            if item.treatment == "jumps" or self._is_scanned(item)
        }
        if not wanted:
            return {}
        torsions = Torsions(self._model, CoordinateSet(setup.held, self._model.particles), setup.settings.kt)
        rotors = {}
        for which, item in wanted.items():
            rotor, _ = torsions.rotor(item.atoms, np.inf)
            if rotor:
                rotors[which] = replace(rotor, jumps=item.treatment == "jumps")
        return rotors

    def _is_scanned(self, item: Watched) -> bool:
        """Return whether to scan a watched coordinate by rigid turns. Solvent would be in the way of those."""
        return bool(item.atoms) and not self._model.is_condensed

    def _context(self, system: openmm.System, integrator: openmm.Integrator) -> openmm.Context:
        """Return a Context on this worker's platform, with the run's box and parameters."""
        context = make_context(system, integrator, self.setup.options.platform, worker_properties(self.setup))
        context.setPeriodicBoxVectors(*self.setup.inputs.box)
        set_shared_parameters(context, self.setup.inputs.parameters)
        return context

    def _seed(self, window: Window, *more: int) -> np.random.SeedSequence:
        """Return a seed from the window's targets and not its number, so a finer grid leaves its chains alone."""
        targets = [round(target * 1e6) % 2**64 for target in window.targets]
        return np.random.SeedSequence(self.setup.options.seed, spawn_key=(*targets, *more))

    def _load_start(self, start: tuple[Array, Array] | None = None) -> None:
        """Load these positions and box, or else the run's start, at rest and with no bias."""
        driver = self.driver
        positions, box = start or (self.setup.inputs.positions, self.setup.inputs.box)
        if self._model.periodic:
            driver.potential.set_box(box)
        driver.reader.place(positions)
        driver.context.setVelocities(np.zeros_like(positions))
        driver.sampler.chain.bias.active = 0
        driver.forget()
        driver.load()

    def route(self, window: Window, index: int, straight: bool = False) -> list[Array]:
        """Return a walker's waypoints from the loaded state. Unless `straight`, even walkers come from below."""
        start = self.driver.coordinates.values(self.driver.sampler.positions)
        upwards = None if straight else index % 2 == 0
        return waypoints(self.setup, window, start, upwards)

    def next_walker(self, task: Task, earlier: Sequence[Walker]) -> Walker:
        """Return the walker of a task's window that follows these."""
        index = len(earlier)
        return self.start(task.window, index, task.salvaged[index], task.starts[index] if task.starts else None)

    def start(self, window: Window, index: int, done: int, start: tuple[Array, Array] | None = None) -> Walker:
        """Return a new walker: steer it from its start, equilibrate, look for hidden barriers, and run the pilot.

        `done` are the steps whose samples survive from a walker that was lost.
        """
        setup = self.setup
        sampler = self.driver.sampler
        is_slow_growth = bool(setup.path)
        local = self.driver.local_moves
        is_of_far_side = start is None and self._is_of_far_side(window, index)
        stays_bound = is_of_far_side and self._is_buried(window, index)
        comes_from_far_end = is_of_far_side and not stays_bound
        box = self.prepared_box() if local and start is None else None
        if comes_from_far_end:
            box = self._prepared_far_end(window, index)
        self._load_start(start)
        self.driver.targets = [*window.targets, *setup.conditions.held.targets]
        # The chains at one end of a path share their targets, so their numbers tell their seeds apart.
        seed_key = [index + window.number if is_slow_growth else index]
        if done:  # a replacement must not repeat the lost walker
            seed_key.append(done)
        sampler.restart(self._seed(window, *seed_key))
        route = self.route(window, index, straight=start is not None or is_slow_growth or stays_bound)
        adapt_moves = not is_slow_growth  # all pulls must run the very same moves
        if box:
            self._take_prepared_box(box)
        if comes_from_far_end:  # these walkers share one state there, so each first turns in its own way
            route = route[-1:]
            with sampler.off_the_record():
                sampler.advance(setup.options.equilibration_steps // 3)
        if local and box:
            equilibrate_locally(self.driver, local, setup.options.equilibration_steps, route, adapt_moves)
        else:
            self._equilibrate(route, adapt_moves)
        survey = self._survey(window, index) | ({"buried": True} if stays_bound else {})
        pilot = self._pilot(len(window.targets))
        return Walker(sampler.snapshot(), done, pilot, survey)

    def _equilibrate(self, route: list[Array], learn: bool) -> None:
        tune_timestep = self.setup.settings.timestep is None
        equilibrate(self.driver, self.setup.options.equilibration_steps, tune_timestep, route, learn)

    def prepared_box(self) -> Snapshot:
        """Return the run's start in equilibrium, with its coordinates as they were and its time steps tuned.

        It follows from the seed alone. So each worker makes it once for itself, and none has to wait for another.
        """
        if self._prepared_box is None:
            setup = self.setup
            driver = self.driver
            self._load_start()
            values = driver.coordinates.values(driver.sampler.positions)
            driver.targets = values.tolist()
            driver.sampler.restart(setup.options.seed)
            tune_timestep = setup.settings.timestep is None
            equilibrate(driver, setup.options.equilibration_steps, tune_timestep, [values], learn=not setup.path)
            self._prepared_box = driver.sampler.snapshot()
        return self._prepared_box

    def _is_of_far_side(self, window: Window, index: int) -> bool:
        """Return whether a walker's side of a funnel's grid is the end that is further from the start."""
        ends = window.sides[0]
        has_slow_pose = any(item.is_of_pose for item in self.setup.watched)
        if self.setup.path or not has_slow_pose or len(window.targets) > 1 or ends is None:
            return False
        if self.setup.options.spares_calls:  # it only passes there, since an equilibration would cost too many
            return False
        self._load_start()
        here = self.driver.coordinates.values(self.driver.sampler.positions)[0]
        return bool(abs(ends[index % 2] - here) > abs(ends[1 - index % 2] - here))

    def _is_buried(self, window: Window, index: int) -> bool:
        """Return whether a window lies too deep in the site for a walker to come to it from its side of the grid."""
        if not self.setup.options.spares_buried_windows:
            return False
        self._load_start()
        here = self.driver.coordinates.values(self.driver.sampler.positions)[0]
        return is_buried(window.targets[0], here, self.route(window, index)[0][0], self.setup.watched)

    def _prepared_far_end(self, window: Window, index: int) -> Snapshot:
        """Return a state in equilibrium at the end of the grid from which this walker comes.

        A walker that only passed there would bring the start's orientation and its dry site back with it. Like the
        prepared box, this follows from the seed and the grid alone.
        """
        self._load_start()
        end = self.route(window, index)[0]
        if self._far_end is None or self._far_end.numbers["targets"] != end.tolist():
            driver = self.driver
            driver.restore(self.prepared_box())
            driver.targets = end.tolist()
            steps = self.setup.options.equilibration_steps
            if driver.local_moves:
                equilibrate_locally(driver, driver.local_moves, steps, [end])
            else:
                equilibrate(driver, steps, tune=False, route=[end])
            self._far_end = driver.sampler.snapshot()
        return self._far_end

    def _take_prepared_box(self, box: Snapshot) -> None:
        """Go on from the prepared box, with the walker's own targets and random numbers, and new velocities."""
        driver = self.driver
        targets = driver.targets
        own = driver.sampler.snapshot().numbers
        moves = box.numbers["moves"] | {name: saved for name, saved in own["moves"].items() if name == Jumps.name}
        driver.restore(replace(box, numbers=box.numbers | {"rng": own["rng"], "moves": moves}))
        driver.targets = targets
        driver.sampler.draw_velocities()

    def _pilot(self, dimensions: int) -> list[list[float]]:
        """Run the pilot, and return its mean forces and their errors, or nothing if it was too short for those."""
        sampler = self.driver.sampler
        with sampler.off_the_record():
            samples = sampler.sample(self.setup.options.pilot_steps)
            found = estimate([Series.from_samples(samples)], self.setup.settings.kt)
        if found is None:
            return []
        errors = np.sqrt(found.covariance.diagonal())
        return [found.means[:dimensions].tolist(), errors[:dimensions].tolist()]

    def _survey(self, window: Window, index: int) -> Survey:
        """Return what an equilibrated walker can learn of the watched coordinates."""
        return {"sweeps": self._sweeps(window, index)} | self._scans()

    def _jumps(self) -> Jumps | None:
        """Return the move that turns the rotors, if the chain has one."""
        move = self.driver.sampler.schedule.moves.get(Jumps.name)
        return move if isinstance(move, Jumps) else None

    def _scans(self) -> Survey:
        """Return what rigid turns showed of each watched coordinate, and which of them go on as jumps."""
        jumps = self._jumps()
        if jumps is None:
            return {"scans": {}, "jumping": []}
        turned = list(self._rotors)
        scans = {str(which): np.round(scan, 5).tolist() for which, scan in zip(turned, jumps.scans, strict=True)}
        return {"scans": scans, "jumping": [turned[rotor] for rotor in jumps.chosen]}

    def _sweeps(self, window: Window, index: int) -> list[list[object]]:
        """Run a walker's sweeps, and return them as a survey holds them.

        Neighbouring windows take the flattened coordinates in turns, and a window's walkers go opposite ways.
        """
        setup = self.setup
        jumps = self._jumps()
        turning_freely = []
        if jumps is not None:
            turning_freely = [which for which, slow in zip(self._rotors, jumps.slow(), strict=True) if not slow]
        directions = [1, -1]
        if setup.options.walkers > 1:
            directions = [directions[index % 2]]
        turns = len(self._flattened) if setup.is_array_task else setup.options.sweeps
        rank = window.number // 2 if setup.path else window.number  # each end of a path sweeps all of them
        sweeps: list[list[object]] = []
        for turn in range(turns):
            term = (rank * turns + turn) % len(self._flattened)
            which = self._flattened[term]
            user_listed_it = setup.watched[which].listed >= 0
            if not user_listed_it and (which in turning_freely or self._is_left_behind(setup.watched[which])):
                continue
            for direction in directions:
                sweeps.append([which, direction, sweep(self.driver, term, direction, setup.options.sweep_steps)])
        return sweeps

    def _is_left_behind(self, item: Watched) -> bool:
        """Return whether a torsion is not worth a sweep here. All pulls share one bias, so slow growth sweeps all."""
        if self._funnel is None or self.setup.path or not self.setup.options.spares_far_torsions:
            return False
        return is_left_behind(item, self.driver, self._funnel)

    def _apply_bias(self, window: Window) -> bool:
        """Give the chain a window's bias, and return whether it has any."""
        terms = self.driver.sampler.chain.bias
        terms.shapes[:] = 0
        terms.active = 0
        flattening = window.flattening or {}
        for term, which in enumerate(self._flattened):
            learnt = flattening.get(str(which), {})
            if learnt.get("bias"):
                terms.shapes[term, START:] = (learnt["start"], learnt["spacing"])
                terms.knots[term] = learnt["bias"]
                terms.active = 1
        return bool(terms.active)

    def _resume(self, window: Window, walker: Walker) -> None:
        """Load a walker under its window's bias. The first time, it gets a while to spread over what that opens."""
        sampler = self.driver.sampler
        self.driver.restore(walker.snapshot)
        if window.timestep:
            sampler.chain.timestep = window.timestep
        bias_is_new = self._apply_bias(window) and not walker.survey.get("settled")
        self._evaluate_saved(walker, bias_is_new)
        if bias_is_new:
            with sampler.off_the_record():
                sampler.advance(self.setup.options.equilibration_steps // 2)

    def _evaluate_saved(self, walker: Walker, bias_is_new: bool) -> None:
        """Give the state that was just loaded its energy and forces."""
        self.driver.sampler.evaluate()

    def on_device(self) -> DeviceSampler:
        """Return the sampler that runs on GHMCIntegrator, which is made once."""
        if self._on_device is None:
            self._on_device = DeviceSampler(self.driver, self._context)
        return self._on_device

    def _engine(self) -> Callable[[int], Array]:
        """Return the function that runs a number of steps on the campaign's engine, and gives their samples."""
        if self.setup.options.engine != "integrator":
            return self.driver.sampler.sample
        return self.on_device().sample

    def produce(
        self, window: Window, index: int, walker: Walker, goal: int, seconds: float, output: WalkerOutput
    ) -> Walker:
        """Run a walker towards `goal` steps for about `seconds`, adding to `output`, and return its new state."""
        sampler = self.driver.sampler
        interval = self.setup.options.trajectory_interval
        deadline = time.monotonic() + seconds
        done = walker.steps
        self._resume(window, walker)
        sample = self._engine()
        while done < goal:
            piece = min(goal - done, self._longest_piece)
            if interval:
                piece = min(piece, interval - done % interval)
            with sampler.tracing(self._traced, piece + 1) if self._traced else nullcontext():
                output.samples.append(sample(piece))
            done += piece
            self._steps_on_device += piece if self._on_device else 0
            if interval and done % interval == 0:
                self._add_frame(output, done)
            if time.monotonic() > deadline:
                break
        self.driver.coordinates.check_centres(sampler.positions)
        return replace(walker, snapshot=sampler.snapshot(), steps=done, survey=walker.survey | {"settled": True})

    def _add_frame(self, output: WalkerOutput, step: int) -> None:
        """Add the present positions to a walker's output, with their box and weight."""
        self.driver.store()
        output.frames.append(self.driver.stored_positions.astype(np.float32))
        output.boxes.append(self._model.particles.box.copy())
        output.frame_weights.append((step, self.driver.sampler.observe()[WEIGHT]))
