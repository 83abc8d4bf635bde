"""Energy minimisation on the manifold."""

from collections import deque
from typing import Any

import numpy as np

from ..units import Array
from .driver import Driver
from .equilibration import relieve
from .steering import Integrity, drag, project_onto_targets, shortest_way

_MEMORY = 8
_LONGEST_MOVE = 0.02  # nm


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
    driver.manifold.project_velocities(driver.sampler.metric, driver.sampler.point, driver.sampler.velocities)


def _descend(driver: Driver, tolerance: float, iterations: int, reporter: Any) -> None:
    """L-BFGS in the tangent space, with unit masses, until the RMS of the projected force is below the tolerance."""
    manifold, point, mobile = driver.manifold, driver.sampler.point, (driver.model.masses > 0).astype(float)
    metric = manifold.metric(mobile)

    def tangent(vectors: Array) -> Array:
        result = vectors * mobile[:, None]
        manifold.project_velocities(metric, point, result)
        return result

    manifold.linearize(metric, point)
    energy, gradient = driver.full_potential(), tangent(-driver.reader.forces)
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
        energy, before, gradient = lower, gradient, tangent(-driver.reader.forces)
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
