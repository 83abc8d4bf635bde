"""A System as data that can be stored and sent to workers.

A PythonForce is code, which OpenMM would write as a pickle. It is never stored, and travels to workers apart.
"""

import pickle
import uuid
import weakref
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

import cloudpickle
import numpy as np
import openmm

from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

from .platforms import reference_context
from .reader import ForceReader
from .sites import sites_of
from .states import set_shared_parameters

_MARK = 'type="PythonForce"'
_originals: weakref.WeakValueDictionary[str, openmm.System] = weakref.WeakValueDictionary()


@dataclass(frozen=True)
class PythonForces:
    """`parcel` is None for a lambda or a closure, which OpenMM does not give back: only this process and its forks
    have those, in the caller's own System."""

    key: str
    parcel: bytes | None


def pack_system(system: openmm.System) -> tuple[str, PythonForces | None]:
    """The XML of all but the forces that hold Python code, and those."""
    with suppress(openmm.OpenMMException):
        if _MARK not in (whole := openmm.XmlSerializer.serialize(system)):
            return whole, None
    rest, texts = _without_forces(system), []
    for force in system.getForces():
        text = _serialized(force)
        if text is None or _MARK in text:
            texts.append(text)
        else:
            rest.addForce(openmm.XmlSerializer.deserialize(text))
    key, parcel = uuid.uuid4().hex, None
    _originals[key] = system
    if None not in texts:
        with suppress(pickle.PicklingError, TypeError):
            parcel = cloudpickle.dumps([_by_value(str(text)) for text in texts])
    return openmm.XmlSerializer.serialize(rest), PythonForces(key, parcel)


def _serialized(force: openmm.Force) -> str | None:
    try:
        return openmm.XmlSerializer.serialize(force)
    except openmm.OpenMMException:
        return None


def _without_forces(system: openmm.System) -> openmm.System:
    copy = openmm.System()
    copy.setDefaultPeriodicBoxVectors(*system.getDefaultPeriodicBoxVectors())
    for i in range(system.getNumParticles()):
        copy.addParticle(system.getParticleMass(i))
    for index, site in sites_of(system).items():
        copy.setVirtualSite(index, site)
    for k in range(system.getNumConstraints()):
        copy.addConstraint(*system.getConstraintParameters(k))
    return copy


def _by_value(text: str) -> tuple[str, list[Any]]:
    """A live force's XML with its functions. OpenMM pickles them by name, which a worker may be unable to import."""
    elements = (item for item in ElementTree.fromstring(text).iter() if item.get("type") == "PythonForce")
    return text, [pickle.loads(bytes.fromhex(item.attrib["function"])) for item in elements]


class _Handed:
    """Hands a function to OpenMM's deserialiser, which takes one only through pickle."""

    waiting: dict[str, Any] = {}

    def __init__(self, function: Any) -> None:
        self._key = uuid.uuid4().hex
        self.waiting[self._key] = function

    def __reduce__(self) -> Any:
        return _collect, (self._key,)


def _collect(key: str) -> Any:
    return _Handed.waiting.pop(key)


def unpack_system(xml: str, python: PythonForces | None) -> openmm.System:
    """With Python forces that cannot travel, this is the caller's own System, which must stay as it is."""
    if python and python.parcel is None:
        if python.key not in _originals:
            raise GHMCError(
                "A PythonForce made from a lambda or a closure cannot be sent to this worker. Define its function with "
                "def, at the top level of the script, or use workers= in place of an executor."
            )
        return _originals[python.key]
    system = openmm.XmlSerializer.deserialize(xml)
    for text, functions in pickle.loads(python.parcel) if python and python.parcel else ():
        root = ElementTree.fromstring(text)
        elements = (item for item in root.iter() if item.get("type") == "PythonForce")
        for element, function in zip(elements, functions, strict=True):
            element.set("function", pickle.dumps(_Handed(function)).hex())
        system.addForce(openmm.XmlSerializer.deserialize(ElementTree.tostring(root, "unicode")))
    return system


def without_pickles(xml: str) -> tuple[str, bool]:
    """Stored XML that is safe to deserialise, and whether it held Python forces, as the first release's may."""
    root = ElementTree.fromstring(xml)
    found = [
        (forces, force)
        for forces in root.findall("Forces")
        for force in forces
        if any("function" in item.attrib for item in force.iter())
    ]
    for forces, force in found:
        forces.remove(force)
    if any(item.get("type") == "PythonForce" for item in root.iter()) or root.get("type") != "System":
        raise ElementTree.ParseError("it is not a System")
    return ElementTree.tostring(root, "unicode"), bool(found)


def python_energies(system: openmm.System, xml: str, frames: Array, box: Array, parameters: dict[str, float]) -> Array:
    """For each frame, what the Python forces add to `xml`: the energy, then the forces. A fingerprint of their code."""
    results = []
    for one in (system, openmm.XmlSerializer.deserialize(xml)):
        context = reference_context(one)
        context.setPeriodicBoxVectors(*box)
        set_shared_parameters(context, parameters)
        reader = ForceReader(context)
        results.append([np.append(reader.evaluate(frame, True), reader.forces) for frame in frames])
    whole, rest = np.array(results)
    return np.where(np.abs(rest) < 1e8, whole - rest, 0)  # beyond that, rounding hides the difference
