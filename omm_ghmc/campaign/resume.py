"""Whether a campaign continues the run that a directory holds, and how it extends that run."""

import numpy as np
import openmm

from omm_ghmc.model.diagnostics.sameness import physical_difference
from omm_ghmc.support.contexts.states import PREFIX
from omm_ghmc.support.contexts.transport import python_energies, remembering_functions
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

from .resolution import ResolvedCampaign
from .runs.directory import RunDirectory
from .runs.manifest import Manifest
from .windows.grid import merge_windows
from .windows.records import Inputs

# These say where the work runs, so they may change.
_FREE_PROPERTIES = {"Threads", "DeviceIndex", "OpenCLPlatformIndex", "TempDirectory"}
_EXTENDING_KEYWORDS = {"pulls", "target_error"}
_PROBE_DISPLACEMENTS = (0.01, 0.05, 0.3)  # nm
_LONGEST_QUOTE = 160  # characters


def continued(directory: RunDirectory, campaign: ResolvedCampaign) -> tuple[Manifest, list[int]]:
    """Return the stored manifest, extended as the campaign asks, and the numbers of the windows to run."""
    manifest = directory.read_manifest()
    wanted = campaign.manifest
    if "engine" in campaign.given and wanted.options.engine == "driver":  # the driver continues any walker
        manifest.options = manifest.options.but(engine="driver")
    _check_same_run(directory, manifest, campaign)

    manifest.steps = max(manifest.steps, wanted.steps)
    manifest.bound = wanted.bound or manifest.bound
    manifest.reaction = wanted.reaction or manifest.reaction
    manifest.complex = manifest.complex or wanted.complex
    manifest.verdict = None
    manifest.options = manifest.options.but(
        pulls=max(manifest.options.pulls, wanted.options.pulls),
        target_error=wanted.options.target_error or manifest.options.target_error,
    )
    # Notes are known by their first sentence, since another release may word the remedy otherwise.
    known = {_first_sentence(note) for note in manifest.notes}
    manifest.notes += [note for note in wanted.notes if _first_sentence(note) not in known]

    if manifest.is_slow_growth:  # slow growth keeps its chains, and shares further pulls among them
        return manifest, [window.number for window in manifest.windows]
    numbers = merge_windows(manifest.windows, wanted.windows, manifest.labels, manifest.options)
    if manifest.options.first_round:  # each round needs all windows, including those that earlier rounds added
        numbers = [window.number for window in manifest.windows]
    return manifest, numbers


def _first_sentence(note: str) -> str:
    return note.partition(". ")[0]


def _check_same_run(directory: RunDirectory, stored: Manifest, campaign: ResolvedCampaign) -> None:
    """Refuse any difference in the system, the coordinates, or a keyword that was given."""
    wanted = campaign.manifest
    differences = _setting_differences(stored, wanted, campaign.given)
    differences += _input_differences(directory.inputs, campaign.inputs, periodic=bool(np.any(stored.box)))
    if not differences:
        differences = _python_force_differences(directory, campaign)
    if not differences and not np.allclose(stored.start_values, wanted.start_values, rtol=1e-8):
        differences.append(
            f"at the start, the coordinates were {stored.start_values} and are now {wanted.start_values}: either a "
            "function has changed, or an earlier release misplaced the centre of a large group"
        )
    if differences:
        raise GHMCError(
            f"{directory.path} holds a different run: {'; '.join(differences)}. Nothing was changed. Undo that to "
            "resume the run, or choose another output folder."
        )


def _setting_differences(stored: Manifest, wanted: Manifest, given: frozenset[str]) -> list[str]:
    """Describe how the given keywords, the conditions, the method and the coordinates differ from the stored ones."""
    differences = []
    before = _keywords(stored)
    now = _keywords(wanted)
    for name in sorted(given.intersection(before) - _EXTENDING_KEYWORDS):
        if not _equal(before[name], now[name]):
            differences.append(f"{name} was {_brief(before[name])} and is now {_brief(now[name])}")
    for name in sorted(stored.extras.keys() | wanted.extras.keys()):
        old = stored.extras.get(name)
        new = wanted.extras.get(name)
        if old != new:
            differences.append(f"{name} was {_brief(old)} and is now {_brief(new)}")
    if stored.path != wanted.path or (stored.is_slow_growth and stored.steps != wanted.steps):
        differences.append("the method, or the values or steps of its pulls, are not the same")
    if wanted.options.target_error and not stored.options.target_error:
        differences.append("it was begun without a target_error")
    if stored.coordinates != wanted.coordinates:
        differences.append(
            f"the coordinates were {_brief(stored.coordinates)} and are now {_brief(wanted.coordinates)}"
        )
    return differences


def _keywords(manifest: Manifest) -> dict[str, object]:
    """Return a run's settings by keyword, in the form in which they are compared and shown."""
    keywords = manifest.settings.by_name() | manifest.options.by_name()
    keywords["timestep"] = manifest.settings.timestep or "auto"
    keywords["platform_properties"] = {
        name: value for name, value in manifest.options.platform_properties.items() if name not in _FREE_PROPERTIES
    }
    return keywords


def _equal(old: object, new: object) -> bool:
    """Return whether two values are the same, allowing for the rounding of a conversion between units."""
    if old == new:
        return True
    return isinstance(old, float) and isinstance(new, float) and abs(old - new) < 1e-12 * abs(old)


def _brief(value: object) -> str:
    """Return a value as text that is short enough for a message."""
    text = str(value)
    if len(text) < _LONGEST_QUOTE:
        return text
    return text[: _LONGEST_QUOTE - 3] + "..."


def _input_differences(stored: Inputs, inputs: Inputs, periodic: bool) -> list[str]:
    """Describe how the System and its starting state differ from the stored ones."""
    try:
        # Another OpenMM release may write the same System differently.
        rewritten = openmm.XmlSerializer.serialize(openmm.XmlSerializer.deserialize(stored.system))
    except (openmm.OpenMMException, ValueError) as error:
        return [f"this OpenMM cannot read its system.xml ({error})"]
    in_system = physical_difference(rewritten, inputs.system)
    if in_system:
        return [in_system]
    differences = []
    if periodic and not np.allclose(stored.box, inputs.box, rtol=0, atol=1e-9):
        differences.append(f"the box was {stored.box.tolist()} and is now {inputs.box.tolist()}")
    old = _users_parameters(stored)
    new = _users_parameters(inputs)
    if old != new:
        differences.append(f"the parameters were {old} and are now {new}")
    if not np.allclose(stored.positions, inputs.positions, rtol=0, atol=1e-9):
        differences.append("the starting positions differ (from Python, positions=None uses the stored ones)")
    return differences


def _users_parameters(inputs: Inputs) -> dict[str, float]:
    """Return the global parameters, without those of our own helper forces."""
    return {name: value for name, value in inputs.parameters.items() if not name.startswith(PREFIX)}


def record_python_forces(directory: RunDirectory, campaign: ResolvedCampaign) -> None:
    """Store what any PythonForce gives for structures across the grid and for shaken ones, in place of its code."""
    if not campaign.inputs.python_forces or directory.read_probes():
        return
    start = campaign.extremes[0]
    rng = np.random.default_rng(0)
    # An electronic structure may take very long to fail where atoms overlap.
    sizes = _PROBE_DISPLACEMENTS[:1] if remembering_functions(campaign.model.system) else _PROBE_DISPLACEMENTS
    shaken = [start + rng.normal(0, size, start.shape) for size in sizes]
    frames = np.array([*campaign.extremes, *shaken])
    directory.write_probes(frames, _probe(campaign, frames))


def _probe(campaign: ResolvedCampaign, frames: Array) -> Array:
    """Return a row for each frame: the energy of the PythonForces, followed by their forces."""
    inputs = campaign.inputs
    return python_energies(campaign.model.system, inputs.system, frames, inputs.box, inputs.parameters)


def _python_force_differences(directory: RunDirectory, campaign: ResolvedCampaign) -> list[str]:
    """Describe how the PythonForces differ from those whose results were stored."""
    if directory.has_python_forces != bool(campaign.inputs.python_forces):
        return ["a PythonForce has been added or removed"]
    probes = directory.read_probes()
    if not probes:
        return []
    frames, stored_rows = probes
    for old, new in zip(stored_rows, _probe(campaign, frames), strict=True):
        # A model in single precision does not repeat itself exactly.
        scale = np.full(len(old), np.abs(old[1:]).max())
        scale[0] = abs(old[0])
        if (np.abs(new - old) > 1e-6 + 1e-5 * scale).any():
            return [f"a PythonForce gives other energies or forces than it did ({old[0]:.6g} is now {new[0]:.6g})"]
    return []
