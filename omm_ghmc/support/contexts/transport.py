"""A System as data that can be stored and sent to workers.

A PythonForce is code, which OpenMM would write as a pickle. It is never stored, and travels to workers apart.
"""

import pickle
import uuid
import weakref
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar, TypeAlias
from xml.etree import ElementTree

import cloudpickle
import numpy as np
import openmm

from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

from .platforms import reference_context
from .python_forces import RememberingFunction
from .reader import ForceReader
from .sites import sites_of
from .states import set_shared_parameters

_Function: TypeAlias = Callable[..., object]  # of a PythonForce

_PYTHON_FORCE_IN_XML = 'type="PythonForce"'
_LARGEST_COMPARABLE = 1e8  # kJ/mol or kJ/mol/nm; beyond it, rounding hides what the Python forces add

# The callers' own Systems, by the key of their PythonForces.
_originals: weakref.WeakValueDictionary[str, openmm.System] = weakref.WeakValueDictionary()


@dataclass(frozen=True)
class PythonForces:
    """The forces of a System that hold Python code, on their way to a worker.

    `parcel` is a pickle of their XML and their functions. It is None for a lambda or a closure, which OpenMM does not
    give back: only this process and its forks have those, in the caller's own System, which `key` finds.
    """

    key: str
    parcel: bytes | None


def pack_system(system: openmm.System) -> tuple[str, PythonForces | None]:
    """Return the XML of a System without the forces that hold Python code, and those forces if it has any."""
    whole = _serialized(system)
    if whole is not None and _PYTHON_FORCE_IN_XML not in whole:
        return whole, None

    rest, python_xmls, can_travel = _split(system)
    key = uuid.uuid4().hex
    _originals[key] = system
    parcel = None
    if can_travel:
        for function in remembering_functions(system):
            function.forget()  # its results may date from before the user changed it
            function.forget_failures()
        # OpenMM pickles functions by name, which a worker may be unable to import. cloudpickle sends their code.
        with suppress(pickle.PicklingError, TypeError):
            parcel = cloudpickle.dumps([(xml, _functions_in(xml)) for xml in python_xmls])
    return openmm.XmlSerializer.serialize(rest), PythonForces(key, parcel)


def _split(system: openmm.System) -> tuple[openmm.System, list[str], bool]:
    """Return a System without its Python forces, their XML, and whether OpenMM could write all of them."""
    rest = _without_forces(system)
    python_xmls = []
    can_travel = True
    for force in system.getForces():
        xml = _serialized(force)
        if xml is None:
            can_travel = False
        elif _PYTHON_FORCE_IN_XML in xml:
            python_xmls.append(xml)
        else:
            rest.addForce(openmm.XmlSerializer.deserialize(xml))
    return rest, python_xmls, can_travel


def _serialized(item: openmm.System | openmm.Force) -> str | None:
    """Return OpenMM's XML, or None if it cannot be written, as for a force made from a lambda."""
    try:
        return openmm.XmlSerializer.serialize(item)
    except openmm.OpenMMException:
        return None


def _without_forces(system: openmm.System) -> openmm.System:
    """Return a copy of a System's box, particles, virtual sites and constraints."""
    copy = openmm.System()
    copy.setDefaultPeriodicBoxVectors(*system.getDefaultPeriodicBoxVectors())
    for i in range(system.getNumParticles()):
        copy.addParticle(system.getParticleMass(i))
    for index, site in sites_of(system).items():
        copy.setVirtualSite(index, site)
    for k in range(system.getNumConstraints()):
        copy.addConstraint(*system.getConstraintParameters(k))
    return copy


def _python_elements(root: ElementTree.Element) -> list[ElementTree.Element]:
    """Return the element of each PythonForce, including those inside other forces."""
    return [element for element in root.iter() if element.get("type") == "PythonForce"]


def _functions_in(xml: str) -> list[_Function]:
    """Return the functions in the XML of a live force. This unpickles, so it must never see a stored file."""
    elements = _python_elements(ElementTree.fromstring(xml))
    return [pickle.loads(bytes.fromhex(element.attrib["function"])) for element in elements]


def has_python_forces(system: openmm.System) -> bool:
    """Return whether one of the System's own forces is a PythonForce."""
    return any(type(force).__name__ == "PythonForce" for force in system.getForces())


def remembering_functions(system: openmm.System) -> list[RememberingFunction]:
    """Return the functions of the System's own PythonForces that keep results, as those of `from_ase` do."""
    xmls = [_serialized(force) for force in system.getForces() if type(force).__name__ == "PythonForce"]
    functions = [function for xml in xmls if xml for function in _functions_in(xml)]
    return [function for function in functions if isinstance(function, RememberingFunction)]


class _FunctionTicket:
    """Unpickles, once and in this process, as a given function. OpenMM's deserialiser takes one only through pickle."""

    waiting: ClassVar[dict[str, _Function]] = {}

    def __init__(self, function: _Function) -> None:
        self._key = uuid.uuid4().hex
        self.waiting[self._key] = function

    def __reduce__(self) -> tuple[Callable[[str], _Function], tuple[str]]:
        return _redeem, (self._key,)


def _redeem(key: str) -> _Function:
    return _FunctionTicket.waiting.pop(key)


def unpack_system(xml: str, python: PythonForces | None) -> openmm.System:
    """Return the System that `pack_system` took apart.

    With Python forces that cannot travel, this is the caller's own System, which must stay as it is.
    """
    if python is None:
        return openmm.XmlSerializer.deserialize(xml)
    if python.parcel is None:
        if python.key not in _originals:
            raise GHMCError(
                "A PythonForce made from a lambda or a closure cannot be sent to this worker. Define its function with "
                "def, at the top level of the script, or use workers= in place of an executor."
            )
        return _originals[python.key]
    system = openmm.XmlSerializer.deserialize(xml)
    for force_xml, functions in pickle.loads(python.parcel):
        system.addForce(_force_with(force_xml, functions))
    return system


def _force_with(xml: str, functions: list[_Function]) -> openmm.Force:
    """Return the force that the XML describes, with these functions in place of those that it names."""
    root = ElementTree.fromstring(xml)
    for element, function in zip(_python_elements(root), functions, strict=True):
        element.set("function", pickle.dumps(_FunctionTicket(function)).hex())
    return openmm.XmlSerializer.deserialize(ElementTree.tostring(root, "unicode"))


def without_pickles(xml: str) -> tuple[str, bool]:
    """Return stored XML made safe to deserialise, and whether it held Python forces, as the first release's may."""
    root = ElementTree.fromstring(xml)
    had_python_forces = False
    for forces in root.findall("Forces"):
        for force in list(forces):
            if any("function" in element.attrib for element in force.iter()):
                forces.remove(force)
                had_python_forces = True
    if _python_elements(root) or root.get("type") != "System":
        raise ElementTree.ParseError("it is not a System")
    return ElementTree.tostring(root, "unicode"), had_python_forces


def python_energies(system: openmm.System, xml: str, frames: Array, box: Array, parameters: dict[str, float]) -> Array:
    """Return what a System's Python forces add to the rest of it, `xml`. That is a fingerprint of their code.

    Each frame has a row, with the energy and then the forces.
    """
    evaluate = python_part(system, box, parameters, openmm.XmlSerializer.deserialize(xml))
    functions = remembering_functions(system)
    rows = []
    for frame in frames:
        for function in functions:
            function.forget()  # an iterative method repeats itself only from the same first guess
        rows.append(evaluate(frame))
        for function in functions:
            function.forget_failures()  # some frames are absurd on purpose
    return np.array(rows)


def python_part(
    system: openmm.System, box: Array | None, parameters: dict[str, float], rest: openmm.System | None = None
) -> Callable[[Array], Array]:
    """Return a function of the positions for what the Python forces add to the `rest`: the energy, then the forces."""
    of_whole = _evaluator(system, box, parameters)
    of_rest = _evaluator(_split(system)[0] if rest is None else rest, box, parameters)

    def evaluate(positions: Array) -> Array:
        others = of_rest(positions)
        return np.where(np.abs(others) < _LARGEST_COMPARABLE, of_whole(positions) - others, 0)

    return evaluate


def _evaluator(system: openmm.System, box: Array | None, parameters: dict[str, float]) -> Callable[[Array], Array]:
    """Return a function for the energy on the Reference platform, followed by the flattened forces."""
    context = reference_context(system)
    if box is not None:
        context.setPeriodicBoxVectors(*box)
    set_shared_parameters(context, parameters)
    reader = ForceReader(context)
    return lambda positions: np.append(reader.evaluate(positions, energy=True), reader.forces)
