"""transmission_coefficient: from its call to its result."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import openmm
from openmm import unit

from omm_ghmc.campaign.call import Execution, ProgressCallback
from omm_ghmc.campaign.executors import local_executor, usable_workers
from omm_ghmc.campaign.progress import showing
from omm_ghmc.campaign.runs.directory import RunDirectory
from omm_ghmc.campaign.runs.manifest import Manifest
from omm_ghmc.campaign.windows.records import Conditions, Walker, WorkerSetup
from omm_ghmc.campaign.windows.settings import CampaignSettings
from omm_ghmc.estimators.kinetics.display import transmission_csv, transmission_png
from omm_ghmc.estimators.kinetics.transmission import estimate_transmission
from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.restraint import Restraint
from omm_ghmc.model.model import Model
from omm_ghmc.model.options import RuntimeKeywords
from omm_ghmc.support import units
from omm_ghmc.support.contexts.platforms import GPU_PLATFORMS, choose_platform
from omm_ghmc.support.errors import GHMCError, ProfileWarning, warn
from omm_ghmc.support.files.storage import write_atomically
from omm_ghmc.support.units import Number

from .dynamics import model_of
from .rebuilding import coordinate_of, inputs_of, restraints_of
from .records import Protocol
from .scheduling import ShotScheduler
from .shots import release
from .starts import Starts, read_frames, window_at
from .storage import ShotFolder, folder_name
from .summary import describe_shots, why_no_rate

_FEWEST_SHOTS = 4
_USUAL_FRICTION = 1.0  # 1/ps
_MOST_TASKS = 200  # in flight on an executor of unknown size
_SHARE_OF_TUNED_STEP = 0.5  # a tuned step lies near the limit of stability, and shots have no Metropolis test


def transmission_coefficient(
    run: str | os.PathLike[str],
    value: Number,
    *,
    time: Number,
    shots: int,
    friction: Number | None = None,
    timestep: Number | None = None,
    seed: int | None = None,
    system: openmm.System | None = None,
    coordinate: Coordinate | None = None,
    restraints: Iterable[Restraint] | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    gpus: Sequence[int] | None = None,
    progress: ProgressCallback | bool | None = None,
    platform: str | None = None,
    platform_properties: Mapping[str, str] | None = None,
) -> tuple[float, float]:
    """Return the transmission coefficient κ, from shots of real dynamics that start in a window at the barrier.

    The rate of a reaction, in either direction, is κ times ``Profile.rate`` with its barrier at the same value. Shots
    leave the window's frames in pairs, with opposite Maxwell velocities and the coordinate released. They run OpenMM's
    Langevin dynamics on the System's own potential and masses, with the run's restraints, at constant volume.

    The shots are saved under ``transmission/`` in the run directory, with a table and a plot of κ against time. The
    same call resumes them, and more shots extend them. A `GHMCWarning` is issued if κ has no plateau, or rests on too
    few frames or shots.

    Parameters
    ----------
    run : str or path
        The `output` folder of `thermodynamic_integration` or of a job, along one coordinate and with no further
        constraints. It must have saved frames, as it does unless its ``trajectory_interval`` is 0.
    value : float or Quantity
        The value of one of its windows, at or near the top of the barrier. A bare number is in nm or rad.
    time : float or Quantity
        The length of a shot, in ps. It must let the shots settle in a well.
    shots : int
        How many trajectories to run, rounded up to an even number. If the run holds more already, all are used.
    friction : float or Quantity, optional
        In 1/ps. By default it is the one that the run was given, or else 1. It is part of the physics: 0 gives
        Newton's dynamics, as suits explicit solvent or a gas.
    timestep : float or Quantity, optional
        In ps. By default it is 2 fs, or 1 fs if a hydrogen is not constrained, or less if the run needed less. It is
        shortened so as to divide `time`.
    seed : int, optional
        Of the velocities and the random forces. By default it is the run's.
    system : openmm.System, optional
        The run's System. It is needed only if it has a PythonForce, since a run directory stores no code.
    coordinate : Coordinate, optional
        The run's coordinate. It is needed only if it is Python code.
    restraints : list of Restraint, optional
        The run's restraints. They are needed only if one of them acts on Python code.
    workers : int, optional
        How many local processes run the shots; by default 1, or one per GPU.
    executor : concurrent.futures.Executor, optional
        Runs the shots, in place of local workers. A Dask Client serves too.
    gpus : list of int, optional
        The index of a GPU for each local worker.
    progress : callable or bool, optional
        A function to call with the shots done and their total. By default a terminal or a notebook shows a bar. False
        shows nothing, and True also writes a line now and then to a batch job's log.
    platform : str, optional
        OpenMM's platform. By default it is the run's.
    platform_properties : dict, optional
        Its properties. By default they are the run's, if the platform is.

    Returns
    -------
    kappa : float
        κ at `time`. It has no unit, and is 1 if no shot comes back.
    error : float
        Its standard error, which counts the correlation between shots from the same frames.

    Raises
    ------
    GHMCError
        If the run has no window at `value`, if that has no frames, if what is given is not the run's, or if a shot
        blows up.

    Examples
    --------
    >>> import openmm
    >>> from omm_ghmc import Distance, thermodynamic_integration, transmission_coefficient
    >>> barrier = openmm.CustomBondForce("30*exp(-((r - 0.5)/0.05)^2)")
    >>> _ = barrier.addBond(0, 1), system.addForce(barrier)
    >>> _ = thermodynamic_integration(
    ...     topology, system, positions, Distance(0, 1), [0.5], temperature=300, steps=2000, seed=1, output="run")
    >>> kappa, error = transmission_coefficient("run", 0.5, time=0.2, shots=100, friction=50)
    >>> 0 < kappa < 1
    True
    """
    pairs = math.ceil(units.integer(shots, "shots", _FEWEST_SHOTS) / 2)
    duration = units.positive(time, unit.picosecond, "time")
    execution = Execution(workers=workers, executor=executor, gpus=gpus, progress=progress)
    runtime = RuntimeKeywords(seed=seed, platform=platform, platform_properties=platform_properties)
    execution.worker_count()

    directory = RunDirectory(run)
    manifest = directory.read_manifest()
    _check_run(manifest)
    window = window_at(manifest, value)
    frames, saved = read_frames(directory, manifest, window)
    setup = WorkerSetup(
        inputs=inputs_of(directory, system),
        coordinates=[coordinate_of(manifest, coordinate)],
        settings=manifest.settings,
        options=manifest.options,
        conditions=Conditions(restraints=restraints_of(manifest, restraints)),
    )
    model = model_of(setup, openmm.XmlSerializer.deserialize(setup.inputs.system) if system is None else system)
    setup = replace(setup, options=_with_platform(manifest.options, model, runtime, execution))

    longest_step = _timestep(timestep, manifest, model, saved.walkers)
    protocol = Protocol(
        window=window.number,
        value=window.targets[0],
        time=_rounded(duration),
        steps=math.ceil(_rounded(duration / longest_step)),
        friction=_rounded(_friction(friction, manifest)),
        seed=(manifest.options.seed or 0) if runtime.seed is None else runtime.seed,
    )
    starts = Starts(frames, saved.frames, setup, model, protocol)
    directory.prepare()
    with directory.lock(f"the-shots-{folder_name(protocol)}"):
        folder = ShotFolder.of(directory, protocol)
        for loss in folder.losses:
            warn(loss)
        _run_missing(setup, starts, folder, pairs, execution)
        return _finish(manifest, folder)


def _check_run(manifest: Manifest) -> None:
    """Refuse a run that has no frames on one dividing surface."""
    if manifest.is_slow_growth:
        raise GHMCError(
            "Shots start from a window's frames, and slow growth saves none. Run thermodynamic_integration at the "
            "barrier's value, with an output folder and a trajectory_interval above 0."
        )
    obstacle = why_no_rate(manifest)
    if obstacle:
        raise GHMCError(obstacle)


def _with_platform(
    options: CampaignSettings, model: Model, runtime: RuntimeKeywords, execution: Execution
) -> CampaignSettings:
    """Return the run's settings with the platform of the shots."""
    name = runtime.platform or options.platform
    properties = runtime.platform_properties or (options.platform_properties if name == options.platform else {})
    name, properties = choose_platform(model.system, name, properties, remote=execution.executor is not None)
    if execution.gpus and name not in GPU_PLATFORMS:
        raise GHMCError(f"gpus was given, but the platform is {name}. Name a GPU one.")
    return options.but(platform=name, platform_properties=properties)


def _timestep(given: Number | None, manifest: Manifest, model: Model, walkers: list[Walker]) -> float:
    """Return the user's time step, or else one at which plain dynamics with the System's masses is accurate."""
    if given is not None:
        return units.checked_timestep(units.timestep(given), manifest.atoms)
    if manifest.settings.timestep:
        return min(model.safe_timestep, manifest.settings.timestep)
    tuned = min((walker.snapshot.numbers["timestep"] for walker in walkers), default=math.inf)
    return min(model.safe_timestep, _SHARE_OF_TUNED_STEP * tuned)


def _friction(given: Number | None, manifest: Manifest) -> float:
    """Return the user's friction, or else the run's. One that the run chose to speed its sampling is no physics."""
    if given is None and not manifest.friction_was_given:
        return _USUAL_FRICTION
    if given is None:
        frictions = np.unique(manifest.settings.friction)
        if len(frictions) > 1:
            raise GHMCError("The run has a friction for each particle, and shots take one for all. Give friction.")
        return float(frictions[0])
    friction = units.to_float(given, unit.picosecond**-1, "friction")
    if friction < 0:
        raise GHMCError(f"friction must be a rate of at least zero, not {given}.")
    return friction


def _rounded(number: float) -> float:
    """Return a number without the last digits, which a conversion between units may change."""
    return float(f"{number:.12g}")


def _run_missing(setup: WorkerSetup, starts: Starts, folder: ShotFolder, pairs: int, execution: Execution) -> None:
    """Run those of the first `pairs` that the folder lacks."""
    numbers = folder.missing(pairs)
    if not numbers:
        return
    with ExitStack() as stack:
        stack.callback(release)
        if execution.executor is None:
            wanted = min(execution.worker_count(), len(numbers))
            capacity = usable_workers(wanted, setup.inputs, setup.options.platform)
            executor = stack.enter_context(local_executor(capacity, execution.gpus, setup.inputs))
        else:
            capacity = _MOST_TASKS
            executor = execution.executor
        scheduler = ShotScheduler(replace(setup, shares_machine=capacity > 1), starts, folder, executor, capacity)
        scheduler.run(numbers, stack.enter_context(showing(execution.progress)))


def _finish(manifest: Manifest, folder: ShotFolder) -> tuple[float, float]:
    """Write the table and the plot, issue the warnings, and return κ with its error."""
    transmission = estimate_transmission(folder.pairs())
    folder.commit()
    write_atomically(folder.path / "kappa.csv", transmission_csv(transmission))
    write_atomically(
        folder.path / "kappa.png", transmission_png(describe_shots(manifest, folder.protocol), transmission)
    )
    for message in transmission.warnings:
        warn(message, ProfileWarning)
    return transmission.value, transmission.error
