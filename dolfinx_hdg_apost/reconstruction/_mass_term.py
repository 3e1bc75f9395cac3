"""A mass's part (w y, z) of the corrections' inner product."""

import numpy as np

from .._backend import Array
from .._simplex import Numbering, Simplices, dense


class MassTerm:
    """The term for a basis whose values on each simplex are a multiple of a table.

    No method communicates.

    Attributes:
        on: The simplices on which the term acts.
        sizes: The factor of each table's matrix in each cell, (n, tables).
    """

    def __init__(self, on: Simplices, weight: Array, scale: Array, tables: Array) -> None:
        """There is one table for a cell, or one for each of its facets, (·, functions, modes)."""
        self._count, self._rows, self._tables = len(on), dense.select(weight > 0), tables
        self.on, self._scale = on[self._rows], scale[self._rows, None]
        self._weights = (on.measure * weight * scale)[self._rows, None]
        self._table = 0 * self.on.cell if self.on.facet is None else self.on.facet
        self.sizes = np.zeros((on.cells.count, len(tables)))
        self.sizes[self.on.cell, self._table] = (self._weights * self._scale)[:, 0]

    def _times(self, rows: Array, tables: Array) -> Array:
        if len(tables) == 1:
            return rows @ tables[0]
        result = np.empty((len(rows), tables.shape[2]))
        for index, table in enumerate(tables):
            result[self._table == index] = rows[self._table == index] @ table
        return result

    def _values(self, numbering: Numbering, x: Array) -> Array:
        return self._scale * self._times(x.take(numbering.index[self.on.cell]), self._tables)

    def values(self, numbering: Numbering, x: Array) -> Array:
        """Return the values of some unknowns on all simplices of the mass."""
        result = np.zeros((self._count, self._tables.shape[2]))
        result[self._rows] = self._values(numbering, x)
        return result

    def moments(self, values: Array) -> Array:
        """Return the products of values on all simplices of the mass with the basis, on `on`."""
        return self._weights * self._times(values[self._rows], self._tables.swapaxes(1, 2))

    def apply(self, numbering: Numbering, x: Array) -> Array:
        """Return the `moments` of some unknowns."""
        return self._weights * self._times(self._values(numbering, x), self._tables.swapaxes(1, 2))

    def diagonal(self) -> Array:
        """Return the diagonal of each cell's matrix."""
        return self.sizes @ np.square(self._tables).sum(axis=2)

    def matrices(self, rows: Array) -> Array:
        """Return the matrices of some cells."""
        return np.tensordot(self.sizes[rows], self._tables @ self._tables.swapaxes(1, 2), 1)
