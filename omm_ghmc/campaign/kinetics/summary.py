"""What the command line and the report say of a run's rate, and of the shots that it holds."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from omm_ghmc.campaign.runs.directory import RunDirectory
from omm_ghmc.campaign.runs.manifest import Manifest
from omm_ghmc.estimators.core.display_units import DEFAULT_UNITS, DisplayUnits
from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.estimators.core.record import ProfileRecord
from omm_ghmc.estimators.kinetics import display
from omm_ghmc.estimators.kinetics.rates import OF_A_SURFACE, OF_HELD_COORDINATES, OF_OTHER_MASSES, estimate_rate
from omm_ghmc.estimators.kinetics.reaction import Reaction
from omm_ghmc.estimators.kinetics.transmission import Transmission, estimate_transmission
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Number, Numbers

from .records import Protocol
from .storage import ShotFolder, stored_folders


def why_no_rate(manifest: Manifest) -> str | None:
    """Return why a run can give no rate, or None if it can."""
    if len(manifest.labels) > 1:
        return OF_A_SURFACE
    if manifest.extras.get("constraints"):
        return OF_HELD_COORDINATES
    options = manifest.options
    if manifest.is_slow_growth and not options.traces_pulls and options.sampling_masses is not None:
        return OF_OTHER_MASSES
    return None


def named_reaction(
    manifest: Manifest, barrier: Number | None, reactants: Numbers | None, grid: Axis | None
) -> Reaction | None:
    """Return the reaction that a campaign's keywords name, if any, or refuse it before the work begins.

    `grid` holds all windows, and is None where a stored run may have more.
    """
    if barrier is None and reactants is None:
        return None
    if barrier is None or reactants is None:
        raise GHMCError("A rate needs both barrier and reactants. Give both, or neither.")
    obstacle = why_no_rate(manifest)
    if obstacle:
        raise GHMCError(obstacle)
    reaction = Reaction.read(manifest.labels[0], barrier, reactants)
    if grid:
        reaction.check_within(grid)
    return reaction


def describe_shots(manifest: Manifest, protocol: Protocol, shown: DisplayUnits = DEFAULT_UNITS) -> str:
    """Return the window and the dynamics of a set of shots, in words."""
    label = manifest.labels[0]
    window = label.show(protocol.value, shown.values(label))
    return f"{window}, with a friction of {protocol.friction:g} per ps and steps of {1000 * protocol.timestep:.3g} fs"


@dataclass
class Kinetics:
    """The lines that give a run's rates, their warnings, and κ against time for each set of shots with its title."""

    answers: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    curves: list[tuple[str, Transmission]] = field(default_factory=list)


def kinetics_of(
    directory: RunDirectory, manifest: Manifest, record: ProfileRecord, reaction: Reaction | None, shown: DisplayUnits
) -> Kinetics:
    """Return the rate of the reaction that a run names, if any, and κ from each set of its shots."""
    kinetics = Kinetics()
    if reaction:
        try:
            rate = estimate_rate(record, reaction)
        except GHMCError as error:  # an unfinished run may lack the windows
            kinetics.warnings.append(f"No rate: {error}")
            reaction = None
        else:
            kinetics.answers += display.rate_sentences(manifest.labels[0], reaction, rate, shown)
            kinetics.warnings += rate.warnings

    for folder in _sets_of_shots(directory, kinetics.warnings):
        where = describe_shots(manifest, folder.protocol, shown)
        transmission = estimate_transmission(folder.pairs())
        kinetics.curves.append((where, transmission))
        kinetics.answers.append(display.transmission_sentence(where, transmission))
        kinetics.warnings += [f"At {where}, over {folder.protocol.time:g} ps: {text}" for text in transmission.warnings]
        value = folder.protocol.value
        axis = record.axes[0]
        if reaction and axis.has(value) and axis.index(value) == axis.index(reaction.barrier):
            # κ corrects the flux through its own window, which the barrier may miss by a little.
            at_window = estimate_rate(record, replace(reaction, barrier=value))
            kinetics.answers.append(display.product_sentence(at_window, transmission))
    return kinetics


def _sets_of_shots(directory: RunDirectory, warnings: list[str]) -> Sequence[ShotFolder]:
    """Return the sets that have shots, by window and then by time. Damage is added to the `warnings`."""
    folders = []
    for path in stored_folders(directory):
        try:
            folder = ShotFolder.read(path)
        except GHMCError as error:
            warnings.append(str(error))
            continue
        warnings += folder.losses
        if folder.count:
            folders.append(folder)
    return sorted(folders, key=lambda folder: (folder.protocol.value, folder.protocol.time))
