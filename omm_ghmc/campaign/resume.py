"""Whether a request continues the run that a directory holds."""

from typing import Any

import numpy as np
import openmm

from omm_ghmc.model.sameness import physical_difference
from omm_ghmc.support.contexts.states import PREFIX
from omm_ghmc.support.contexts.transport import python_energies
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

from .request import Request
from .runs.directory import RunDirectory
from .runs.manifest import Manifest
from .windows.plan import Inputs

# These say where the work runs, so they may change.
_FREE_PROPERTIES = {"Threads", "DeviceIndex", "OpenCLPlatformIndex", "TempDirectory"}
_EXTENDING = {"pulls", "target_error"}
_SHAKES = (0.01, 0.05, 0.3)  # nm


def check_same_run(directory: RunDirectory, stored: Manifest, request: Request) -> None:
    """Refuse any difference in the system, the coordinates, or a keyword that was given."""
    wanted = request.manifest
    before, now = _keywords(stored), _keywords(wanted)
    differences = [
        f"{name} was {_brief(before[name])} and is now {_brief(now[name])}"
        for name in sorted(request.given & before.keys() - _EXTENDING)
        if not _equal(before[name], now[name])
    ]
    differences += [
        f"{name} was {_brief(stored.extras.get(name))} and is now {_brief(wanted.extras.get(name))}"
        for name in sorted(stored.extras.keys() | wanted.extras.keys())
        if stored.extras.get(name) != wanted.extras.get(name)
    ]
    if (stored.path, stored.path and stored.steps) != (wanted.path, wanted.path and wanted.steps):
        differences.append("the method, or the values or steps of its pulls, are not the same")
    if wanted.options.target_error and not stored.options.target_error:
        differences.append("it was begun without a target_error")
    if stored.coordinates != wanted.coordinates:
        differences.append(
            f"the coordinates were {_brief(stored.coordinates)} and are now {_brief(wanted.coordinates)}"
        )
    differences += _input_differences(directory.inputs, request.inputs, periodic=bool(np.any(stored.box)))
    differences = differences or _python_differences(directory, request)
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


def record_python_forces(directory: RunDirectory, request: Request) -> None:
    """Their code cannot be stored, so store what it gives for structures across the grid, and for shaken ones."""
    if request.inputs.python_forces and not directory.read_probes():
        start, rng = request.extremes[0], np.random.default_rng(0)
        frames = np.array([*request.extremes, *(start + rng.normal(0, size, start.shape) for size in _SHAKES)])
        directory.write_probes(frames, _probe(request, frames))


def _probe(request: Request, frames: Array) -> Array:
    inputs = request.inputs
    return python_energies(request.model.system, inputs.system, frames, inputs.box, inputs.parameters)


def _python_differences(directory: RunDirectory, request: Request) -> list[str]:
    if directory.has_python_forces != bool(request.inputs.python_forces):
        return ["a PythonForce has been added or removed"]
    frames, results = directory.read_probes() or (np.empty(0), np.empty(0))
    for then, now in zip(results, _probe(request, frames) if len(frames) else (), strict=True):
        # A model in single precision does not repeat itself exactly.
        slack = 1e-6 + 1e-5 * np.append(abs(then[0]), np.full(len(then) - 1, np.abs(then[1:]).max()))
        if (np.abs(now - then) > slack).any():
            return [f"a PythonForce gives other energies or forces than it did ({then[0]:.6g} is now {now[0]:.6g})"]
    return []


def _keywords(manifest: Manifest) -> dict[str, object]:
    keywords = manifest.settings.by_name() | manifest.options.by_name()
    properties = {
        name: value for name, value in manifest.options.platform_properties.items() if name not in _FREE_PROPERTIES
    }
    return keywords | {"timestep": keywords["timestep"] or "auto", "platform_properties": properties}


def _equal(a: Any, b: Any) -> bool:
    """Allows for the rounding of a conversion between units."""
    return a == b or (isinstance(a, float) and isinstance(b, float) and abs(a - b) < 1e-12 * abs(a))


def _brief(value: Any) -> str:
    text = str(value)
    return text if len(text) < 160 else text[:157] + "..."


def _input_differences(stored: Inputs, inputs: Inputs, periodic: bool) -> list[str]:
    try:
        # Another OpenMM release may write the same System differently.
        rewritten = openmm.XmlSerializer.serialize(openmm.XmlSerializer.deserialize(stored.system))
    except (openmm.OpenMMException, ValueError) as error:
        return [f"this OpenMM cannot read its system.xml ({error})"]
    if found := physical_difference(rewritten, inputs.system):
        return [found]
    differences = []
    if periodic and not np.allclose(stored.box, inputs.box, 0, 1e-9):
        differences.append(f"the box was {stored.box.tolist()} and is now {inputs.box.tolist()}")
    old, new = ({k: v for k, v in side.parameters.items() if not k.startswith(PREFIX)} for side in (stored, inputs))
    if old != new:
        differences.append(f"the parameters were {old} and are now {new}")
    if not np.allclose(stored.positions, inputs.positions, 0, 1e-9):
        differences.append("the starting positions differ (from Python, positions=None uses the stored ones)")
    return differences
