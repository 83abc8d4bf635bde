"""Linear maps from mean forces to free energies, so that errors follow the same map as the means."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from omm_ghmc.support.units import Array

from .grid import Axis

Rule = Callable[[Axis], Array]


def spline(axis: Axis, degree: int = 3) -> Any:
    """The spline through each unit vector. Called at points, it gives the matrix that interpolates there."""
    identity = np.eye(len(axis))
    if axis.closed:
        return scipy.interpolate.make_interp_spline(
            axis.knots, np.vstack([identity, identity[0]]), degree, bc_type="periodic"
        )
    return scipy.interpolate.make_interp_spline(axis.knots, identity, min(degree, len(axis) - 1))


def _spline_rule(axis: Axis, degree: int) -> Array:
    nodes, weights = np.polynomial.legendre.leggauss(3)
    curve, starts, halves = spline(axis, degree), axis.knots[:-1], np.diff(axis.knots) / 2
    return halves[:, None] * sum(w * curve(starts + halves * (1 + x)) for x, w in zip(nodes, weights, strict=True))


def _is_even_circle(axis: Axis) -> bool:
    gaps = np.diff(axis.knots)
    return axis.closed and np.ptp(gaps) < 1e-6 * gaps[0]


def best_rule(axis: Axis) -> Array:
    """[interval, window]: the integral over each interval. Fourier on an even circle, else a cubic spline."""
    if not _is_even_circle(axis):
        return _spline_rule(axis, 3)
    turns = np.fft.rfftfreq(len(axis))
    kernel = np.fft.irfft(np.exp(1j * np.pi * turns) * np.sinc(turns), len(axis))
    return linalg.circulant(kernel) * (axis.knots[1] - axis.knots[0])


def rival_rule(axis: Axis) -> Array:
    """A rule of another order. Where it differs from the best one, the grid does not resolve the mean force."""
    if _is_even_circle(axis):
        return _spline_rule(axis, 3)
    return _spline_rule(axis, 5 if len(axis) > 5 else 1)


def trapezoid_rule(axis: Axis) -> Array:
    halves, starts = np.diff(axis.knots)[:, None] / 2, np.eye(len(axis))[: len(axis.knots) - 1]
    return halves * (starts + np.roll(starts, 1, axis=1))


class Integrator:
    """The linear map from the inputs (mean forces, any errors of the rises, then Fixman terms) to the heights.

    It solves `normal` x heights = `right` x forces, for the heights that are `free`.
    """

    def __init__(self, size: int, free: Any, normal: Any, right: Any) -> None:
        self._size, self._free, self._normal, self._right = size, free, sparse.csc_array(normal), right.tocsr()
        self._factors: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_factors": None}

    def _solve(self, right: Array) -> Array:
        if not len(self._free):
            return right
        self._factors = self._factors or splu(self._normal, "MMD_AT_PLUS_A", options={"SymmetricMode": True})
        return self._factors.solve(right)

    def heights(self, inputs: Array) -> Array:
        result = inputs[-self._size :].copy()
        result[self._free] += self._solve(self._right @ inputs[: -self._size])
        return result

    def pull_back(self, combinations: Array) -> Array:
        return np.vstack([self._right.T @ self._solve(combinations[self._free]), combinations])


class Network:
    """The windows that have samples, joined by an edge to their neighbours along each axis."""

    def __init__(self, axes: list[Axis], present: NDArray[np.bool_]) -> None:
        self.axes, self.size = axes, present.size
        self._lines = list(_lines(axes, present))
        ends = [
            (k, a, b)
            for k, axis, nodes in self._lines
            for a, b in zip(nodes, np.roll(nodes, -1) if axis.closed else nodes[1:], strict=False)
        ]
        self._edges = {(k, a): (edge, b) for edge, (k, a, b) in enumerate(ends)}
        self.edge_starts = [start for _, start, _ in ends]
        columns = np.array([end[1:] for end in ends], dtype=int).ravel()
        entries = np.tile([-1.0, 1.0], len(ends)), (np.repeat(np.arange(len(ends)), 2), columns)
        self._incidence = sparse.csr_array(entries, shape=(len(ends), self.size))
        labels = connected_components(self._incidence.T @ self._incidence, directed=False)[1]
        self.connected = labels == np.bincount(labels, present.ravel()).argmax()

    def rises(self, rule: Rule) -> Any:
        """[edge, axis * size + window]: the rise of F_rigid along each edge, from the mean forces."""
        shape = self._incidence.shape[0], len(self.axes) * self.size
        if not self._lines:
            return sparse.csr_array(shape)
        blocks = sparse.block_diag([rule(axis) for _, axis, _ in self._lines], format="coo")
        columns = np.concatenate([k * self.size + nodes for k, _, nodes in self._lines])
        return sparse.csr_array((blocks.data, (blocks.row, columns[blocks.col])), shape=shape)

    def integrator(self, rises: Any, variances: Array) -> "Integrator":
        """The heights that fit the rises best, by least squares weighted with their variances.

        Round a circle, that takes the closure error off the edges in proportion to their variances.
        """
        # The floor keeps an underestimated variance from taking all the weight.
        floored = variances + (0.1 * np.median(variances) + 1e-6 * variances.max() if len(variances) else 0) + 1e-30
        free = np.flatnonzero(self.connected)[1:]
        weighted = self._incidence[:, free].T @ sparse.diags_array(floored.min(initial=np.inf) / floored)
        return Integrator(self.size, free, weighted @ self._incidence[:, free], weighted @ rises)

    def circles(self) -> tuple[Any, list[tuple[int, int]]]:
        """[loop, edge] for each line that goes round its period, with its axis and first window."""
        closed = [(k, nodes) for k, axis, nodes in self._lines if axis.closed]
        loops = [[(self._edges[k, node][0], 1) for node in nodes] for k, nodes in closed]
        return self._loop_matrix(loops), [(k, nodes[0]) for k, nodes in closed]

    def cells(self) -> tuple[Any, list[int]]:
        """[loop, edge] round each cell of a surface, with the window at its first corner."""
        loops, corners, edges = [], [], self._edges
        for corner in range(self.size):
            if (0, corner) in edges and (1, corner) in edges:
                (bottom, right), (left, above) = edges[0, corner], edges[1, corner]
                if (1, right) in edges and (0, above) in edges:
                    loops.append([(bottom, 1), (edges[1, right][0], 1), (edges[0, above][0], -1), (left, -1)])
                    corners.append(corner)
        return self._loop_matrix(loops), corners

    def _loop_matrix(self, loops: list[list[tuple[int, int]]]) -> Any:
        matrix = sparse.lil_array((len(loops), self._incidence.shape[0]))
        for i, loop in enumerate(loops):
            for edge, sign in loop:
                matrix[i, edge] = sign
        return matrix.tocsr()


def _lines(axes: list[Axis], present: NDArray[np.bool_]) -> Iterator[tuple[int, Axis, Any]]:
    """Each unbroken run of windows along an axis: the axis's number, the run as an Axis, and its windows."""
    numbers = np.arange(present.size).reshape(present.shape)
    for k, axis in enumerate(axes):
        for nodes in np.moveaxis(numbers, k, -1).reshape(-1, len(axis)):
            have = present.ravel()[nodes]
            if have.all() and len(axis) > 1:
                yield k, axis, nodes
                continue
            order = np.roll(np.arange(len(axis)), -have.argmin() if axis.closed else 0)
            for run in np.split(order, np.flatnonzero(~have[order])):
                if have[run].sum() > 1:
                    yield k, axis.part(run[have[run]]), nodes[run[have[run]]]
