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


def beyond_chance(differences: Array, errors: Array, tests: int, freedom: int = _ERROR_FREEDOM) -> Any:
    """Return which differences are significant. `freedom` is the degrees of freedom of their errors."""
    return np.abs(differences) > -stdtrit(min(freedom, _ERROR_FREEDOM), _FALSE_ALARMS / (2 * max(tests, 1))) * errors


class Diagnostics:
    """Collects the warnings of one profile. Windows are numbered as in the flattened grid.

    The class attributes are what slow growth puts differently. In a message, WINDOWS stands for those flagged.
    """

    fewest_samples = _FEW_SAMPLES
    disagreement = (
        "Walkers disagree on the mean force at WINDOWS. The error bars are widened, but may still be too small. "
        + _HIDDEN
    )
    drift = (
        "The mean force drifts between the first and second half of the run at WINDOWS. Raise steps, or start a "
        "new run with more equilibration_steps."
    )
    more_samples = "steps"  # the keyword that gives them
    points = "windows"  # of the grid
    on_a_coarse_grid = ""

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

    def _significant(self, window: int, contrast: Contrast, parts: int) -> Any:
        """`parts` is how many stretches of each walker the contrast compares."""
        matters = np.abs(contrast.difference) * self.widths(window) > _MATTERS * self.kt
        return matters & self._is_real(window, contrast, parts)

    def _is_real(self, window: int, contrast: Contrast, parts: int) -> Any:
        return beyond_chance(contrast.difference, contrast.error, len(self.estimates) * len(self.axes))

    def _is_correlated(self, window: int) -> bool:
        return self.estimates[window].independent_blocks < _FEW_BLOCKS

    def check_windows(self) -> None:
        self.check_walkers()
        self.check_weights({window: (e.effective_share, e.samples) for window, e in self.estimates.items()})
        self.check_moves({window: estimate.statistics for window, estimate in self.estimates.items()})

    def check_walkers(self) -> list[int]:
        """Look for disagreement, drift and too few samples. Returns the windows whose walkers disagree."""
        disagreeing = self._flag(lambda window, e: self._significant(window, e.walker_gap, 1), self.disagreement)
        self._flag(lambda window, e: self._significant(window, e.drift, 2), self.drift)

        def too_few(window: int, estimate: Estimate) -> Any:
            noisy = np.sqrt(estimate.covariance.diagonal()[:-1]) * self.widths(window) > 2 * _MATTERS * self.kt
            slow = noisy & self._is_correlated(window) & (window not in disagreeing)
            return slow | (estimate.samples < self.fewest_samples)

        self._flag(
            too_few, f"Too few independent samples for a reliable error bar at WINDOWS. Raise {self.more_samples}."
        )
        return disagreeing

    def check_weights(self, windows: dict[int, tuple[float, int]]) -> None:
        """Each window has the share of its samples that their weights leave, and their number."""
        flagged = [
            window
            for window, (share, samples) in windows.items()
            if share < _LOW_SHARE or share * samples < self.fewest_samples <= samples
        ]
        if flagged:
            self.warnings.append(
                f"The weights leave too small an effective sample size at {self.names(flagged)}. List fewer "
                f"coordinates under flatten, use sampling_masses closer to the real ones, or raise {self.more_samples}."
            )

    def check_moves(self, windows: dict[int, Statistics]) -> None:
        moves = sum(windows.values(), Statistics())
        self.warnings += filter(None, [crowding(moves.volume_moves, moves.volume_out_of_bounds)])
        stuck = {window: counts for window, counts in windows.items() if counts.acceptance < _LOW_ACCEPTANCE}
        if stuck:
            total = sum(stuck.values(), Statistics())
            self.warnings.append(
                f"Low acceptance ({total.acceptance:.0%}) at {self.names(stuck)}: {total._main_cause()}"
            )

    def check_closure(self, closures: Array, errors: Array, lines: list[tuple[int, int]]) -> None:
        bad = beyond_chance(closures, errors, len(lines)) & (np.abs(closures) > _MATTERS * self.kt)
        if bad.any():
            worst = int(np.argmax(np.abs(closures) * bad))
            self.warnings.append(self._not_closed(f"{closures[worst]:.2f} ± {errors[worst]:.2f}", *lines[worst]))

    def _not_closed(self, gap: str, axis: int, first: int) -> str:
        noisiest = sorted(self.estimates, key=lambda window: -self.estimates[window].covariance[axis, axis])[:3]
        where = f" through {self.names([first])}" if len(self.axes) > 1 else ""
        return (
            f"The profile does not close: round the circle of {self.axes[axis].label.name}{where}, the mean force "
            f"integrates to {gap} kJ/mol instead of 0. The noisiest windows are {self.names(noisiest)}. {_HIDDEN} If "
            "the grid is coarse, add windows first."
        )

    def check_curl(self, curls: Array, errors: Array, corners: list[int]) -> None:
        bad = beyond_chance(curls, errors, len(corners)) & (np.abs(curls) > 2 * _COARSE * self.kt)
        if bad.any():
            worst_first = [corners[i] for i in np.argsort(-np.abs(curls)) if bad[i]]
            self.warnings.append(
                f"The mean force has curl: round the cells that start at {self.names(worst_first)}, it integrates to "
                f"as much as {np.abs(curls[bad]).max():.2f} kJ/mol instead of 0. Add windows there if the grid is "
                "coarse; otherwise a third slow motion is hidden, which the trajectories will show."
            )

    def check_grid(self, gaps: Array, errors: Array, starts: list[int]) -> None:
        """`gaps` are the differences between two quadrature rules along each edge."""
        bad = beyond_chance(gaps, errors, len(gaps)) & (np.abs(gaps) > _COARSE * self.kt)
        if bad.any():
            self.warnings.append(
                f"The grid is too coarse for the mean force after {self.names(sorted(set(np.array(starts)[bad])))}: "
                f"two quadrature rules differ by {np.abs(gaps[bad]).max():.2f} kJ/mol over one interval. "
                f"Add {self.points} there.{self.on_a_coarse_grid}"
            )
        for axis in self.axes:
            if axis.closed and len(axis) < _FEW_ROUND_A_CIRCLE:
                self.warnings.append(
                    f"The grid is too coarse: {len(axis)} {self.points} round the circle of {axis.label.name} can "
                    f"miss a threefold torsion entirely. Use 12 or more.{self.on_a_coarse_grid}"
                )
            elif not axis.closed and 1 < len(axis) < FEWEST_ALONG_A_LINE:
                self.warnings.append(
                    f"The grid may be too coarse: {len(axis)} {self.points} along {axis.label.name} cannot show how "
                    "the mean force bends between them, and the error bars leave that out. "
                    f"Use {FEWEST_ALONG_A_LINE} or more.{self.on_a_coarse_grid}"
                )
