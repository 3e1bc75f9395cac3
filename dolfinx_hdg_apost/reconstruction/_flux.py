"""The local problem for the equilibrated flux.

On an affine cell the problem is a sum of reference tensors, weighted by the entries of one matrix.
"""

from functools import cache

import numpy as np
import scipy.linalg

from .._backend import Array
from .._simplex import Cells, Doubled, Metric, dense, lanes, reference


@cache
def flux_tensors(dim: int, degree: int) -> tuple[Array, Array, Array, lanes.Span]:
    """Return the reference tensors for fluxes J s of a degree, with s flattened to dim × modes.

    Returns:
        The *constraints*, which take s to its facet moments over |K| and then to the modes of its
        divergence but for the mean; their pseudo-inverse; the *bubbles*, (count, dim, modes), which
        the constraints do not see; and the bubbles' span.
    """
    restrict = reference.trace(dim, degree, degree)
    normal = -dim * np.einsum("fi,fam->iafm", reference.hat_gradients(dim), restrict)
    divergence = reference.derivative(dim, degree)[:, :, 1 : reference.size(dim, degree - 1)]
    modes = divergence.shape[1]
    constraints = np.concatenate([normal.reshape(dim, modes, -1), divergence], axis=2)
    constraints = constraints.reshape(dim * modes, -1)
    inverse, bubbles = np.linalg.pinv(constraints), scipy.linalg.null_space(constraints.T).T
    # Both miss the constraints by up to thousands of ε, which one step of refinement mends.
    fields = np.vstack([inverse, bubbles])
    fields -= (Doubled(fields) @ constraints - np.eye(len(fields), len(inverse))).high @ inverse
    inverse, bubbles = fields[: len(inverse)], fields[len(inverse) :].reshape(-1, dim, modes)
    return constraints, inverse, bubbles, lanes.Span(bubbles, 2)


@cache
def lifting_gain(dim: int, degree: int) -> float:
    """Return the size of the terms by which a unit field is found again from its constraints."""
    constraints, inverse, *_ = flux_tensors(dim, degree)
    return float(np.linalg.norm(np.abs(constraints) @ np.abs(inverse), 2))


def lift_flux(
    cells: Cells, metric: Metric, source: Array, flux: Array, moments: Array, repair: Array
) -> tuple[Array, Array]:
    """Return σ*, and the part of σ* − τ that is due to `repair`, both whitened.

    σ* is the field closest to τ = `flux` with the given normal moments and divergence.

    Args:
        cells: The mesh.
        metric: The metric of ā.
        source: The modes of −div σ*, of degree p − 1. The `moments` decide the mean.
        flux: τ, whitened, (n, dim, modes of degree p).
        moments: The integrals of σ*·n against the facet basis of degree p, (n, dim + 1, ·).
        repair: The part of `moments` that makes up for an inexact solve.
    """
    _, d, modes = flux.shape
    p, split = reference.degree_of(d, modes), (d + 1) * moments.shape[2]
    constraints, inverse, bubbles, span = flux_tensors(d, p)
    results, flat = (np.empty(flux.shape), np.empty(flux.shape)), bubbles.reshape(-1, d * modes)
    for part in lanes.batches(cells.count, len(bubbles) ** 2 // 4 + d * modes):
        n, volume = part.stop - part.start, cells.volume[part, None]
        own = dense.product(metric.dual[part], flux[part], transposed=True)
        defects = own.reshape(n, -1) @ -constraints
        defects[:, :split] += moments[part].reshape(n, split) / volume
        defects[:, split:] -= source[part, 1:]
        mended = repair[part].reshape(n, split) / volume
        fields = [(x @ inverse[: x.shape[1]]).reshape(n, d, modes) for x in (defects, mended)]
        if len(bubbles):
            gram = metric.flux_gram[part]
            targets = [dense.product(gram, field) for field in fields]
            weights = span.closest(gram, targets)
            # Any bubble keeps the bound valid, also none, if round-off broke the local problem.
            weights[~np.isfinite(dense.squares(weights))] = 0
            for i, field in enumerate(fields):
                field -= (weights[..., i].copy() @ flat).reshape(field.shape)
        for result, field in zip(results, fields, strict=True):
            result[part] = dense.product(metric.primal[part], field)
        results[0][part] += flux[part]
    return results


@cache
def _without_trace(degree: int, facet: int) -> Array:
    """Return the map that adds the least bubble by which a reference field vanishes on a facet."""
    bubbles = flux_tensors(2, degree)[2]
    trace = np.kron(np.eye(2), reference.trace(2, degree, degree)[facet])
    bubbles = bubbles.reshape(len(bubbles), len(trace))
    return np.eye(len(trace)) - trace @ np.linalg.pinv(bubbles @ trace, 1e-10) @ bubbles


def vanish_on_axis(cells: Cells, metric: Metric, flux: Array, inside: bool = False) -> Array:
    """Change a whitened field in H(div) that has no flow through the axis, so that it is 0 there.

    On a body of revolution its energy would else be infinite. The divergence and the mean flows
    stay as they are.

    Returns:
        The norm of the change in the normal component on each boundary facet, (n, 3). With
        `inside`, interior facets have half the change in the jump, and the call is collective.
    """
    if cells.radii is None:
        return np.zeros(cells.facets.shape)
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
    jumps = (moments + cells.across(moments)) / 2 if inside else 0
    moments = np.where(cells.boundary[..., None], moments, jumps)
    return np.linalg.norm(moments, axis=2) / cells.area**0.5
