"""thermodynamic_integration."""

import math
import tempfile
from contextlib import ExitStack
from dataclasses import replace

from ..analysis.report import write_results
from ..analysis.results import Results
from ..errors import GHMCError, warn
from ..free_energy.plan import Inputs, Plan
from ..free_energy.profile import Profile
from ..model.model import Model
from ..options.calls import takes
from ..runs.directory import RunDirectory
from ..runs.manifest import Manifest
from .call import CampaignCall
from .executors import InProcess, LocalWorkers, explained, needs_fork, usable_workers
from .request import Request, read_inputs
from .resume import check_same_run, record_python_forces
from .scheduler import MANIFEST_WAIT, Campaign

_MOST_TASKS = 200  # in flight on an executor of unknown size; each holds a file open


@takes(CampaignCall)
def thermodynamic_integration(call: CampaignCall) -> Profile:
    """The free energy along a coordinate, from a window at each of its values; or a surface over a list of two.

    With `output`, the same call resumes a stopped run, and more steps or more values extend it.
    """
    profile, notes = integrate(call)
    return profile if call.window is not None else profile._warn(notes)


def integrate(call: CampaignCall) -> tuple[Profile, list[str]]:
    """The Profile, and those of its warnings that were issued before the work began."""
    workers, window = call.worker_count(), call.window
    with ExitStack() as stack:
        directory = RunDirectory(call.output or stack.enter_context(tempfile.TemporaryDirectory()))
        request = _request(call.with_keywords(trajectory_interval=0) if call.output is None else call, directory)
        directory.prepare()
        stack.enter_context(directory.lock("this-run" if window is None else f"array-task-{window}"))
        manifest, numbers = _open(directory, request)
        for note in manifest.notes:
            warn(note)
        numbers = numbers if window is None else [numbers[window]]
        workers = usable_workers(min(workers, len(numbers)), request.inputs, manifest.options.platform)
        plan = _plan(directory.inputs, request, manifest, shares_machine=call.executor is not None or workers > 1)
        request.driver.sampler.compile()
        campaign = Campaign(directory, manifest, plan, numbers, call.progress)
        if call.executor is None:
            local = (
                LocalWorkers(workers, call.gpus, needs_fork(plan.inputs)) if workers > 1 or call.gpus else InProcess()
            )
            campaign.run(stack.enter_context(local), workers)
        else:
            campaign.run(call.executor, _MOST_TASKS)
        return _finish(directory, campaign, write=call.output is not None and window is None), manifest.notes


def _request(call: CampaignCall, directory: RunDirectory) -> Request:
    stored = directory.read_manifest() if directory.exists else None
    model = Model(call.topology, call.system, partnered=not stored or stored.options.conventions > 1)
    if stored and call.positions is None:
        inputs = read_inputs(model, call.topology, directory.inputs.positions)
        inputs = replace(inputs, box=directory.inputs.box, parameters=directory.inputs.parameters)
    else:
        inputs = read_inputs(model, call.topology, call.positions)
    request = Request(call, model, inputs, stored)
    size = math.prod(map(len, request.axes))
    if call.window is not None and call.window >= size:
        raise GHMCError(f"There is no window {call.window}: the grid has {size}, numbered from 0 to {size - 1}.")
    return request


def _open(directory: RunDirectory, request: Request) -> tuple[Manifest, list[int]]:
    """Create the run, or check the request against it and extend it."""
    with directory.lock("the-settings", MANIFEST_WAIT):
        manifest = request.manifest
        if directory.exists:
            manifest = directory.read_manifest()
            if "engine" in request.given and request.manifest.options.engine == "driver":  # it continues any walker
                manifest.options = manifest.options.but(engine="driver")
            check_same_run(directory, manifest, request)
            manifest.steps = max(manifest.steps, request.manifest.steps)
            manifest.notes += [note for note in request.manifest.notes if note not in manifest.notes]
        else:
            directory.write_inputs(request.inputs, request.model.periodic)
        record_python_forces(directory, request)
        numbers = request.place_windows(manifest)
        directory.write_manifest(manifest)
    return manifest, numbers


def _plan(inputs: Inputs, request: Request, manifest: Manifest, shares_machine: bool) -> Plan:
    options = manifest.options
    if "platform_properties" in request.given:  # threads and devices may differ from the first time
        options = options.but(platform_properties=request.manifest.options.platform_properties)
    inputs = replace(inputs, python_forces=request.inputs.python_forces)
    return Plan(inputs, request.coordinates, manifest.settings, options, shares_machine)


def _finish(directory: RunDirectory, campaign: Campaign, write: bool) -> Profile:
    if not campaign.failures:
        results = Results(directory)
        if write:
            write_results(results)
        return results.profile
    manifest, lines = campaign.manifest, []
    for number, error in sorted(campaign.failures.items())[:5]:
        lines.append(f"\n  {manifest.show(manifest.windows[number])}: {explained(error)}")
    saved = f" The others are saved in {directory.path}, which analyze reads. Run again to retry." if write else ""
    raise GHMCError(f"{len(campaign.failures)} window(s) failed.{saved}{''.join(lines)}") from next(
        iter(campaign.failures.values())
    )
