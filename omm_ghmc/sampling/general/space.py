"""What the general chain needs of the constraints and the masses."""

from typing import Protocol, TypeVar

import numpy as np
from numpy.random import Generator

from omm_ghmc.geometry.manifold.manifold import Manifold
from omm_ghmc.geometry.manifold.projections import Point
from omm_ghmc.sampling.state import Chain
from omm_ghmc.sampling.thermostat import refresh_from_python
from omm_ghmc.support.units import Array


class Frame(Protocol):
    """A point of the manifold with its normals, which each kind of Space keeps in its own way."""

    @property
    def positions(self) -> Array: ...


OwnFrame = TypeVar("OwnFrame", bound=Frame)


class Space(Protocol[OwnFrame]):
    """The manifold, with the metric of the masses M."""

    def frame(self, positions: Array) -> OwnFrame | None:
        """Return the frame at these positions, or None where the constraints are singular."""

    def project(self, frame: OwnFrame, positions: Array) -> Array | None:
        """Return the positions moved onto the manifold along the frame's normals, or None. It may work in place."""

    def tangent(self, frame: OwnFrame, velocities: Array) -> Array:
        """Return the part of the velocities that is tangent at the frame."""

    def accelerations(self, forces: Array) -> Array:
        """Return M⁻¹ f."""

    def inner(self, a: Array, b: Array) -> float:
        """Return aᵀ M b."""

    def refresh(self, rng: Generator, time: float) -> None:
        """Refresh the velocities of the chain's current state."""


class DiagonalSpace:
    """The Space of one mass for each particle, on the kernels."""

    def __init__(self, manifold: Manifold, chain: Chain) -> None:
        self._manifold = manifold
        self._chain = chain
        self._masses = chain.masses[:, None]
        self._inverse_masses = chain.metric.inverse_masses[:, None]

    def frame(self, positions: Array) -> Point | None:
        point = self._manifold.point()
        point.positions[:] = positions
        return point if self._manifold.linearize(self._chain.metric, point) else None

    def project(self, frame: Point, positions: Array) -> Array | None:
        return positions if self._manifold.project(self._chain.metric, frame, positions) else None

    def tangent(self, frame: Point, velocities: Array) -> Array:
        result = np.array(velocities)
        self._manifold.project_velocities(self._chain.metric, frame, result)
        return result

    def accelerations(self, forces: Array) -> Array:
        return self._inverse_masses * forces

    def inner(self, a: Array, b: Array) -> float:
        return float(np.vdot(a, self._masses * b))

    def refresh(self, rng: Generator, time: float) -> None:
        refresh_from_python(self._chain, rng, time)
