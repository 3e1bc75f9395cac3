"""The two local problems: the equilibrated flux, and the mixed schemes' potential.

On an affine cell both are a sum of reference tensors, weighted by the entries of one matrix.
"""

from functools import cache

import numpy as np
import scipy.linalg

from .._numerics import dense, reference
from .._numerics.cells import Cells
from .._numerics.parallel import Array


def _products(fields: Array) -> Array:
    """Return T[ij, pq] = (field p's component i, field q's component j), for (·, dim, modes)."""
    count, d, _ = fields.shape
    return np.einsum("pim,qjm->ijpq", fields, fields, optimize=True).reshape(d * d, count * count)


def _closest(fields: Array, products: Array, metric: Array, loads: Array) -> Array:
    """Return the weights of the combination of `fields` that is closest to a target.

    Args:
        fields: The reference fields, (count, dim, modes).
        products: Their `_products`.
        metric: The inner product's matrix on each cell, (n, dim, dim).
        loads: The metric times the targets, (n, targets, dim, modes).
    """
    (n, d, _), count = metric.shape, len(fields)
    matrices = (metric.reshape(n, d * d) @ products).reshape(n, count, count)
    moments = reference.apply(loads.reshape(*loads.shape[:2], -1), fields.reshape(count, -1).T)
    return dense.solve_definite(matrices, moments)


@cache
def _flux_tensors(dim: int, degree: int) -> tuple[Array, Array, Array, Array]:
    """Return the constraints on a flux, their pseudo-inverse, and the bubbles with products.

    A flux is J s for the reference field s. The constraints are its facet moments over |K|,
    then the modes of its divergence but for the mean, which the facet moments decide.
    """
    slopes = np.vstack([-np.ones(dim), np.eye(dim)])
    normal = -dim * np.einsum("fi,fam->iafm", slopes, reference.trace(dim, degree, degree))
    divergence = reference.derivative(dim, degree)[:, :, 1 : reference.size(dim, degree - 1)]
    modes = divergence.shape[1]
    constraints = np.concatenate([normal.reshape(dim, modes, -1), divergence], axis=2)
    constraints = constraints.reshape(dim * modes, -1)
    bubbles = scipy.linalg.null_space(constraints.T).T.reshape(-1, dim, modes)
    return constraints, np.linalg.pinv(constraints), bubbles, _products(bubbles)


def lift_flux(
    cells: Cells, whiten: Array, flux: Array, moments: Array, repair: Array, source: Array
) -> tuple[Array, Array]:
    """Return σ* − τ, and the part of it that is due to `repair`.

    σ* is the field closest to τ = `flux`, in the norm ‖W·‖, with the given normal moments and
    with divergence −Π f.

    Args:
        cells: The mesh.
        whiten: W, (n, dim, dim).
        flux: τ, (n, dim, modes of degree p).
        moments: The integrals of σ*·n against the facet basis of degree p, (n, dim + 1, ·).
        repair: The part of `moments` that makes up for an inexact solve.
        source: The modes of f, of degree p − 1 or more.
    """
    _, d, modes = flux.shape
    p = reference.degree_of(d, modes)
    constraints, inverse, bubbles, products = _flux_tensors(d, p)
    result = np.empty((2, *flux.shape))
    for part in dense.batches(cells.count, len(bubbles) ** 2 + 4 * d * modes):
        jacobian, volume = cells.jacobian[part], cells.volume[part, None]
        n, split = len(volume), moments[0].size
        defects = np.zeros((n, 2, len(inverse)))
        defects[:, 0, :split] = moments[part].reshape(n, split) / volume
        defects[:, 1, :split] = repair[part].reshape(n, split) / volume
        defects[:, 0, split:] = -source[part, 1 : reference.size(d, p - 1)]
        defects[:, 0] -= (cells.gradients[part, 1:] @ flux[part]).reshape(n, -1) @ constraints
        fields = reference.apply(defects, inverse).reshape(n, 2, d, modes)
        if len(bubbles):
            mapped = whiten[part] @ jacobian
            metric = mapped.transpose(0, 2, 1) @ mapped
            weights = _closest(bubbles, products, metric, metric[:, None] @ fields)
            # Any bubble keeps the bound valid, also none, if round-off broke the local problem.
            weights[~np.isfinite(dense.squares(weights))] = 0
            flat = bubbles.reshape(len(bubbles), -1)
            fields -= reference.apply(weights, flat).reshape(fields.shape)
        result[:, part] = (jacobian[:, None] @ fields).swapaxes(0, 1)
    return result[0], result[1]


@cache
def _potential_tensors(dim: int, degree: int) -> tuple[Array, Array]:
    """Return the reference gradients of the basis but for the constant, and their products."""
    slopes = reference.derivative(dim, degree)[:, 1:, : reference.size(dim, degree - 1)]
    fields = np.ascontiguousarray(slopes.transpose(1, 0, 2))
    return fields, _products(fields)


def lift_potential(cells: Cells, a: Array, slope: Array, mean: Array) -> Array:
    """Return the polynomial with a given mean whose gradient is closest to `slope` in energy.

    Args:
        cells: The mesh.
        a: The coefficient's mean, (n, dim, dim).
        slope: a⁻¹σ_h, (n, dim, modes of degree k). The result has degree k + 1.
        mean: The mean of u_h, (n,).
    """
    d = cells.dim
    fields, products = _potential_tensors(d, reference.degree_of(d, slope.shape[2]) + 1)
    result = np.empty((cells.count, len(fields) + 1))
    result[:, 0] = mean
    for part in dense.batches(cells.count, len(fields) ** 2):
        inverse = cells.gradients[part, 1:]
        weighted = inverse @ a[part]
        metric, loads = weighted @ inverse.transpose(0, 2, 1), weighted @ slope[part]
        result[part, 1:] = _closest(fields, products, metric, loads[:, None])[:, 0]
    return result
