"""What the general chain needs of the constraints and the masses."""

from typing import Any

import numpy as np
from numpy.random import Generator

from omm_ghmc.geometry.manifold.geometry import Point
from omm_ghmc.geometry.manifold.manifold import Manifold
from omm_ghmc.sampling.state import Chain
from omm_ghmc.sampling.thermostat import refresh
from omm_ghmc.support.jit.compiled import entry
from omm_ghmc.support.units import Array


@entry
def _refresh(chain: Chain, rng: Generator, time: float) -> None:
    refresh(chain, rng, time)


class Space:
    """With one mass for each particle, on the kernels. A *frame* is a point of the manifold with its normals."""

    def __init__(self, manifold: Manifold, chain: Chain) -> None:
        self.manifold, self.chain = manifold, chain
        self._masses, self._inverse = chain.masses[:, None], chain.metric.inverse_masses[:, None]

    def frame(self, positions: Array) -> Any:
        """None where the constraints are singular."""
        point = self.manifold.point()
        point.positions[:] = positions
        return point if self.manifold.linearize(self.chain.metric, point) else None

    def project(self, frame: Point, positions: Array) -> Array | None:
        """Onto the manifold, along the frame's normals. It may change `positions`."""
        return positions if self.manifold.project(self.chain.metric, frame, positions) else None

    def tangent(self, frame: Point, velocities: Array) -> Array:
        result = np.array(velocities)
        self.manifold.project_velocities(self.chain.metric, frame, result)
        return result

    def accelerations(self, forces: Array) -> Array:
        return self._inverse * forces

    def inner(self, a: Array, b: Array) -> float:
        """aᵀ M b"""
        return float(np.vdot(a, self._masses * b))

    def refresh(self, rng: Generator, time: float) -> None:
        """The velocities of `chain.current`."""
        _refresh(self.chain, rng, time)
