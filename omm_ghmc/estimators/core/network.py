"""The windows as a graph, and the heights that best fit the rises of the free energy along its edges.

Windows are numbered as in the flattened grid. Everything here is a linear map, so errors follow the means.
"""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from omm_ghmc.support.units import Array

from .grid import Axis
from .quadrature import Rule

_Loop: TypeAlias = list[tuple[int, int]]  # each edge, with +1 if the loop runs along it and -1 if against it


class _Line(NamedTuple):
    """An unbroken run of windows along one axis of the grid."""

    direction: int  # the number of that axis
    axis: Axis  # the part of it that the run covers
    windows: NDArray[np.intp]


class LeastSquaresFit:
    """The linear map from the inputs (mean forces, any errors of the rises, then Fixman terms) to the heights.

    It solves the normal equations, `normal` · heights = `right` · forces, for the heights that are `free`, and takes
    the others as zero. Then it adds each window's Fixman term.
    """

    def __init__(self, size: int, free: NDArray[np.intp], normal: sparse.sparray, right: sparse.sparray) -> None:
        self._size = size
        self._free = free
        self._normal = sparse.csc_array(normal)
        self._right = right.tocsr()
        self._factors: SuperLU | None = None

    def __getstate__(self) -> dict[str, object]:
        """Leave out the factors, which cannot be pickled, so that users can pickle a Profile."""
        return vars(self) | {"_factors": None}

    def heights(self, inputs: Array) -> Array:
        """Return the free energy of each window, up to a constant."""
        forces = inputs[: -self._size]
        fixman_terms = inputs[-self._size :]
        heights = fixman_terms.copy()
        heights[self._free] += self._solve(self._right @ forces)
        return heights

    def pull_back(self, combinations: Array) -> Array:
        """Apply the transposed map: return combinations of the heights, a column each, as those of the inputs."""
        of_forces = self._right.T @ self._solve(combinations[self._free])
        return np.vstack([of_forces, combinations])

    def _solve(self, right: Array) -> Array:
        if not len(self._free):
            return right
        if self._factors is None:
            self._factors = splu(self._normal, "MMD_AT_PLUS_A", options={"SymmetricMode": True})
        return self._factors.solve(right)


class Network:
    """The windows that have samples, joined by an edge to their neighbours along each axis.

    `edge_starts` gives the window at which each edge starts. `connected` marks the windows of the largest connected
    part, which alone have heights relative to each other.
    """

    def __init__(self, axes: list[Axis], present: NDArray[np.bool_]) -> None:
        self._axes = axes
        self._size = present.size
        self._lines = list(_lines(axes, present))
        self._edges: dict[tuple[int, int], int] = {}  # by direction and by the window at which it starts
        self.edge_starts: list[int] = []
        self._edge_ends: list[int] = []
        for line in self._lines:
            following = np.roll(line.windows, -1) if line.axis.closed else line.windows[1:]
            for start, end in zip(line.windows, following, strict=False):
                self._edges[line.direction, start] = len(self.edge_starts)
                self.edge_starts.append(start)
                self._edge_ends.append(end)

        self._incidence = self._incidence_matrix()
        _, parts = connected_components(self._incidence.T @ self._incidence, directed=False)
        largest_part = np.bincount(parts, present.ravel()).argmax()
        self.connected = parts == largest_part

    def _incidence_matrix(self) -> sparse.csr_array:
        """Return the matrix that takes the windows' heights to the rise along each edge."""
        count = len(self.edge_starts)
        signs = np.tile([-1.0, 1.0], count)
        rows = np.repeat(np.arange(count), 2)
        columns = np.array([self.edge_starts, self._edge_ends], dtype=int).T.ravel()
        return sparse.csr_array((signs, (rows, columns)), shape=(count, self._size))

    def rises(self, rule: Rule) -> sparse.csr_array:
        """Return the matrix that takes the mean forces, by axis and then by window, to F_rigid's rise on each edge."""
        shape = (len(self.edge_starts), len(self._axes) * self._size)
        if not self._lines:
            return sparse.csr_array(shape)
        blocks = sparse.block_diag([rule(line.axis) for line in self._lines], format="coo")
        columns = np.concatenate([line.direction * self._size + line.windows for line in self._lines])
        return sparse.csr_array((blocks.data, (blocks.row, columns[blocks.col])), shape=shape)

    def fit(self, rises: sparse.sparray, variances: Array) -> LeastSquaresFit:
        """Return the map to the heights that fit the rises best, by least squares weighted with their variances.

        Round a circle, that takes the closure error off the edges in proportion to their variances.
        """
        # The floor keeps an underestimated variance from taking all the weight.
        floor = 0.1 * np.median(variances) + 1e-6 * variances.max() if len(variances) else 0
        floored = variances + floor + 1e-30
        weights = floored.min(initial=np.inf) / floored
        free = np.flatnonzero(self.connected)[1:]  # the first is the zero of the heights
        incidence = self._incidence[:, free]
        weighted = incidence.T @ sparse.diags_array(weights)
        return LeastSquaresFit(self._size, free, weighted @ incidence, weighted @ rises)

    def circles(self) -> tuple[sparse.csr_array, list[tuple[int, int]]]:
        """Return the matrix that sums the rises round each closed line, and each such line's axis and first window."""
        loops = []
        places = []
        for line in self._lines:
            if line.axis.closed:
                loops.append([(self._edges[line.direction, window], 1) for window in line.windows])
                places.append((line.direction, line.windows[0]))
        return self._loop_matrix(loops), places

    def cells(self) -> tuple[sparse.csr_array, list[int]]:
        """Return the matrix that sums the rises round each cell of a surface, and each cell's first corner."""
        loops = []
        corners = []
        for corner in range(self._size):
            bottom = self._edges.get((0, corner))
            left = self._edges.get((1, corner))
            if bottom is None or left is None:
                continue
            right = self._edges.get((1, self._edge_ends[bottom]))
            top = self._edges.get((0, self._edge_ends[left]))
            if right is None or top is None:
                continue
            loops.append([(bottom, 1), (right, 1), (top, -1), (left, -1)])
            corners.append(corner)
        return self._loop_matrix(loops), corners

    def _loop_matrix(self, loops: list[_Loop]) -> sparse.csr_array:
        matrix = sparse.lil_array((len(loops), len(self.edge_starts)))
        for row, loop in enumerate(loops):
            for edge, sign in loop:
                matrix[row, edge] = sign
        return matrix.tocsr()


def _lines(axes: list[Axis], present: NDArray[np.bool_]) -> Iterator[_Line]:
    """Yield each unbroken run of two or more windows that are present, along each axis."""
    numbers = np.arange(present.size).reshape(present.shape)
    for direction, axis in enumerate(axes):
        for windows in np.moveaxis(numbers, direction, -1).reshape(-1, len(axis)):
            is_present = present.ravel()[windows]
            if is_present.all() and len(axis) > 1:
                yield _Line(direction, axis, windows)
                continue
            order = np.arange(len(axis))
            if axis.closed:  # start at a hole, since a run may pass the end of the axis
                order = np.roll(order, -is_present.argmin())
            holes = np.flatnonzero(~is_present[order])
            for stretch in np.split(order, holes):
                run = stretch[is_present[stretch]]
                if len(run) > 1:
                    yield _Line(direction, axis.part(run), windows[run])
