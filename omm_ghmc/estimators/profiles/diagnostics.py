"""When not to trust a profile. Each warning names the windows and what to do.

A sign is reported when it is both beyond chance and large enough to move the free energy.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from omm_ghmc.estimators.core.estimates import Contrast, Estimate
from omm_ghmc.estimators.core.grid import Axis, show_window
from omm_ghmc.sampling.moves.volume import crowding
from omm_ghmc.sampling.statistics import Statistics
from omm_ghmc.support.units import Array

_FALSE_ALARMS = 0.005  # for each kind of test, over all the windows of a sound run
_ERROR_FREEDOM = 30  # about the degrees of freedom of an error bar
_MATTERS = 0.1  # kT; a smaller change of the free energy is not reported
_NOISY = 2 * _MATTERS  # kT; the error from one window above which its error bar must be reliable
_COARSE = 0.25  # kT; the gap between two quadrature rules over one interval
_LARGE_CURL = 2 * _COARSE  # kT round one cell
_LOW_ACCEPTANCE = 0.2
_LOW_SHARE = 0.05  # of a window's samples, as its effective sample size
_FEW_SAMPLES = 50  # in a window
_FEW_CYCLES = 24  # of local moves, in a window; each is a sample, and far longer than a proposal
_LOW_LOCAL_ACCEPTANCE = 0.5
_FEW_BLOCKS = 10  # independent ones in a window
_MOST_NAMED = 8  # windows in one message
_FEW_ROUND_A_CIRCLE = 8  # windows
FEWEST_ALONG_A_LINE = 4  # on two windows all rules agree, and on three they often do by chance
BIASED = (
    "This run used scheme='unadjusted', which has no Metropolis test, so every window is biased by the time step. "
    "Repeat it at a smaller step to see by how much."
)
_TOO_FEW_CYCLES = (
    f"The whole box moved in fewer than {_FEW_CYCLES} cycles of local moves at WINDOWS, so the error bars may miss the "
    "slow noise of the atoms outside the region. Raise steps."
)
_HIDDEN = (
    "A slow motion that the coordinates do not describe (a hidden barrier) is the usual cause. Find it in the "
    "windows' trajectories, and list it under flatten or jumps, hold it as a second coordinate, or run much longer."
)


def beyond_chance(differences: Array, errors: Array, tests: int, freedom: int = _ERROR_FREEDOM) -> NDArray[np.bool_]:
    """Return which differences are significant, by a two-sided t-test with Bonferroni's correction for `tests`.

    `freedom` is the degrees of freedom of their errors.
    """
    tail = _FALSE_ALARMS / (2 * max(tests, 1))
    threshold = -stdtrit(min(freedom, _ERROR_FREEDOM), tail)
    return np.abs(differences) > threshold * errors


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
    samples_are_cycles = True  # where there are local moves
    more_samples = "steps"  # the keyword that gives them
    points = "windows"  # of the grid
    on_a_coarse_grid = ""  # a further sentence for the warnings about the grid

    def __init__(self, axes: list[Axis], estimates: dict[int, Estimate], kt: float) -> None:
        self.axes = axes
        self.estimates = estimates
        self.kt = kt
        self.warnings: list[str] = []

    def _index(self, window: int) -> tuple[int, ...]:
        """Return a window's index along each axis."""
        shape = [len(axis) for axis in self.axes]
        return tuple(int(i) for i in np.unravel_index(window, shape))

    def widths(self, window: int) -> Array:
        """Return the stretch of each coordinate over which a window's mean force is integrated."""
        return np.array([axis.widths[i] for axis, i in zip(self.axes, self._index(window), strict=True)])

    def names(self, windows: Iterable[int]) -> str:
        """Return the values of the first few windows, and how many more there are."""
        listed = list(windows)
        names = [show_window(self.axes, self._index(window)) for window in listed[:_MOST_NAMED]]
        if len(listed) > _MOST_NAMED:
            names.append(f"and {len(listed) - _MOST_NAMED} more")
        return "; ".join(names)

    def _flag(self, windows: list[int], message: str) -> None:
        """Add a warning that names the windows, if there are any."""
        if windows:
            self.warnings.append(message.replace("WINDOWS", self.names(windows)))

    def _is_worth_a_warning(self, window: int, contrast: Contrast, parts: int) -> bool:
        """Return whether a contrast is significant, and moves the free energy, along some coordinate.

        `parts` is how many stretches of each walker the contrast compares.
        """
        matters = np.abs(contrast.difference) * self.widths(window) > _MATTERS * self.kt
        return bool(np.any(matters & self._significant(window, contrast, parts)))

    def _significant(self, window: int, contrast: Contrast, parts: int) -> NDArray[np.bool_]:
        """Return along which coordinates a contrast is beyond chance."""
        return beyond_chance(contrast.difference, contrast.error, len(self.estimates) * len(self.axes))

    def _is_correlated(self, window: int) -> bool:
        """Return whether a window's samples stay correlated for too long to give a reliable error bar."""
        return self.estimates[window].independent_blocks < _FEW_BLOCKS

    def _is_noisy(self, window: int) -> bool:
        """Return whether the error of a window's mean force adds much to that of the free energy."""
        force_errors = np.sqrt(self.estimates[window].covariance.diagonal()[:-1])
        return bool(np.any(force_errors * self.widths(window) > _NOISY * self.kt))

    def check_windows(self) -> None:
        """Run the checks that look at each window by itself."""
        estimates = self.estimates.items()
        self.check_walkers()
        self.check_weights({window: (result.effective_share, result.samples) for window, result in estimates})
        self.check_moves({window: result.statistics for window, result in estimates})

    def check_walkers(self) -> list[int]:
        """Look for disagreement, drift and too few samples. Return the windows whose walkers disagree."""
        disagreeing = []
        drifting = []
        undersampled = []
        few_cycles = []
        for window, result in self.estimates.items():
            disagrees = self._is_worth_a_warning(window, result.walker_gap, parts=1)
            if disagrees:
                disagreeing.append(window)
            if self._is_worth_a_warning(window, result.drift, parts=2):
                drifting.append(window)
            is_slow = not disagrees and self._is_noisy(window) and self._is_correlated(window)
            is_cycled = result.statistics.local_moves > 0 and self.samples_are_cycles
            if is_cycled and result.samples < _FEW_CYCLES:
                few_cycles.append(window)
            elif is_slow or (result.samples < self.fewest_samples and not is_cycled):
                undersampled.append(window)
        self._flag(few_cycles, _TOO_FEW_CYCLES)
        self._flag(disagreeing, self.disagreement)
        self._flag(drifting, self.drift)
        self._flag(
            undersampled, f"Too few independent samples for a reliable error bar at WINDOWS. Raise {self.more_samples}."
        )
        return disagreeing

    def check_weights(self, windows: dict[int, tuple[float, int]]) -> None:
        """Look for uneven weights. Each window has the share of its samples that they leave, and their number."""
        flagged = []
        for window, (share, samples) in windows.items():
            weights_leave_too_few = share * samples < self.fewest_samples <= samples
            if share < _LOW_SHARE or weights_leave_too_few:
                flagged.append(window)
        if flagged:
            self.warnings.append(
                f"The weights leave too small an effective sample size at {self.names(flagged)}. List fewer "
                f"coordinates under flatten, use sampling_masses closer to the real ones, or raise {self.more_samples}."
            )

    def check_moves(self, windows: dict[int, Statistics]) -> None:
        """Look for volume moves that run out of room, and for windows that accept few proposals."""
        moves = sum(windows.values(), Statistics())
        crowded = crowding(moves.volume_moves, moves.volume_out_of_bounds)
        if crowded:
            self.warnings.append(crowded)
        if moves.local_accepted < _LOW_LOCAL_ACCEPTANCE * moves.local_moves:
            self.warnings.append(
                f"Only {moves.local_accepted} of {moves.local_moves} local moves were accepted, so most steps were "
                "wasted. A new run would be faster with a smaller radius, or with local_moves='none'."
            )
        stuck = {window: counts for window, counts in windows.items() if counts.acceptance < _LOW_ACCEPTANCE}
        if stuck:
            total = sum(stuck.values(), Statistics())
            self.warnings.append(
                f"Low acceptance ({total.acceptance:.0%}) at {self.names(stuck)}: {total._main_cause()}"
            )

    def check_closure(self, closures: Array, errors: Array, circles: list[tuple[int, int]]) -> None:
        """Check that the mean force integrates to zero round each circle, which is given by its axis and a window."""
        bad = beyond_chance(closures, errors, len(circles)) & (np.abs(closures) > _MATTERS * self.kt)
        if bad.any():
            worst = int(np.argmax(np.where(bad, np.abs(closures), 0)))
            axis, first_window = circles[worst]
            self.warnings.append(self._not_closed(f"{closures[worst]:.2f} ± {errors[worst]:.2f}", axis, first_window))

    def _not_closed(self, gap: str, axis: int, first: int) -> str:
        """Return the warning about the circle along `axis` through the window `first`."""
        noisiest = sorted(self.estimates, key=lambda window: -self.estimates[window].covariance[axis, axis])[:3]
        where = f" through {self.names([first])}" if len(self.axes) > 1 else ""
        return (
            f"The profile does not close: round the circle of {self.axes[axis].label.name}{where}, the mean force "
            f"integrates to {gap} kJ/mol instead of 0. The noisiest windows are {self.names(noisiest)}. {_HIDDEN} If "
            "the grid is coarse, add windows first."
        )

    def check_curl(self, curls: Array, errors: Array, corners: list[int]) -> None:
        """Check that the mean force integrates to zero round each cell of a surface."""
        bad = beyond_chance(curls, errors, len(corners)) & (np.abs(curls) > _LARGE_CURL * self.kt)
        if bad.any():
            worst_first = [corners[i] for i in np.argsort(-np.abs(curls)) if bad[i]]
            self.warnings.append(
                f"The mean force has curl: round the cells that start at {self.names(worst_first)}, it integrates to "
                f"as much as {np.abs(curls[bad]).max():.2f} kJ/mol instead of 0. Add windows there if the grid is "
                "coarse; otherwise a third slow motion is hidden, which the trajectories will show."
            )

    def check_holes(self, connected: NDArray[np.bool_]) -> None:
        """Name the windows of a surface that have no free energy, since they are not `connected` to the rest."""
        holes = np.flatnonzero(~connected).tolist()
        self._flag(holes, "The surface has holes, given as NaN, at WINDOWS. Run those windows too.")

    def check_grid(self, gaps: Array, errors: Array, starts: list[int]) -> None:
        """Check that the grid resolves the mean force.

        `gaps` are the differences between two quadrature rules along each edge, and `starts` the edges' first windows.
        """
        bad = beyond_chance(gaps, errors, len(gaps)) & (np.abs(gaps) > _COARSE * self.kt)
        if bad.any():
            windows = sorted(set(np.array(starts)[bad]))
            self.warnings.append(
                f"The grid is too coarse for the mean force after {self.names(windows)}: "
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
