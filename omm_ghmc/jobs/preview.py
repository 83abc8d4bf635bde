"""What a job would do, found without running it."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import openmm

from omm_ghmc.campaign.call import CampaignCall
from omm_ghmc.campaign.engines import seconds_per_step
from omm_ghmc.campaign.preflight import geometry_driver
from omm_ghmc.campaign.request import Request, make_request
from omm_ghmc.campaign.runs.manifest import Manifest
from omm_ghmc.campaign.windows.plan import Harvest, Plan
from omm_ghmc.campaign.windows.pulls import resting_steps
from omm_ghmc.campaign.windows.walkers import Runner
from omm_ghmc.engines.driver.driver import ChainParts
from omm_ghmc.engines.driver.steering import STRIDE
from omm_ghmc.engines.driver.tuning import fewest_tuning_steps
from omm_ghmc.geometry.coordinates.geometric import Expression
from omm_ghmc.model.pressure import describe_pressure
from omm_ghmc.model.readers.creation import METHODS, start_of_force_switch
from omm_ghmc.support.units import Array

_REHEARSAL, _STARTING_AND_REPORTING = 1.5, 4.0  # seconds
_STEPS_PER_MOVE = 4


@dataclass(frozen=True)
class Preview:
    lines: list[str]
    notes: list[str]
    workers: int
    seconds: float


def preview(job: CampaignCall, workers: int) -> Preview:
    request = make_request(job)
    manifest = request.manifest
    workers = min(workers, len(request.place_windows(manifest)))
    plan = replace(request.plan(manifest), shares_machine=workers > 1)
    lines = [*_system(request), *_coordinates(request), *_sampling(request)]
    return Preview(
        lines, manifest.notes, workers, _STARTING_AND_REPORTING + _seconds(plan, manifest, request) / workers
    )


def _system(request: Request) -> Iterator[str]:
    model, settings = request.model, request.manifest.settings
    box = _cell(request.inputs.box) if model.periodic else "none"
    yield f"System: {len(model.masses):,} particles, {len(model.bonds):,} bond constraints; periodic box: {box}"
    yield from _nonbonded(model.system)
    yield from _switch(model.system)
    if model.periodic:
        yield f"Pressure: {describe_pressure(request.volume_modes)}" if request.volume_modes else "Constant volume"
    if model.has_cutoff:
        yield f"Energy at the cutoff: {settings.cutoff_energy}"


def _cell(box: Array) -> str:
    sides = np.linalg.norm(box, axis=1)
    angles = [np.degrees(np.arccos(box[i] @ box[j] / sides[i] / sides[j])) for i, j in ((1, 2), (0, 2), (0, 1))]
    tilt = "" if np.allclose(angles, 90) else ", with angles of {:.4g}, {:.4g} and {:.4g} deg".format(*angles)
    return "{:.4g} x {:.4g} x {:.4g} nm".format(*sides) + tilt


def _nonbonded(system: openmm.System) -> Iterator[str]:
    implicit = any(isinstance(force, openmm.GBSAOBCForce | openmm.CustomGBForce) for force in system.getForces())
    for force in (force for force in system.getForces() if isinstance(force, openmm.NonbondedForce)):
        method = next(name for name in METHODS if getattr(force, name) == force.getNonbondedMethod())
        cutoff = f", cutoff {force.getCutoffDistance()._value:g} nm" * (method != "NoCutoff")
        vacuum = not (implicit or force.usesPeriodicBoundaryConditions())
        yield f"Nonbonded: {method}{cutoff}{', in implicit solvent' * implicit}{', in vacuum' * vacuum}"


def _switch(system: openmm.System) -> Iterator[str]:
    pairwise = [f for f in system.getForces() if isinstance(f, openmm.NonbondedForce | openmm.CustomNonbondedForce)]
    starts = {force.getSwitchingDistance()._value for force in pairwise if force.getUseSwitchingFunction()}
    yield from (f"Switch: of the energy, from {start:g} nm" for start in sorted(starts))
    starts = {start for force in pairwise if (start := start_of_force_switch(force))}
    yield from (f"Switch: of the Lennard-Jones force, from {start:g} nm" for start in sorted(starts))


def _coordinates(request: Request) -> Iterator[str]:
    model, manifest, driver = request.model, request.manifest, request.driver
    for coordinate, axis, value, atoms in zip(
        request.coordinates, request.axes, manifest.start_values, driver.coordinates.atoms, strict=False
    ):
        yield f"Coordinate {axis.label.name}: {coordinate!r}"
        points = coordinate.points if isinstance(coordinate, Expression) else [tuple(atoms)]
        yield from (f"  point {i + 1}: {model.name(*point)}" for i, point in enumerate(points))
        factor, symbol = axis.label.shown_unit
        shown = [f"{round(target * factor, 9) + 0:.5g}" for target in axis.values]
        yield f"  present value: {axis.label.show(value)}"
        listed = ", ".join(shown if len(shown) <= 40 else [*shown[:20], "...", shown[-1]])
        yield f"  {len(axis)} windows{' round the circle' * axis.closed}: {listed} {symbol}"
    yield from _conditions(request)
    if manifest.bound:
        yield "Binding free energy: for the bound range {:g} to {:g} nm".format(*manifest.bound)
    if request.starts:
        label, values = request.axes[0].label, request.starts.values[:, 0]
        yield f"Starts: {len(values)} structures, from {label.show(values.min())} to {label.show(values.max())}"


def _conditions(request: Request) -> Iterator[str]:
    """Describe each further constraint and each restraint, with its value in the starting structure."""
    manifest = request.manifest
    if not manifest.conditions:
        return
    held = request.extras.held.coordinates
    coordinates = [*held, *(restraint.coordinate for restraint in request.extras.restraints)]
    # The request's own driver has left the starting structure during its checks.
    parts = ChainParts(restraints=request.extras.restraints)
    start = geometry_driver(request.model, request.inputs, [*request.coordinates, *held], manifest.settings, parts)
    axes = len(request.coordinates)
    positions = start.sampler.positions
    values = [*start.coordinates.values(positions)[axes:], *start.restrained.values(positions)]
    groups = [*start.coordinates.atoms[axes:], *start.restrained.atoms]
    for condition, coordinate, atoms, value in zip(manifest.conditions, coordinates, groups, values, strict=True):
        yield f"Conditional on {condition}, on {request.model.name(*atoms)}"
        yield f"  present value: {coordinate._show(value)}"


def _sampling(request: Request) -> Iterator[str]:
    manifest, options = request.manifest, request.manifest.options
    if manifest.path:
        yield f"Slow growth: {options.pulls} pulls each way, of {manifest.steps:,} steps"
    else:
        most = "at most " * bool(options.target_error)
        yield f"Sampling: {len(manifest.windows)} windows of {most}{manifest.steps:,} steps, {options.walkers} walkers"
    if options.target_error:
        yield f"Target error: {options.target_error:g} kJ/mol. Rounds may add windows, or stop sooner"
    for item in manifest.watched:
        yield f"{ {'jumps': 'Jumps', 'flatten': 'Flatten', '': 'Only watched'}[item.treatment] }: {item.name}"
    yield f"Platform: {options.platform} ({options.engine})"


def _seconds(plan: Plan, manifest: Manifest, request: Request) -> float:
    """A quick system rehearses some real walkers. For a slow one, their steps are counted."""
    options, runner = manifest.options, Runner(replace(plan, path=()))
    driver, windows = runner.driver, manifest.windows
    sampler, walkers = driver.sampler, [(window, i) for window in windows for i in range(options.walkers)]
    production = 1.0 * options.walkers * sum(map(manifest.goal, windows))
    if manifest.path:
        production *= 1 + resting_steps(manifest.steps, manifest.settings.steps_per_proposal) / manifest.steps
    driver.settle_in_place()
    sampler.evaluate()
    sampler.compile()
    slopes, steering = driver.manifold.slopes(sampler.point), 0.0
    for window, i in walkers[:: 1 + len(walkers) // 200] if not request.starts else ():
        route = np.array([driver.manifold.targets, *runner.route(window, i, bool(manifest.path))])
        moves = (np.abs(np.diff(route, axis=0)) / slopes).max(axis=1).sum() / STRIDE
        steering += max(_STEPS_PER_MOVE * moves - options.equilibration_steps / 2, 0) * (1 + len(walkers) // 200)
    with sampler.overriding(timestep=1e-4, shortest=4, longest=4, length=4 * len(sampler.chain.stages), moves=0):
        pace = seconds_per_step(sampler.sample, sampler.chain.length)  # so short a step that no proposal fails early
    preparation = options.preparation_steps + steering / len(walkers)
    preparation += sum(move.learning_steps for move in sampler.schedule.moves.values())
    if manifest.settings.timestep is None:
        preparation += max(fewest_tuning_steps(driver) - 2 * options.equilibration_steps / 3, 0)
    if pace * preparation > _REHEARSAL:
        return pace * (len(walkers) * preparation + production)
    starting, producing, steps = [], 0.0, 40 * manifest.settings.steps_per_proposal
    for k in [0, *np.random.default_rng(0).permutation(len(walkers))]:  # the first may compile
        (window, i), began = walkers[k], time.perf_counter()
        start = request.starts.nearest(window.targets, options.walkers)[i] if request.starts else None
        walker = runner.start(window, i, 0, start)
        starting.append(time.perf_counter() - began)
        runner.produce(window, i, walker, steps, np.inf, Harvest())
        producing += (time.perf_counter() - began - starting[-1]) * (len(starting) > 1)
        if sum(starting[1:]) > _REHEARSAL:
            break
    return len(walkers) * np.mean(starting[1:]) + production * producing / steps / (len(starting) - 1)
