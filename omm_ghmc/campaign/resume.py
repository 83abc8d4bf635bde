"""Whether a request continues the run that a directory holds."""

from typing import Any
from xml.etree import ElementTree

import numpy as np
import openmm

from ..errors import GHMCError
from ..free_energy.plan import Inputs
from ..model.states import PREFIX
from ..runs.directory import RunDirectory
from ..runs.manifest import Manifest

# These say where the work runs, or are never used, so they may change.
_FREE_PROPERTIES = {"Threads", "DeviceIndex", "OpenCLPlatformIndex", "TempDirectory"}
_FREE_ATTRIBUTES = {"openmmVersion", "randomSeed"}


def check_same_run(
    directory: RunDirectory, stored: Manifest, wanted: Manifest, inputs: Inputs, given: set[str]
) -> None:
    """Refuse any difference in the system, the coordinates, or a keyword among those `given`."""
    before, now = _keywords(stored), _keywords(wanted)
    differences = [
        f"{name} was {_brief(before[name])} and is now {_brief(now[name])}"
        for name in sorted(given & before.keys())
        if not _equal(before[name], now[name])
    ]
    if stored.coordinates != wanted.coordinates:
        differences.append(
            f"the coordinates were {_brief(stored.coordinates)} and are now {_brief(wanted.coordinates)}"
        )
    differences += _input_differences(directory.inputs, inputs, periodic=bool(np.any(stored.box)))
    if not differences and not np.allclose(stored.start_values, wanted.start_values, rtol=1e-8):
        differences.append("a coordinate's function gives another value at the start than it did")
    if differences:
        raise GHMCError(
            f"{directory.path} holds a different run: {'; '.join(differences)}. Nothing was changed. Undo that to "
            "resume the run, or choose another output folder."
        )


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
    if stored.system != inputs.system:
        # Another OpenMM release may write the same System differently.
        rewritten = openmm.XmlSerializer.serialize(openmm.XmlSerializer.deserialize(stored.system))
        found = _xml_difference(_without_helpers(rewritten), _without_helpers(inputs.system), "the System")
        if found:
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


def _without_helpers(system: str) -> ElementTree.Element:
    """A GHMCIntegrator adds forces to a System that do not change it."""
    root = ElementTree.fromstring(system)
    for forces in root.findall("Forces"):
        forces[:] = [force for force in forces if not force.get("name", "").startswith(PREFIX)]
    return root


def _xml_difference(old: ElementTree.Element, new: ElementTree.Element, where: str) -> str | None:
    for name in sorted((old.attrib.keys() | new.attrib.keys()) - _FREE_ATTRIBUTES):
        if old.get(name) != new.get(name):
            return f"in {where}, {name} was {old.get(name)} and is now {new.get(name)}"
    if len(old) != len(new):
        return f"{where} had {len(old)} entries and now has {len(new)}"
    for i, (a, b) in enumerate(zip(old, new, strict=True)):
        repeated = len(old) > 1 and old[0].tag == old[-1].tag
        name = a.get("name") or a.get("type") or (f"{a.tag} {i}" if repeated else a.tag)
        if found := _xml_difference(a, b, f"{where} > {name}"):
            return found
    return None
