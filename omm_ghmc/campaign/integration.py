"""thermodynamic_integration and slow_growth: a campaign from its call to its results."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from omm_ghmc.estimators.profiles.profile import Profile
from omm_ghmc.estimators.profiles.work import TooFewPullsError, blank_profile
from omm_ghmc.support.errors import GHMCError, warn
from omm_ghmc.support.options.calls import takes

from .call import CampaignCall, Execution, GrowthCall
from .executors import describe_failure, local_executor, usable_workers
from .progress import showing
from .resolution import ResolvedCampaign, resolve
from .results.report import write_results
from .results.results import Results
from .resume import continued, record_python_forces
from .rounds import next_round
from .runs.directory import RunDirectory
from .runs.manifest import Manifest
from .scheduler import MANIFEST_WAIT, Scheduler
from .windows.records import WorkerSetup

_MOST_TASKS = 200  # in flight on an executor of unknown size; each holds a file open
_MOST_FAILURES_SHOWN = 5


@takes(CampaignCall)
def thermodynamic_integration(call: CampaignCall) -> Profile:
    """Compute the free energy along a coordinate, or a surface over two, from the mean force in a window at each value.

    In each window the coordinate is constrained, and walkers sample the rest exactly. The free energy is the integral
    of the mean constraint force ⟨λ⟩, plus the Fixman term. That force would be wrong under walls, truncated momenta or
    cheaper proposal forces, so those options of ``GHMCSimulation`` are not offered.

    With ``output``, the same call resumes a stopped run, and more steps or more values extend it. Keywords that are
    left out then keep their stored values.

    Returns
    -------
    Profile
        The free energy in kJ/mol at each value, with its errors and its warnings.

    Raises
    ------
    GHMCError
        If the input is wrong, if ``output`` holds a different run, or if a window fails.

    Examples
    --------
    >>> from omm_ghmc import Distance, thermodynamic_integration
    >>> lengths = [0.30, 0.35, 0.40, 0.45, 0.50]
    >>> profile = thermodynamic_integration(
    ...     topology, system, positions, Distance(0, 1), lengths, temperature=300, steps=2000, seed=1
    ... )
    >>> profile.free_energy.shape
    (5,)
    """
    return _profile(integrate(call), is_array_task=call.window is not None)


@takes(GrowthCall)
def slow_growth(call: GrowthCall) -> Profile:
    """Compute the free energy along a coordinate from the work of steered pulls in both directions.

    Each pull moves the constraint's target evenly over ``values``. Pulls set out from exact chains at the two ends,
    and Bennett's estimate combines the two directions, with Minh and Adib's for the values between.

    With ``output``, the same call resumes a stopped run, and more pulls extend it.

    Returns
    -------
    Profile
        The free energy in kJ/mol at each value, with its errors, its warnings and the ``work`` of each pull.

    Raises
    ------
    GHMCError
        If the input is wrong, if ``output`` holds a different run, or if a chain fails.

    Examples
    --------
    >>> from omm_ghmc import Distance, slow_growth
    >>> lengths = [0.30, 0.35, 0.40]
    >>> profile = slow_growth(
    ...     topology, system, positions, Distance(0, 1), lengths, temperature=300, steps=200, pulls=8, seed=1
    ... )
    >>> profile.work.shape
    (2, 8)
    """
    return _profile(integrate(call), is_array_task=call.window is not None)


def _profile(results: Results, is_array_task: bool) -> Profile:
    """Return the profile, and issue its warnings.

    The run's notes were issued before the work began. One task of a job array sees too little to warn of anything.
    """
    manifest = results.manifest
    if not is_array_task:
        return results.profile._warn(manifest.notes)
    try:
        return results.profile
    except TooFewPullsError as error:  # this task has not failed; those at the other end have yet to run
        return blank_profile(manifest.path_axis, manifest.settings.temperature, str(error))


def integrate(call: CampaignCall, issued: Sequence[str] = ()) -> Results:
    """Run, resume or extend a campaign, and return its results.

    `issued` are warnings about the inputs that the user has had already. The run keeps them with its own.
    """
    execution = call.part(Execution)
    workers = execution.worker_count()
    is_whole_run = execution.window is None
    with _run_directory(execution.output) as directory:
        campaign = resolve(call, directory)
        campaign.manifest.notes.extend(dict.fromkeys(issued))
        directory.prepare()
        with directory.lock("this-run" if is_whole_run else f"array-task-{execution.window}"):
            manifest, numbers = _open(directory, campaign)
            for note in manifest.notes:
                if note not in issued:
                    warn(note)
            if execution.window is not None:
                numbers = [numbers[execution.window]]
            workers = usable_workers(min(workers, len(numbers)), campaign.inputs, manifest.options.platform)
            scheduler = _sample(directory, campaign, manifest, numbers, execution, workers)
            return _finish(directory, scheduler, write=is_whole_run and execution.output is not None)


@contextmanager
def _run_directory(output: str | os.PathLike[str] | None) -> Iterator[RunDirectory]:
    """Yield the user's run directory, or else a temporary one."""
    if output:
        yield RunDirectory(output)
    else:
        with tempfile.TemporaryDirectory() as temporary:
            yield RunDirectory(temporary)


def _open(directory: RunDirectory, campaign: ResolvedCampaign) -> tuple[Manifest, list[int]]:
    """Create the run, or check the campaign against it and extend it. Return its manifest, and the windows to run."""
    with directory.lock("the-settings", MANIFEST_WAIT):
        if directory.exists:
            manifest, numbers = continued(directory, campaign)
        else:
            directory.write_inputs(campaign.inputs, campaign.model.periodic)
            manifest = campaign.manifest
            numbers = [window.number for window in manifest.windows]
        record_python_forces(directory, campaign)
        directory.write_manifest(manifest)
    return manifest, numbers


def _sample(
    directory: RunDirectory,
    campaign: ResolvedCampaign,
    manifest: Manifest,
    numbers: list[int],
    execution: Execution,
    workers: int,
) -> Scheduler:
    """Run these windows, in as many rounds as a target error needs. Return the scheduler, which knows what failed."""
    setup = replace(
        _stored_setup(directory, campaign, manifest),
        is_array_task=execution.window is not None,
        shares_machine=execution.executor is not None or workers > 1,
    )
    campaign.driver.sampler.compile()  # once, here, and not in every worker
    with ExitStack() as stack:
        if execution.executor is None:
            executor = stack.enter_context(local_executor(workers, execution.gpus, setup.inputs))
            capacity = workers
        else:
            executor = execution.executor
            capacity = _MOST_TASKS
        progress = stack.enter_context(showing(execution.progress))
        scheduler = Scheduler(directory, manifest, setup, campaign.starts, progress, executor, capacity)
        scheduler.run(numbers)
        while manifest.options.target_error and not scheduler.failures and next_round(directory, scheduler):
            scheduler.run([window.number for window in scheduler.manifest.windows])
    return scheduler


def _stored_setup(directory: RunDirectory, campaign: ResolvedCampaign, manifest: Manifest) -> WorkerSetup:
    """Return the workers' setup from what the directory stores, and from the call only what cannot be stored."""
    options = manifest.options
    if "platform_properties" in campaign.given:  # threads and devices may differ from the first time
        options = options.but(platform_properties=campaign.manifest.options.platform_properties)
    inputs = replace(directory.inputs, python_forces=campaign.inputs.python_forces)
    if manifest.settings.surrogate == "system":
        inputs = replace(inputs, surrogate=campaign.inputs.surrogate or (directory.read_surrogate(), None))
    return replace(campaign.worker_setup(manifest), inputs=inputs, options=options)


def _finish(directory: RunDirectory, scheduler: Scheduler, write: bool) -> Results:
    """Return the results and `write` their files, or raise an error that names the windows that failed."""
    failures = scheduler.failures
    if not failures:
        results = Results(directory)
        if write:
            write_results(results)
        return results
    manifest = scheduler.manifest
    message = f"{len(failures)} window(s) failed."
    if write:
        message += f" The others are saved in {directory.path}, which analyze reads. Run again to retry."
    for number in sorted(failures)[:_MOST_FAILURES_SHOWN]:
        message += f"\n  {manifest.show(manifest.windows[number])}: {describe_failure(failures[number])}"
    first_error = next(iter(failures.values()))
    raise GHMCError(message) from first_error
