"""How molecules follow a change of the box while the held coordinates keep their values.

Along each axis, a molecule's centre is scaled. But molecules that the coordinates link along that axis move as one
*body*. So a slab's lipids spread singly in its plane, and keep their heights relative to the solute.

A molecule may be written in another periodic image than the one in which a coordinate sees it. The lattice vector
between the two, its *offset*, is scaled with the box.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from omm_ghmc.geometry.coordinates.base import Particles
from omm_ghmc.geometry.coordinates.images import Placement, is_unchanged_by
from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.geometry.manifold.manifold import Integers
from omm_ghmc.support.units import Array

_TRIAL_SHIFT = 0.37  # nm; any length that is not special to a coordinate


@dataclass(frozen=True)
class _Link:
    """One coordinate's part in a body. Each array indexes that coordinate's fragments."""

    placement: Placement
    added: Integers  # those whose molecules get their offsets from this coordinate
    pivot: int | None  # one whose offset is known already; None where the coordinate itself fixes the images


@dataclass(frozen=True)
class _Body:
    """The molecules that move together along one axis. One that is `pinned` keeps its place."""

    axis: int
    molecules: Integers
    links: list[_Link]
    pinned: bool


class Bodies:
    """The bodies that the held coordinates make. `counts` is, by axis, how many centres are scaled.

    Molecules with frozen atoms stay where they are. So does a body that has one, or on whose absolute position a
    coordinate depends.
    """

    def __init__(self, held: CoordinateSet, particles: Particles, positions: Array) -> None:
        self._labels = particles.molecules
        self._real = np.ones(len(positions), bool)
        self._real[list(particles.sites)] = False
        self._sizes = np.bincount(self._labels, self._real)
        self._frozen = np.bincount(self._labels, (particles.masses == 0) & self._real) > 0
        self._placements = [Placement(coordinate, particles, positions) for coordinate in held.coordinates]
        self._bodies = [body for axis in range(3) for body in self._bodies_along(axis, positions)]
        # By molecule and axis: whether it moves by itself.
        self._single = np.repeat(~self._frozen[:, None], 3, axis=1)
        for body in self._bodies:
            self._single[body.molecules, body.axis] = False
        self.counts = self._single.sum(axis=0)
        for body in self._bodies:
            if not body.pinned:
                self.counts[body.axis] += 1

    def _bodies_along(self, axis: int, positions: Array) -> list[_Body]:
        """Group the coordinates that share molecules along the axis. Each body grows from what pins it, if anything."""
        waiting = [placement for placement in self._placements if placement.reads[:, axis].any()]
        absolute = [placement for placement in waiting if self._is_absolute(placement, axis, positions)]
        anchored = [placement for placement in waiting if self._frozen[placement.molecules_along(axis)].any()]
        waiting.sort(key=lambda placement: (placement not in anchored, placement not in absolute))
        bodies = []
        while waiting:
            members = np.zeros(len(self._sizes), bool)
            links = []
            placement: Placement | None = waiting[0]
            pinned = placement in anchored or placement in absolute
            while placement is not None:
                waiting.remove(placement)
                links.append(self._link(placement, axis, members, placement in absolute))
                members[placement.molecules_along(axis)] = True
                placement = next((other for other in waiting if members[other.molecules_along(axis)].any()), None)
            bodies.append(_Body(axis, np.flatnonzero(members), links, pinned))
        return bodies

    def _is_absolute(self, placement: Placement, axis: int, positions: Array) -> bool:
        """Return whether the coordinate changes when all that it reads moves along the axis."""
        shift = _TRIAL_SHIFT * np.eye(3)[axis]
        return not is_unchanged_by(placement.coordinate, positions, positions + shift)

    def _link(self, placement: Placement, axis: int, members: NDArray[np.bool_], absolute: bool) -> _Link:
        """Return how the coordinate extends a body that has `members` so far. A frozen molecule's offset is zero."""
        read = placement.reads[:, axis]
        known = read & (members | self._frozen)[placement.molecules]
        pivot = None if absolute else int(np.argmax(known if known.any() else read))
        return _Link(placement, np.flatnonzero(read & ~known), pivot)

    def images(self, positions: Array) -> Array:
        """Return each molecule's offset."""
        offsets = np.zeros(self._single.shape)
        seen = {placement: placement.offsets(positions) for placement in self._placements}
        for body in self._bodies:
            for link in body.links:
                molecules = link.placement.molecules
                own = seen[link.placement][:, body.axis]
                common = 0.0 if link.pivot is None else offsets[molecules[link.pivot], body.axis] - own[link.pivot]
                offsets[molecules[link.added], body.axis] = own[link.added] + common
        return offsets

    def scaled(self, positions: Array, scales: Array) -> tuple[Array, Array]:
        """Return the positions in the scaled box, and what `images` must then give for the move to be reversible."""
        sums = np.column_stack([np.bincount(self._labels, x * self._real) for x in positions.T])
        centres = sums / self._sizes[:, None]
        offsets = self.images(positions)
        anchors = np.where(self._single, centres, 0.0) + offsets  # the part of each position that is scaled
        for body in self._bodies:
            if not body.pinned:
                places = centres[body.molecules, body.axis] - offsets[body.molecules, body.axis]
                sizes = self._sizes[body.molecules]
                anchors[body.molecules, body.axis] += places @ sizes / sizes.sum()
        return positions + (anchors * (scales - 1))[self._labels], offsets * scales
