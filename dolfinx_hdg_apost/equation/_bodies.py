"""Floating bodies: connected sets of cells on which u is known up to a constant only."""

import numpy as np

from .._backend import Array, parallel
from .._simplex import Cells
from ..problem import body_labels
from ._conductors import Conductors


class Bodies:
    """The bodies with no given value, on which no mass is positive.

    Attributes:
        count: The number of bodies on all ranks.
        number: The body of each owned cell, or −1.
        root: Flags one cell in each body, on one rank.
    """

    def __init__(
        self, cells: Cells, anchored: Array, barred: Array, conductors: Conductors, stiffness: Array
    ) -> None:
        """Find the bodies with no `anchored` cell. The stiffest cell is the root. Collective.

        Nothing flows across the `barred` facets. Each of the `conductors` joins its cells.
        """
        self._comm = cells.comm
        self.count, self.number = 0, np.full(cells.count, -1)
        self.root = np.zeros(cells.count, bool)
        if not parallel.anywhere(cells.comm, (cells.plain.boundary | barred)[~anchored]):
            return
        label = body_labels(
            cells, anchored, barred, lambda own: conductors.spread(conductors.least(own), np.inf)
        )
        index = np.arange(*cells.index_map.local_range)
        labels = np.concatenate(cells.comm.allgather(index[label == index]))
        self.count, self.root = len(labels), label >= 0
        self.number[self.root] = np.searchsorted(labels, label[self.root])
        for key in (stiffness * cells.tie_breaker, index):
            own = self.number[self.root], 1.0 * key[self.root]
            self.root &= key == self.spread(parallel.ranges_by(self._comm, *own, self.count)[1])

    def sum(self, values: Array) -> Array:
        """Return the sum of a cell quantity over each body. Collective."""
        rows = self.number >= 0
        return parallel.sums_by(self._comm, self.number[rows], values[rows], self.count)

    def spread(self, values: Array) -> Array:
        """Return each body's value on its cells, and 0 on the others."""
        return np.append(values, 0)[self.number]

    def mean(self, values: Array, volume: Array) -> Array:
        """Return the mean over each cell's floating body, or 0. Collective."""
        return self.spread(self.sum(volume * values) / self.sum(volume))
