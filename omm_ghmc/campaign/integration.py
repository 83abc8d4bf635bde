"""thermodynamic_integration."""

import os
import tempfile
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import openmm
from openmm import app

from .. import units
from ..analysis.report import write_results
from ..analysis.results import Results
from ..errors import GHMCError, warn
from ..free_energy.plan import Inputs, Plan
from ..free_energy.profile import Profile
from ..model.model import Model
from ..model.platforms import GPU_PLATFORMS
from ..runs.directory import RunDirectory
from ..runs.manifest import Manifest
from .executors import InProcess, LocalWorkers
from .request import Request, read_inputs
from .resume import check_same_run
from .scheduler import MANIFEST_WAIT, Campaign, ProgressCallback

_MOST_TASKS = 200  # in flight on an executor of unknown size; each holds a file open


def thermodynamic_integration(
    topology: app.Topology,
    system: openmm.System,
    positions: Any,
    coordinate: Any,
    values: Any,
    *,
    temperature: Any,
    steps: int,
    timestep: Any = "auto",
    output: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    gpus: Sequence[int] = (),
    window: int | None = None,
    progress: ProgressCallback | None = None,
    **options: Any,
) -> Profile:
    """The free energy along a coordinate, from a window at each of its values; or a surface over a list of two.

    `steps` is the production steps per window, on average, shared among its walkers. With `output`, the same call
    resumes a stopped run, and more steps or more values extend it. `window` runs only that one of the grid, for job
    arrays. `progress(done, total)` is called as work is saved. docs/api.md lists the further options.
    """
    if executor is not None and not hasattr(executor, "submit"):
        raise GHMCError(f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}.")
    if hasattr(executor, "get_executor"):  # a Dask Client
        executor = executor.get_executor(pure=False)  # type: ignore[union-attr]
    devices = [units.integer(gpu, "A GPU's index") for gpu in gpus]
    workers = units.integer(len(devices) or 1 if workers is None else workers, "workers", 1)
    if executor is not None and (workers > 1 or devices):
        raise GHMCError("An executor brings its own workers. Drop workers and gpus, or drop executor.")
    if window is not None and output is None:
        raise GHMCError("window= runs one part of a campaign, so it needs the output folder that all parts share.")

    with ExitStack() as stack:
        directory = RunDirectory(output or stack.enter_context(tempfile.TemporaryDirectory()))
        model = Model(topology, system)
        inputs = read_inputs(
            model, topology, directory.inputs.positions if _resumes(positions, directory) else positions
        )
        if _resumes(positions, directory):
            inputs = replace(directory.inputs, system=inputs.system)
        keywords = {"temperature": temperature, "timestep": timestep, **options}
        if output is None:
            keywords["trajectory_interval"] = 0
        request = Request(model, inputs, coordinate, values, steps, keywords, remote=executor is not None)
        size = len(request.place_windows(replace(request.manifest, windows=[])))
        if window is not None and units.integer(window, "window") >= size:
            raise GHMCError(f"There is no window {window}: the grid has {size}, numbered from 0 to {size - 1}.")
        if devices and request.manifest.options.platform not in GPU_PLATFORMS:
            raise GHMCError(f"gpus was given, but the platform is {request.manifest.options.platform}. Name a GPU one.")

        directory.prepare()
        stack.enter_context(directory.lock("this-run" if window is None else f"array-task-{window}"))
        manifest, numbers = _open(directory, request)
        for note in manifest.notes:
            warn(note)
        numbers = numbers if window is None else [numbers[int(window)]]
        workers = min(workers, len(numbers))
        plan = _plan(directory.inputs, request, manifest, shares_machine=executor is not None or workers > 1)
        request.driver.sampler.compile()
        campaign = Campaign(directory, manifest, plan, numbers, progress)
        if executor is None:
            local = LocalWorkers(workers, devices) if workers > 1 or devices else InProcess()
            campaign.run(stack.enter_context(local), workers)
        else:
            campaign.run(executor, _MOST_TASKS)
        return _finish(directory, campaign, write=output is not None and window is None)


def _resumes(positions: Any, directory: RunDirectory) -> bool:
    return positions is None and directory.exists


def _open(directory: RunDirectory, request: Request) -> tuple[Manifest, list[int]]:
    """Create the run, or check the request against it and extend it."""
    with directory.lock("the-settings", MANIFEST_WAIT):
        manifest = request.manifest
        if directory.exists:
            manifest = directory.read_manifest()
            if "engine" in request.given and request.manifest.options.engine == "driver":  # it continues any walker
                manifest.options = replace(manifest.options, engine="driver")
            check_same_run(directory, manifest, request.manifest, request.inputs, request.given)
            manifest.steps = max(manifest.steps, request.manifest.steps)
            manifest.notes += [note for note in request.manifest.notes if note not in manifest.notes]
        else:
            directory.write_inputs(request.inputs, request.model.periodic)
        numbers = request.place_windows(manifest)
        directory.write_manifest(manifest)
    return manifest, numbers


def _plan(inputs: Inputs, request: Request, manifest: Manifest, shares_machine: bool) -> Plan:
    options = manifest.options
    if "platform_properties" in request.given:  # threads and devices may differ from the first time
        options = replace(options, platform_properties=request.manifest.options.platform_properties)
    return Plan(inputs, request.coordinates, manifest.settings, options, shares_machine)


def _finish(directory: RunDirectory, campaign: Campaign, write: bool) -> Profile:
    if not campaign.failures:
        results = Results(directory)
        if write:
            write_results(results)
        return results.profile
    manifest, lines = campaign.manifest, []
    for number, error in sorted(campaign.failures.items())[:5]:
        reason = error if isinstance(error, GHMCError) else f"{type(error).__name__}: {error}"
        lines.append(f"\n  {manifest.show(manifest.windows[number])}: {reason}")
    saved = f" The others are saved in {directory.path}, which analyze reads. Run again to retry." if write else ""
    raise GHMCError(f"{len(campaign.failures)} window(s) failed.{saved}{''.join(lines)}") from next(
        iter(campaign.failures.values())
    )
