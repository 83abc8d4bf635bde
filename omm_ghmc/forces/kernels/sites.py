"""Virtual sites: putting them in place, and handing their forces on to their parents.

Every kind starts from three weighted sums of its parents' positions: an origin, and two directions a and b.
"""

import math
from collections.abc import Mapping
from copy import copy

import numpy as np
import openmm
from numpy.typing import NDArray

from omm_ghmc.support.jit.compiled import entry, inline
from omm_ghmc.support.jit.records import Floats2D, Indices, record
from omm_ghmc.support.jit.vectors import Vector, add_to_row, cross, dot, plus_times, row, set_row, times
from omm_ghmc.support.units import Array

# The site is at origin + a × b, at a fixed place in the frame of a and b, or at an affine map of the origin.
_CROSS, _FRAME, _AFFINE = range(3)
_CONSTANTS = 4  # rows for each site: its place in the frame or its offset, and then a matrix


@record
class SiteTable:
    """A site comes after any sites among its parents."""

    sites: Indices
    kinds: Indices
    parent_starts: Indices
    parents: Indices
    weights: Floats2D  # by parent: in the origin, in a and in b
    constants: Floats2D


@inline
def _sums(table: SiteTable, k: int, positions: Floats2D) -> tuple[Vector, Vector, Vector]:
    """Return the three weighted sums of its parents' positions from which site k is built."""
    origin = a = b = (0.0, 0.0, 0.0)
    for at in range(table.parent_starts[k], table.parent_starts[k + 1]):
        parent = row(positions, table.parents[at])
        origin = plus_times(origin, table.weights[at, 0], parent)
        a = plus_times(a, table.weights[at, 1], parent)
        b = plus_times(b, table.weights[at, 2], parent)
    return origin, a, b


@inline
def _unit(vector: Vector) -> Vector:
    """Return the direction of a vector, or zero for one that has none."""
    return times(1 / math.sqrt(dot(vector, vector) + 1e-300), vector)


@inline
def _through_unit(vector: Vector, force: Vector) -> Vector:
    """Return the force on a vector, from that on its direction."""
    direction = _unit(vector)
    across = plus_times(force, -dot(force, direction), direction)
    return times(1 / math.sqrt(dot(vector, vector) + 1e-300), across)


@entry
def _place(table: SiteTable, positions: Floats2D) -> None:
    """Put each site in its place, in an order in which its parents are placed already."""
    for k in range(len(table.sites)):
        place, a, b = _sums(table, k, positions)
        constants = table.constants[_CONSTANTS * k :]
        if table.kinds[k] == _CROSS:
            place = plus_times(place, 1.0, cross(a, b))
        elif table.kinds[k] == _FRAME:
            x_axis = _unit(a)
            z_axis = _unit(cross(a, b))
            place = plus_times(place, constants[0, 0], x_axis)
            place = plus_times(place, constants[0, 1], cross(z_axis, x_axis))
            place = plus_times(place, constants[0, 2], z_axis)
        else:
            turned = dot(row(constants, 1), place), dot(row(constants, 2), place), dot(row(constants, 3), place)
            place = plus_times(turned, 1.0, row(constants, 0))
        set_row(positions, table.sites[k], place)


@entry
def _hand_on(table: SiteTable, positions: Floats2D, forces: Floats2D) -> None:
    """Pass the force on each site to its parents, by the chain rule through `_place`, last site first."""
    for k in range(len(table.sites) - 1, -1, -1):
        _, a, b = _sums(table, k, positions)
        constants = table.constants[_CONSTANTS * k :]
        force = row(forces, table.sites[k])
        on_origin = force
        on_a = on_normal = (0.0, 0.0, 0.0)
        if table.kinds[k] == _CROSS:
            on_normal = force
        elif table.kinds[k] == _FRAME:
            x, y, z = row(constants, 0)
            normal = cross(a, b)
            on_a = _through_unit(a, plus_times(times(x, force), y, cross(force, _unit(normal))))
            on_normal = _through_unit(normal, plus_times(times(z, force), y, cross(_unit(a), force)))
        else:
            on_origin = (0.0, 0.0, 0.0)
            for axis in range(3):
                on_origin = plus_times(on_origin, force[axis], row(constants, 1 + axis))
        on_a = plus_times(on_a, 1.0, cross(b, on_normal))
        on_b = cross(on_normal, a)
        for at in range(table.parent_starts[k], table.parent_starts[k + 1]):
            share = plus_times(times(table.weights[at, 0], on_origin), table.weights[at, 1], on_a)
            add_to_row(forces, table.parents[at], 1.0, plus_times(share, table.weights[at, 2], on_b))


def parents_of(site: openmm.VirtualSite) -> list[int]:
    return [site.getParticle(k) for k in range(site.getNumParticles())]


def _describe(site: openmm.VirtualSite) -> tuple[int, Array, Array]:
    """Return a site's kind, its parents' weights and its constants."""
    weights = np.zeros((site.getNumParticles(), 3))
    constants = np.zeros((_CONSTANTS, 3))
    if isinstance(site, openmm.TwoParticleAverageSite | openmm.ThreeParticleAverageSite):
        weights[:, 0] = [site.getWeight(k) for k in range(len(weights))]
        return _CROSS, weights, constants
    if isinstance(site, openmm.OutOfPlaneSite):
        weights[:, 0] = 1 - site.getWeight12() - site.getWeight13(), site.getWeight12(), site.getWeight13()
        weights[:, 1] = -site.getWeightCross(), site.getWeightCross(), 0
        weights[:, 2] = -1, 0, 1
        return _CROSS, weights, constants
    if isinstance(site, openmm.LocalCoordinatesSite):
        weights.T[:] = site.getOriginWeights(), site.getXWeights(), site.getYWeights()
        constants[0] = site.getLocalPosition()._value
        return _FRAME, weights, constants
    weights[0, 0] = 1
    constants[:] = site.getOffsetVector(), *site.getRotationMatrix()
    return _AFFINE, weights, constants


def parents_first(sites: Mapping[int, openmm.VirtualSite]) -> list[int]:
    def depth(index: int) -> int:
        return 1 + max(map(depth, parents_of(sites[index]))) if index in sites else 0

    return sorted(sites, key=depth)


class Sites:
    """Some virtual sites of a System, by their index."""

    def __init__(self, sites: Mapping[int, openmm.VirtualSite]) -> None:
        order = parents_first(sites)
        kinds, weights, constants = zip(*(_describe(sites[index]) for index in order), strict=True)
        self._constants = np.array(constants)
        self._is_fractional = np.array(
            [kind == _AFFINE and sites[index].getUseBoxVectors() for kind, index in zip(kinds, order, strict=True)]
        )
        self._fractional = np.flatnonzero(self._is_fractional)
        self._table = SiteTable(
            sites=np.array(order),
            kinds=np.array(kinds),
            parent_starts=np.cumsum([0, *map(len, weights)]),
            parents=np.concatenate([parents_of(sites[index]) for index in order]),
            weights=np.vstack(weights),
            constants=np.vstack(constants),
        )

    def following(self, moves: NDArray[np.bool_]) -> "Sites":
        """Return the sites that move with these atoms, and mark them in `moves` too."""
        table = self._table
        while True:  # once more for each level of sites that stand on others
            kept = np.logical_or.reduceat(moves[table.parents], table.parent_starts[:-1])
            if moves[table.sites[kept]].all():
                break
            moves[table.sites[kept]] = True
        counts = np.diff(table.parent_starts)
        kept_parents = np.repeat(kept, counts)
        some = copy(self)
        some._constants = self._constants[kept]
        some._fractional = np.flatnonzero(self._is_fractional[kept])
        some._table = SiteTable(
            sites=table.sites[kept],
            kinds=table.kinds[kept],
            parent_starts=np.cumsum([0, *counts[kept]]),
            parents=table.parents[kept_parents],
            weights=table.weights[kept_parents],
            constants=some._constants.reshape(-1, 3).copy(),
        )
        return some

    def place(self, positions: Array, box: Array) -> None:
        if len(self._fractional):
            given = self._constants[self._fractional]
            cartesian = self._table.constants.reshape(-1, _CONSTANTS, 3)
            cartesian[self._fractional, 0] = given[:, 0] @ box
            cartesian[self._fractional, 1:] = box.T @ given[:, 1:] @ np.linalg.inv(box.T)
        _place(self._table, positions)

    def hand_on(self, positions: Array, forces: Array) -> None:
        """Add each site's force to its parents. As in OpenMM, it also stays in the site's own row."""
        _hand_on(self._table, positions, forces)
