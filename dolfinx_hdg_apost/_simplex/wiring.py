"""A mesh with other connections than its own, such as one that is cut open along some facets.

Such cells share all geometry with their `plain` ones, and number their entities anew.
"""

from functools import cache, cached_property
from typing import Any

import numpy as np

from .._backend import Array, Fetcher, meshes, parallel
from . import reference
from .cells import Cells


@cache
def _within_facets(dim: int, entity_dim: int) -> Array:
    """Return the entities of each facet, in an order on which neighbours agree."""
    entities = reference.entities(dim, entity_dim).tolist()
    order = sorted(range(len(entities)), key=entities.__getitem__)
    return np.array([[i for i in order if facet not in entities[i]] for facet in range(dim + 1)])


class Wired(Cells):
    """Cells whose entities at some facets are those that `across` joins. It is collective."""

    def __init__(self, cells: Cells, flags: Array) -> None:
        """Take all of some cells. A subclass then sets `boundary`, and calls `_number_facets`."""
        vars(self).update(vars(cells))
        vars(self).pop("neighbours", None)
        self._cells, self._flags, self._entities = cells, flags, {}

    def _number_facets(self) -> None:
        self.facets, self.facet_map = self.entities(self.dim - 1)

    @property
    def plain(self) -> Cells:
        return self._cells.plain

    def _leaders(self, dim: int, touched: Array) -> Array:
        """Return the first global position, among all cells' entities, of each `touched` one."""
        table, start = _within_facets(self.dim, dim), self.index_map.local_range[0]
        labels = np.arange(touched.size, dtype=float).reshape(touched.shape)
        labels += start * touched.shape[1]
        while True:
            beyond, before = self.across(labels[:, table]), labels.copy()
            beyond[self.boundary] = np.inf
            for facet, columns in enumerate(table):
                labels[:, columns] = np.minimum(labels[:, columns], beyond[:, facet])
            if not parallel.anywhere(self.comm, (labels < before) & touched):
                return labels[touched].astype(np.int64)

    def entities(self, dim: int) -> tuple[Array, Any]:
        if dim in self._entities:
            return self._entities[dim]
        (old, old_map), comm, (cell, facet) = (
            self._cells.entities(dim),
            self.comm,
            self._flags.nonzero(),
        )
        index = old[cell[:, None], _within_facets(self.dim, dim)[facet]]
        is_new = parallel.assemble(old_map, index, np.ones(index.shape)) > 0
        leaders = self._leaders(dim, touched := is_new[old])
        own = np.flatnonzero(touched)
        leads = own[leaders == own + self.index_map.local_range[0] * old.shape[1]]
        kept = np.flatnonzero(~is_new[: old_map.size_local])
        starts = np.cumsum([0, *comm.allgather(len(kept) + len(leads))])
        first, last = starts[comm.rank : comm.rank + 2]
        table, names = np.zeros(len(is_new)), np.zeros(old.size, np.int64)
        table[kept], names[leads] = np.split(np.arange(first, last), [len(kept)])
        numbers = parallel.synchronize(old_map, table, add=False).astype(np.int64)[old]
        fetcher = Fetcher(comm, old.size, leaders)
        numbers[touched] = fetcher.deliver(names[fetcher.rows])
        is_ghost = (numbers < first) | (numbers >= last)
        ghosts, places = np.unique(numbers[is_ghost], return_inverse=True)
        numbers[is_ghost] = last + places
        owners = np.searchsorted(starts, ghosts, side="right") - 1
        self._entities[dim] = (
            numbers - first,
            meshes.any_index_map(comm, last - first, ghosts, owners),
        )
        return self._entities[dim]


class Cut(Wired):
    """Cells for which both sides of some interior facets are boundary."""

    def __init__(self, cells: Cells, flags: Array) -> None:
        super().__init__(cells, flags)
        self.boundary = cells.boundary | flags
        self._number_facets()

    @property
    def whole(self) -> Cells:
        return self._cells

    def across(self, values: Array) -> Array:
        result = self._cells.across(values)
        result[self._flags] = 0
        return result

    @cached_property
    def neighbours(self) -> Array:
        return np.where(self._flags, -1, self._cells.neighbours)
