"""Energy minimisation on the manifold."""

import math
from collections import deque
from typing import Any

import numpy as np
import openmm

from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

from .driver import Driver
from .steering import Integrity, drag, project_onto_targets, shortest_way

_MEMORY = 8
_LONGEST_MOVE = 0.02  # nm
_VIOLENT_ACCELERATION = 2e4  # nm/ps²; moves an atom by 0.01 nm in 1 fs


def _is_violent(driver: Driver) -> bool:
    energy = driver.full_potential()
    accelerations = np.abs(driver.potential.forces) * driver.sampler.chain.observer.physical.inverse_masses[:, None]
    return not (math.isfinite(energy) and accelerations.max() < _VIOLENT_ACCELERATION)


def _check_forces(driver: Driver) -> None:
    """Refuse a start from which neither dynamics nor a minimiser can take a step."""
    driver.full_potential()
    atoms = np.flatnonzero(~np.isfinite(driver.potential.forces).all(axis=1))
    if len(atoms):
        raise GHMCError(
            f"At the start, the force on {driver.model.name(*atoms)} is not finite. Look for atoms on top of each "
            "other or in a straight line, and for a force or restraint with no gradient there. Move them a little."
        )


def relieve(driver: Driver) -> None:
    """Satisfy the bonds, and minimise briefly if they are far off or atoms overlap. The targets do not move."""
    if not math.isfinite(driver.full_potential()):
        raise GHMCError("The energy at the start is not finite. Look for atoms on top of each other, and part them.")
    if (np.abs(driver.manifold.bond_errors(driver.sampler.positions)) > 0.25 * driver.model.lengths).any():
        driver.store()
        try:
            openmm.LocalEnergyMinimizer.minimize(driver.context, 100, 200)
        except openmm.OpenMMException as error:
            driver.store()
            raise GHMCError(f"The start is too strained to minimise ({error}). Look for overlapping atoms.") from None
        driver.load()
    driver.settle_in_place()
    _check_forces(driver)
    for _ in range(10):
        if not _is_violent(driver):
            break
        _descend(driver, 100, 20, None)
        driver.sampler.draw_velocities()


def minimize(driver: Driver, tolerance: float, max_iterations: int, reporter: Any) -> None:
    """Bring the coordinates onto their targets, relaxing on the way, then minimise with them held."""

    def relax() -> bool:
        reached = project_onto_targets(driver)
        if reached:
            _descend(driver, tolerance, 5, None)
        return reached

    relieve(driver)
    drag(driver, shortest_way(driver), relax, 0, Integrity(driver))
    _descend(driver, tolerance, max_iterations or 100_000, reporter)
    driver.sampler.project_velocities()


def _descend(driver: Driver, tolerance: float, iterations: int, reporter: Any) -> None:
    """L-BFGS in the tangent space, with unit masses, until the RMS of the projected force is below the tolerance."""
    manifold, point, mobile = driver.manifold, driver.sampler.point, (driver.model.masses > 0).astype(float)
    metric = manifold.metric(mobile)

    def tangent(vectors: Array) -> Array:
        result = vectors * mobile[:, None]
        manifold.project_velocities(metric, point, result)
        return result

    manifold.linearize(metric, point)
    energy, gradient = driver.full_potential(), tangent(-driver.potential.forces)
    history: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
    for iteration in range(iterations):
        if np.sqrt(np.mean(gradient**2)) <= tolerance:
            break
        direction = tangent(-_inverse_hessian_times(gradient, history))
        direction *= min(1.0, _LONGEST_MOVE / np.abs(direction).max())
        for _ in range(25):
            trial = point.positions + direction
            lower = driver.full_potential(trial) if manifold.project(metric, point, trial) else np.inf
            if lower < energy + 1e-4 * min(float(np.vdot(gradient, direction)), 0.0):
                break
            direction /= 2
        else:
            if not history:
                break
            history.clear()
            continue
        step, point.positions[:] = trial - point.positions, trial
        manifold.linearize(metric, point)
        energy, before, gradient = lower, gradient, tangent(-driver.potential.forces)
        if np.vdot(step, gradient - before) > 0:
            history.append((step, gradient - before))
        if reporter is not None:
            details = {
                "system energy": energy,
                "restraint energy": 0,
                "restraint strength": 0,
                "max constraint error": 0,
            }
            if reporter.report(iteration, trial.ravel().tolist(), gradient.ravel().tolist(), details):
                break
    manifold.linearize(driver.sampler.metric, point)


def _inverse_hessian_times(gradient: Array, history: deque[tuple[Array, Array]]) -> Array:
    result, factors = gradient.copy(), []
    for s, y in reversed(history):
        factors.append(np.vdot(s, result) / np.vdot(s, y))
        result -= factors[-1] * y
    result *= np.vdot(*history[-1]) / np.vdot(history[-1][1], history[-1][1]) if history else 1e-5
    for s, y in history:
        result += (factors.pop() - np.vdot(y, result) / np.vdot(s, y)) * s
    return result
