"""Molecules as the connected parts of a bond graph, and how to make them whole in a periodic box."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from omm_ghmc.geometry.manifold.manifold import Integers, components
from omm_ghmc.support.arrays import image_shifts
from omm_ghmc.support.units import Array


def are_split(links: Integers, positions: Array, box: Array) -> NDArray[np.bool_]:
    """Tell for each pair of atoms whether another image of one is nearer to the other."""
    return np.asarray(image_shifts(positions[links[:, 0]] - positions[links[:, 1]], box).any(axis=1))


class Molecules:
    """The molecules that `links` make of `count` atoms. `labels` has the molecule of each atom.

    `rigid` is given if bonds may reach through the box. It holds the links that must stay whole even so.
    """

    def __init__(self, links: Integers, count: int, rigid: Integers | None = None) -> None:
        self.labels = components(links, count)
        self._links = links
        self._rigid = rigid
        self._parents = self._parents_along(links)

    def _parents_along(self, links: Integers) -> Integers:
        """Return each atom's parent in a tree over its molecule. A root is its own parent."""
        count = len(self.labels)
        _, roots = np.unique(self.labels, return_index=True)
        # One extra node, joined to an atom of each molecule, turns the forest into a tree.
        edges = np.vstack([links, np.column_stack([roots, np.full(len(roots), count)])])
        graph = coo_array((np.ones(len(edges)), edges.T), shape=(count + 1, count + 1)).tocsr()
        _, predecessors = breadth_first_order(graph, count, directed=False)
        parents = predecessors[:count].astype(np.int64)
        parents[roots] = roots
        return parents

    def _parents_keeping_cut(self, rigid: Integers, positions: Array, box: Array) -> Integers:
        """Return a tree that takes the rigid links first, then those that are whole already, and then the rest.

        An endless molecule must be cut somewhere. This tree leaves the cut where the structure has it.
        """
        links, first = np.unique(np.sort(np.vstack([rigid, self._links])), axis=0, return_index=True)
        costs = np.where(are_split(links, positions, box), 3.0, 2.0)
        costs[first < len(rigid)] = 1.0
        graph = coo_array((costs, links.T.astype(np.int32)), shape=(len(positions), len(positions)))
        return self._parents_along(np.column_stack(minimum_spanning_tree(graph).nonzero()))

    @property
    def may_be_endless(self) -> bool:
        """Whether a molecule may be bonded to its own periodic image."""
        return self._rigid is not None

    def cuts(self, whole: Array, box: Array) -> Integers:
        """Return the links at which endless molecules are cut, in positions that `make_whole` has treated."""
        return self._links[are_split(self._links, whole, box)]

    def make_whole(self, positions: Array, box: Array) -> None:
        """Move atoms by box vectors, in place, so that each is next to the atom that it is bonded to."""
        if not box.any():
            return
        ancestors = self._parents
        if self._rigid is not None and are_split(self._links, positions, box).any():
            ancestors = self._parents_keeping_cut(self._rigid, positions, box)
        shifts = image_shifts(positions - positions[ancestors], box)
        if shifts.any():
            # An atom takes the shifts of all its ancestors too. Each round doubles the generations that are summed.
            while not np.array_equal(ancestors, ancestors[ancestors]):
                shifts = shifts + shifts[ancestors]
                ancestors = ancestors[ancestors]
            positions += shifts
