"""A full mass matrix M and friction matrix γ, by dense algebra."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from openmm.unit import Unit
from scipy import linalg

from omm_ghmc.geometry.manifold.manifold import Manifold
from omm_ghmc.geometry.manifold.projections import DIVERGED
from omm_ghmc.sampling.observer import FORCES, MASS_WEIGHT, WEIGHT
from omm_ghmc.sampling.state import Chain, Refresh
from omm_ghmc.sampling.thermostat import MOST_REDRAWS
from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

MOST_DEGREES_OF_FREEDOM = 3000
_PROBE = 1e-5  # nm, the step of the central difference for the curvature


def checked_matrix(value: object, expected: Unit, name: str, masses: Array) -> Array:
    """Return the part of the user's matrix for the particles that move, if it is symmetric and positive definite."""
    size = 3 * len(masses)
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
    mobile = np.repeat(masses > 0, 3)
    matrix = ((matrix + matrix.T) / 2)[np.ix_(mobile, mobile)]
    values = np.linalg.eigvalsh(matrix)
    if not values[0] > 1e-12 * values[-1]:
        raise GHMCError(
            f"{name} is not positive definite: its smallest eigenvalue is {values[0]:.3g}. Raise its diagonal."
        )
    return matrix


@dataclass(frozen=True)
class DenseFrame:
    """A point of the manifold, with its normals as dense matrices."""

    positions: Array
    gradients: Array  # ∇ξᵀ, with the bonds first
    normals: Array  # M⁻¹ ∇ξ
    gram: Array  # G


class DenseSpace:
    """The Space of a mass matrix and a friction matrix, both over the degrees of freedom that move.

    Either may be None, for the particles' own masses or for their frictions times M.
    """

    def __init__(self, manifold: Manifold, chain: Chain, mass: Array | None, friction: Array | None) -> None:
        self._manifold = manifold
        self._chain = chain
        masses = np.repeat(chain.masses, 3)
        self._mobile = np.flatnonzero(masses > 0)
        self._mobile_mass = np.diag(masses[self._mobile]) if mass is None else mass
        self._mass = self._padded(self._mobile_mass)
        self._inverse_mass = self._padded(linalg.inv(self._mobile_mass))
        self._friction = friction
        self._modes = np.zeros(0), np.zeros((0, 0))
        self._frictions_of_modes = b""

    def _padded(self, matrix: Array) -> Array:
        """Return the matrix with zeros for the particles that do not move."""
        size = 3 * len(self._chain.masses)
        whole = np.zeros((size, size))
        whole[np.ix_(self._mobile, self._mobile)] = matrix
        return whole

    def _linearized(self, x: Array) -> tuple[Array, Array]:
        """Return ξ(x) - z and ∇ξ(x)ᵀ."""
        manifold = self._manifold
        bonds = manifold.bonds
        held = manifold.coordinates
        gradients = np.zeros((len(bonds) + len(held), *x.shape))

        vectors = x[bonds[:, 0]] - x[bonds[:, 1]]
        bond_rows = np.arange(len(bonds))
        gradients[bond_rows, bonds[:, 0]] = vectors
        gradients[bond_rows, bonds[:, 1]] = -vectors
        bond_residuals = ((vectors**2).sum(axis=1) - manifold.lengths**2) / 2

        offsets, held_gradients = held.values_and_gradients(x)
        for k, coordinate in enumerate(held.coordinates):
            gradients[len(bonds) + k, held.atoms[k]] = held_gradients[k]
            offsets[k] = units.wrap(offsets[k] - manifold.targets[k], coordinate.period)
        return np.concatenate([bond_residuals, offsets]), gradients.reshape(len(gradients), x.size)

    def _gradients(self, x: Array) -> Array:
        return self._linearized(x)[1]

    def frame(self, positions: Array) -> DenseFrame | None:
        gradients = self._gradients(positions)
        normals = self._inverse_mass @ gradients.T
        gram = gradients @ normals
        regular = np.isfinite(gram).all() and np.linalg.slogdet(gram).sign > 0
        return DenseFrame(positions.copy(), gradients, normals, gram) if regular else None

    def project(self, frame: DenseFrame, positions: Array) -> Array | None:
        constraints = self._manifold.constraints
        for _ in range(constraints.max_iterations):
            residuals, gradients = self._linearized(positions)
            theta = _solved(gradients @ frame.normals, residuals)
            move = (frame.normals @ theta).reshape(-1, 3)
            largest_square = (move**2).sum(axis=1).max()
            if not largest_square < DIVERGED:
                return None
            positions -= move
            if largest_square <= constraints.tolerance**2:
                return positions
        return None

    def tangent(self, frame: DenseFrame, velocities: Array) -> Array:
        theta = _solved(frame.gram, frame.gradients @ velocities.ravel())
        return velocities - (frame.normals @ theta).reshape(-1, 3)

    def accelerations(self, forces: Array) -> Array:
        return (self._inverse_mass @ forces.ravel()).reshape(-1, 3)

    def inner(self, a: Array, b: Array) -> float:
        return float(a.ravel() @ self._mass @ b.ravel())

    def _friction_modes(self) -> tuple[Array, Array]:
        """Return the rates, and the vectors V for which Vᵀ M V = 1 and Vᵀ γ V is the diagonal of those rates."""
        frictions = self._chain.thermostat.frictions
        if self._frictions_of_modes != frictions.tobytes():
            roots = np.sqrt(np.repeat(frictions, 3)[self._mobile])
            gamma = np.outer(roots, roots) * self._mobile_mass if self._friction is None else self._friction
            rates, vectors = linalg.eigh(gamma, self._mobile_mass)
            modes = np.zeros((len(self._mass), len(rates)))
            modes[self._mobile] = vectors
            self._modes = np.maximum(rates, 0), modes
            self._frictions_of_modes = frictions.tobytes()
        return self._modes

    def refresh(self, rng: Generator, time: float) -> None:
        thermostat = self._chain.thermostat
        for _ in range(MOST_REDRAWS if thermostat.kind == Refresh.FULL else 1):
            new = self.refreshed(rng, time, thermostat.kind)
            if self.inner(new, new) / 2 <= thermostat.max_kinetic_energy:
                self._chain.current.velocities[:] = new
                return

    def refreshed(self, rng: Generator, time: float, kind: int) -> Array:
        """Return the current velocities after a refresh, which is done in the modes of the friction, where M is 1.

        The midpoint rule is the paper's LAGRANGE_MOMENTUM_OU, and Lie-Trotter the exact Ornstein-Uhlenbeck process on
        the tangent space.
        """
        current = self._chain.current
        rates, modes = self._friction_modes()
        gradients = self._gradients(current.point.positions) @ modes
        old = modes.T @ (self._mass @ current.velocities.ravel())
        noise = math.sqrt(self._chain.thermostat.kt) * rng.standard_normal(len(rates))
        damping = np.ones(len(rates))
        if kind == Refresh.STRANG:
            damping = 1 / (1 + rates * time / 2)
            new = damping * ((1 - rates * time / 2) * old + np.sqrt(2 * rates * time) * noise)
        elif kind == Refresh.LIE_TROTTER and self._friction is not None:
            tangent_rates, basis = _tangent_modes(rates, gradients)
            alphas = np.exp(-tangent_rates * time)
            new = basis @ (alphas * (old @ basis) + np.sqrt(1 - alphas**2) * (noise @ basis))
        else:
            alpha = math.exp(-rates[0] * time) if kind == Refresh.LIE_TROTTER else 0.0
            new = alpha * old + math.sqrt(1 - alpha**2) * noise
        theta = _solved((gradients * damping) @ gradients.T, gradients @ new)
        new -= damping * (theta @ gradients)
        return (modes @ new).reshape(-1, 3)

    def observe(self) -> Array:
        """Return the observation of λ = G⁻¹ [∇ξᵀ M⁻¹ ∇V - vᵀ ∇²ξ v] and Z^(-1/2), at the chain's current state."""
        current = self._chain.current
        x, v = current.point.positions, current.velocities
        frame = self.frame(x)
        assert frame is not None
        bonds = len(self._manifold.bonds)
        h = _PROBE / max(np.abs(v).max(), 1e-50)
        curvatures = (self._gradients(x + h * v) - self._gradients(x - h * v)) @ v.ravel() / (2 * h)
        log_z = np.linalg.slogdet(frame.gram).logabsdet - np.linalg.slogdet(frame.gram[:bonds, :bonds]).logabsdet
        result = np.empty(FORCES + len(self._manifold.coordinates))
        result[MASS_WEIGHT] = 1
        result[WEIGHT] = math.exp(-log_z / 2)
        result[FORCES:] = _solved(frame.gram, -current.forces.ravel() @ frame.normals - curvatures)[bonds:]
        return result


def _tangent_modes(rates: Array, gradients: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of a diagonal friction, restricted to the null space of the gradients."""
    basis = np.linalg.svd(gradients).Vh[len(gradients) :].T if len(gradients) else np.eye(len(rates))
    tangent_rates, rotation = np.linalg.eigh(basis.T @ (rates[:, None] * basis))
    return tangent_rates, basis @ rotation


def _solved(matrix: Array, right: Array) -> Array:
    """Return matrix⁻¹ right. It is NaN where the matrix is singular, which ends as a rejection."""
    if len(right) < 2:
        return right / matrix.diagonal()
    try:
        return np.asarray(np.linalg.solve(matrix, right), dtype=float)
    except np.linalg.LinAlgError:
        return np.full_like(right, np.nan)
