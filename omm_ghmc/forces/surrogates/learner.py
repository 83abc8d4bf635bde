"""A model that is fitted while dynamics runs on it. It asks the true potential more often where it has been wrong."""

import math
from collections.abc import Callable

import numpy as np

from omm_ghmc.support.units import Array

from .fitted import FittedModel, fitted_energy
from .pairs import closeness
from .regression import Regression

Evaluate = Callable[[Array, Array], float]  # takes positions, fills in the forces, and returns the energy

_TOLERABLE_ERROR = 120.0  # kJ/mol/nm, RMS over the mobile atoms; thermal forces are some 500
_LONGEST_INTERVAL = 100  # steps between calls
_TRIAL_CALLS = 30  # in a row, over which it must come to save calls
_LEAST_SAVING = 4  # steps for each call


class PoorFit(Exception):
    """The model cannot learn this potential. The text says how that showed."""


class Learner:
    """Gives the model's energy and forces, and learns on the way.

    Attributes
    ----------
    energy_errors
        For each call, how the change of the true energy since the call before differed from the prediction.
    """

    def __init__(self, regression: Regression, truth: Evaluate, start: Array, kt: float) -> None:
        self.regression = regression
        self.energy_errors: list[float] = []
        self._truth = truth
        self._kt = kt
        self._interval = 1.0
        self._steps_between_calls = [0]
        self._latest_call = start.copy()
        forces = np.zeros_like(start)
        self._latest_energy = truth(start, forces)
        regression.add(start, self._latest_energy, forces)
        self.model: FittedModel = regression.model(kt)

    def frozen(self, positions: Array, forces: Array) -> float:
        """Evaluate the model as it is."""
        return fitted_energy(self.model, positions, forces)

    def learning(self, positions: Array, forces: Array) -> float:
        """Evaluate the model, after a call if one is due or the structure lies beyond a wall."""
        steps = self._steps_between_calls
        if np.array_equal(positions, self._latest_call):
            return self.frozen(positions, forces)
        steps[-1] += 1
        if steps[-1] >= self._interval or self.novelty(positions) > 1:
            if len(steps) >= _TRIAL_CALLS and np.mean(steps[-_TRIAL_CALLS:]) < _LEAST_SAVING:
                raise PoorFit(f"after {len(steps)} calls it still needed one every {_LEAST_SAVING} steps")
            steps.append(0)
            if not self.learn(positions):
                forces.fill(np.nan)
                return math.nan
        return self.frozen(positions, forces)

    def forget_all_but(self, latest: int) -> None:
        """Fit again to the latest calls alone."""
        self.regression.keep_latest(latest)
        self.model = self.regression.model(self._kt)

    def novelty(self, positions: Array) -> float:
        """Return how far out a structure lies: 0 midway between all walls, and 1 at the nearest."""
        model = self.model
        offsets = 2 * closeness(model.pairs, positions) - model.lowest - model.highest
        return float(np.abs(offsets / (model.highest - model.lowest)).max())

    def learn(self, positions: Array) -> bool:
        """Call the true potential and fit again. Return False if the call failed."""
        forces, predicted = np.zeros((2, *positions.shape))
        energy = self._truth(positions, forces)
        if not (math.isfinite(energy) and np.isfinite(forces).all()):
            return False
        predicted_change = -self.frozen(self._latest_call, predicted) + self.frozen(positions, predicted)
        self.energy_errors.append(energy - self._latest_energy - predicted_change)
        error = np.sqrt(np.mean((forces - predicted)[self.regression.mobile] ** 2))
        growth = np.clip(_TOLERABLE_ERROR / max(error, 1e-9), 0.5, 2.0)
        self._interval = float(np.clip(growth * self._interval, 1, _LONGEST_INTERVAL))
        self._latest_call = positions.copy()
        self._latest_energy = energy
        self.regression.add(positions, energy, forces)
        self.model = self.regression.model(self._kt)
        return True
