"""Extensions of e = g − u* from a facet or an edge into a cell.

The *cone* is tᵐ e(μ), where t is the sum of the barycentric coordinates λ of that facet or edge,
μ = λ/t and m = p + 1. Its derivative by λ_i is tᵐ⁻¹ G_i(μ), so that Σ μ_i G_i = m e.
docs/bound.md derives the formulas.
"""

from functools import cache
from math import comb, prod
from typing import NamedTuple

import numpy as np

from .._backend import Array, collective
from .._simplex import Points, Simplices, dense, reference
from ..data import Pieces, Sample, quadrature
from ..problem import DiscreteData


class Profiles(NamedTuple):
    """Means over facets or edges with v vertices."""

    products: Array  # Of G_i G_j, (n, v, v).
    modes: Array  # The projection of each G_i of degree p, (n, v, modes).
    square: Array  # Of e², with its error, (n,).
    error: Array  # Of the square of the error in G, (n,).


class Cones(NamedTuple):
    """The gradients of cones, or of sums of them, in the metric of ā."""

    projection: Array  # Their L² projection of degree p, whitened, (n, dim, modes).
    remainder: Array  # The energy of what that leaves out, (n,).
    energy: Array  # That of both together, (n,).
    error: Array  # The energy of the error of differentiating and integrating g, (n,).


@cache
def _stencil(dim: int, degree: int, rule_degree: int) -> Array:
    """Return the map from nodal values to the interpolant and its gradient at a rule's points."""
    table = reference.basis(degree, reference.rule(dim, rule_degree)[0]).T
    operators = np.concatenate([np.eye(len(table))[None], reference.derivative(dim, degree)])
    return np.hstack(list(reference.interpolator(dim, degree) @ operators @ table))


def measure_profiles(data: DiscreteData, on: Simplices, noise: float) -> tuple[Profiles, Array]:
    """Return the profiles of Dirichlet facets or their edges, and where they failed. Collective.

    g is differentiated through its interpolants of two degrees on each piece.
    """
    g, dim, p = data.fields.dirichlet.evaluate, on.dim, data.degree
    low, high = p + 4, p + 6
    local, weights = reference.rule(dim, 2 * high)
    with collective(on.cells.comm):
        interpolant = reference.from_nodes(g(Points(on, reference.nodes(dim, p))), dim)

    def profile(pieces: Pieces, degree: int) -> Array:
        points = pieces.points(reference.nodes(dim, degree))
        error = g(points) - reference.evaluate(interpolant[pieces.owner], points.local)
        fields = (error @ _stencil(dim, degree, 2 * high)).reshape(-1, dim + 1, len(weights))
        # Derivatives by the piece's barycentric coordinates, then by those of the simplex.
        by_piece = fields * (np.arange(dim + 1) > 0)[:, None]
        by_simplex = np.linalg.inv(pieces.corners) @ by_piece
        radial = ((local @ pieces.corners).transpose(0, 2, 1) * by_simplex).sum(axis=1)
        return by_simplex + ((p + 1) * fields[:, 0] - radial)[:, None]

    def measure(pieces: Pieces) -> Sample:
        best = profile(pieces, high)
        square = np.square(best).sum(axis=1)
        mass = square @ weights
        gap = np.square(best - profile(pieces, low)).sum(axis=1) @ weights
        error = gap + 2 * np.sqrt(gap * mass)
        blur = noise * high**2 * 2.0**pieces.level
        error = np.where(quadrature.is_rough(mass, error, blur), np.maximum(error, mass), error)
        weighted, where = best * weights, pieces.points(local).local
        values = (np.swapaxes(where, -1, -2) * best).sum(axis=1) / (p + 1)
        parts = weighted @ best.transpose(0, 2, 1), weighted @ reference.basis(p, where)
        flat = np.concatenate(parts, axis=2).reshape(-1, (dim + 1) * width)
        means = np.column_stack([flat, np.square(values) @ weights])
        return Sample(mass, error, 0 * mass, blur, means, square.max(axis=1, keepdims=True))

    width = dim + 1 + reference.size(dim, p)
    totals, unresolved = quadrature.integrate(on, measure, len(weights), on.measure)
    products, modes = np.split(totals.means[:, :-1].reshape(-1, dim + 1, width), [dim + 1], axis=2)
    square = totals.means[:, -1] + totals.error / (p + 1) ** 2
    return Profiles(products, modes, square, totals.error), unresolved


@cache
def _cone_modes(dim: int, corners: tuple[int, ...], degree: int) -> Array:
    """Return the matrix from the modes of G on a facet or edge to those of tᵖ G on the cell."""
    count, others = len(corners), [i for i in range(dim + 1) if i not in corners]
    mu, mu_weights = reference.rule(count - 1, 2 * degree)
    nu, nu_weights = reference.rule(1, degree) if others[1:] else (np.ones((1, 1)), np.ones(1))
    line, weights = reference.rule(1, 2 * degree + dim)
    # On the cell t has a Beta distribution, and is independent of μ and of the rest, ν.
    t = line[:, 1]
    weights = (
        weights * count * comb(dim, count) * t ** (count - 1 + degree) * (1 - t) ** (dim - count)
    )
    points = np.zeros((len(t), len(mu), len(nu), dim + 1))
    points[..., corners] = np.multiply.outer(t, mu)[:, :, None]
    points[..., others] = np.multiply.outer(1 - t, nu)[:, None]
    along = np.einsum("t,n,tmni->mi", weights, nu_weights, reference.basis(degree, points))
    return (mu_weights * reference.basis(degree, mu).T) @ along


def create_cones(data: DiscreteData, cell: Array, corners: Array, profiles: Profiles) -> Cones:
    """Return the cone over the given vertices of each cell."""
    cells, p, count = data.cells, data.degree, corners.shape[1]
    gradients = data.metric.dual[cell] @ reference.hat_gradients(cells.dim)[corners].swapaxes(1, 2)
    metric, volume = gradients.swapaxes(1, 2) @ gradients, cells.volume[cell]
    # The mean of t^(2p) over the cell.
    decay = prod((count + i) / (cells.dim + 1 + i) for i in range(2 * p))
    energy = decay * volume * np.einsum("nij,nij->n", metric, profiles.products).clip(0)
    projection = np.empty((len(cell), cells.dim, reference.size(cells.dim, p)))
    for entity in reference.entities(cells.dim, count - 1):
        rows = (corners == entity).all(axis=1)
        table = _cone_modes(cells.dim, tuple(entity), p)
        projection[rows] = gradients[rows] @ reference.apply(profiles.modes[rows], table)
    remainder = np.sqrt((energy - volume * dense.squares(projection)).clip(0))
    error = np.sqrt(decay * volume * dense.squares(gradients) * profiles.error)
    return Cones(projection, remainder, np.sqrt(energy), error)
