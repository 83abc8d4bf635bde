"""The reciprocal forces of smooth particle-mesh Ewald (Essmann and others, 1995), for proposals.

The mesh and the splines' order are OpenMM's, so that its discretisation error is shared and rejects nothing.
"""

import math

import numpy as np
import scipy
from numpy.typing import NDArray

from omm_ghmc.support.jit.compiled import entry, inline
from omm_ghmc.support.jit.records import Floats, Floats2D, Indices2D
from omm_ghmc.support.jit.vectors import add_to_row, dot, row
from omm_ghmc.support.units import COULOMB, Array

_ORDER = 5
_Five = tuple[float, float, float, float, float]


@inline
def _spline(t: float) -> tuple[_Five, _Five]:
    """The quartic B-spline's weights on five successive points, for a charge `t` past the first, and their slopes."""
    s = 1 - t
    a, d = s * s * s / 6, t * t * t / 6
    b, c = 2 / 3 - t * t + 3 * d, 2 / 3 - s * s + 3 * a
    weights = s * a, (t + 3) * a + (2 - t) * b, (t + 2) * b + (3 - t) * c, (t + 1) * c + (4 - t) * d, t * d
    return (weights[0] / 4, weights[1] / 4, weights[2] / 4, weights[3] / 4, weights[4] / 4), (
        -a,
        a - b,
        b - c,
        c - d,
        d,
    )


@entry
def _spread(
    positions: Floats2D, charges: Floats, scale: Floats2D, first: Indices2D, past: Floats2D, mesh: Array
) -> None:
    """`scale` turns a position into mesh points. The mesh has a margin at its upper ends, in place of wrapping."""
    for atom in range(len(charges)):
        for axis in range(3):
            size, u = mesh.shape[axis] - (_ORDER - 1), dot(row(positions, atom), row(scale, axis))
            u -= size * np.floor(u / size)
            first[atom, axis] = min(max(int(u), 0), size - 1)
            past[atom, axis] = u - first[atom, axis]
        if charges[atom]:
            xs, ys, zs = _spline(past[atom, 0])[0], _spline(past[atom, 1])[0], _spline(past[atom, 2])[0]
            for i in range(_ORDER):
                for j in range(_ORDER):
                    line = mesh[np.uint64(first[atom, 0] + i), np.uint64(first[atom, 1] + j)]
                    weight = charges[atom] * xs[i] * ys[j]
                    for k in range(_ORDER):
                        line[np.uint64(first[atom, 2] + k)] += weight * zs[k]


@entry
def _collect(charges: Floats, scale: Floats2D, first: Indices2D, past: Floats2D, mesh: Array, out: Floats2D) -> None:
    for atom in range(len(charges)):
        if charges[atom]:
            (xs, dxs), (ys, dys), (zs, dzs) = _spline(past[atom, 0]), _spline(past[atom, 1]), _spline(past[atom, 2])
            gx = gy = gz = 0.0
            for i in range(_ORDER):
                for j in range(_ORDER):
                    line, level, slope = mesh[np.uint64(first[atom, 0] + i), np.uint64(first[atom, 1] + j)], 0.0, 0.0
                    for k in range(_ORDER):
                        value = line[np.uint64(first[atom, 2] + k)]
                        level, slope = level + value * zs[k], slope + value * dzs[k]
                    gx, gy, gz = gx + dxs[i] * ys[j] * level, gy + xs[i] * dys[j] * level, gz + xs[i] * ys[j] * slope
            add_to_row(out, atom, -charges[atom] * gx, row(scale, 0))
            add_to_row(out, atom, -charges[atom] * gy, row(scale, 1))
            add_to_row(out, atom, -charges[atom] * gz, row(scale, 2))


@entry
def _fold(padded: Array, mesh: NDArray[np.float32], back: bool) -> None:
    """Add the margin onto the mesh's lower ends, or copy those `back` to it."""
    size = mesh.shape[2]
    for i in range(padded.shape[0]):
        for j in range(padded.shape[1]):
            long, short = padded[i, j], mesh[i % mesh.shape[0], j % mesh.shape[1]]
            for k in range(len(long)):
                if back:
                    long[k] = short[k if k < size else k - size]
                else:
                    short[k if k < size else k - size] += long[k]


def _spline_moduli(size: int) -> Array:
    """The one that vanishes on an even mesh is replaced by its neighbours' mean."""
    moduli = np.abs(np.fft.fft(np.array([1, 11, 11, 1]) / 24, size)) ** 2
    return np.where(moduli < 1e-7, (np.roll(moduli, 1) + np.roll(moduli, -1)) / 2, moduli)


class MeshForces:
    def __init__(self, charges: Array, alpha: float, shape: tuple[int, ...]) -> None:
        self._charges, self._alpha, self._shape = np.ascontiguousarray(charges), alpha, shape
        self._first, self._past = np.zeros((len(charges), 3), np.int64), np.zeros((len(charges), 3))
        self._padded, self._box = np.zeros([size + _ORDER - 1 for size in shape]), np.zeros((3, 3))

    def _use(self, box: Array) -> None:
        """The potential of a unit wave of charge, over the splines' damping of it."""
        reciprocal, kept = np.linalg.inv(box).T, (*self._shape[:2], self._shape[2] // 2 + 1)
        waves = np.ix_(*(np.fft.fftfreq(size, 1 / size)[:count] for size, count in zip(self._shape, kept, strict=True)))
        squares = sum(sum(m * reciprocal[k, axis] for k, m in enumerate(waves)) ** 2 for axis in range(3)) + np.zeros(
            kept
        )
        moduli = np.ix_(*(_spline_moduli(size)[:count] for size, count in zip(self._shape, kept, strict=True)))
        squares[0, 0, 0] = np.inf
        influence = np.exp(-((math.pi / self._alpha) ** 2) * squares) / (squares * math.prod(moduli))
        self._influence = (COULOMB / (math.pi * box.diagonal().prod()) * influence).astype(np.float32)
        self._scale, self._box = np.ascontiguousarray(reciprocal * np.array(self._shape)[:, None]), box.copy()

    def add(self, positions: Array, box: Array, out: Array) -> None:
        if not np.array_equal(box, self._box):
            self._use(box)
        padded, mesh = self._padded, np.zeros(self._shape, np.float32)
        padded.fill(0)
        _spread(positions, self._charges, self._scale, self._first, self._past, padded)
        _fold(padded, mesh, False)
        _fold(padded, scipy.fft.irfftn(scipy.fft.rfftn(mesh) * self._influence, self._shape, norm="forward"), True)
        _collect(self._charges, self._scale, self._first, self._past, padded, out)
