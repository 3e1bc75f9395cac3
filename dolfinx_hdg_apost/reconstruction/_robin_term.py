"""The part <c y, z> of the corrections' inner product."""

import numpy as np

from .._backend import Array
from .._simplex import Numbering, Simplices


class RobinTerm:
    """That for the boundary values of a basis. It does not communicate.

    Attributes:
        on: The facets on which it acts.
        masses: The factor of the reference matrix on each facet of each cell.
    """

    def __init__(self, natural: Simplices, c: Array, scale: Array, traces: Array) -> None:
        """The values on natural facets are `scale` times the `traces`, (dim + 1, count, modes)."""
        self._rows, self._traces = c > 0, traces
        self.on, self._scale = natural[self._rows], scale[self._rows, None]
        self._weights = (natural.measure * c * scale)[self._rows, None]
        self.masses = np.zeros(natural.cells.facets.shape)
        self.masses[self.on.index] = (self._weights * self._scale)[:, 0]

    def _by_facet(self, rows: Array, tables: Array) -> Array:
        result = np.empty((len(rows), tables.shape[2]))
        for f, table in enumerate(tables):
            result[self.on.facet == f] = rows[self.on.facet == f] @ table
        return result

    def _moments(self, values: Array) -> Array:
        return self._weights * self._by_facet(values, self._traces.swapaxes(1, 2))

    def values(self, numbering: Numbering, x: Array) -> Array:
        """Return those of some unknowns, on all natural facets."""
        local = x[numbering.index[self.on.cell]]
        result = np.zeros((len(self._rows), self._traces.shape[2]))
        result[self._rows] = self._scale * self._by_facet(local, self._traces)
        return result

    def apply(self, numbering: Numbering, x: Array) -> Array:
        """Return the products of some unknowns with the basis of each facet's cell."""
        return self._moments(self.values(numbering, x)[self._rows])

    def add_load(self, values: Array, moments: Array) -> None:
        """Add the products of values on all natural facets to the cells' `moments`."""
        np.add.at(moments, self.on.cell, self._moments(values[self._rows]))

    def add_diagonal(self, entries: Array) -> None:
        """Add that of each cell's matrix."""
        squares = np.square(self._traces).sum(axis=2)[self.on.facet]
        np.add.at(entries, self.on.cell, self.masses[self.on.index][:, None] * squares)

    def matrices(self, rows: Array) -> Array:
        """Return those of some cells."""
        return np.tensordot(self.masses[rows], self._traces @ self._traces.swapaxes(1, 2), 1)
