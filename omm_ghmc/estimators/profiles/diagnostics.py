"""When not to trust a profile. Each warning names the windows and what to do.

A sign is reported when it is both beyond chance and large enough to move the free energy.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy.special import stdtrit

from omm_ghmc.estimators.core.estimates import Contrast, Estimate
from omm_ghmc.estimators.core.grid import Axis, show_window
from omm_ghmc.sampling.moves.volume import crowding
from omm_ghmc.sampling.statistics import Statistics
from omm_ghmc.support.units import Array

_FALSE_ALARMS = 0.005  # for each kind of test, over all the windows of a sound run
_ERROR_FREEDOM = 30  # about the degrees of freedom of an error bar
_MATTERS = 0.1  # kT
_COARSE = 0.25  # kT
_LOW_ACCEPTANCE, _LOW_SHARE = 0.2, 0.05
_FEW_SAMPLES, _FEW_BLOCKS = 50, 10
_FEW_ROUND_A_CIRCLE = 8
FEWEST_ALONG_A_LINE = 4  # on two windows all rules agree, and on three they often do by chance
BIASED = (
    "This run used scheme='unadjusted', which has no Metropolis test, so every window is biased by the time step. "
    "Repeat it at a smaller step to see by how much."
)
_HIDDEN = (
    "A slow motion that the coordinates do not describe (a hidden barrier) is the usual cause. Find it in the "
    "windows' trajectories, and list it under flatten or jumps, hold it as a second coordinate, or run much longer."
)


def _beyond_chance(differences: Array, errors: Array, tests: int) -> Any:
    return np.abs(differences) > -stdtrit(_ERROR_FREEDOM, _FALSE_ALARMS / (2 * max(tests, 1))) * errors


class Diagnostics:
    """Collects the warnings of one profile. Windows are numbered as in the flattened grid."""

    def __init__(self, axes: list[Axis], estimates: dict[int, Estimate], kt: float) -> None:
        self.axes, self.estimates, self.kt = axes, estimates, kt
        self.warnings: list[str] = []

    def _index(self, window: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(window, [len(axis) for axis in self.axes])))

    def widths(self, window: int) -> Array:
        return np.array([axis.widths[i] for axis, i in zip(self.axes, self._index(window), strict=True)])

    def names(self, windows: Iterable[int]) -> str:
        listed = list(windows)
        more = f"; and {len(listed) - 8} more" if len(listed) > 8 else ""
        return "; ".join(show_window(self.axes, self._index(window)) for window in listed[:8]) + more

    def _flag(self, test: Callable[[int, Estimate], Any], message: str) -> list[int]:
        flagged = [window for window, estimate in self.estimates.items() if np.any(test(window, estimate))]
        if flagged:
            self.warnings.append(message.replace("WINDOWS", self.names(flagged)))
        return flagged

    def _significant(self, window: int, contrast: Contrast) -> Any:
        matters = np.abs(contrast.difference) * self.widths(window) > _MATTERS * self.kt
        return matters & _beyond_chance(contrast.difference, contrast.error, len(self.estimates) * len(self.axes))

    def check_windows(self) -> None:
        disagreeing = self._flag(
            lambda window, estimate: self._significant(window, estimate.walker_gap),
            "Walkers disagree on the mean force at WINDOWS. The error bars are widened, but may still be too small. "
            + _HIDDEN,
        )
        self._flag(
            lambda window, estimate: self._significant(window, estimate.drift),
            "The mean force drifts between the first and second half of the run at WINDOWS. Raise steps, or start a "
            "new run with more equilibration_steps.",
        )

        def too_few(window: int, estimate: Estimate) -> Any:
            noisy = np.sqrt(estimate.covariance.diagonal()[:-1]) * self.widths(window) > 2 * _MATTERS * self.kt
            slow = noisy & (estimate.independent_blocks < _FEW_BLOCKS) & (window not in disagreeing)
            return slow | (estimate.samples < _FEW_SAMPLES)

        self._flag(too_few, "Too few independent samples for a reliable error bar at WINDOWS. Raise steps.")
        self._flag(
            lambda _, e: e.effective_share < _LOW_SHARE or e.effective_share * e.samples < _FEW_SAMPLES <= e.samples,
            "The weights leave too small an effective sample size at WINDOWS. List fewer coordinates under flatten, "
            "use sampling_masses closer to the real ones, or raise steps.",
        )
        moves = sum((estimate.statistics for estimate in self.estimates.values()), Statistics())
        self.warnings += filter(None, [crowding(moves.volume_moves, moves.volume_out_of_bounds)])
        stuck = [e.statistics for e in self.estimates.values() if e.statistics.acceptance < _LOW_ACCEPTANCE]
        total = sum(stuck, Statistics())
        self._flag(
            lambda _, estimate: estimate.statistics.acceptance < _LOW_ACCEPTANCE,
            f"Low acceptance ({total.acceptance:.0%}) at WINDOWS: {total._main_cause()}",
        )

    def check_closure(self, closures: Array, errors: Array, lines: list[tuple[int, int]]) -> None:
        bad = _beyond_chance(closures, errors, len(lines)) & (np.abs(closures) > _MATTERS * self.kt)
        if bad.any():
            worst = int(np.argmax(np.abs(closures) * bad))
            axis, first = lines[worst]
            noisiest = sorted(self.estimates, key=lambda window: -self.estimates[window].covariance[axis, axis])[:3]
            where = f" through {self.names([first])}" if len(self.axes) > 1 else ""
            self.warnings.append(
                f"The profile does not close: round the circle of {self.axes[axis].label.name}{where}, the mean force "
                f"integrates to {closures[worst]:.2f} ± {errors[worst]:.2f} kJ/mol instead of 0. The noisiest windows "
                f"are {self.names(noisiest)}. {_HIDDEN} If the grid is coarse, add windows first."
            )

    def check_curl(self, curls: Array, errors: Array, corners: list[int]) -> None:
        bad = _beyond_chance(curls, errors, len(corners)) & (np.abs(curls) > 2 * _COARSE * self.kt)
        if bad.any():
            worst_first = [corners[i] for i in np.argsort(-np.abs(curls)) if bad[i]]
            self.warnings.append(
                f"The mean force has curl: round the cells that start at {self.names(worst_first)}, it integrates to "
                f"as much as {np.abs(curls[bad]).max():.2f} kJ/mol instead of 0. Add windows there if the grid is "
                "coarse; otherwise a third slow motion is hidden, which the trajectories will show."
            )

    def check_grid(self, gaps: Array, errors: Array, starts: list[int]) -> None:
        """`gaps` are the differences between two quadrature rules along each edge."""
        bad = _beyond_chance(gaps, errors, len(gaps)) & (np.abs(gaps) > _COARSE * self.kt)
        if bad.any():
            self.warnings.append(
                f"The grid is too coarse for the mean force after {self.names(sorted(set(np.array(starts)[bad])))}: "
                f"two quadrature rules differ by {np.abs(gaps[bad]).max():.2f} kJ/mol over one interval. "
                "Add windows there."
            )
        for axis in self.axes:
            if axis.closed and len(axis) < _FEW_ROUND_A_CIRCLE:
                self.warnings.append(
                    f"The grid is too coarse: {len(axis)} windows round the circle of {axis.label.name} can miss a "
                    "threefold torsion entirely. Use 12 or more."
                )
            elif not axis.closed and 1 < len(axis) < FEWEST_ALONG_A_LINE:
                self.warnings.append(
                    f"The grid may be too coarse: {len(axis)} windows along {axis.label.name} cannot show how the mean "
                    f"force bends between them, and the error bars leave that out. Use {FEWEST_ALONG_A_LINE} or more."
                )
