"""Extensions of e = g − u* from a facet or an edge into a cell.

The *cone* is tᵐ e(μ), where t is the sum of the barycentric coordinates λ of that facet or edge,
μ = λ/t and m = p + 1. Its derivative by λ_i is tᵐ⁻¹ G_i(μ), so that Σ μ_i G_i = m e.
docs/bound.md derives the formulas.
"""

from functools import cache
from math import comb, prod
from typing import NamedTuple

import numpy as np

from ..._backend import Array, collective
from ..._simplex import Cells, Metric, Points, dense, reference
from ...data import Field, Leaves


class Profiles(NamedTuple):
    """Means over facets or edges with v vertices."""

    products: Array  # Of G_i G_j, (n, v, v).
    modes: Array  # The projection of each G_i of degree p, (n, v, modes).
    square: Array  # Of e², with its error, (n,).
    error: Array  # Of the square of the distance of G from a field with those means, (n,).


def measure_profiles(g: Field, leaves: Leaves, p: int) -> tuple[Profiles, Array]:
    """Return the profiles of Dirichlet facets or their edges, and the round-off in g. Collective.

    The leaves hold g and its derivatives along the edges from vertex 0.
    """
    on = leaves.integrand.on
    dim, v, count = on.dim, on.dim + 1, len(on)
    products, modes = np.zeros((count, v, v)), np.zeros((count, v, reference.size(dim, p)))
    square, error, noise = np.zeros((3, count))
    with collective(on.cells.comm):
        nodal = g.evaluate(Points(on, reference.nodes(dim, p)))
        interpolant = reference.from_nodes(nodal - nodal[:, :1], dim)
        slopes = np.einsum("na,iam->nim", interpolant, reference.derivative(dim, p))
        interpolant = np.concatenate([interpolant[:, None], slopes], axis=1)
        for found, rule in leaves.batches(v):
            (local, weights), pieces = reference.rule(dim, rule.degree), found.pieces
            e, owner = leaves.values(found, local).swapaxes(1, 2), pieces.owner
            e[:, 0] -= nodal[owner, :1]
            e = e - reference.evaluate(pieces.restrict(interpolant[owner]), local)
            mu = np.swapaxes(local @ pieces.corners, 1, 2)
            common = (p + 1) * e[:, 0] - np.einsum("niq,niq->nq", mu[:, 1:], e[:, 1:])
            profile = common[:, None] + e * (np.arange(v) > 0)[:, None]
            mean_products = (profile * weights) @ profile.swapaxes(1, 2)
            np.add.at(products, owner, pieces.share[:, None, None] * mean_products)
            local_modes = reference.apply(profile, reference.projector(dim, p, rule.degree))
            np.add.at(modes, owner, pieces.moments(local_modes))
            size = np.sqrt(np.square(e[:, 0]) @ weights) + 2 * found.near[:, 0]
            near = p * found.near[:, 0] + found.near.sum(axis=1)
            np.add.at(square, owner, pieces.share * size**2)
            np.add.at(error, owner, pieces.share * v * (2 * near) ** 2)
            np.maximum.at(noise, owner, found.noise[:, 0] * ~(found.sampled | found.singular))
    return Profiles(products, modes, square, error), noise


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


def create_cones(
    cells: Cells, metric: Metric, cell: Array, corners: Array, profiles: Profiles
) -> tuple[Array, ...]:
    """Return the cone over some vertices of each cell.

    It comes as the `projection`, `remainder`, `energy` and `error` of a `Lifting`, and its L² norm.
    """
    count = corners.shape[1]
    p = reference.degree_of(count - 1, profiles.modes.shape[2])
    gradients = metric.dual[cell] @ reference.hat_gradients(cells.dim)[corners].swapaxes(1, 2)
    gram, volume = gradients.swapaxes(1, 2) @ gradients, cells.volume[cell]
    # The means of t^(2p) and t^(2m) over the cell.
    decay, mass = (
        prod((count + i) / (cells.dim + 1 + i) for i in range(2 * power)) for power in (p, p + 1)
    )
    energy = decay * volume * np.einsum("nij,nij->n", gram, profiles.products).clip(0)
    projection = np.empty((len(cell), cells.dim, reference.size(cells.dim, p)))
    for entity in reference.entities(cells.dim, count - 1):
        rows = (corners == entity).all(axis=1)
        table = _cone_modes(cells.dim, tuple(entity), p)
        projection[rows] = gradients[rows] @ reference.apply(profiles.modes[rows], table)
    remainder = np.sqrt((energy - volume * dense.squares(projection)).clip(0))
    error = np.sqrt(decay * volume * dense.squares(gradients) * profiles.error)
    return projection, remainder, np.sqrt(energy), error, np.sqrt(mass * volume * profiles.square)
