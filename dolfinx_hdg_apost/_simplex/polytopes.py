"""Quadrilaterals, hexahedra, prisms and pyramids, split into simplices.

Each is the union of the cones from its first vertex over the facets that do not hold that, and so
is each of those facets. Vertices are ordered by their coordinates, so neighbours agree.
"""

from functools import cache

import basix
import numpy as np

from .._backend import Array


@cache
def _simplices(kind: str, order: tuple[int, ...], around_centre: bool) -> list[list[int]]:
    topology = basix.topology(basix.CellType[kind])

    def cones(vertices: list[int], dim: int) -> list[list[int]]:
        if len(vertices) == dim + 1:
            return [vertices]
        first = min(vertices, key=order.index)
        sides = (side for side in topology[dim - 1] if {*side} <= {*vertices} - {first})
        return [[first, *rest] for side in sides for rest in cones(side, dim - 1)]

    if around_centre:
        return [
            [len(order), *rest] for side in topology[-2] for rest in cones(side, len(topology) - 2)
        ]
    return cones(topology[-1][0], len(topology) - 1)


def split(kind: str, x: Array, *, around_centre: bool = False) -> Array:
    """Return the local vertices of each cell's simplices, from those of the cells, (n, ·, 3).

    If they are to lie `around_centre`, that comes after the cell's own vertices.
    """
    order = np.lexsort(np.moveaxis(x, 2, 0)[::-1])
    orders, which = np.unique(
        np.vstack([order, np.arange(x.shape[1])]), axis=0, return_inverse=True
    )
    return np.array([_simplices(kind, tuple(row), around_centre) for row in orders.tolist()])[
        which[:-1]
    ]
