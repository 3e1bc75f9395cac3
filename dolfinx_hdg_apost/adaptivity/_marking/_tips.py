"""Vertices in 3D that are singular by themselves, as a point in a corner is to its adjoint.

Halving the edges at such a *tip*, and no others, adds three cells for each that touches it. A level
of plain refinement would add thousands on a stretched grid, to keep the cells' shapes.
"""

from mpi4py import MPI

import numpy as np

from ..._backend import Array, parallel
from ..._simplex import Cells
from ...problem import Transfer, shrunk
from ._mark import too_small

# A tip has the first share of a problem's error around it. It is to keep the second of the rest,
# which is little since sharpening gains less there.
_SHARE, _LEFT = 0.3, 0.02
# Before any rate is known, it needs this share, on a mesh of so many cells.
_CLEAR_SHARE, _MANY_CELLS = 0.9, 500
_MOST_LEVELS = 16


def _worst(cells: Cells, errors: Array, share: float) -> tuple[Array, Array]:
    """Flag the vertex with most of each error around it, if that is a share. Collective.

    With the flags, (n, dim + 1, ...), comes the error around that vertex over the rest.
    """
    sums = cells.at_vertices(errors[:, None].repeat(cells.dim + 1, 1))
    most = parallel.reduced(cells.comm, sums.max(axis=(0, 1), initial=0), MPI.MAX)
    total = parallel.reduced(cells.comm, errors.sum(axis=0))
    flags = (sums > (1 - 1e-7) * most) & (most > share * total)
    return flags, most / np.maximum(total - most, 1e-9 * total + 1e-300)


def at_clear_tips(cells: Cells, errors: Array) -> Array:
    """Flag the errors that lie at a tip, as far as one solve tells. Collective."""
    if cells.dim < 3 or cells.index_map.size_global < _MANY_CELLS:
        return np.zeros(errors.shape, bool)
    return _worst(cells, errors, _CLEAR_SHARE)[0].any(axis=1)


def with_tips_shrunk(cells: Cells, errors: Array, rates: Array) -> tuple[Transfer | None, Array]:
    """Return the way to a mesh that is graded to the tips, and the factors of the errors.

    Collective. The `rates` are infinite where they are too high for a tip.
    """
    flags, excess = _worst(cells, errors, _SHARE)
    weights = flags.any(axis=1) * errors
    slow, inverse, total = parallel.reduced(
        cells.comm, [(weights * terms).sum(axis=0) for terms in (rates < np.inf, 1 / rates, 1)]
    )
    is_tip, rate = slow > total / 2, (slow / (inverse + 1e-300)).clip(1)
    levels = is_tip * np.ceil(np.log2(excess / _LEFT + 1) / rate).clip(max=_MOST_LEVELS)
    factors = np.where(flags.any(axis=1), 0.5 ** (rate * levels), 1)
    left, whole = (flags * levels).max(axis=(2, 3)), None
    while parallel.anywhere(cells.comm, tips := left > 0):
        if too_small(cells, np.flatnonzero(tips.any(axis=1))):
            break
        refinement = shrunk(cells, tips)
        cells = refinement.straight_cells()
        is_old, left = refinement.corners(cells) == 1, refinement.inherit(left)[: cells.count]
        left = np.einsum("nij,nj->ni", is_old, left) - 1
        if whole:
            refinement.start_with(whole)
        whole = refinement
    return whole, factors
