"""What a job would do, found without running it."""

import time
from dataclasses import dataclass

from ..campaign.call import CampaignCall
from ..campaign.request import Request, read_inputs
from ..coordinates.geometric import Expression
from ..free_energy.plan import Plan
from ..free_energy.walkers import Runner
from ..model.model import Model
from ..simulation.equilibration import relieve


@dataclass(frozen=True)
class Preview:
    lines: list[str]
    notes: list[str]
    windows: int
    seconds: float  # on one worker


def preview(job: CampaignCall, workers: int) -> Preview:
    model, steps = Model(job.topology, job.system), job.steps
    inputs = read_inputs(model, job.topology, job.positions)
    request = Request(job, model, inputs)
    manifest, options = request.manifest, request.manifest.options
    box = " x ".join(f"{side:.4g}" for side in inputs.box.diagonal()) + " nm" if model.periodic else "none"
    lines = [f"System: {len(model.masses):,} particles, {len(model.bonds):,} bond constraints; periodic box: {box}"]
    for coordinate, axis, value, atoms in zip(
        request.coordinates, request.axes, manifest.start_values, request.driver.coordinates.atoms, strict=True
    ):
        lines.append(f"Coordinate {axis.label.name}: {coordinate!r}")
        points = coordinate.points if isinstance(coordinate, Expression) else [tuple(atoms)]
        lines += [f"  point {i + 1}: {model.name(*point)}" for i, point in enumerate(points)]
        factor, symbol = axis.label.shown_unit
        shown = [f"{round(target * factor, 9) + 0:.5g}" for target in axis.values]
        listed = ", ".join(shown if len(shown) <= 40 else [*shown[:20], "...", shown[-1]])
        lines.append(f"  present value: {axis.label.show(value)}")
        lines.append(f"  {len(axis)} windows{' round the circle' * axis.closed}: {listed} {symbol}")
    windows = len(request.place_windows(manifest))
    lines.append(f"Sampling: {windows} windows of {steps:,} steps, {options.walkers} walkers each")
    lines.append(f"Platform: {options.platform} ({options.engine})")
    plan = Plan(inputs, request.coordinates, manifest.settings, options, shares_machine=min(workers, windows) > 1)
    total = windows * (options.walkers * options.preparation_steps + steps)
    return Preview(lines, manifest.notes, windows, total * _seconds_per_step(plan))


def _seconds_per_step(plan: Plan) -> float:
    driver = Runner(plan).driver
    sampler = driver.sampler
    relieve(driver)
    sampler.evaluate()
    sampler.compile()
    sampler.chain.timestep = 1e-4  # so short that no proposal fails early
    began, steps = time.perf_counter(), 0
    while time.perf_counter() - began < 0.5:
        steps += sampler.chain.length
        sampler.sample(sampler.chain.length)
    return (time.perf_counter() - began) / steps
