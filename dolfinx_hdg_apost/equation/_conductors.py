"""Floating conductors: sets of facets on each of which u has one unknown level."""

from mpi4py import MPI

import numpy as np

from .._backend import Array, parallel
from .._simplex import Cells, Simplices


class Conductors:
    """The conductors of a mesh. Methods are collective, and take arrays (n, dim + 1).

    Attributes:
        count: Their number on all ranks.
        number: The conductor of each facet, or −1.
        flags: Flags their facets.
        on: Their facets. An interior one is there for both its cells.
    """

    def __init__(self, cells: Cells, number: Array) -> None:
        self.number, self.flags, self._comm = number, number >= 0, cells.comm
        self.count = int(parallel.largest(cells.comm, number + 1))
        self.on = Simplices.of_facets(cells, self.flags)

    def _sum(self, values: Array) -> Array:
        own = self.number[self.on.index]
        return parallel.reduced(self._comm, np.bincount(own, values, self.count))

    def sum(self, values: Array) -> Array:
        """Return the sum over each conductor, with an error that does not grow with its size."""
        values = values[self.on.index]
        large = np.ldexp(3.0, np.frexp(self._sum(np.abs(values)))[1])[self.number[self.on.index]]
        leading = (values + large) - large
        return self._sum(leading) + self._sum(values - leading)

    def mean(self, values: Array) -> Array:
        """Return the mean over each conductor."""
        area = self.on.cells.area
        return self.sum(area * values) / self.sum(area)

    def least(self, values: Array) -> Array:
        """Return the least value on each conductor."""
        result = np.full(self.count, np.inf)
        np.minimum.at(result, self.number[self.on.index], values[self.on.index])
        return parallel.reduced(self._comm, result, MPI.MIN)

    def spread(self, values: Array, elsewhere: float = 0.0) -> Array:
        """Return each conductor's value on its facets. It does not communicate."""
        return np.append(values, elsewhere)[self.number]
