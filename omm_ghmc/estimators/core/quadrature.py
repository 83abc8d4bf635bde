"""Quadrature rules along one axis, as matrices, so that errors follow the same linear map as the means.

A rule gives a matrix with a row for each interval and a column for each window. Applied to a function's values in the
windows, it gives the integral over each interval.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import scipy
from scipy import linalg

from omm_ghmc.support.units import Array

from .grid import Axis

if TYPE_CHECKING:
    from scipy.interpolate import BSpline

Rule: TypeAlias = Callable[[Axis], Array]

_GAUSS_POINTS = 3  # exact up to the fifth degree
_EVEN = 1e-6  # the relative difference up to which gaps count as equal


def spline(axis: Axis, degree: int = 3) -> BSpline:
    """Return the spline through each unit vector. Called at points, it gives the matrix that interpolates there."""
    identity = np.eye(len(axis))
    if axis.closed:
        at_knots = np.vstack([identity, identity[0]])
        return scipy.interpolate.make_interp_spline(axis.knots, at_knots, degree, bc_type="periodic")
    return scipy.interpolate.make_interp_spline(axis.knots, identity, min(degree, len(axis) - 1))


def best_rule(axis: Axis) -> Array:
    """Return the rule that profiles use: Fourier's on an evenly spaced circle, and else a cubic spline's."""
    if _is_even_circle(axis):
        return _fourier_rule(axis)
    return _spline_rule(axis, 3)


def rival_rule(axis: Axis) -> Array:
    """Return a rule of another order. Where it differs from the best one, the grid does not resolve the mean force."""
    if _is_even_circle(axis):
        return _spline_rule(axis, 3)
    return _spline_rule(axis, 5 if len(axis) > 5 else 1)


def trapezoid_rule(axis: Axis) -> Array:
    """Return the rule that gives each end of an interval half its length."""
    half_lengths = np.diff(axis.knots)[:, None] / 2
    lower_ends = np.eye(len(axis))[: len(half_lengths)]
    upper_ends = np.roll(lower_ends, 1, axis=1)
    return half_lengths * (lower_ends + upper_ends)


def _is_even_circle(axis: Axis) -> bool:
    gaps = np.diff(axis.knots)
    return axis.closed and np.ptp(gaps) < _EVEN * gaps[0]


def _spline_rule(axis: Axis, degree: int) -> Array:
    """Return the exact integrals of the interpolating spline, by Gauss-Legendre quadrature in each interval."""
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    curve = spline(axis, degree)
    starts = axis.knots[:-1]
    half_lengths = np.diff(axis.knots) / 2
    terms = (weight * curve(starts + half_lengths * (1 + node)) for node, weight in zip(nodes, weights, strict=True))
    return half_lengths[:, None] * sum(terms)


def _fourier_rule(axis: Axis) -> Array:
    """Return the exact integrals of the interpolating Fourier series.

    Over the interval that follows a window, a wave of f turns per interval has a mean of exp(iπf) sinc(f) times its
    value in that window.
    """
    frequencies = np.fft.rfftfreq(len(axis))
    kernel = np.fft.irfft(np.exp(1j * np.pi * frequencies) * np.sinc(frequencies), len(axis))
    spacing = axis.knots[1] - axis.knots[0]
    return linalg.circulant(kernel) * spacing
