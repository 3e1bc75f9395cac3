"""Which facets a condition on the vertices holds only by way of their neighbours."""

import numpy as np

from ..._backend import Array, parallel
from ..._simplex import Cells, Simplices, reference

# Two facets whose normals differ by more than this meet at a crease.
_CREASE = np.radians(30)


class _Creases:
    """The ridges at which boundary facets meet. All methods are collective."""

    def __init__(self, cells: Cells) -> None:
        self.on = on = Simplices.of_facets(cells, cells.boundary)
        d, (numbers, self._map) = cells.dim, cells.entities(cells.dim - 2)
        ridges = reference.entities(d, d - 2).tolist()
        facets = reference.entities(d, d - 1).tolist()
        local = np.array([[ridges.index(f[:i] + f[i + 1 :]) for i in range(d)] for f in facets])
        self._ridges = numbers[on.cell[:, None], local[on.facet]]
        lengths = np.linalg.norm(self._sums(on.normals), axis=2)
        self._is_smooth = lengths > np.cos(_CREASE / 2) * self._sums(np.ones(len(on)))

    def _sums(self, values: Array) -> Array:
        """Return those over the facets at the ridge opposite each vertex of each facet."""
        terms = values[:, None].repeat(self._ridges.shape[1], axis=1)
        return parallel.assemble(self._map, self._ridges, 1.0 * terms)[self._ridges]

    def spread(self, flags: Array, through: Array) -> Array:
        """Return the flagged facets and those that they lead to, `through` some and no crease."""
        while True:
            reached = through & ~flags & (self._is_smooth & (self._sums(flags) > 0)).any(axis=1)
            if not parallel.anywhere(self.on.cells.comm, reached):
                return flags
            flags = flags | reached

    def with_own_vertex(self, flags: Array) -> Array:
        """Return the flagged facets that have a vertex off the creases between flagged ones."""
        on, is_crease = self.on, ~self._is_smooth & (self._sums(flags) > 1)
        counts = on.onto_vertices(is_crease.sum(axis=1)[:, None] - is_crease)
        return flags & (counts[on.cell[:, None], on.corners] == 0).any(axis=1)


def without_corners(cells: Cells, flags: Array) -> tuple[Array, Array]:
    """Drop the facets of degree 1 that only cut the corner of a face between Dirichlet faces.

    Collective. Also flag the cells on a side that has no vertex of its own.
    """
    creases, result = _Creases(cells), np.zeros(flags.shape, bool)
    held = flags[creases.on.index]
    sure = creases.spread(creases.with_own_vertex(held), held)
    result[creases.on.index] = ~creases.spread(~held, held & ~sure)
    return result, creases.on.onto_cells(result[creases.on.index] & ~sure) > 0
