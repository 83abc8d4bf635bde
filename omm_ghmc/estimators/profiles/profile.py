"""Profile: a free energy over one coordinate or two, and what can be derived from it."""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
from openmm import unit

from omm_ghmc.estimators.core.grid import SAME, Axis
from omm_ghmc.estimators.core.quadrature import spline
from omm_ghmc.estimators.core.showing import Shown
from omm_ghmc.estimators.core.spread import Spread
from omm_ghmc.estimators.display import drawing, tables
from omm_ghmc.sampling.statistics import Statistics
from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError, ProfileWarning, warn
from omm_ghmc.support.units import Array

from . import binding

_POINTS_PER_INTERVAL = 4


class Profile:
    """The result of thermodynamic integration, in nm, rad and kJ/mol. It is made by the package, not by hand.

    values: the windows, ascending; on a surface, a list of two arrays.
    free_energy, error: -kT ln of the coordinates' density, zero at its minimum, and one standard error from there.
    covariance: of `free_energy`, flattened.
    mean_force, mean_force_error: ⟨λ⟩ = +dF_rigid/dz, without the Fixman term. A surface has a last axis of 2.
    fixman_term, fixman_term_error: -kT ln ⟨Z^(-1/2)⟩, which `free_energy` includes.
    closure: round a full circle, the integral of the mean force and its error; else None.
    curl: on a surface, that integral round the cell that starts at each window; else None.
    window_statistics: a Statistics for each window, flattened.
    warnings: reasons not to trust the result; empty for a sound run.
    conditions: the restraints and further constraints that the profile is conditional on.
    notes: what the run chose, and why it stopped.
    work: from slow growth, the work of each pull upwards and of each pull downwards, as two rows; else None.
    """

    def __init__(
        self,
        *,
        axes: list[Axis],
        heights: Array,
        spread: Spread,
        temperature: float,
        mean_force: tuple[Array, Array],
        fixman_term: tuple[Array, Array],
        warnings: list[str],
        window_statistics: list[Statistics],
        closure: tuple[float, float] | None = None,
        curl: Array | None = None,
    ) -> None:
        self._axes, self._kt, self.temperature = axes, units.BOLTZMANN * temperature, temperature
        self.names = [axis.label.name for axis in axes]
        self.values: Any = axes[0].values if len(axes) == 1 else [axis.values for axis in axes]
        shape = tuple(map(len, axes))
        self._spread, self._lowest = spread, int(np.nanargmin(heights))
        self.free_energy = (heights - heights[self._lowest]).reshape(shape)
        self.mean_force, self.mean_force_error = mean_force
        self.fixman_term, self.fixman_term_error = fixman_term
        self.warnings, self.window_statistics, self.closure, self.curl = warnings, window_statistics, closure, curl
        self.conditions: list[str] = []
        self.notes: list[str] = []
        self.work: Array | None = None
        self._setting = binding.Setting()

    def __repr__(self) -> str:
        return "\n".join([*tables.text_lines(self, most_rows=40), *(f"Warning: {text}" for text in self.warnings)])

    def plot(self, ax: Any = None, *, energy_unit: str = "kJ/mol", length_unit: str = "nm") -> Any:
        """Draw the profile with its errors, or a surface as contours, and return the matplotlib Axes."""
        shown = Shown.parse(energy_unit, length_unit)
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(layout="constrained")[1]
        return drawing.draw(self, ax, shown)

    def to_dataframe(self, *, energy_unit: str = "kJ/mol", length_unit: str = "nm") -> Any:
        """A pandas DataFrame with a row for each window, as in profile.csv."""
        import pandas

        return pandas.DataFrame(tables.columns(self, Shown.parse(energy_unit, length_unit)))

    def binding_free_energy(self, bound: Any) -> tuple[float, float]:
        """The standard binding free energy at 1 mol/L, in kJ/mol, and its standard error.

        `bound` is the range (low, high) of a free Distance, or of a Displacement inside a lateral restraint.
        """
        return binding.issued(*binding.binding_free_energy(self, bound))

    def _range(self, bound: Any) -> Array:
        return units.to_array(bound, unit.nanometer, "bound")

    @cached_property
    def error(self) -> Array:
        errors = self._spread.errors(self._lowest).reshape(self.free_energy.shape)
        return np.where(np.isnan(self.free_energy), np.nan, errors)

    @cached_property
    def covariance(self) -> Array:
        return self._spread.covariance(self._spread.differences(self._lowest))

    def _warn(self, known: Sequence[str] = ()) -> Self:
        """Issue the warnings, other than those that the user has had."""
        for message in self.warnings:
            if message not in known:
                warn(message, ProfileWarning)
        return self

    @property
    def statistics(self) -> Statistics:
        return sum(self.window_statistics, Statistics())

    def jacobian_corrected(self) -> tuple[Array, Array]:
        """Along a distance: F(r) + 2kT ln r, which is flat where nothing interacts, and its error.

        For a distance in a plane, the term is kT ln r.
        """
        if len(self._axes) > 1 or not self._axes[0].label.is_distance:
            raise GHMCError("F + 2kT ln r is defined only for a profile along one Distance.")
        heights = self.free_energy + self._axes[0].label.shell_power * self._kt * np.log(self.values)
        return heights - heights.min(), self._spread.errors(int(heights.argmin()))

    def difference(self, start: Any, end: Any) -> tuple[float, float]:
        """F(end) - F(start) and its standard error, between two points or two basins.

        A point is a value, and a basin a pair (low, high) over which exp(-F/kT) is integrated. On a periodic
        coordinate a basin runs upwards from low. On a surface, give one of these for each coordinate, or None for
        all of it.
        """
        (first, down, spans), (second, up, other_spans) = self._region(start), self._region(end)
        if spans != other_spans:
            raise GHMCError("The difference between a point and a basin depends on the unit. Give two of one kind.")
        return second - first, self._error_of(up - down)

    def _error_of(self, combination: Array) -> float:
        """Of a combination of the heights whose weights sum to zero."""
        return max(self._spread.covariance(combination.reshape(-1, 1)).item(), 0.0) ** 0.5

    def marginal(self, coordinate: int | str) -> "Profile":
        """The profile along one coordinate of a surface, by its index or name, with the other integrated out.

        Its `mean_force` is the slope of its free energy, and its `fixman_term` is zero.
        """
        known: list[Any] = [0, 1, *self.names]
        if len(self._axes) != 2 or coordinate not in known:
            raise GHMCError(f"marginal needs a surface and one of its coordinates, {self.names}, or its index.")
        kept = known.index(coordinate) % 2
        axis, everything = self._axes[kept], _nodes(self._axes[1 - kept], None)
        rows = [(row[None, :], np.ones(1)) for row in np.eye(len(axis))]
        results = [self._integrate([row, everything][:: 1 - 2 * kept]) for row in rows]
        heights, jacobian = np.array([h for h, _ in results]), np.array([slope.ravel() for _, slope in results])
        covariance, derivative = self._spread.covariance(jacobian.T), spline(axis)(axis.values, 1)
        statistics = np.array(self.window_statistics, dtype=object).reshape(self.free_energy.shape).sum(axis=1 - kept)
        marginal = Profile(
            axes=[axis],
            heights=heights,
            spread=Spread.of_matrix(covariance),
            temperature=self.temperature,
            mean_force=(derivative @ heights, _errors(heights, derivative @ covariance @ derivative.T)),
            fixman_term=(np.zeros(len(axis)), np.zeros(len(axis))),
            warnings=list(self.warnings),
            window_statistics=list(statistics),
        )
        marginal.conditions = self.conditions + [f"the range of {self.names[1 - kept]}"] * (
            not self._axes[1 - kept].closed
        )
        return marginal

    def _region(self, region: Any) -> tuple[float, Array, list[bool]]:
        if len(self._axes) > 1 and not (hasattr(region, "__len__") and len(region) == 2):
            raise GHMCError("On a surface, give a pair: a value, a (low, high) range or None for each coordinate.")
        parts = [region] if len(self._axes) == 1 else [region[0], region[1]]
        nodes = [_nodes(axis, part) for axis, part in zip(self._axes, parts, strict=True)]
        return *self._integrate(nodes), [len(weights) > 1 for _, weights in nodes]

    def _integrate(self, nodes: list[tuple[Array, Array]]) -> tuple[float, Array]:
        """-kT ln Σ weight exp(-F/kT) over interpolated points, and its gradient with respect to `free_energy`."""
        if np.isnan(self.free_energy).any():
            raise GHMCError("The surface has windows without samples. Finish the run first.")
        matrices, weights = [matrix for matrix, _ in nodes], reduce(np.multiply.outer, [w for _, w in nodes])
        heights = _transform(self.free_energy, matrices)
        terms = weights * np.exp((heights.min() - heights) / self._kt)
        gradient = _transform(terms / terms.sum(), [matrix.T for matrix in matrices])
        return float(heights.min() - self._kt * np.log(terms.sum())), gradient


def _transform(array: Array, matrices: list[Array]) -> Array:
    return matrices[0] @ array if len(matrices) == 1 else matrices[0] @ array @ matrices[1].T


def _errors(heights: Array, covariance: Array) -> Array:
    return np.where(np.isnan(heights), np.nan, np.sqrt(np.maximum(covariance.diagonal(), 0)))


def _nodes(axis: Axis, region: Any) -> tuple[Array, Array]:
    """The matrix that interpolates to the quadrature points of a point or a range, and their weights."""
    label, first, last = axis.label, axis.knots[0], axis.knots[-1]
    expected = {"rad": unit.radian, "nm": unit.nanometer}.get(label.symbol)
    bounds = np.array([first, last]) if region is None else units.coordinate_values(region, expected, label.name)
    if bounds.shape not in ((), (2,)):
        raise GHMCError(f"Give a value of {label.name}, or a pair (low, high).")
    low, high = bounds.flat[0], bounds.flat[-1]
    if label.period:
        span = high - low + (label.period if high < low else 0)
        low = first + (low - first + SAME) % label.period - SAME
        high = low + min(span, label.period)
    if bounds.ndim and not low < high:
        raise GHMCError(f"A basin of {label.name} needs its low end below its high end.")
    if not axis.closed and not first - SAME <= low <= high <= last + SAME:
        raise GHMCError(f"That lies outside the windows, which run from {label.show(first)} to {label.show(last)}.")
    if not bounds.ndim:
        return spline(axis)([low]), np.ones(1)
    points, weights = np.polynomial.legendre.leggauss(_POINTS_PER_INTERVAL)
    starts, half = np.linspace(low, high, len(axis), endpoint=False), (high - low) / len(axis) / 2
    return spline(axis)((starts[:, None] + half * (1 + points)).ravel()), np.tile(half * weights, len(axis))
