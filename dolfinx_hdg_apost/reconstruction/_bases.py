"""Bases for corrections to u* and to σ*, on which Jacobi's method works at any degree.

A function that belongs to a vertex, an edge or a facet is extended with the least energy on the
regular simplex, and those of one entity are orthonormal there. By the simplex's symmetry this
gives the same values on a facet from both sides. The plain lowest-order functions are kept
besides, so the sets are redundant.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from .._backend import Array
from .._simplex import EPS, dense, lagrange_layout, reference
from ._flux import flux_tensors, lifting_gain

# Two tables are rounded, by ε/2 each, and four sums lead from them to a correction's field.
_ROUNDINGS = 5 * EPS


class Basis(NamedTuple):
    """Functions on the reference cell, ordered as `Numbering` orders them."""

    layout: tuple[int, ...]  # The number that belong to one entity of each dimension.
    on_facet: Array  # Which belong to the closure of each facet, (dim + 1, count).
    fields: Array  # The gradients, or the fluxes themselves, (count, dim, modes).
    values: Array  # The potentials, (count, modes). For fluxes, their divergence or nothing.
    noise: Array  # The norm of the round-off in each one's field and values, as it is used.


def _owners(dim: int, layout: tuple[int, ...]) -> Array:
    """Return the vertices of each function's entity, as the bits of a number."""
    bits = [(1 << reference.entities(dim, d)).sum(axis=1).repeat(n) for d, n in enumerate(layout)]
    return np.concatenate(bits)


def _make_conforming(change: Array, dim: int, rows: Array, columns: Array) -> None:
    """Give all entities of a dimension the combinations of the first, which differ by round-off."""
    for d in range(dim):
        entities = (1 << reference.entities(dim, d)).sum(axis=1)
        blocks = [np.ix_(rows & entity == rows, columns == entity) for entity in entities]
        for block in blocks[1:]:
            change[block] = change[blocks[0]]


def _basis(
    layout: tuple[int, ...], fields: Array, values: Array, noise: Array, gram: Array, plain: Array
) -> Basis:
    """Return the basis for conforming `fields`, and their combinations `plain`, one an entity."""
    dim, count = fields.shape[1], len(fields)
    energy = fields.reshape(count, -1) @ (gram @ fields).reshape(count, -1).T
    owners, rows, normalize = _owners(dim, layout), [], {}
    for number, entity in enumerate(dict.fromkeys(owners.tolist())):
        own, around = owners == entity, (owners & entity == entity) & (owners != entity)
        extended = np.eye(count)[own]
        coupling = energy[np.ix_(around, own)]
        extended[:, around] = -np.linalg.solve(energy[np.ix_(around, around)], coupling).T
        if entity.bit_count() not in normalize:
            root = np.linalg.cholesky(extended @ energy @ extended.T)
            normalize[entity.bit_count()] = np.linalg.inv(root)
        rows += [normalize[entity.bit_count()] @ extended, plain[number : number + 1]]
    change, lowest = np.vstack(rows), int(np.flatnonzero(layout)[0])
    layout = tuple(n + (d == lowest) for d, n in enumerate(layout))
    _make_conforming(change, dim, _owners(dim, layout), owners)
    on_facet = (_owners(dim, layout) >> np.arange(dim + 1)[:, None]) & 1 == 0
    fields, values = np.tensordot(change, fields, 1), change @ values
    return Basis(layout, on_facet, fields, values, np.abs(change) @ noise)


@cache
def potential_basis(dim: int, degree: int) -> Basis:
    """Return continuous functions of a degree."""
    values = reference.interpolator(dim, degree)
    gradients = (values @ reference.derivative(dim, degree)).swapaxes(0, 1)
    fields = gradients[..., : reference.size(dim, degree - 1)]
    hats, gram = reference.nodes(dim, degree).T, np.linalg.inv(np.eye(dim) + 1)
    terms = (np.abs(values) @ np.abs(reference.derivative(dim, degree))).swapaxes(0, 1)
    noise = _ROUNDINGS * np.sqrt(dense.squares(terms) + dense.squares(values))
    return _basis(lagrange_layout(dim, degree), fields, values, noise, gram, hats)


@cache
def flux_basis(dim: int, degree: int) -> Basis:
    """Return divergence-free fields of a degree, whose normal components are continuous.

    They are circulations around each ridge (a vertex in 2D, an edge in 3D), fields with one
    higher normal moment on one facet, and bubbles. A flux is ±J s/|K|, with the sign of det J.
    """
    _, inverse, bubbles, _ = flux_tensors(dim, degree)
    m, ridges = reference.size(dim - 1, degree), reference.entities(dim, dim - 2)
    moments = np.zeros((len(ridges) + (dim + 1) * (m - 1), dim + 1, m))
    for f, facet in enumerate(reference.entities(dim, dim - 1).tolist()):
        for i in range(dim):
            ridge = ridges.tolist().index(facet[:i] + facet[i + 1 :])
            moments[ridge, f, 0] = (-1) ** (f + i)
        first = len(ridges) + f * (m - 1)
        moments[first : first + m - 1, f, 1:] = (-1) ** f * np.eye(m - 1)
    lifted = moments.reshape(len(moments), -1) @ inverse[: (dim + 1) * m]
    lifted = lifted.reshape(-1, *bubbles.shape[1:])
    # A circulation is the constant field with those flows.
    lifted[: len(ridges), :, 1:] = 0
    fields, layout = np.concatenate([lifted, bubbles]), (0,) * (dim - 2) + (1, m - 1, len(bubbles))
    plain = np.eye(len(ridges), len(fields))
    noise = _ROUNDINGS * lifting_gain(dim, degree) * dense.norms(fields)
    return _basis(layout, fields, np.empty((len(fields), 0)), noise, np.eye(dim) + 1, plain)


@cache
def divergent_basis(dim: int, degree: int) -> Basis:
    """Return `flux_basis` with the bubbles that have a divergence, which come last.

    Those are orthogonal on the regular simplex, and so are their divergences.
    """
    (_, inverse, bubbles, _), plain = flux_tensors(dim, degree), flux_basis(dim, degree)
    count = reference.size(dim, degree - 1) - 1
    gram = np.kron(np.eye(dim) + 1, np.eye(bubbles.shape[2]))
    fields, free = inverse[len(inverse) - count :], bubbles.reshape(len(bubbles), len(gram))
    noise = _ROUNDINGS * (lifting_gain(dim, degree) * dense.norms(fields) + 1)
    fields = fields - np.linalg.solve(free @ gram @ free.T, free @ gram @ fields.T).T @ free
    turn = np.linalg.eigh(fields @ gram @ fields.T)[1].T
    return Basis(
        (*plain.layout[:-1], plain.layout[-1] + count),
        np.pad(plain.on_facet, [(0, 0), (0, count)]),
        np.concatenate([plain.fields, (turn @ fields).reshape(count, *bubbles.shape[1:])]),
        np.pad(turn, [(len(plain.fields), 0), (1, bubbles.shape[2] - count - 1)]),
        np.append(plain.noise, np.abs(turn) @ noise),
    )


def normal_moments(basis: Basis) -> Array:
    """Return the integrals of fluxes against each facet's modes, (dim + 1, count, modes)."""
    count, dim, modes = basis.fields.shape
    degree = reference.degree_of(dim, modes)
    size = reference.size(dim - 1, degree)
    normal = flux_tensors(dim, degree)[0][:, : (dim + 1) * size]
    moments = (basis.fields.reshape(count, -1) @ normal).reshape(count, dim + 1, size)
    return moments.swapaxes(0, 1) * basis.on_facet[..., None]
