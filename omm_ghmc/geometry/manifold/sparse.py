"""LU factors of a sparse matrix whose pattern is symmetric and never changes.

The order of elimination and the fill are worked out once, so a factorisation is a replay of index lists. There is
no pivoting: the matrices are G, which is positive definite, or near it. A zero pivot gives NaN, hence a rejection.
"""

import heapq

import numpy as np

from omm_ghmc.support.jit.compiled import kernel
from omm_ghmc.support.jit.records import Floats, Indices, record


@record
class Pattern:
    """Where the entries are. A *link* joins a pivot to a later row.

    Entry i < n is diagonal. Link e of a pivot stores the entry below it at n + 2e, and its mirror at n + 2e + 1.
    """

    link_starts: Indices  # by pivot
    link_rows: Indices
    updated: Indices  # the entries that elimination changes, in order


def elimination_order(neighbours: list[set[int]], free: int) -> tuple[list[int], list[set[int]]]:
    """Return an order of elimination, and for each row the later rows that it is linked to, fill included.

    The first `free` rows are ordered by minimum degree, and the rest follow as they stand. `neighbours` is consumed.
    """
    queue = [(len(neighbours[i]), i) for i in range(free)]
    heapq.heapify(queue)
    order: list[int] = []
    eliminated: set[int] = set()

    def eliminate(i: int) -> None:
        order.append(i)
        eliminated.add(i)
        for j in neighbours[i]:
            neighbours[j] |= neighbours[i]
            neighbours[j] -= {i, j}
            if j < free:
                heapq.heappush(queue, (len(neighbours[j]), j))

    while queue:
        degree, i = heapq.heappop(queue)
        is_up_to_date = degree == len(neighbours[i])
        if is_up_to_date and i not in eliminated:
            eliminate(i)
    for i in range(free, len(neighbours)):
        eliminate(i)
    return order, neighbours


def make_pattern(links: list[list[int]]) -> tuple[Pattern, dict[tuple[int, int], int]]:
    """Return the pattern that links each pivot to these later rows, and where each (row, column) is stored."""
    entries = {(i, i): i for i in range(len(links))}
    for pivot, rows in enumerate(links):
        for i in rows:
            entries[i, pivot] = len(entries)
            entries[pivot, i] = len(entries)
    pattern = Pattern(
        link_starts=np.cumsum([0, *map(len, links)]),
        link_rows=np.array([i for rows in links for i in rows]),
        updated=np.array([entries[i, j] for rows in links for i in rows for j in rows]),
    )
    return pattern, entries


@kernel
def factorize(pattern: Pattern, matrix: Floats) -> None:
    """Replace the matrix by its factors. The diagonal then holds the reciprocals of the pivots."""
    starts = pattern.link_starts
    updated = pattern.updated
    n = len(starts) - 1
    update = 0
    for pivot in range(n):
        matrix[pivot] = 1 / matrix[pivot]
        for below in range(starts[pivot], starts[pivot + 1]):
            multiplier = matrix[n + 2 * below] * matrix[pivot]
            matrix[n + 2 * below] = multiplier
            for right in range(starts[pivot], starts[pivot + 1]):
                matrix[updated[update]] -= multiplier * matrix[n + 2 * right + 1]
                update += 1


@kernel
def solve(pattern: Pattern, factors: Floats, b: Floats) -> None:
    """Replace b by the solution of L U x = b, by forward and then backward substitution."""
    starts = pattern.link_starts
    rows = pattern.link_rows
    n = len(starts) - 1
    for pivot in range(n):
        for link in range(starts[pivot], starts[pivot + 1]):
            b[rows[link]] -= factors[n + 2 * link] * b[pivot]
    for pivot in range(n - 1, -1, -1):
        total = b[pivot]
        for link in range(starts[pivot], starts[pivot + 1]):
            total -= factors[n + 2 * link + 1] * b[rows[link]]
        b[pivot] = total * factors[pivot]
