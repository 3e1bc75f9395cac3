"""The two local problems: the equilibrated flux, and the mixed schemes' potential.

On an affine cell both are a sum of reference tensors, weighted by the entries of one matrix.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._numerics import dense, lanes, reference
from .._numerics.cells import Cells
from .._numerics.parallel import Array
from ._metric import Metric


def _products(fields: Array) -> Array:
    """Return T[ij, p, q] = (field p's component i, field q's component j), for (·, dim, modes)."""
    count, d, _ = fields.shape
    return np.einsum("pim,qjm->ijpq", fields, fields, optimize=True).reshape(d * d, count, count)


def _closest(fields: Array, products: Array, gram: Array, targets: list[Array]) -> Array:
    """Return the weights, (n, count, targets), of the `fields` that come closest to each target.

    Args:
        fields: The reference fields, (count, dim, modes).
        products: Their `_products`.
        gram: The inner product's matrix on each cell, (n, dim²).
        targets: That matrix times each target, (n, dim, modes).
    """
    n, count = len(gram), len(fields)
    systems = lanes.combine(gram, np.pad(products, ((0, 0), (0, 0), (0, len(targets)))))
    for column, target in enumerate(targets, count):
        moments = fields.reshape(count, -1) @ target.reshape(n, -1).T
        systems[:, :, column] = lanes.pack(moments.T)
    solved = lanes.eliminate(systems, count)[:, :, count:]
    return lanes.unpack(solved, np.empty((n, count, len(targets))))


class FluxTensors(NamedTuple):
    """A flux is J s for a reference field s, whose modes are flattened to dim × modes.

    Attributes:
        constraints: From s to its facet moments over |K|, then to the modes of its divergence
            but for the mean, which the facet moments decide.
        inverse: Their pseudo-inverse.
        bubbles: The fields that they do not see, (count, dim, modes).
        products: Those of the bubbles.
    """

    constraints: Array
    inverse: Array
    bubbles: Array
    products: Array


@cache
def flux_tensors(dim: int, degree: int) -> FluxTensors:
    """Return the reference tensors for fluxes of a degree."""
    restrict = reference.trace(dim, degree, degree)
    normal = -dim * np.einsum("fi,fam->iafm", reference.slopes(dim), restrict)
    divergence = reference.derivative(dim, degree)[:, :, 1 : reference.size(dim, degree - 1)]
    modes = divergence.shape[1]
    constraints = np.concatenate([normal.reshape(dim, modes, -1), divergence], axis=2)
    constraints = constraints.reshape(dim * modes, -1)
    bubbles = scipy.linalg.null_space(constraints.T).T.reshape(-1, dim, modes)
    return FluxTensors(constraints, np.linalg.pinv(constraints), bubbles, _products(bubbles))


def lift_flux(
    cells: Cells, metric: Metric, flux: Array, moments: Array, repair: Array, source: Array
) -> tuple[Array, Array]:
    """Return σ* − τ, and the part of it that is due to `repair`, both whitened.

    σ* is the field closest to τ = `flux` with the given normal moments and the divergence −Π f.

    Args:
        cells: The mesh.
        metric: Its metric.
        flux: τ, whitened, (n, dim, modes of degree p).
        moments: The integrals of σ*·n against the facet basis of degree p, (n, dim + 1, ·).
        repair: The part of `moments` that makes up for an inexact solve.
        source: The modes of f, of degree p − 1 or more.
    """
    _, d, modes = flux.shape
    p, split = reference.degree_of(d, modes), (d + 1) * moments.shape[2]
    constraints, inverse, bubbles, products = flux_tensors(d, p)
    results = np.empty(flux.shape), np.empty(flux.shape)
    for part in lanes.batches(cells.count, len(bubbles) ** 2 // 4 + d * modes):
        n, volume = part.stop - part.start, cells.volume[part, None]
        own = dense.product(metric.dual[part], flux[part], transposed=True)
        defects = own.reshape(n, -1) @ -constraints
        defects[:, :split] += moments[part].reshape(n, split) / volume
        defects[:, split:] -= source[part, 1 : reference.size(d, p - 1)]
        mended = repair[part].reshape(n, split) / volume
        fields = [(x @ inverse[: x.shape[1]]).reshape(n, d, modes) for x in (defects, mended)]
        if len(bubbles):
            gram = metric.flux_gram[part]
            weights = _closest(bubbles, products, gram, [dense.product(gram, s) for s in fields])
            # Any bubble keeps the bound valid, also none, if round-off broke the local problem.
            weights[~np.isfinite(dense.squares(weights))] = 0
            for i, field in enumerate(fields):
                field -= np.dot(weights[..., i], bubbles.reshape(-1, d * modes)).reshape(
                    field.shape
                )
        for result, field in zip(results, fields, strict=True):
            result[part] = dense.product(metric.primal[part], field)
    return results


@cache
def _potential_tensors(dim: int, degree: int) -> tuple[Array, Array]:
    """Return the reference gradients of the basis but for the constant, and their products."""
    slopes = reference.derivative(dim, degree)[:, 1:, : reference.size(dim, degree - 1)]
    fields = np.ascontiguousarray(slopes.transpose(1, 0, 2))
    return fields, _products(fields)


def lift_potential(metric: Metric, slope: Array, mean: Array) -> Array:
    """Return the polynomial with a given mean whose gradient is closest to `slope` in energy.

    Args:
        metric: That of the cells.
        slope: a⁻¹σ_h, whitened, (n, dim, modes of degree k). The result has degree k + 1.
        mean: The mean of u_h, (n,).
    """
    count, d, modes = slope.shape
    fields, products = _potential_tensors(d, reference.degree_of(d, modes) + 1)
    result = np.empty((count, len(fields) + 1))
    result[:, 0] = mean
    for part in lanes.batches(count, len(fields) ** 2 // 2):
        target = dense.product(metric.dual[part], slope[part], transposed=True)
        result[part, 1:] = _closest(fields, products, metric.slope_gram[part], [target])[..., 0]
    return result
