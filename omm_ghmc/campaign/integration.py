"""thermodynamic_integration and slow_growth."""

import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

from omm_ghmc.estimators.profiles.profile import Profile
from omm_ghmc.estimators.profiles.work import TooFewPullsError, blank_profile
from omm_ghmc.support.errors import GHMCError, warn
from omm_ghmc.support.options.calls import takes

from .call import CampaignCall, GrowthCall
from .executors import InProcess, LocalWorkers, explained, needs_fork, usable_workers
from .progress import showing
from .request import Request, make_request
from .results.report import write_results
from .results.results import Results
from .resume import check_same_run, record_python_forces
from .rounds import next_round
from .runs.directory import RunDirectory
from .runs.manifest import Manifest
from .scheduler import MANIFEST_WAIT, Campaign
from .windows.plan import Inputs, Plan

_MOST_TASKS = 200  # in flight on an executor of unknown size; each holds a file open


@takes(CampaignCall)
def thermodynamic_integration(call: CampaignCall) -> Profile:
    """The free energy along a coordinate, from a window at each of its values; or a surface over a list of two.

    With `output`, the same call resumes a stopped run, and more steps or more values extend it.
    """
    return _announced(call, integrate(call))


@takes(GrowthCall)
def slow_growth(call: GrowthCall) -> Profile:
    """The free energy over `values`, from the work of `pulls` steered passes each way, of `steps` steps each.

    With `output`, the same call resumes a stopped run, and more pulls extend it.
    """
    return _announced(call, integrate(call))


def _announced(call: CampaignCall, results: Results) -> Profile:
    """The run's notes were issued before the work began, and one window of a job array has no verdict."""
    if call.window is None:
        return results.profile._warn(results.manifest.notes)
    try:
        return results.profile
    except TooFewPullsError as error:  # this task has not failed; those at the other end have yet to run
        return blank_profile(results.manifest.path_axis, results.manifest.settings.temperature, str(error))


def integrate(call: CampaignCall, issued: Sequence[str] = ()) -> Results:
    """`issued` are warnings about the inputs that the user has had already. The run keeps them with its own."""
    workers, window = call.worker_count(), call.window
    with ExitStack() as stack:
        directory = RunDirectory(call.output or stack.enter_context(tempfile.TemporaryDirectory()))
        request = make_request(call, directory)
        request.manifest.notes += dict.fromkeys(issued)
        directory.prepare()
        stack.enter_context(directory.lock("this-run" if window is None else f"array-task-{window}"))
        manifest, numbers = _open(directory, request)
        for note in manifest.notes:
            if note not in issued:
                warn(note)
        numbers = numbers if window is None else [numbers[window]]
        workers = usable_workers(min(workers, len(numbers)), request.inputs, manifest.options.platform)
        plan = _plan(directory.inputs, request, manifest, shares_machine=call.executor is not None or workers > 1)
        request.driver.sampler.compile()
        executor, capacity = call.executor, _MOST_TASKS
        if executor is None:
            local = (
                LocalWorkers(workers, call.gpus, needs_fork(plan.inputs)) if workers > 1 or call.gpus else InProcess()
            )
            executor, capacity = stack.enter_context(local), workers
        with showing(call.progress) as progress:
            campaign = Campaign(directory, manifest, plan, request.starts, progress)
            campaign.run(executor, capacity, numbers)
            while manifest.options.target_error and not campaign.failures and next_round(directory, campaign):
                campaign.run(executor, capacity, list(range(len(campaign.manifest.windows))))
        return _finish(directory, campaign, write=call.output is not None and window is None)


def _open(directory: RunDirectory, request: Request) -> tuple[Manifest, list[int]]:
    """Create the run, or check the request against it and extend it."""
    with directory.lock("the-settings", MANIFEST_WAIT):
        manifest = request.manifest
        if directory.exists:
            manifest = directory.read_manifest()
            if "engine" in request.given and request.manifest.options.engine == "driver":  # it continues any walker
                manifest.options = manifest.options.but(engine="driver")
            check_same_run(directory, manifest, request)
            _extend(manifest, request.manifest)
            # Another release may word the remedy otherwise.
            known = [note.partition(". ")[0] for note in manifest.notes]
            manifest.notes += [note for note in request.manifest.notes if note.partition(". ")[0] not in known]
        else:
            directory.write_inputs(request.inputs, request.model.periodic)
        record_python_forces(directory, request)
        numbers = request.place_windows(manifest)
        directory.write_manifest(manifest)
    return manifest, numbers


def _extend(stored: Manifest, wanted: Manifest) -> None:
    stored.steps, stored.bound, stored.verdict = max(stored.steps, wanted.steps), wanted.bound or stored.bound, None
    target = wanted.options.target_error or stored.options.target_error
    stored.options = stored.options.but(pulls=max(stored.options.pulls, wanted.options.pulls), target_error=target)


def _plan(inputs: Inputs, request: Request, manifest: Manifest, shares_machine: bool) -> Plan:
    options = manifest.options
    if "platform_properties" in request.given:  # threads and devices may differ from the first time
        options = options.but(platform_properties=request.manifest.options.platform_properties)
    inputs = replace(inputs, python_forces=request.inputs.python_forces)
    return replace(request.plan(manifest), inputs=inputs, options=options, shares_machine=shares_machine)


def _finish(directory: RunDirectory, campaign: Campaign, write: bool) -> Results:
    if not campaign.failures:
        results = Results(directory)
        if write:
            write_results(results)
        return results
    manifest, lines = campaign.manifest, []
    for number, error in sorted(campaign.failures.items())[:5]:
        lines.append(f"\n  {manifest.show(manifest.windows[number])}: {explained(error)}")
    saved = f" The others are saved in {directory.path}, which analyze reads. Run again to retry." if write else ""
    raise GHMCError(f"{len(campaign.failures)} window(s) failed.{saved}{''.join(lines)}") from next(
        iter(campaign.failures.values())
    )
