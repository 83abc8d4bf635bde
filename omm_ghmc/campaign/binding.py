"""What a System says about the binding free energy along a profile, before any sampling."""

from collections.abc import Callable, Sequence

import numpy as np
import openmm

from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.estimators.profiles.binding_geometry import BindingGeometry, SystemFindings, suits_binding
from omm_ghmc.geometry.coordinates.axial import AxisFinder
from omm_ghmc.geometry.coordinates.geometric import BETWEEN_POINTS, Displacement, Distance
from omm_ghmc.geometry.coordinates.restraint import Restraint
from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.model.complexes import probing, tumbling
from omm_ghmc.model.complexes.guests import gathered, guest_and_host
from omm_ghmc.model.model import Model
from omm_ghmc.model.topology import rebuild
from omm_ghmc.support.contexts.states import default_box
from omm_ghmc.support.contexts.transport import unpack_system
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array, wrap

from .runs.directory import RunDirectory
from .runs.manifest import Manifest
from .windows.records import Conditions

_AS_IF_HELD = 1e4  # kJ/mol per square of a coordinate's unit

_TUMBLES = (
    "The host is free to turn, while the displacement and its tube stay along {axis}, so the site would leave the tube "
    "and binding would look too weak. Fix the axis in the host: Displacement(a, b, (p, q)) with two of its points, "
    "inside a Funnel. 'omm-ghmc init --guest' proposes both."
)
_EMBEDDED = (
    "The host is taken to keep its axis along {axis}, since it lies among lipids or frozen atoms. If it can tilt, use "
    "a Funnel about Displacement(a, b, (p, q))."
)
_CONFINED = (
    "A force inside the System restrains the unbound guest, which would make binding look stronger by about {loss:.2g} "
    "kJ/mol or more. Take that force out, and keep the guest in a Funnel, whose volume is known."
)
_UNSEARCHED = "The System could not be searched for restraints, which would spoil a binding free energy: {error}"
_AXIS_IN_GUEST = (
    "The axis of {coordinate!r} has atoms of the guest. For a binding free energy, take both p and q in the host."
)


def inspect_complex(
    model: Model, positions: Array, manifest: Manifest, axes: Sequence[Axis], conditions: Conditions
) -> SystemFindings:
    """Return which conditions act on the host alone, and what in the System stands against a binding free energy."""
    if not suits_binding(axes):
        return SystemFindings()
    coordinate = _coordinate_of(manifest)
    guest, host = guest_and_host(model, coordinate)
    further = [*conditions.held.coordinates, *(restraint.coordinate for restraint in conditions.restraints)]
    on_host = [k for k, other in enumerate(further) if np.isin(other._atoms(model.particles), host).all()]
    if any(np.isin(point, guest).any() for point in coordinate.points[2:]):
        return SystemFindings(on_host, obstacle=_AXIS_IN_GUEST.format(coordinate=coordinate))

    try:
        forces = probing.ListedForces(model)
    except (GHMCError, openmm.OpenMMException) as error:  # if the System itself is at fault, the run will say so
        return SystemFindings(on_host, caveat=_UNSEARCHED.format(error=error))
    positions = gathered(model, positions, host, guest)
    kt = manifest.settings.kt
    caveat = ""
    if isinstance(coordinate, Displacement) and coordinate.axis != BETWEEN_POINTS:
        axis = "xyz".index(coordinate.axis)
        holding = _energy_of(model, conditions, on_host)
        keeps_its_axis = tumbling.cannot_tilt(model, host, positions, axis) or tumbling.resists_tilting(
            lambda moved: forces.energy(moved) + holding(moved), np.append(host, guest), positions, axis, kt
        )
        if not keeps_its_axis:
            if not tumbling.is_embedded(model, host, guest, positions):
                return SystemFindings(on_host, obstacle=_TUMBLES.format(axis=coordinate.axis))
            caveat = _EMBEDDED.format(axis=coordinate.axis)

    first, second = map(np.array, coordinate.points[:2])
    places = _unbound_places(model, positions, coordinate, axes[0], geometry_of(manifest, SystemFindings(on_host)))
    if np.isin(first, guest).all():
        loss = probing.confinement(model, forces, positions, guest, (second, first), -places, kt)
    else:
        loss = probing.confinement(model, forces, positions, guest, (first, second), places, kt)
    return SystemFindings(on_host, _CONFINED.format(loss=loss) if loss else "", caveat)


def inspect_stored_complex(directory: RunDirectory, manifest: Manifest, axes: Sequence[Axis]) -> SystemFindings:
    """Do as `inspect_complex` for a run of an earlier release. No condition then counts as acting on the host alone."""
    if not suits_binding(axes):
        return SystemFindings()
    try:
        inputs = directory.inputs
        system = unpack_system(inputs.system, None)
    except (GHMCError, openmm.OpenMMException, ValueError) as error:  # the profile itself does not need the System
        return SystemFindings(caveat=_UNSEARCHED.format(error=error))
    with default_box(system, inputs.box):
        model = Model(rebuild(inputs.topology), system, partnered=manifest.options.conventions > 1)
    model.particles.parameters.update(inputs.parameters)
    return inspect_complex(model, inputs.positions, manifest, axes, Conditions())


def geometry_of(manifest: Manifest, findings: SystemFindings) -> BindingGeometry:
    """Return what a run's binding free energy depends on, other than its samples."""
    return BindingGeometry(
        coordinate=manifest.coordinates[0],
        restraints=manifest.extras.get("restraints", []),
        conditions=manifest.conditions,
        box=np.array(manifest.box),
        findings=findings,
    )


def _coordinate_of(manifest: Manifest) -> Distance | Displacement:
    """Return a run's coordinate, which is known to be one of these two."""
    a, b, *ends = manifest.coordinates[0]["points"]
    label = manifest.labels[0]
    return Distance(a, b) if label.is_distance else Displacement(a, b, ends or label.axes)


def _energy_of(model: Model, conditions: Conditions, numbers: list[int]) -> Callable[[Array], float]:
    """Return the energy of the conditions with these numbers. A stiff restraint stands in for a constraint."""
    held = zip(conditions.held.coordinates, conditions.held.targets, strict=True)
    restraints = [*(Restraint(one, _AS_IF_HELD, target=target) for one, target in held), *conditions.restraints]
    chosen = [restraints[number] for number in numbers]
    if not chosen:
        return lambda _: 0.0
    coordinates = CoordinateSet([restraint.coordinate for restraint in chosen], model.particles)

    def energy(positions: Array) -> float:
        total = 0.0
        for restraint, value in zip(chosen, coordinates.values(positions), strict=True):
            low, high = restraint._interval
            if period := restraint.coordinate.period:
                value = (low + high) / 2 + wrap(value - (low + high) / 2, period)
            total += restraint.stiffness / 2 * (value - np.clip(value, low, high)) ** 2
        return float(total)

    return energy


def _unbound_places(
    model: Model, positions: Array, coordinate: Distance | Displacement, axis: Axis, geometry: BindingGeometry
) -> Array:
    """Return vectors from point a to point b, all over the room that the guest has in the outermost window."""
    outermost = axis.values[np.abs(axis.values).argmax()]
    if isinstance(coordinate, Distance):
        return probing.sphere(outermost)
    _, direction = AxisFinder(coordinate, model.particles).locate(positions)
    return probing.disc(direction, outermost, geometry.rough_radius(outermost))
