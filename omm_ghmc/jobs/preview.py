"""What a job would do, found without running it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import openmm

from omm_ghmc.campaign.call import CampaignCall
from omm_ghmc.campaign.preflight import geometry_driver
from omm_ghmc.campaign.progress import duration
from omm_ghmc.campaign.resolution import ResolvedCampaign, resolve
from omm_ghmc.campaign.runs.manifest import Manifest
from omm_ghmc.engines.driver.driver import ChainParts
from omm_ghmc.engines.driver.expensive.control_variates import suits_control_variates
from omm_ghmc.engines.driver.potentials import why_not_quick
from omm_ghmc.engines.driver.regions import describe_cycle
from omm_ghmc.estimators.core.display_units import DEFAULT_UNITS
from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.estimators.kinetics.display import describe_reaction
from omm_ghmc.geometry.coordinates.geometric import Expression
from omm_ghmc.model.pressure import describe_pressure, volume_modes
from omm_ghmc.model.readers.force_switch import start_of_force_switch
from omm_ghmc.model.readers.solvent import METHODS
from omm_ghmc.support.units import Array

from .picture import funnel_picture
from .timing import RunTime, estimate_calls, estimate_run_time, production_steps

_MOST_VALUES_LISTED = 40
_LONG_UNSAVED = 120  # seconds
_TREATMENTS = {"jumps": "Jumps", "flatten": "Flatten", "": "Only watched"}


@dataclass(frozen=True)
class Preview:
    """The lines that describe a job and its run time, and its warnings.

    `picture` is a PNG file of its funnel over the structure, if it has one.
    """

    lines: list[str]
    notes: list[str]
    picture: bytes | None = None


def preview(job: CampaignCall, workers: int) -> Preview:
    """Check a job, describe it, and estimate its run time on up to this many workers."""
    campaign = resolve(job)
    manifest = campaign.manifest
    workers = min(workers, len(manifest.windows))
    lines = [*_system(campaign), *_coordinates(campaign), *_sampling(manifest), _proposal_forces(campaign)]
    if campaign.model.periodic or manifest.settings.local_cycle:
        lines.append(_local_moves(campaign))
    if manifest.options.spares_calls:
        lines += _calls(campaign)
    lines += _run_time(manifest, estimate_run_time(campaign, workers), workers)
    return Preview(lines, manifest.notes, funnel_picture(campaign))


def _system(campaign: ResolvedCampaign) -> Iterator[str]:
    """Describe the particles, the box, the nonbonded forces and the ensemble."""
    model = campaign.model
    settings = campaign.manifest.settings
    box = _cell(campaign.inputs.box) if model.periodic else "none"
    yield f"System: {len(model.masses):,} particles, {len(model.bonds):,} bond constraints; periodic box: {box}"
    yield from _nonbonded(model.system)
    yield from _switches(model.system)
    if model.periodic:
        modes = volume_modes(model, settings, campaign.inputs.parameters)
        yield f"Pressure: {describe_pressure(modes)}" if modes else "Constant volume"
    if model.has_cutoff:
        yield f"Energy at the cutoff: {settings.cutoff_energy}"


def _cell(box: Array) -> str:
    """Return the lengths of a box, and its angles unless all are right."""
    sides = np.linalg.norm(box, axis=1)
    angles = [np.degrees(np.arccos(box[i] @ box[j] / sides[i] / sides[j])) for i, j in ((1, 2), (0, 2), (0, 1))]
    text = "{:.4g} x {:.4g} x {:.4g} nm".format(*sides)
    if not np.allclose(angles, 90):
        text += ", with angles of {:.4g}, {:.4g} and {:.4g} deg".format(*angles)
    return text


def _nonbonded(system: openmm.System) -> Iterator[str]:
    """Describe the method, the cutoff and the surroundings of each NonbondedForce."""
    implicit = any(isinstance(force, openmm.GBSAOBCForce | openmm.CustomGBForce) for force in system.getForces())
    for force in system.getForces():
        if not isinstance(force, openmm.NonbondedForce):
            continue
        method = next(name for name in METHODS if getattr(force, name) == force.getNonbondedMethod())
        line = f"Nonbonded: {method}"
        if method != "NoCutoff":
            line += f", cutoff {force.getCutoffDistance()._value:g} nm"
        if implicit:
            line += ", in implicit solvent"
        elif not force.usesPeriodicBoundaryConditions():
            line += ", in vacuum"
        yield line


def _switches(system: openmm.System) -> Iterator[str]:
    """Describe where each kind of switching function begins."""
    of_energy = set()
    of_force = set()
    for force in system.getForces():
        if not isinstance(force, openmm.NonbondedForce | openmm.CustomNonbondedForce):
            continue
        if force.getUseSwitchingFunction():
            of_energy.add(force.getSwitchingDistance()._value)
        force_switch = start_of_force_switch(force)
        if force_switch:
            of_force.add(force_switch)
    for start in sorted(of_energy):
        yield f"Switch: of the energy, from {start:g} nm"
    for start in sorted(of_force):
        yield f"Switch: of the Lennard-Jones force, from {start:g} nm"


def _coordinates(campaign: ResolvedCampaign) -> Iterator[str]:
    """Describe the profile's coordinates with their atoms and windows, and then the conditions and the starts."""
    manifest = campaign.manifest
    for index, (coordinate, axis) in enumerate(zip(campaign.coordinates, campaign.axes, strict=True)):
        yield f"Coordinate {axis.label.name}: {coordinate!r}"
        atoms = tuple(campaign.driver.coordinates.atoms[index])
        points = coordinate.points if isinstance(coordinate, Expression) else [atoms]
        for number, point in enumerate(points, 1):
            yield f"  point {number}: {campaign.model.name(*point)}"
        yield f"  present value: {axis.label.show(manifest.start_values[index])}"
        yield f"  {_windows(axis)}"
    yield from _conditions(campaign)
    if manifest.bound:
        low, high = manifest.bound
        yield f"Binding free energy: for the bound range {low:g} to {high:g} nm"
        for number in manifest.complex.on_host if manifest.complex else ():
            yield f"  of the host as restrained by {manifest.conditions[number]}"
        if manifest.complex and manifest.complex.caveat:
            yield f"  {manifest.complex.caveat}"
    if manifest.reaction:
        yield f"Rate: {describe_reaction(manifest.labels[0], manifest.reaction, DEFAULT_UNITS)}"
    if campaign.starts:
        label = campaign.axes[0].label
        values = campaign.starts.values[:, 0]
        yield f"Starts: {len(values)} structures, from {label.show(values.min())} to {label.show(values.max())}"


def _windows(axis: Axis) -> str:
    """Return the number and the values of an axis's windows."""
    factor, symbol = axis.label.shown_unit
    values = [f"{round(value * factor, 9) + 0:.5g}" for value in axis.values]  # adding 0 turns −0 into 0
    if len(values) > _MOST_VALUES_LISTED:
        values = [*values[: _MOST_VALUES_LISTED // 2], "...", values[-1]]
    windows = "windows round the circle" if axis.closed else "windows"
    return f"{len(axis)} {windows}: {', '.join(values)} {symbol}"


def _conditions(campaign: ResolvedCampaign) -> Iterator[str]:
    """Describe each further constraint and each restraint, with its value in the starting structure."""
    manifest = campaign.manifest
    if not manifest.conditions:
        return
    held = campaign.conditions.held.coordinates
    restraints = campaign.conditions.restraints
    coordinates = [*held, *(restraint.coordinate for restraint in restraints)]
    # The campaign's own driver has left the starting structure during its checks.
    parts = ChainParts(restraints=restraints)
    start = geometry_driver(campaign.model, campaign.inputs, [*campaign.coordinates, *held], manifest.settings, parts)
    dimensions = len(campaign.coordinates)
    positions = start.sampler.positions
    values = [*start.coordinates.values(positions)[dimensions:], *start.restrained.values(positions)]
    groups = [*start.coordinates.atoms[dimensions:], *start.restrained.atoms]
    for condition, coordinate, atoms, value in zip(manifest.conditions, coordinates, groups, values, strict=True):
        yield f"Conditional on {condition}, on {campaign.model.name(*atoms)}"
        yield f"  present value: {coordinate._show(value)}"


def _sampling(manifest: Manifest) -> Iterator[str]:
    """Describe the method and its steps, the watched coordinates and the platform."""
    options = manifest.options
    steps = f"{manifest.steps:,} steps"
    if manifest.is_slow_growth:
        yield f"Slow growth: {options.pulls} pulls each way, of {steps}"
    elif options.target_error:
        yield f"Sampling: {len(manifest.windows)} windows of at most {steps}, {options.walkers} walkers"
        yield f"Target error: {options.target_error:g} kJ/mol. Rounds may add windows, or stop sooner"
    else:
        yield f"Sampling: {len(manifest.windows)} windows of {steps}, {options.walkers} walkers"
    yield f"Equilibration: {options.equilibration_steps:,} steps"
    for item in manifest.watched:
        yield f"{_TREATMENTS[item.treatment]}: {item.name}"
    yield f"Platform: {options.platform} ({options.engine})"


def _proposal_forces(campaign: ResolvedCampaign) -> str:
    """Return the line that says whose forces will drive the proposals, and why if they are not ours."""
    options = campaign.manifest.options
    reason: str | None
    if options.engine == "integrator":
        reason = "the engine is the integrator"
    else:
        reason = why_not_quick(campaign.model, campaign.manifest.settings, options.platform)
    if reason is None:
        return "Proposal forces: our own kernels"
    return f"Proposal forces: OpenMM's, because {reason}"


def _local_moves(campaign: ResolvedCampaign) -> str:
    """Return the line that gives the cycle of local moves, or says why there are none."""
    settings = campaign.manifest.settings
    remark = campaign.on_local_moves
    if not settings.local_cycle:
        return f"Local moves: none, because {remark}"
    line = f"Local moves: cycles of {describe_cycle(settings)}"
    return f"{line}. They save no time, because {remark}" if remark else line


def _calls(campaign: ResolvedCampaign) -> Iterator[str]:
    """Describe the surrogate, the control variates, and the calls of the potential that the run will make."""
    manifest = campaign.manifest
    settings = manifest.settings
    calls = f"Calls of the potential: {'at most ' if manifest.options.target_error else ''}about"
    on_every_step = estimate_calls(campaign, with_surrogate=False)
    if settings.surrogate == "none":
        yield f"Surrogate: none, because {campaign.on_surrogate}"
        yield f"{calls} {on_every_step:,.0f}"
    else:
        is_fitted = settings.surrogate == "fit"
        kind = "fitted by each walker" if is_fitted else "the given System"
        yield f"Surrogate: {kind}, with a test every {settings.steps_per_cycle:,} steps"
        calls += f" {estimate_calls(campaign, with_surrogate=True):,.0f}"
        yield f"{calls}, or {on_every_step:,.0f} if the fit proves poor" if is_fitted else calls
    if manifest.options.control_variates == "auto" and suits_control_variates(campaign.model, settings):
        yield "Control variates: kept by each walker that finds them to help"


def _run_time(manifest: Manifest, run_time: RunTime, workers: int) -> Iterator[str]:
    """Describe how long the run takes, and any long wait for its first sign of progress."""
    whole = f"{duration(run_time.seconds(production_steps(manifest)))} on {workers} worker(s)"
    if manifest.options.target_error:
        first_round = duration(run_time.seconds(manifest.options.first_round * len(manifest.windows)))
        yield f"Estimated run time: {whole} if it takes all its steps, and {first_round} to the end of its first round"
    else:
        yield f"Estimated run time: {whole}"
    if run_time.unsaved > _LONG_UNSAVED:
        yield f"Nothing is saved until a walker is equilibrated, after about {duration(run_time.unsaved)}"
