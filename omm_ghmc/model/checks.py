"""Refusals that need no positions, so they come before any work."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import openmm
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from omm_ghmc.geometry.coordinates.base import Coordinate, check_range
from omm_ghmc.geometry.coordinates.geometric import Displacement, Distance
from omm_ghmc.geometry.coordinates.restraint import Restraint
from omm_ghmc.geometry.manifold.manifold import Integers, components
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

from .model import Model
from .pressure import barostat_of

REFUSED_FORCES = {
    "AndersenThermostat": "GHMC has its own thermostat. Remove this one and set friction.",
    "Drude": "Drude particles need a second, cold thermostat, which GHMC does not have. Use a fixed-charge model.",
}


def check_system(model: Model) -> None:
    for force in model.system.getForces():
        for word, reason in REFUSED_FORCES.items():
            if word in type(force).__name__:
                raise GHMCError(f"The System has a {type(force).__name__}. {reason}")
    for k in np.flatnonzero(~model.masses[model.bonds].all(axis=1))[:1]:
        raise GHMCError(
            f"A constraint joins {model.name(*model.bonds[k])}, and only one of them is frozen. "
            "OpenMM does not allow that: freeze both or neither, or remove the constraint."
        )
    _check_rigid_frame(model, model.bonds, model.lengths)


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


def with_target(coordinates: Sequence[Coordinate], targets: Sequence[Any], which: Any, target: Any) -> list[Any]:
    """The targets with one changed. `which` is a held coordinate or its index."""
    for k, coordinate in enumerate(coordinates):
        if which is coordinate or (not isinstance(which, Coordinate) and which == k):
            return [*targets[:k], None if target is None else coordinate._target(target), *targets[k + 1 :]]
    raise GHMCError(f"{which!r} is not one of the {len(coordinates)} held coordinates. Pass one, or its index.")


def check_targets(model: Model, coordinates: Sequence[Coordinate], targets: Sequence[float | None], kt: float) -> None:
    """Refuse distances that the box, the bonds or each other rule out."""
    pairs, lengths = [], []
    for coordinate, target in zip(coordinates, targets, strict=True):
        if not isinstance(coordinate, Distance | Displacement) or target is None:
            continue
        check_range([max(point) for point in coordinate.points], model.particles, coordinate)
        _check_half_box(model, coordinate, target, "held")
        if coordinate.axes == "xyz" and len(coordinate.points[0]) == len(coordinate.points[1]) == 1:
            pairs.append((coordinate.points[0][0], coordinate.points[1][0]))
            lengths.append(target)
    if pairs:
        _check_rigid_frame(model, np.vstack([model.bonds, pairs]), np.append(model.lengths, lengths))
    for pair, length in zip(pairs, lengths, strict=True):
        _check_reach(model, pair, length, kt)


def check_restraints(model: Model, restraints: Sequence[Restraint]) -> None:
    for restraint in restraints:
        for end in (restraint.target, restraint.lower, restraint.upper):
            if end is not None and isinstance(restraint.coordinate, Distance | Displacement):
                _check_half_box(model, restraint.coordinate, end, "restrained")


def _check_half_box(model: Model, coordinate: Distance | Displacement, value: float, how: str) -> None:
    half = model.particles.box.diagonal()[sorted(coordinate._components(0))].min() / 2
    if model.periodic and abs(value) >= half:
        raise GHMCError(
            f"{coordinate!r} cannot be {how} at {value:g} nm: half the periodic box is {half:.4g} nm, and beyond "
            "that another image is nearer. Use a shorter distance or a larger box. A bare number is in nm."
        )


def _check_reach(model: Model, pair: tuple[int, int], target: float, kt: float) -> None:
    springs = model.springs[0]
    if (np.sort(springs) == sorted(pair)).all(axis=1).any():
        return  # the bond itself is being stretched on purpose
    edges = np.sort(np.vstack([model.bonds, springs]))
    edges, first = np.unique(edges, axis=0, return_index=True)
    limits = np.append(model.lengths, model.breaking_lengths(kt))[first]
    graph = coo_array((limits, edges.T.astype(np.int32)), shape=(len(model.masses),) * 2)
    reach = dijkstra(graph, directed=False, indices=pair[0])[pair[1]]
    if target >= reach:
        raise GHMCError(
            f"The target of {target:g} nm between {model.name(*pair)} is unreachable: the bonds that join them "
            f"stretch to {reach:.3g} nm at most. Choose a shorter distance. A bare number is in nm."
        )


def _check_rigid_frame(model: Model, bonds: Integers, lengths: Array) -> None:
    """Fixed distances must be distinct, no more than a rigid body has, and make proper triangles."""
    count = len(model.masses)
    for k in np.flatnonzero((lengths <= 0) | (bonds[:, 0] == bonds[:, 1]))[:1]:
        raise GHMCError(f"The constraint on {model.name(*bonds[k])} needs two atoms and a length above zero.")
    sides: dict[int, dict[int, float]] = {}
    for (i, j), c in zip(bonds.tolist(), lengths.tolist(), strict=True):
        first, second = sides.setdefault(i, {}), sides.setdefault(j, {})
        if j in first:
            raise GHMCError(
                f"Redundant constraints: the distance between {model.name(i, j)} is fixed twice. If it is already a "
                "bond constraint, create the System without that constraint."
            )
        for k in first.keys() & second.keys():
            a, b = first[k], second[k]
            if 2 * max(a, b, c) >= (a + b + c) * (1 - 1e-9):
                raise GHMCError(
                    f"The fixed distances {a:g}, {b:g} and {c:g} nm between {model.name(i, j, k)} make no proper "
                    "triangle, so they are redundant or unreachable. Each must be less than the sum of the other two."
                )
        first[j] = second[i] = c
    labels = components(bonds, count)
    sizes = np.bincount(labels)
    fixed = np.bincount(labels[bonds[:, 0]], minlength=len(sizes))
    for label in np.flatnonzero((sizes > 2) & (fixed > 3 * sizes - 6))[:1]:
        raise GHMCError(
            f"Redundant constraints: {model.name(*np.flatnonzero(labels == label))} have {fixed[label]} fixed "
            f"distances, but {3 * sizes[label] - 6} already make them rigid. Remove the rest (HBonds for HAngles)."
        )
