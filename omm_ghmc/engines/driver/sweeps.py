"""A rough mean force along a slow coordinate, from dragging it on a spring. The state is put back afterwards."""

from collections.abc import Callable

import numpy as np

from omm_ghmc.geometry.coordinates.axial import Orientation
from omm_ghmc.geometry.coordinates.geometric import Expression
from omm_ghmc.model.complexes.guests import points_off_the_axis
from omm_ghmc.sampling.terms import KNOTS, LOWER, STIFFNESS, UPPER
from omm_ghmc.support.units import Array, wrap

from .driver import Driver
from .isomers import Isomer
from .langevin import Langevin, LocalLangevin
from .steering import Integrity

_FRICTION = 4.0  # 1/ps
_HIGHEST_WORK = 40  # kT above the lowest point, drag included
_OFF_THE_POLES = (0.3, np.pi - 0.3)  # rad; a spring that pulled an orientation further would learn a false well there
_STEPS_PER_SAMPLE = 6
_SAMPLES_OF_THE_SPREAD = 60  # which set the stride along a coordinate that has no period
_MOST_STRIDES = 3 * KNOTS  # along such a coordinate


def sweep(driver: Driver, index: int, direction: int, steps: int) -> list[list[float]]:
    """Drag the flattened coordinate `index` up (+1) or down (-1), and return its values, each with the slope there.

    The sweep ends after one period, on a high wall, or before any damage to the molecule, so that no bias is ever
    learnt across an inversion or a flip. One period takes about `steps` steps.
    """
    sampler = driver.sampler
    start = sampler.snapshot()
    integrity = Integrity(driver)
    isomer = Isomer(driver.model.system, driver.settings.kt, start.positions)
    may_flip = isomer.turns_with(driver.flattened.atoms[index])

    def is_damaged() -> bool:
        return integrity.damage() is not None or (isomer.differs(sampler.positions) and not may_flip)

    bias = sampler.chain.bias
    shapes = np.zeros_like(bias.shapes)  # the spring stands in for the bias
    with sampler.unadjusted(_FRICTION) as run_steps, sampler.overriding(bias, active=1, shapes=shapes):
        langevin: Langevin | LocalLangevin = Langevin.of_whole_box(driver, run_steps)
        if driver.local_moves and driver.local_moves.surrounds(_dragged_atoms(driver, index)):
            langevin = LocalLangevin(driver, driver.local_moves, run_steps, _FRICTION)
        spring = _MovingSpring(driver, langevin, index, shapes)
        samples_per_stride = max(1, steps // KNOTS // _STEPS_PER_SAMPLE)
        if spring.limits:  # go to one of them first, so that the sweep crosses all that lies between
            spring.pull(-direction, samples_per_stride, is_damaged)
            samples_per_stride *= 2
        points = spring.pull(direction, samples_per_stride, is_damaged)
    driver.rewind(start)
    sampler.evaluate()
    return points


def _dragged_atoms(driver: Driver, index: int) -> list[int]:
    """Return the atoms that must move for a flattened coordinate to change. A host that carries its axis need not."""
    coordinate = driver.flattened.coordinates[index]
    if isinstance(coordinate, Expression) and coordinate._axis_points:
        points = points_off_the_axis(driver.model, coordinate)
        return driver.model.particles.with_parents([atom for point in points for atom in point])
    return driver.flattened.atoms[index]


class _MovingSpring:
    """A harmonic restraint on one flattened coordinate. How far that lags behind it measures the mean force."""

    def __init__(self, driver: Driver, langevin: Langevin | LocalLangevin, index: int, shapes: Array) -> None:
        self._langevin = langevin
        self._index = index
        self._shapes = shapes
        self._kt = driver.settings.kt
        self._period = driver.flattened.coordinates[index].period
        self.limits = _OFF_THE_POLES if isinstance(driver.flattened.coordinates[index], Orientation) else None
        self._bias = driver.sampler.chain.bias
        driver.sampler.evaluate()
        if self._period or self.limits:
            self._stride = (self._period or 2 * np.pi) / KNOTS
        else:
            self._stride = np.std([self._next_value() for _ in range(_SAMPLES_OF_THE_SPREAD)]) / 2
        self._centre = self._bias.values[index]
        self._stiffness = self._kt / self._stride**2

    def pull(self, direction: int, samples_per_stride: int, is_damaged: Callable[[], bool]) -> list[list[float]]:
        """Move on stride by stride, and return the coordinate's mean value and the mean force over each."""
        points = []
        work = 0.0
        for _ in range(KNOTS if self._period else _MOST_STRIDES):
            if self.limits and direction * (self._centre - self.limits[direction > 0]) >= 0:
                break
            lag = self._move_one_stride(direction, samples_per_stride)
            if is_damaged():
                break
            mean_centre = self._centre - direction * self._stride / 2
            points.append([float(mean_centre - lag), float(self._stiffness * lag)])
            work = max(0.0, work + direction * self._stiffness * lag * self._stride)
            if work > _HIGHEST_WORK * self._kt:
                break
        return points

    def _move_one_stride(self, direction: int, samples: int) -> float:
        """Move the centre in `samples` equal parts, and return the mean lag of the coordinate behind it."""
        lag = 0.0
        for _ in range(samples):
            self._centre += direction * self._stride / samples
            self._shapes[self._index, STIFFNESS] = self._stiffness
            self._shapes[self._index, [LOWER, UPPER]] = self._centre
            self._langevin.follow_terms()
            lag += wrap(self._centre - self._next_value(), self._period) / samples
        return lag

    def _next_value(self) -> float:
        """Run a few steps, and return the coordinate after them."""
        self._langevin.run(_STEPS_PER_SAMPLE)
        return self._bias.values[self._index]
