"""A run's coordinate, restraints and System, from what its directory stores. Nothing here unpickles or imports.

Python code is never stored, so the caller must give it again. What is given is checked against the run.
"""

from collections.abc import Iterable
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import openmm

from omm_ghmc.campaign.runs.directory import RunDirectory
from omm_ghmc.campaign.runs.manifest import Manifest
from omm_ghmc.campaign.windows.records import Inputs
from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.coordination import CoordinationNumber
from omm_ghmc.geometry.coordinates.force import ForceCoordinate
from omm_ghmc.geometry.coordinates.funnel import Funnel
from omm_ghmc.geometry.coordinates.geometric import Displacement, Distance, Expression
from omm_ghmc.geometry.coordinates.restraint import Restraint
from omm_ghmc.model.diagnostics.sameness import physical_difference
from omm_ghmc.support.contexts.transport import pack_system, python_energies
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.files.storage import Json
from omm_ghmc.support.options.parsers import listed

_OR_THE_JOB = "(on the command line, give the job file with --job)"


def coordinate_of(manifest: Manifest, given: Coordinate | None) -> Coordinate:
    """Return the coordinate of a run's profile."""
    (definition,) = manifest.coordinates
    (label,) = manifest.labels
    if given is not None:
        if not isinstance(given, Coordinate) or given._definition() != definition:
            raise GHMCError(f"{given!r:.80} is not the coordinate of this run. Give the one that it was run with.")
        return given
    coordinate = _rebuilt_coordinate(definition, label.axes, label.is_distance)
    if coordinate is None:
        raise GHMCError(
            f"The coordinate {label.name} cannot be made again from the run directory, in which code is never stored. "
            f"Give it as coordinate= {_OR_THE_JOB}."
        )
    return coordinate


def restraints_of(manifest: Manifest, given: Restraint | Iterable[Restraint] | None) -> tuple[Restraint, ...]:
    """Return a run's restraints."""
    definitions = manifest.extras.get("restraints", [])
    if given is not None:
        restraints = tuple(listed(given))
        are_restraints = all(isinstance(restraint, Restraint) for restraint in restraints)
        if not are_restraints or [restraint._definition() for restraint in restraints] != definitions:
            stored = "; ".join(manifest.conditions) or "none"
            raise GHMCError(f"Shots keep the restraints of the run, which are: {stored}. Give those, in that order.")
        return restraints
    return tuple(_rebuilt_restraint(definition) for definition in definitions)


def _rebuilt_funnel(definition: Json) -> Funnel | None:
    """Return the funnel that has this definition. Its axis is not stored by name, so each is tried."""
    a, b, *ends = definition["about"]["points"]
    for axis in [ends] if ends else ["x", "y", "z"]:
        funnel = Funnel(Displacement(a, b, axis), stiffness=definition["stiffness"], **definition["funnel"])
        if funnel._definition() == definition:
            return funnel
    return None


def _rebuilt_restraint(definition: Json) -> Restraint:
    if "funnel" in definition and (funnel := _rebuilt_funnel(definition)):
        return funnel
    coordinate = _rebuilt_coordinate(definition["coordinate"], definition["axes"], definition["is_distance"])
    if coordinate is None:
        raise GHMCError(
            "Shots keep the run's restraints, and one cannot be made again from the run directory, in which code is "
            f"never stored. Give them all as restraints= {_OR_THE_JOB}."
        )
    lower, upper = definition["interval"]
    return Restraint(coordinate, definition["stiffness"], lower=lower, upper=upper)


def _rebuilt_coordinate(definition: Json, axes: str, is_distance: bool) -> Coordinate | None:
    """Return the coordinate that has this definition, or None if there is none to be had from data alone."""
    if "force" in definition:
        return _rebuilt_force(definition["force"], definition["period"])
    if "coordination" in definition:
        a, b = definition["coordination"]
        return CoordinationNumber(a, b, r0=definition["r0"], n=definition["n"], m=definition["m"])
    if "expression" not in definition:
        return None
    points = definition["points"]
    coordinate: Coordinate
    try:
        if is_distance:
            coordinate = Distance(points[0], points[1], axes or "xyz")
        elif axes:
            coordinate = Displacement(points[0], points[1], points[2:] or axes)
        else:
            coordinate = Expression(definition["expression"], points, definition["period"])
    except GHMCError:  # a formula of the package's own, with names that users' formulas lack
        return None
    return coordinate if coordinate._definition() == definition else None


def _rebuilt_force(xml: str, period: float | None) -> Coordinate | None:
    """Return the coordinate of a Force's XML, unless that holds Python code, which OpenMM would unpickle."""
    try:
        root = ElementTree.fromstring(xml)
        if any("function" in element.attrib or element.get("type") == "PythonForce" for element in root.iter()):
            return None
        # OpenMM gets the tree that was checked, since its own parser might read the text otherwise.
        force = openmm.XmlSerializer.deserialize(ElementTree.tostring(root, "unicode"))
    except (ElementTree.ParseError, openmm.OpenMMException, ValueError):
        return None
    return ForceCoordinate(force, period)


def inputs_of(directory: RunDirectory, given: openmm.System | None) -> Inputs:
    """Return a run's System and its start, with the Python forces of the `given` System."""
    stored = directory.inputs
    if given is None:
        if directory.has_python_forces:
            raise GHMCError(
                "Shots run on the System's own potential, and this one has a PythonForce, which is never stored. Give "
                f"the System again as system= {_OR_THE_JOB}."
            )
        return stored
    if not isinstance(given, openmm.System):
        raise GHMCError(f"system must be an openmm.System, not {type(given).__name__}.")
    xml, python_forces = pack_system(given)
    # Another OpenMM release may write the same System differently.
    difference = physical_difference(
        openmm.XmlSerializer.serialize(openmm.XmlSerializer.deserialize(stored.system)), xml
    )
    if not difference and directory.has_python_forces != bool(python_forces):
        difference = "a PythonForce has been added or removed"
    if not difference and not _gives_stored_probes(directory, given, xml):
        difference = "a PythonForce gives other energies or forces than it did"
    if difference:
        raise GHMCError(f"This is not the System of {directory.path}: {difference}. Give the one that it was run with.")
    return replace(stored, python_forces=python_forces)


def _gives_stored_probes(directory: RunDirectory, system: openmm.System, xml: str) -> bool:
    """Return whether the Python forces give what the run stored of them, as far as single precision repeats it."""
    probes = directory.read_probes()
    if not probes:
        return True
    frames, stored = probes
    found = python_energies(system, xml, frames, directory.inputs.box, directory.inputs.parameters)
    scales = np.abs(stored)
    scales[:, 1:] = scales[:, 1:].max(axis=1, keepdims=True)
    return not (np.abs(found - stored) > 1e-6 + 1e-5 * scales).any()
