"""Nodal averaging across ranks."""

from functools import cache

import numpy as np

from .._numerics import parallel, reference
from .._numerics.cells import Cells
from .._numerics.parallel import Array


@cache
def _entity_nodes(dim: int, degree: int) -> list[Array]:
    """Return the Lagrange nodes inside each vertex, edge and facet: (entities, nodes) each."""
    return [np.array(nodes, np.int64) for nodes in reference.lagrange(dim, degree).entity_dofs[:-1]]


def average(cells: Cells, values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the weighted mean at each Lagrange node over its patch, and where it has weight.

    Collective. All arrays are (n, nodes). The sorted vertices make all cells list the nodes of
    a shared edge or facet in the same order.
    """
    means, seen = values.copy(), weights > 0
    degree = reference.degree_of(cells.dim, values.shape[1])
    for dim, nodes in enumerate(_entity_nodes(cells.dim, degree)):
        if nodes.size:
            entities, index_map = cells.entities(dim)
            weight = weights[:, nodes]
            terms = np.stack([weight * values[:, nodes], weight], axis=-1)
            sums = parallel.assemble(index_map, entities, terms)
            counted = sums[..., 1] > 0
            means[:, nodes] = (sums[..., 0] / np.where(counted, sums[..., 1], 1))[entities]
            seen[:, nodes] = counted[entities]
    return means, seen


def rounding_gain(cells: Cells, a: Array, degree: int) -> Array:
    """Return the largest energy, on each cell, of a polynomial with nodal values in [−1, 1]."""
    slopes = reference.interpolator(cells.dim, degree) @ reference.derivative(cells.dim, degree)
    inverse = cells.gradients[:, 1:]
    metric = inverse @ a @ inverse.transpose(0, 2, 1)
    trace = np.einsum("nij,ij->n", metric, np.einsum("iam,jam->ij", slopes, slopes))
    return np.sqrt(slopes.shape[1] * cells.volume * trace)
