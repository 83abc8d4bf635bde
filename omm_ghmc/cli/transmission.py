"""The command that runs shots from a window."""

import warnings
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Annotated

import typer

from omm_ghmc.campaign.executors import dask_executor
from omm_ghmc.campaign.kinetics.api import transmission_coefficient
from omm_ghmc.campaign.results.report import write_results
from omm_ghmc.campaign.results.results import Results
from omm_ghmc.campaign.runs.directory import RunDirectory
from omm_ghmc.campaign.runs.manifest import Manifest
from omm_ghmc.jobs.job import load_job
from omm_ghmc.model.readers.settings.quantities import parse_quantity
from omm_ghmc.support import units
from omm_ghmc.support.contexts.platforms import GPU_PLATFORMS, available_cores
from omm_ghmc.support.errors import GHMCError, ProfileWarning
from omm_ghmc.support.options.parsers import listed
from omm_ghmc.support.units import Number

from .display import say, summary


def transmission(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="A run directory.")],
    value: Annotated[str, typer.Option(help='The window at the barrier, such as "120 deg" or "0.4 nm".')],
    time: Annotated[str, typer.Option(help='The length of a shot, such as "2 ps".')],
    shots: Annotated[int, typer.Option(help="How many trajectories to run; raise it later to extend them.")],
    friction: Annotated[
        str | None, typer.Option(help='Such as "5/ps", or 0.', show_default="the job's, or 1/ps")
    ] = None,
    timestep: Annotated[str | None, typer.Option(help='Such as "1 fs".', show_default="at most 2 fs")] = None,
    seed: Annotated[int | None, typer.Option(help="The random seed.", show_default="the run's")] = None,
    job: Annotated[Path | None, typer.Option(help="The run's job file, if its System holds Python code.")] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Local worker processes.", show_default="one per core")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None,
    gpu: Annotated[list[int] | None, typer.Option(help="A GPU for one worker. Repeat it for more.")] = None,
    platform: Annotated[str | None, typer.Option(help="OpenMM's platform.", show_default="the run's")] = None,
) -> None:
    """Find the transmission coefficient, by shots of real dynamics from a window. Resumes or extends them."""
    run = RunDirectory(directory)
    manifest = run.read_manifest()
    window_value = _value(value, manifest)
    duration = _quantity(time, "--time", "2 ps")
    step = None if timestep is None else _quantity(timestep, "--timestep", "1 fs")
    damping = None if friction is None else _friction(friction)
    call = load_job(job, run) if job else None
    if workers is None and not (scheduler or gpu):
        workers = 1 if (platform or manifest.options.platform) in GPU_PLATFORMS else available_cores()
    with dask_executor(scheduler) if scheduler else nullcontext() as executor, warnings.catch_warnings():
        warnings.simplefilter("ignore", ProfileWarning)  # the summary gives them
        transmission_coefficient(
            directory,
            window_value,
            time=duration,
            shots=shots,
            friction=damping,
            timestep=step,
            seed=seed,
            system=call.system if call else None,
            coordinate=listed(call.coordinate)[0] if call else None,
            restraints=call.restraints if call else None,
            workers=workers,
            executor=executor,
            gpus=gpu,
            progress=True,
            platform=platform,
        )
    results = Results(run)
    write_results(results)
    summary(results, directory)
    say(f"κ against time is in the report, and in kappa.csv and kappa.png under {directory / 'transmission'}.")


def _quantity(text: str, option: str, example: str) -> Number:
    try:
        return parse_quantity(text, example)
    except GHMCError as error:
        raise GHMCError(f"{option}: {error}") from None


def _value(text: str, manifest: Manifest) -> Number:
    """Return a value of the run's coordinate. Only one that is no length or angle may be a bare number."""
    symbol = manifest.labels[0].symbol
    if units.unit_of(symbol) is None:
        with suppress(ValueError):
            return float(text)
    return _quantity(text, "--value", "120 deg" if symbol == "rad" else "0.4 nm")


def _friction(text: str) -> Number:
    """Return a friction. Zero needs no unit."""
    with suppress(ValueError):
        if float(text) == 0:
            return 0.0
    return _quantity(text, "--friction", "5/ps")
