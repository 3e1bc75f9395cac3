"""On the axis of a body of revolution a flux must vanish, or its energy is infinite."""

from functools import cache

import numpy as np

from .._backend import Array
from .._simplex import dense, reference
from ..problem import DiscreteData
from ._flux import flux_tensors


@cache
def _without_trace(degree: int, facet: int) -> Array:
    """Return the map that adds the least bubble by which a reference field vanishes on a facet."""
    bubbles = flux_tensors(2, degree).bubbles
    trace = np.kron(np.eye(2), reference.trace(2, degree, degree)[facet])
    bubbles = bubbles.reshape(len(bubbles), len(trace))
    return np.eye(len(trace)) - trace @ np.linalg.pinv(bubbles @ trace, 1e-10) @ bubbles


def vanish_on_axis(data: DiscreteData, flux: Array) -> Array:
    """Change a whitened field in H(div) that has no flow through the axis, so that it is 0 there.

    Its divergence and its mean flows stay as they are.

    Returns:
        The norm of the change in its normal component on each facet, (n, 3). On an interior one
        that is half the change in the jump. It is collective if the data have sheets.
    """
    cells, metric = data.cells, data.metric
    if cells.radii is None:
        return np.zeros(data.fixed.shape)
    rows = np.flatnonzero(cells.radii.min(axis=1) == 0)
    degree = reference.degree_of(2, flux.shape[2])
    (constraints, inverse, *_), split = flux_tensors(2, degree), 3 * (degree + 1)
    own = dense.product(metric.dual[rows], flux[rows], transposed=True).reshape(
        -1, len(constraints)
    )
    moments = (own @ constraints[:, :split]).reshape(-1, 3, degree + 1)
    ends = cells.radii[rows][:, reference.entities(2, 1)] == 0
    peak = (ends & ~ends[..., ::-1]) @ reference.basis(degree, np.eye(2))
    values, peak[..., 0] = np.einsum("nfm,nfm->nf", moments, peak), 0
    change = -values[..., None] * peak / ((degree + 1) ** 2 - 1)
    own += change.reshape(-1, split) @ inverse[:split]
    for facet, along in enumerate(ends.all(axis=2).T):
        own[along] = own[along] @ _without_trace(degree, facet)
    flux[rows] = dense.product(metric.primal[rows], own.reshape(-1, *flux.shape[1:]))
    moments = np.zeros((cells.count, *change.shape[1:]))
    moments[rows] = change * cells.volume[rows, None, None]
    jumps = (moments + cells.across(moments)) / 2 if data.sheets else 0
    moments = np.where(cells.boundary[..., None], moments, jumps)
    return np.linalg.norm(moments, axis=2) / cells.area**0.5
