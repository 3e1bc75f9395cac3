"""Which facets a condition on the vertices holds only by way of their neighbours."""

import numpy as np

from ..._backend import Array, parallel
from ..._simplex import Cells, Simplices, reference

# Two facets whose normals differ by more than this meet at a crease.
_CREASE = np.radians(30)


def without_corners(cells: Cells, flags: Array) -> tuple[Array, Array]:
    """Drop the facets of degree 1 that only cut the corner of a face between Dirichlet faces.

    Collective. Also flag the cells on a side that has no vertex of its own.
    """
    on, d = Simplices.of_facets(cells, cells.boundary), cells.dim
    (numbers, ridge_map), ridges = cells.entities(d - 2), reference.entities(d, d - 2).tolist()
    facets = reference.entities(d, d - 1).tolist()
    local = np.array([[ridges.index(f[:i] + f[i + 1 :]) for i in range(d)] for f in facets])
    opposite = numbers[on.cell[:, None], local[on.facet]]

    def sums(values: Array) -> Array:
        """Sum values over the facets at the ridge opposite each vertex of each facet."""
        return parallel.assemble(ridge_map, opposite, 1.0 * values[:, None].repeat(d, 1))[opposite]

    def spread(start: Array, through: Array) -> Array:
        """Flag the facets that are reached from the `start`, `through` some and over no crease."""
        while True:
            reached = through & ~start & (is_smooth & (sums(start) > 0)).any(axis=1)
            if not parallel.anywhere(cells.comm, reached):
                return start
            start = start | reached

    lengths, held = np.linalg.norm(sums(on.normals), axis=2), flags[on.index]
    is_smooth = lengths > np.cos(_CREASE / 2) * sums(np.ones(len(on)))
    # A facet is surely held if it has a vertex off the creases between held facets.
    is_crease = ~is_smooth & (sums(held) > 1)
    counts = on.onto_vertices(is_crease.sum(axis=1)[:, None] - is_crease)
    sure = spread(held & (counts[on.cell[:, None], on.corners] == 0).any(axis=1), held)
    result = np.zeros(flags.shape, bool)
    result[on.index] = ~spread(~held, held & ~sure)
    return result, on.onto_cells(result[on.index] & ~sure) > 0
