"""A full mass matrix M and friction matrix γ, by dense algebra."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import linalg

from omm_ghmc.geometry.manifold.manifold import Manifold
from omm_ghmc.sampling.observer import FORCES, MASS_WEIGHT, WEIGHT
from omm_ghmc.sampling.state import Chain, Refresh
from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

from .space import Space

MOST_DEGREES_OF_FREEDOM = 3000
_PROBE, _MOST_REDRAWS = 1e-5, 1000


def checked_matrix(value: Any, expected: Any, name: str, masses: Array) -> Array:
    """Its part for the particles that move."""
    size, mobile = 3 * len(masses), np.repeat(masses > 0, 3)
    if size > MOST_DEGREES_OF_FREEDOM:
        raise GHMCError(
            f"{name} takes dense algebra, which is offered up to {MOST_DEGREES_OF_FREEDOM:,} degrees of freedom, and "
            f"this System has {size:,}. Use the particles' own masses, and a friction for each."
        )
    matrix = units.to_array(value, expected, name)
    if matrix.shape != (size, size):
        raise GHMCError(f"{name} has shape {matrix.shape}. It needs ({size}, {size}), ordered x1 y1 z1 x2 ...")
    if np.abs(matrix - matrix.T).max() > 1e-10 * np.abs(matrix).max():
        raise GHMCError(f"{name} is not symmetric. If that is only rounding, pass (A + A.T) / 2.")
    matrix = ((matrix + matrix.T) / 2)[np.ix_(mobile, mobile)]
    values = np.linalg.eigvalsh(matrix)
    if not values[0] > 1e-12 * values[-1]:
        raise GHMCError(
            f"{name} is not positive definite: its smallest eigenvalue is {values[0]:.3g}. Raise its diagonal."
        )
    return matrix


@dataclass(frozen=True)
class Frame:
    positions: Array
    gradients: Array  # ∇ξᵀ, with the bonds first
    normals: Array  # M⁻¹ ∇ξ
    gram: Array


class DenseSpace(Space):
    """Either matrix may be None, for the particles' own masses or for their frictions times M."""

    def __init__(self, manifold: Manifold, chain: Chain, mass: Array | None, friction: Array | None) -> None:
        super().__init__(manifold, chain)
        self._mobile = np.flatnonzero(np.repeat(chain.masses > 0, 3))
        self._own_mass = np.diag(np.repeat(chain.masses, 3)[self._mobile]) if mass is None else mass
        self._mass, self._inverse_mass = self._widened(self._own_mass), self._widened(linalg.inv(self._own_mass))
        self._friction, self._modes_for, self._modes = friction, b"", (np.zeros(0), np.zeros((0, 0)))

    def _widened(self, matrix: Array) -> Array:
        whole = np.zeros((3 * len(self.chain.masses),) * 2)
        whole[np.ix_(self._mobile, self._mobile)] = matrix
        return whole

    def _linearized(self, x: Array) -> tuple[Array, Array]:
        """ξ - z and ∇ξᵀ."""
        manifold, bonds, held = self.manifold, self.manifold.bonds, self.manifold.coordinates
        vectors, rows = x[bonds[:, 0]] - x[bonds[:, 1]], np.arange(len(bonds))
        gradients = np.zeros((len(bonds) + len(held), *x.shape))
        gradients[rows, bonds[:, 0]], gradients[rows, bonds[:, 1]] = vectors, -vectors
        values, parts = held.values_and_gradients(x)
        for k, coordinate in enumerate(held.coordinates):
            gradients[len(bonds) + k, held.atoms[k]] = parts[k]
            values[k] = units.wrap(values[k] - manifold.targets[k], coordinate.period)
        residuals = np.concatenate([((vectors**2).sum(axis=1) - manifold.lengths**2) / 2, values])
        return residuals, gradients.reshape(len(residuals), x.size)

    def frame(self, positions: Array) -> Frame | None:
        gradients = self._linearized(positions)[1]
        normals = self._inverse_mass @ gradients.T
        gram = gradients @ normals
        regular = np.isfinite(gram).all() and np.linalg.slogdet(gram)[0] > 0
        return Frame(positions.copy(), gradients, normals, gram) if regular else None

    def project(self, frame: Any, positions: Array) -> Array | None:
        constraints = self.manifold.constraints
        for _ in range(constraints.max_iterations):
            residuals, gradients = self._linearized(positions)
            move = (frame.normals @ _solved(gradients @ frame.normals, residuals)).reshape(-1, 3)
            longest = (move**2).sum(axis=1).max()
            if not longest < 1e200:
                return None
            positions -= move
            if longest <= constraints.tolerance**2:
                return positions
        return None

    def tangent(self, frame: Any, velocities: Array) -> Array:
        return velocities - (frame.normals @ _solved(frame.gram, frame.gradients @ velocities.ravel())).reshape(-1, 3)

    def accelerations(self, forces: Array) -> Array:
        return (self._inverse_mass @ forces.ravel()).reshape(-1, 3)

    def inner(self, a: Array, b: Array) -> float:
        return float(a.ravel() @ self._mass @ b.ravel())

    def _friction_modes(self) -> tuple[Array, Array]:
        """The rates and the vectors V for which Vᵀ M V = 1 and Vᵀ γ V is diagonal."""
        frictions = self.chain.thermostat.frictions
        if self._modes_for != frictions.tobytes():
            roots = np.sqrt(np.repeat(frictions, 3)[self._mobile])
            gamma = np.outer(roots, roots) * self._own_mass if self._friction is None else self._friction
            rates, vectors = linalg.eigh(gamma, self._own_mass)
            modes = np.zeros((len(self._mass), len(rates)))
            modes[self._mobile] = vectors
            self._modes_for, self._modes = frictions.tobytes(), (np.maximum(rates, 0), modes)
        return self._modes

    def refresh(self, rng: Generator, time: float) -> None:
        current, thermostat = self.chain.current, self.chain.thermostat
        for _ in range(_MOST_REDRAWS if thermostat.kind == Refresh.FULL else 1):
            new = self.refreshed(rng, time, thermostat.kind)
            if self.inner(new, new) / 2 <= thermostat.max_kinetic_energy:
                current.velocities[:] = new
                return

    def refreshed(self, rng: Generator, time: float, kind: int) -> Array:
        """In the modes of the friction, where M is 1. The midpoint rule is the paper's LAGRANGE_MOMENTUM_OU, and
        Lie-Trotter the exact Ornstein-Uhlenbeck process on the tangent space."""
        (rates, modes), current = self._friction_modes(), self.chain.current
        gradients = self._linearized(current.point.positions)[1] @ modes
        old, damping = modes.T @ (self._mass @ current.velocities.ravel()), np.ones(len(rates))
        noise = math.sqrt(self.chain.thermostat.kt) * rng.standard_normal(len(rates))
        if kind == Refresh.STRANG:
            damping = 1 / (1 + rates * time / 2)
            new = damping * ((1 - rates * time / 2) * old + np.sqrt(2 * rates * time) * noise)
        elif kind == Refresh.LIE_TROTTER and self._friction is not None:
            basis = np.linalg.svd(gradients)[2][len(gradients) :].T if len(gradients) else np.eye(len(rates))
            along, turn = np.linalg.eigh(basis.T @ (rates[:, None] * basis))
            alpha, basis = np.exp(-along * time), basis @ turn
            new = basis @ (alpha * (old @ basis) + np.sqrt(1 - alpha**2) * (noise @ basis))
        else:
            kept = math.exp(-rates[0] * time) if kind == Refresh.LIE_TROTTER else 0.0
            new = kept * old + math.sqrt(1 - kept**2) * noise
        new -= damping * (_solved((gradients * damping) @ gradients.T, gradients @ new) @ gradients)
        return (modes @ new).reshape(-1, 3)

    def observe(self) -> Array:
        """λ = G⁻¹ [∇ξᵀ M⁻¹ ∇V - vᵀ ∇²ξ v] and Z^(-1/2), at `chain.current`."""
        current, bonds = self.chain.current, len(self.manifold.bonds)
        x, v = current.point.positions, current.velocities
        frame, h = self.frame(x), _PROBE / max(np.abs(v).max(), 1e-50)
        assert frame is not None
        curvatures = (self._linearized(x + h * v)[1] - self._linearized(x - h * v)[1]) @ v.ravel() / (2 * h)
        result = np.empty(FORCES + len(self.manifold.coordinates))
        logarithm = np.linalg.slogdet(frame.gram[:bonds, :bonds])[1] - np.linalg.slogdet(frame.gram)[1]
        result[MASS_WEIGHT], result[WEIGHT] = 1, math.exp(logarithm / 2)
        result[FORCES:] = _solved(frame.gram, -current.forces.ravel() @ frame.normals - curvatures)[bonds:]
        return result


def _solved(matrix: Array, right: Array) -> Array:
    """NaN where the matrix is singular, which ends as a rejection."""
    if len(right) < 2:
        return right / matrix.diagonal()
    try:
        return np.asarray(np.linalg.solve(matrix, right), dtype=float)
    except np.linalg.LinAlgError:
        return np.full_like(right, np.nan)
