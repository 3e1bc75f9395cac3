"""The local problem for the equilibrated flux.

On an affine cell it is a sum of reference tensors, weighted by the entries of one matrix.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._backend import Array
from .._simplex import Doubled, dense, lanes, reference
from ..problem import DiscreteData


class FluxTensors(NamedTuple):
    """A flux is J s for a reference field s, whose modes are flattened to dim × modes."""

    # From s to its facet moments over |K|, then to the modes of its divergence but for the mean,
    # which the facet moments decide.
    constraints: Array
    inverse: Array  # Their pseudo-inverse.
    bubbles: Array  # The fields that they do not see, (count, dim, modes).
    span: lanes.Span  # Theirs.


@cache
def flux_tensors(dim: int, degree: int) -> FluxTensors:
    """Return the reference tensors for fluxes of a degree."""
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
    return FluxTensors(constraints, inverse, bubbles, lanes.Span(bubbles, 2))


@cache
def lifting_gain(dim: int, degree: int) -> float:
    """Return the size of the terms by which a unit field is found again from its constraints."""
    constraints, inverse, *_ = flux_tensors(dim, degree)
    return float(np.linalg.norm(np.abs(constraints) @ np.abs(inverse), 2))


def lift_flux(
    data: DiscreteData, source: Array, flux: Array, moments: Array, repair: Array
) -> tuple[Array, Array]:
    """Return σ*, and the part of σ* − τ that is due to `repair`, both whitened.

    σ* is the field closest to τ = `flux` with the given normal moments and divergence.

    Args:
        data: The problem.
        source: The modes of −div σ*, of degree p − 1. The `moments` decide the mean.
        flux: τ, whitened, (n, dim, modes of degree p).
        moments: The integrals of σ*·n against the facet basis of degree p, (n, dim + 1, ·).
        repair: The part of `moments` that makes up for an inexact solve.
    """
    cells, metric, (_, d, modes) = data.cells, data.metric, flux.shape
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
