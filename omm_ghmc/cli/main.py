"""The omm-ghmc command."""

import signal
import sys
import warnings
from contextlib import nullcontext
from pathlib import Path
from types import FrameType
from typing import Annotated

import openmm
import typer

from omm_ghmc.campaign.call import CampaignCall
from omm_ghmc.campaign.executors import dask_executor
from omm_ghmc.campaign.integration import integrate
from omm_ghmc.campaign.results.report import write_results
from omm_ghmc.campaign.results.results import Results
from omm_ghmc.campaign.runs.directory import RunDirectory
from omm_ghmc.estimators.core.display_units import DisplayUnits
from omm_ghmc.jobs.job import load_job
from omm_ghmc.jobs.preview import preview
from omm_ghmc.jobs.template import write_template
from omm_ghmc.support.contexts.platforms import GPU_PLATFORMS, available_cores, choose_platform
from omm_ghmc.support.errors import GHMCError, GHMCWarning, recorded
from omm_ghmc.support.files.storage import make_folder, write_atomically
from omm_ghmc.support.version import __version__

from .display import say, summary
from .transmission import transmission

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
JobPath = Annotated[Path, typer.Argument(metavar="JOB.toml", help="The job file.")]
Workers = Annotated[int | None, typer.Option(min=1, help="Local worker processes.", show_default="one per core")]


def _print_version(asked: bool) -> None:
    """Print the versions and leave, if --version was given."""
    if asked:
        say(f"omm-ghmc {__version__} (OpenMM {openmm.__version__})")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    """Exact free-energy profiles by constrained GHMC in OpenMM."""


@app.command()
def run(
    job_file: JobPath,
    output: Annotated[Path | None, typer.Option(help="The run directory.", show_default="./JOB-run")] = None,
    steps: Annotated[int | None, typer.Option(help="Production steps per window, in place of the job's.")] = None,
    seed: Annotated[int | None, typer.Option(help="The random seed, in place of the job's.")] = None,
    workers: Workers = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None,
    window: Annotated[int | None, typer.Option(metavar="I", help="Run only this window, counted from 0.")] = None,
    gpu: Annotated[list[int] | None, typer.Option(help="A GPU for one worker. Repeat it for more.")] = None,
) -> None:
    """Run a job, or resume or extend it."""
    directory = output or Path(f"{job_file.stem}-run")
    with recorded() as issued:
        job = load_job(job_file, RunDirectory(directory))
    if workers is None and not (scheduler or gpu):
        workers = _default_workers(job)
    connection = dask_executor(scheduler) if scheduler else nullcontext()
    with connection as executor:
        job = job.with_keywords(
            steps=steps,
            seed=seed,
            output=directory,
            progress=True,
            workers=workers,
            executor=executor,
            gpus=gpu,
            window=window,
        )
        results = integrate(job, issued)
    if window is None:
        summary(results, directory)
    else:
        say(f"Window {window} is done. Once all are, run: omm-ghmc analyze {directory}")


def _default_workers(job: CampaignCall) -> int:
    """Return one worker for each core, or one for a GPU, on which several processes would only take turns."""
    platform, _ = choose_platform(job.system, job.platform, job.platform_properties)
    return 1 if platform in GPU_PLATFORMS else available_cores()


@app.command()
def analyze(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="A run directory.")],
    output: Annotated[Path | None, typer.Option(help="The folder for the results.", show_default="DIR")] = None,
    energy_unit: Annotated[str, typer.Option(help="kJ/mol, kcal/mol or eV.")] = "kJ/mol",
    length_unit: Annotated[str, typer.Option(help="nm or angstrom.")] = "nm",
) -> None:
    """Write the profile, plot and report of a run, finished or not."""
    shown = DisplayUnits.parse(energy_unit, length_unit)
    results = Results(RunDirectory(directory))
    folder = output or directory
    _ = results.profile  # computed here, so that only errors of writing get the hint below
    try:
        make_folder(folder)
        write_results(results, folder, shown)
    except GHMCError as error:
        raise GHMCError(f"{error} To write the results elsewhere, add --output FOLDER.") from None
    summary(results, folder, shown)


app.command()(transmission)


@app.command()
def check(job_file: JobPath, workers: Workers = None) -> None:
    """Show what a job would do and how long it would take, without running it. A funnel is drawn in JOB-funnel.png."""
    job = load_job(job_file)
    workers = workers or _default_workers(job)
    result = preview(job, workers)
    say("\n".join(result.lines))
    for note in result.notes:
        say(f"Warning: {note}", "yellow")
    if result.picture:
        path = Path(f"{job_file.stem}-funnel.png")
        try:
            write_atomically(path, result.picture)
            say(f"Drew the funnel over the structure in {path}")
        except GHMCError as error:  # the job itself is sound
            say(f"Warning: The funnel was not drawn. {error}", "yellow")


@app.command()
def init(
    structure: Annotated[
        Path,
        typer.Argument(help="A PDB, mmCIF, Amber, GROMACS, CHARMM or NAMD structure, or a folder from CHARMM-GUI."),
    ],
    output: Annotated[Path | None, typer.Option(help="The job file.", show_default="./STRUCTURE.toml")] = None,
    guest: Annotated[
        str | None,
        typer.Option(metavar="SELECTION", help="The guest or ligand of a bound complex, for its binding free energy."),
    ] = None,
) -> None:
    """Write a commented job file for a structure."""
    path = output or Path(f"{structure.resolve().stem}.toml")
    for line in write_template(structure, path, guest):
        say(line)
    left_to_set = "coordinate" if guest is None else "temperature, any cutoff and any pressure"
    say(f"Wrote {path}. Set its {left_to_set}, then run: omm-ghmc check {path}")


def _stop(signal_number: int, _frame: FrameType | None) -> None:
    """Leave with the status that a shell gives to a process that this signal ended."""
    say("Stopped. What was saved is intact; run the same command to resume.", "yellow", error=True)
    sys.exit(128 + signal_number)


def _show_warning(message: Warning | str, category: type[Warning], *_where: object, **_how: object) -> None:
    """Print a warning without the file and line that Python would add."""
    kind = "Warning" if issubclass(category, GHMCWarning) else category.__name__
    say(f"{kind}: {message}", "yellow", error=True)


def main() -> None:
    """Run the command. An error of ours is printed as one line, with no traceback."""
    signal.signal(signal.SIGINT, _stop)
    signal.signal(signal.SIGTERM, _stop)
    warnings.showwarning = _show_warning
    try:
        app()
    except GHMCError as error:
        say(f"Error: {error}", "red", error=True)
        sys.exit(1)
