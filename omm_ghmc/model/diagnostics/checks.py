"""Refusals that need no positions, so they come before any work."""

import re
from collections.abc import Sequence

import numpy as np
import openmm
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from omm_ghmc.forces.ase.cells import Cell
from omm_ghmc.geometry.coordinates.base import Coordinate, check_range
from omm_ghmc.geometry.coordinates.coordination import CoordinationNumber
from omm_ghmc.geometry.coordinates.geometric import Displacement, Distance, Expression
from omm_ghmc.geometry.coordinates.restraint import Restraint
from omm_ghmc.geometry.manifold.manifold import Integers, components
from omm_ghmc.model.model import Model
from omm_ghmc.model.pressure import barostat_of
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array, Number

# Why each kind of force is refused, by a part of its class's name.
REFUSED_FORCES = {
    "AndersenThermostat": "GHMC has its own thermostat. Remove this one and set friction.",
    "Drude": "Drude particles need a second, cold thermostat, which GHMC does not have. Use a fixed-charge model.",
}


def check_system(model: Model) -> None:
    """Refuse a System with a force that GHMC cannot honour, or with constraints that cannot be met."""
    for force in model.system.getForces():
        for word, reason in REFUSED_FORCES.items():
            if word in type(force).__name__:
                raise GHMCError(f"The System has a {type(force).__name__}. {reason}")
    half_frozen = model.bonds[~model.masses[model.bonds].all(axis=1)]
    if len(half_frozen):
        raise GHMCError(
            f"A constraint joins {model.name(*half_frozen[0])}, and only one of them is frozen. "
            "OpenMM does not allow that: freeze both or neither, or remove the constraint."
        )
    _check_fixed_distances(model, model.bonds, model.lengths)


def check_context(context: openmm.Context) -> None:
    """Refuse a thermostat or barostat under GHMCIntegrator. Once in effect, they show in the Context's parameters."""
    for name in context.getParameters():
        if name.startswith("AndersenTemperature"):
            raise GHMCError(f"The Context has gained an AndersenThermostat. {REFUSED_FORCES['AndersenThermostat']}")
        if name.startswith("MonteCarloPressure") and barostat_of(context.getSystem()):
            raise GHMCError(
                "The Context has gained a barostat, but GHMCIntegrator samples only at constant volume. "
                "Use GHMCSimulation."
            )


def check_constant_pressure(model: Model, held: Sequence[Coordinate]) -> None:
    """Refuse a System or a held coordinate with which the box cannot change."""
    periodic = _cell_of(model).periodic
    if periodic.any() and not periodic.all():
        raise GHMCError(
            f"Constant pressure needs a volume, but the atoms have pbc={periodic.tolist()}. Drop the pressure."
        )
    for coordinate in held:
        if isinstance(coordinate, CoordinationNumber):
            raise GHMCError(
                f"{coordinate!r} cannot be held at constant pressure, since every change of the box changes it. "
                "Equilibrate the box first, and then run at constant volume."
            )


def _cell_of(model: Model) -> Cell:
    return Cell.on(model.atoms[0].residue.chain.topology if model.atoms else None)


def rotation_notes(model: Model, coordinates: Sequence[Coordinate]) -> list[str]:
    """Return a warning for each coordinate that names an axis which `from_ase` has turned."""
    cosines = _cell_of(model).rotation.diagonal()
    turned = {axis for axis, cosine in zip("xyz", cosines, strict=True) if cosine < 1 - 1e-9}
    notes = []
    for coordinate in coordinates:
        named = _named_axes(coordinate)
        is_unaffected = isinstance(coordinate, Distance) and turned <= named  # such as one in the plane of the turn
        if named & turned and not is_unaffected:
            notes.append(
                f"{coordinate!r} reads {' and '.join(sorted(named & turned))}, which is not ASE's: the structure was "
                "rotated to lay the first cell vector along x and the second in the xy plane. Rotate it so yourself, "
                "with atoms.rotate(..., rotate_cell=True), or use a coordinate that names no axis."
            )
    return notes


def _named_axes(coordinate: Coordinate) -> set[str]:
    if isinstance(coordinate, Distance | Displacement):
        return set(coordinate.axes or "") & set("xyz")
    if isinstance(coordinate, Expression):
        return set(re.findall(r"\b([xyz])[0-9]+\b", coordinate.text))
    return set()


def with_target(
    coordinates: Sequence[Coordinate], targets: Sequence[float | None], which: Coordinate | int, target: Number | None
) -> list[float | None]:
    """Return the targets with one changed. `which` is a held coordinate or its index."""
    for index, coordinate in enumerate(coordinates):
        is_meant = which is coordinate if isinstance(which, Coordinate) else which == index
        if is_meant:
            changed = list(targets)
            changed[index] = None if target is None else coordinate._target(target)
            return changed
    raise GHMCError(f"{which!r} is not one of the {len(coordinates)} held coordinates. Pass one, or its index.")


def check_targets(model: Model, coordinates: Sequence[Coordinate], targets: Sequence[float | None], kt: float) -> None:
    """Refuse distances that the box, the bonds or each other rule out."""
    pairs = []  # of single atoms, whose whole distance is held
    lengths = []
    for coordinate, target in zip(coordinates, targets, strict=True):
        if not isinstance(coordinate, Distance | Displacement) or target is None:
            continue
        check_range([max(point) for point in coordinate.points], model.particles, coordinate)
        _check_half_box(model, coordinate, target, "held")
        first, second = coordinate.points[:2]
        if coordinate.axes == "xyz" and len(first) == len(second) == 1:
            pairs.append((first[0], second[0]))
            lengths.append(target)
    if pairs:
        _check_fixed_distances(model, np.vstack([model.bonds, pairs]), np.append(model.lengths, lengths))
    for pair, length in zip(pairs, lengths, strict=True):
        _check_reach(model, pair, length, kt)


def check_restraints(model: Model, restraints: Sequence[Restraint]) -> None:
    """Refuse a restraint on a distance whose target or bound the box rules out."""
    for restraint in restraints:
        for value in (restraint.target, restraint.lower, restraint.upper):
            if value is not None and isinstance(restraint.coordinate, Distance | Displacement):
                _check_half_box(model, restraint.coordinate, value, "restrained")


def _check_half_box(model: Model, coordinate: Distance | Displacement, value: float, how: str) -> None:
    """Refuse a value beyond half the box, along the axes that the coordinate reads."""
    axes = sorted(coordinate._components(0))
    half = model.particles.box.diagonal()[axes].min() / 2
    if model.periodic and abs(value) >= half:
        raise GHMCError(
            f"{coordinate!r} cannot be {how} at {value:g} nm: half the periodic box is {half:.4g} nm, and beyond "
            "that another image is nearer. Use a shorter distance or a larger box. A bare number is in nm."
        )


def _check_reach(model: Model, pair: tuple[int, int], target: float, kt: float) -> None:
    """Refuse a distance that is longer than the shortest chain of bonds between the atoms, at their breaking point."""
    springs = model.springs.pairs
    if (np.sort(springs) == sorted(pair)).all(axis=1).any():
        return  # the bond itself is being stretched on purpose
    all_edges = np.sort(np.vstack([model.bonds, springs]))
    all_limits = np.append(model.lengths, model.breaking_lengths(kt))
    edges, first_of_each = np.unique(all_edges, axis=0, return_index=True)
    count = len(model.masses)
    graph = coo_array((all_limits[first_of_each], edges.T.astype(np.int32)), shape=(count, count))
    reach = dijkstra(graph, directed=False, indices=pair[0])[pair[1]]
    if target >= reach:
        raise GHMCError(
            f"The target of {target:g} nm between {model.name(*pair)} is unreachable: the bonds that join them "
            f"stretch to {reach:.3g} nm at most. Choose a shorter distance. A bare number is in nm."
        )


def _check_fixed_distances(model: Model, pairs: Integers, lengths: Array) -> None:
    """Refuse fixed distances that are degenerate, redundant or contradictory."""
    degenerate = pairs[(lengths <= 0) | (pairs[:, 0] == pairs[:, 1])]
    if len(degenerate):
        raise GHMCError(f"The constraint on {model.name(*degenerate[0])} needs two atoms and a length above zero.")
    _check_triangles(model, pairs, lengths)
    _check_rigid_bodies(model, pairs)


def _check_triangles(model: Model, pairs: Integers, lengths: Array) -> None:
    """Refuse a distance that is fixed twice, and three that make a flat or an impossible triangle."""
    sides: dict[int, dict[int, float]] = {}
    for (i, j), c in zip(pairs.tolist(), lengths.tolist(), strict=True):
        from_i = sides.setdefault(i, {})
        from_j = sides.setdefault(j, {})
        if j in from_i:
            raise GHMCError(
                f"Redundant constraints: the distance between {model.name(i, j)} is fixed twice. If it is already a "
                "bond constraint, create the System without that constraint."
            )
        for k in from_i.keys() & from_j.keys():  # atoms i, j and k make a triangle with the sides a, b and c
            a = from_i[k]
            b = from_j[k]
            if 2 * max(a, b, c) >= (a + b + c) * (1 - 1e-9):
                raise GHMCError(
                    f"The fixed distances {a:g}, {b:g} and {c:g} nm between {model.name(i, j, k)} make no proper "
                    "triangle, so they are redundant or unreachable. Each must be less than the sum of the other two."
                )
        from_i[j] = c
        from_j[i] = c


def _check_rigid_bodies(model: Model, pairs: Integers) -> None:
    """Refuse a cluster of n atoms with more than the 3n - 6 fixed distances that make it rigid."""
    labels = components(pairs, len(model.masses))
    sizes = np.bincount(labels)
    fixed = np.bincount(labels[pairs[:, 0]], minlength=len(sizes))
    overdetermined = np.flatnonzero((sizes > 2) & (fixed > 3 * sizes - 6))
    if len(overdetermined):
        label = overdetermined[0]
        raise GHMCError(
            f"Redundant constraints: {model.name(*np.flatnonzero(labels == label))} have {fixed[label]} fixed "
            f"distances, but {3 * sizes[label] - 6} already make them rigid. Remove the rest (HBonds for HAngles)."
        )
