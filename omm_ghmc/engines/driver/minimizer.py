"""Energy minimisation on the manifold."""

import math
from collections import deque

import numpy as np
import openmm

from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

from .driver import Driver
from .steering import Integrity, drag, project_onto_targets, shortest_way

_MEMORY = 8  # steps that L-BFGS remembers
_FIRST_INVERSE_CURVATURE = 1e-5  # nm² mol/kJ, about a bond's; assumed while nothing is remembered
_LONGEST_MOVE = 0.02  # nm
_MOST_HALVINGS = 25  # in one line search
_SUFFICIENT_DECREASE = 1e-4  # Armijo's share of the decrease that the slope predicts
_MOST_ITERATIONS = 100_000  # where the user sets no limit
_ITERATIONS_PER_MOVE = 5  # of the targets

_VIOLENT_ACCELERATION = 2e4  # nm/ps²; moves an atom by 0.01 nm in 1 fs
_FAR_OFF = 0.25  # the relative error of a bond constraint that calls for OpenMM's minimiser
_ROUGH_TOLERANCE = 100  # kJ/mol/nm, when a start is only relieved of strain
_MOST_RELIEFS = 10

History = deque[tuple[Array, Array]]  # each remembered step s, with the change y of the gradient over it


def minimize(
    driver: Driver, tolerance: float, max_iterations: int, reporter: openmm.MinimizationReporter | None
) -> None:
    """Bring the coordinates onto their targets, relaxing on the way, then minimise with them held."""

    def relax() -> bool:
        reached = project_onto_targets(driver)
        if reached:
            _LBFGS(driver).run(tolerance, _ITERATIONS_PER_MOVE)
        return reached

    relieve(driver)
    drag(driver, shortest_way(driver), relax, 0, Integrity(driver))
    _LBFGS(driver).run(tolerance, max_iterations or _MOST_ITERATIONS, reporter)
    driver.sampler.project_velocities()


def relieve(driver: Driver) -> None:
    """Satisfy the bonds, and minimise briefly if they are far off or atoms overlap. The targets do not move."""
    if not math.isfinite(driver.full_potential()):
        raise GHMCError("The energy at the start is not finite. Look for atoms on top of each other, and part them.")
    bond_errors = np.abs(driver.manifold.bond_errors(driver.sampler.positions))
    if (bond_errors > _FAR_OFF * driver.model.lengths).any():
        _minimize_with_openmm(driver)
    driver.settle_in_place()
    _check_forces(driver)
    for _ in range(_MOST_RELIEFS):
        if not _is_violent(driver):
            break
        _LBFGS(driver).run(_ROUGH_TOLERANCE, iterations=20)
        driver.sampler.draw_velocities()


def _minimize_with_openmm(driver: Driver) -> None:
    """Run OpenMM's minimiser briefly. Unlike ours, it can start far from the bond constraints."""
    driver.store()
    try:
        openmm.LocalEnergyMinimizer.minimize(driver.context, _ROUGH_TOLERANCE, 200)
    except openmm.OpenMMException as error:
        driver.store()
        raise GHMCError(f"The start is too strained to minimise ({error}). Look for overlapping atoms.") from None
    driver.load()


def _check_forces(driver: Driver) -> None:
    """Refuse a start from which neither dynamics nor a minimiser can take a step."""
    driver.full_potential()
    atoms = np.flatnonzero(~np.isfinite(driver.potential.forces).all(axis=1))
    if len(atoms):
        raise GHMCError(
            f"At the start, the force on {driver.model.name(*atoms)} is not finite. Look for atoms on top of each "
            "other or in a straight line, and for a force or restraint with no gradient there. Move them a little."
        )


def _is_violent(driver: Driver) -> bool:
    """Return whether the forces are too large for a step of dynamics."""
    energy = driver.full_potential()
    accelerations = np.abs(driver.potential.forces) * driver.sampler.chain.observer.physical.inverse_masses[:, None]
    return not (math.isfinite(energy) and accelerations.max() < _VIOLENT_ACCELERATION)


class _LBFGS:
    """Limited-memory BFGS in the tangent space of the manifold, with unit masses. It moves the sampler's positions."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._manifold = driver.manifold
        self._point = driver.sampler.point
        self._mobile = (driver.model.masses > 0).astype(float)
        self._metric = self._manifold.metric(self._mobile)

    def run(self, tolerance: float, iterations: int, reporter: openmm.MinimizationReporter | None = None) -> None:
        """Descend until the RMS of the projected force is below the tolerance, or no lower point is found."""
        point = self._point
        self._manifold.linearize(self._metric, point)
        energy = self._driver.full_potential()
        gradient = self._tangent(-self._driver.potential.forces)
        history: History = deque(maxlen=_MEMORY)
        for iteration in range(iterations):
            if np.sqrt(np.mean(gradient**2)) <= tolerance:
                break
            direction = self._tangent(-_inverse_hessian_times(gradient, history))
            lower = self._line_search(direction, energy, gradient)
            if lower is None:
                if not history:
                    break
                history.clear()  # try again, straight downhill
                continue
            positions, energy = lower
            step = positions - point.positions
            point.positions[:] = positions
            self._manifold.linearize(self._metric, point)
            previous_gradient = gradient
            gradient = self._tangent(-self._driver.potential.forces)
            change = gradient - previous_gradient
            if np.vdot(step, change) > 0:
                history.append((step, change))
            if reporter is not None and _report(reporter, iteration, positions, gradient, energy):
                break
        self._manifold.linearize(self._driver.sampler.metric, point)

    def _tangent(self, vectors: Array) -> Array:
        """Return the part of the vectors that keeps the constraints and moves no frozen atom."""
        result = vectors * self._mobile[:, None]
        self._manifold.project_velocities(self._metric, self._point, result)
        return result

    def _line_search(self, direction: Array, energy: float, gradient: Array) -> tuple[Array, float] | None:
        """Halve a step until it lowers the energy enough. Return the positions and their energy, or None."""
        step = direction * min(1.0, _LONGEST_MOVE / np.abs(direction).max())
        for _ in range(_MOST_HALVINGS):
            trial = self._point.positions + step
            if self._manifold.project(self._metric, self._point, trial):
                trial_energy = self._driver.full_potential(trial)
                predicted_change = min(float(np.vdot(gradient, step)), 0.0)
                if trial_energy < energy + _SUFFICIENT_DECREASE * predicted_change:
                    return trial, trial_energy
            step /= 2
        return None


def _inverse_hessian_times(gradient: Array, history: History) -> Array:
    """Apply the estimated inverse Hessian to the gradient, by the two-loop recursion of L-BFGS."""
    result = gradient.copy()
    factors = []
    for step, change in reversed(history):
        factor = np.vdot(step, result) / np.vdot(step, change)
        result -= factor * change
        factors.append(factor)
    if history:
        step, change = history[-1]
        result *= np.vdot(step, change) / np.vdot(change, change)
    else:
        result *= _FIRST_INVERSE_CURVATURE
    for (step, change), factor in zip(history, reversed(factors), strict=True):
        result += (factor - np.vdot(change, result) / np.vdot(step, change)) * step
    return result


def _report(
    reporter: openmm.MinimizationReporter, iteration: int, positions: Array, gradient: Array, energy: float
) -> bool:
    """Call the reporter as OpenMM's minimiser would, and return whether it asks to stop."""
    details = {"system energy": energy, "restraint energy": 0, "restraint strength": 0, "max constraint error": 0}
    return bool(reporter.report(iteration, positions.ravel().tolist(), gradient.ravel().tolist(), details))
