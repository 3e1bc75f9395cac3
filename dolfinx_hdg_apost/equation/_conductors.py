"""Floating conductors: sets of facets on each of which u has one unknown level."""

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

    def sum(self, values: Array) -> Array:
        """Return the sum over each conductor."""
        return parallel.sums_by(self._comm, self.number[self.flags], values[self.flags], self.count)

    def mean(self, values: Array) -> Array:
        """Return the mean over each conductor."""
        area = self.on.cells.area
        return self.sum(area * values) / self.sum(area)

    def least(self, values: Array) -> Array:
        """Return the least value on each conductor."""
        own = self.number[self.flags]
        return parallel.ranges_by(self._comm, own, 1.0 * values[self.flags], self.count)[0]

    def spread(self, values: Array, elsewhere: float = 0.0) -> Array:
        """Return each conductor's value on its facets. It does not communicate."""
        return np.append(values, elsewhere)[self.number]
