"""Floating bodies: connected sets of cells on which u is known up to a constant only."""

from mpi4py import MPI

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from .._backend import Array, parallel
from .._simplex import Cells


def body_labels(cells: Cells, anchored: Array) -> Array:
    """Return the lowest global cell number in each cell's body, or −1 if it is anchored.

    Collective.
    """
    cell, facet = np.nonzero(cells.neighbours >= 0)
    links = (np.ones(len(cell), bool), (cell, cells.neighbours[cell, facet]))
    graph = scipy.sparse.coo_array(links, shape=(cells.count, cells.count))
    count, part = scipy.sparse.csgraph.connected_components(graph, directed=False)
    label = np.full(count, np.inf)
    np.minimum.at(label, part, np.where(anchored, -1, np.arange(*cells.index_map.local_range)))
    while True:
        beyond = cells.across(cells.per_facet(label[part]))
        offer = np.where(cells.boundary, np.inf, beyond).min(axis=1)
        if not parallel.anywhere(cells.comm, offer < label[part]):
            return label[part]
        np.minimum.at(label, part, offer)


class Bodies:
    """The bodies with no Dirichlet facet, no Robin facet with c > 0 and no cell with r > 0.

    Attributes:
        count: How many there are, on all ranks.
        number: The body of each owned cell, or −1.
        root: Flags one cell in each body, on one rank.
    """

    def __init__(self, cells: Cells, anchors: Array, stiffness: Array) -> None:
        """Find the bodies with none of the facets `anchors`; the stiffest cell is the root.

        Collective.
        """
        self._comm = cells.comm
        self.count, self.number = 0, np.full(cells.count, -1)
        self.root = np.zeros(cells.count, bool)
        if not parallel.anywhere(cells.comm, cells.boundary & ~anchors):
            return
        label = body_labels(cells, anchors.any(axis=1))
        index = np.arange(*cells.index_map.local_range)
        labels = np.concatenate(cells.comm.allgather(index[label == index]))
        self.count, self.root = len(labels), label >= 0
        self.number[self.root] = np.searchsorted(labels, label[self.root])
        for key in (stiffness * cells.tie_breaker, index):
            best = np.full(self.count, -np.inf)
            np.maximum.at(best, self.number[self.root], key[self.root])
            self.root &= key == self.spread(parallel.reduced(self._comm, best, MPI.MAX))

    def sum(self, values: Array) -> Array:
        """Return the sum of a cell quantity over each body. Collective."""
        sums = np.bincount(self.number + 1, values, self.count + 1)[1:]
        return parallel.reduced(self._comm, sums)

    def spread(self, values: Array) -> Array:
        """Return each body's value on its cells, and 0 on the others."""
        return np.append(values, 0)[self.number]

    def mean(self, values: Array, volume: Array) -> Array:
        """Return the mean over each cell's floating body, or 0. Collective."""
        return self.spread(self.sum(volume * values) / self.sum(volume))
