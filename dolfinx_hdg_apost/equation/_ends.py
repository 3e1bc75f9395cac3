"""The far ends of open space, on each of which u* has one level. docs/open.md derives it."""

from typing import NamedTuple

import numpy as np

from .._backend import Array, parallel
from .._simplex import EPS, Cells, Simplices
from ..problem import Outside


class Level(NamedTuple):
    """The value to which u tends at each end."""

    values: Array  # NaN where nothing sets it.
    clash: str  # A place beyond which no function has a finite energy, or "".


class Ends:
    """The ends of a mesh, of which it may have none. All methods are collective.

    Attributes:
        count: Their number.
        far: Flags their facets.
        on: Those facets.
        number: The end in which each cell lies, or −1.
        last: Flags the cells that touch the facets. Refinement does not lower their error.
    """

    SAME = 8
    """Levels that differ by at most so many ε are one. An ambient value is a rounded quotient."""

    def __init__(self, cells: Cells, outside: Outside | None) -> None:
        self.count = int(outside.ends.max()) + 1 if outside else 0
        self.far = outside.far if outside else np.zeros(cells.facets.shape, bool)
        self.number = outside.end if outside else np.full(cells.count, -1)
        self.on, self.last = Simplices.of_facets(cells, self.far), np.zeros(cells.count, bool)
        if outside:
            self.last = (self.on.onto_vertices(1) > 0).any(axis=1)

    def mean(self, values: Array) -> Array:
        """Return each end's mean of a value on its facets."""
        own, area = self.number[self.on.cell], self.on.measure
        sums = [np.bincount(own, terms, self.count) for terms in (area * values, area)]
        return np.divide(*parallel.reduced(self.on.cells.comm, sums))

    def level(self, cell: Array, values: Array) -> Level:
        """Return the level that some cells' conditions set, of which the `last` ones count."""
        cells, rows = self.on.cells, self.last[cell]
        low, high = parallel.ranges_by(
            cells.comm, self.number[cell[rows]], values[rows], self.count
        )
        clashes = (high - low > self.SAME * EPS * np.maximum(high, -low)) | (high == np.inf)
        is_first = cells.beyond & (cells.across(cells.per_facet(~cells.beyond)) > 0).any(axis=1)
        place = cells.locate(is_first & clashes[self.number])
        return Level(np.where(np.isfinite(high), high, np.nan), place)
