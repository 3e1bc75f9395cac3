"""Polynomials on the reference simplex.

Points are barycentric. A polynomial is stored by its *modes*: its coefficients in Basix's
hierarchical Legendre basis, scaled so that the mean of φ_i φ_j is δ_ij. Mode 0 is the mean,
and an L² projection to a lower degree is a truncation. Arrays of modes have the shape
(simplices, *components, modes).

The tables are computed in doubled digits, so that each entry is off by its own rounding alone.
"""

from functools import cache, reduce
from itertools import permutations
from math import comb, factorial, prod

import basix
import numpy as np

from .._backend import Array
from . import dense, jacobi
from .doubled import Doubled, stack

CELL_TYPES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}
EPS = float(np.finfo(np.float64).eps)


def size(dim: int, degree: int) -> int:
    """Return the dimension of the polynomials of a degree."""
    return comb(degree + dim, dim)


def height(dim: int, degree: int) -> int:
    """Return the largest value of a polynomial whose mean square is 1. A vertex attains it."""
    return size(dim, degree)


def largest(modes: Array, dim: int) -> Array:
    """Return a bound on the length of each polynomial's values, from (n, *components, modes)."""
    return dense.norms(modes[..., 0]) + height(dim, degree_of(dim, modes.shape[-1])) * dense.norms(
        modes[..., 1:]
    )


@cache
def degree_of(dim: int, modes: int) -> int:
    """Return the degree that has this many modes."""
    return next(degree for degree in range(modes) if size(dim, degree) == modes)


@cache
def entities(dim: int, entity_dim: int) -> Array:
    """Return the vertices of each sub-entity. Facet i lies opposite vertex i."""
    return np.array(basix.topology(CELL_TYPES[dim])[entity_dim])


def hat_gradients(dim: int) -> Array:
    """Return the gradients of the barycentric coordinates on the reference cell, (dim + 1, dim)."""
    return np.vstack([-np.ones(dim), np.eye(dim)])


def encode(order: Array) -> Array:
    """Return a small number for each row, which is an order of the vertices."""
    return order @ order.shape[-1] ** np.arange(order.shape[-1])


def _by_order(dim: int, points: Array) -> Array:
    """Return T, where `points[j]` in sorted vertices is `points[T[encode(order), j]]` unsorted."""
    table = np.zeros(((dim + 1) ** (dim + 1), len(points)), np.int64)
    for order in map(np.array, permutations(range(dim + 1))):
        unsorted = points @ np.eye(dim + 1)[order]
        table[encode(order)] = np.abs(unsorted[:, None] - points).sum(axis=2).argmin(axis=1)
    return table


@cache
def sorted_entities(dim: int, entity_dim: int) -> Array:
    """Return DOLFINx's local number of each sorted sub-entity, for each encoded order."""
    return _by_order(dim, np.eye(dim + 1)[entities(dim, entity_dim)].mean(axis=1))


@cache
def sorted_nodes(dim: int, degree: int) -> Array:
    """Return DOLFINx's local number of each sorted Lagrange node, for each encoded order."""
    return _by_order(dim, nodes(dim, degree))


def basis(degree: int, points: Array) -> Array:
    """Return the basis, (..., modes), at barycentric points, (..., dim + 1)."""
    dim = points.shape[-1] - 1
    shape = (*points.shape[:-1], size(dim, degree))
    if degree == 0 or points.size == 0:
        return np.ones(shape)
    flat = np.ascontiguousarray(points.reshape(-1, dim + 1)[:, 1:])
    table = basix.tabulate_polynomials(basix.PolynomialType.legendre, CELL_TYPES[dim], degree, flat)
    return (table.T / factorial(dim) ** 0.5).reshape(shape)


def apply(modes: Array, matrix: Array) -> Array:
    """Return `modes @ matrix` as a single matrix product, however many axes come first."""
    rows = prod(modes.shape[:-1])
    return (modes.reshape(rows, len(matrix)) @ matrix).reshape(*modes.shape[:-1], matrix.shape[1])


def _runs(points: Array) -> Array:
    """Return the rows at which separate points change. Like pieces of cells have the same ones."""
    return np.flatnonzero(np.append(True, (points[1:] != points[:-1]).any(axis=(1, 2))))[
        : len(points)
    ]


def _by_tables(rows: Array, points: Array, degree: int, *, transposed: bool) -> Array:
    """Return each of some rows, (n, *components, ·), times the basis at its own points."""
    starts = _runs(points)
    tables = basis(degree, points[starts])
    tables = tables.swapaxes(1, 2) if transposed else tables
    if 0 < 8 * len(starts) < len(rows) or tables[:1].size > 4096:
        return np.concatenate(list(map(apply, np.split(rows, starts[1:]), tables)))
    if len(starts) < len(rows):
        tables = tables.repeat(np.diff([*starts, len(rows)]), axis=0)
    flat = rows.reshape(len(rows), prod(rows.shape[1:-1]), rows.shape[-1])
    return (flat @ tables).reshape(*rows.shape[:-1], tables.shape[2])


def evaluate(modes: Array, points: Array) -> Array:
    """Return values, (n, *components, q), at shared (q, ·) or separate (n, q, ·) points."""
    degree = degree_of(points.shape[-1] - 1, modes.shape[-1])
    if points.ndim == 2:
        return apply(modes, basis(degree, points).T)
    return _by_tables(modes, points, degree, transposed=True)


def tested(weights: Array, points: Array, degree: int) -> Array:
    """Return the sums of weights, (n, *components, q), times the basis at separate points."""
    return _by_tables(weights, points, degree, transposed=False)


def resized(modes: Array, count: int) -> Array:
    """Return the modes truncated, or padded with zeros, to `count`."""
    size = modes.shape[-1]
    return modes.copy() if count == size else apply(modes, np.eye(size, count))


def _barycentric(points: Array) -> Doubled:
    columns = list(map(Doubled, points.T))
    return stack([reduce(Doubled.__sub__, columns, Doubled(1)), *columns], 1)


def rule_type(dim: int, degree: int) -> basix.QuadratureType:
    """Return the smallest kind of rule with positive weights and interior points."""
    if dim > 1 and 0 < degree <= (30 if dim == 2 else 14):
        return basix.QuadratureType.xiao_gimbutas
    return basix.QuadratureType.gauss_jacobi


@cache
def _rule(dim: int, degree: int) -> tuple[Doubled, Doubled]:
    if rule_type(dim, degree) == basix.QuadratureType.gauss_jacobi:
        return jacobi.rule(dim, degree)
    points, weights = basix.make_quadrature(CELL_TYPES[dim], degree, rule_type(dim, degree))
    points, weights = np.asarray(points), factorial(dim) * np.asarray(weights)
    # The values are some units off in their last place, which one step of Newton's method mends.
    exact = _barycentric(points)
    misses = (jacobi.basis(degree, exact) @ weights[:, None] - np.eye(size(dim, degree), 1)).high
    kind = basix.PolysetType.standard
    tables = basix.polynomials.tabulate_polynomial_set(CELL_TYPES[dim], kind, degree, 1, points)
    slopes = np.hstack(list(tables * weights)) / factorial(dim) ** 0.5
    normal = slopes @ slopes.T + 1e-12 * np.eye(len(slopes))
    growth, *moves = (-slopes.T @ np.linalg.solve(normal, misses)).reshape(dim + 1, -1)
    return exact + np.transpose(moves) @ hat_gradients(dim).T, Doubled(weights, weights * growth)


@cache
def rule(dim: int, degree: int) -> tuple[Array, Array]:
    """Return the points, and weights that sum to 1, of a rule exact to a degree."""
    points, weights = _rule(dim, degree)
    return points.high, weights.high


@cache
def at_rule(dim: int, degree: int, rule_degree: int) -> Array:
    """Return the matrix, (modes, q), from modes to values at a rule's points."""
    points = _rule(dim, rule_degree)[0]
    parts = dense.batches(len(points.high), size(dim, degree))
    return np.hstack([jacobi.basis(degree, points[part]).high for part in parts])


@cache
def projector(dim: int, degree: int, rule_degree: int) -> Array:
    """Return the matrix, (q, modes), from values at a rule's points to modes."""
    return (rule(dim, rule_degree)[1] * at_rule(dim, degree, rule_degree)).T


@cache
def derivative(dim: int, degree: int) -> Array:
    """Return D, (dim, modes, modes), such that `modes @ D[i]` is ∂/∂X_i on the reference cell."""
    # By parts, the product of a mode's derivative with a lower mode is an integral over facets.
    traces, degrees = _trace(dim, degree), jacobi.degrees(dim, degree)
    products = traces @ traces.moved(lambda table: table.swapaxes(1, 2))
    return _rounded((products[:1] - products[1:]) * dim) * (degrees[:, None] > degrees)


def gradient(modes: Array, mapping: Array) -> Array:
    """Return `mapping` times the reference gradient, (n, dim, modes), in the scalar's own modes."""
    d, count = mapping.shape[1], modes.shape[1]
    table = derivative(d, degree_of(d, count)).transpose(1, 0, 2).reshape(count, d * count)
    return dense.product(mapping, (modes @ table).reshape(-1, d, count))


@cache
def _times_hats(dim: int, degree: int) -> Array:
    """Return T, (dim + 1, modes, more modes), such that `modes @ T[i]` is the product with λ_i."""
    points, weights = jacobi.rule(dim, 2 * degree + 2)
    values = jacobi.basis(degree + 1, points)
    lower, tests = values[: size(dim, degree)], (values * weights).moved(np.transpose)
    return np.array([_rounded(lower * points[:, i] @ tests) for i in range(dim + 1)])


def weighed(modes: Array, weights: Array) -> Array:
    """Return the product with an affine weight, which is given at the vertices, (n, dim + 1)."""
    dim = weights.shape[1] - 1
    tables = _times_hats(dim, degree_of(dim, modes.shape[-1]))
    terms = ((w * apply(modes, table).T).T for w, table in zip(weights.T, tables, strict=True))
    return reduce(np.add, terms)


def mass(weights: Array, count: int) -> Array:
    """Return the means of φ_i φ_j times a weight as for `weighed`, (n, count, count)."""
    dim = weights.shape[1] - 1
    return np.tensordot(weights, _times_hats(dim, degree_of(dim, count))[..., :count], 1)


def divided(modes: Array, weights: Array) -> tuple[Array, Array]:
    """Divide by a weight as for `weighed`, which is nowhere negative.

    The quotient has the same degree. The remainder has one more, and is orthogonal to it.
    """
    count, quotient = modes.shape[-1], np.empty(modes.shape)
    for part in dense.batches(len(modes), count**2):
        rows = modes[part].reshape(part.stop - part.start, -1, count).swapaxes(1, 2)
        solved = np.linalg.solve(mass(weights[part], count), rows)
        quotient[part] = solved.swapaxes(1, 2).reshape(modes[part].shape)
    remainder = -weighed(quotient, weights)
    remainder[..., :count] = 0
    return quotient, remainder


@cache
def bernstein(dim: int, degree: int) -> tuple[Array, Array]:
    """Return the powers of λ in Bernstein's basis, and the matrix from modes to it."""
    powers = np.array([p for p in np.ndindex(*[degree + 1] * (dim + 1)) if sum(p) == degree])
    counts = np.array([factorial(degree) / prod(map(factorial, p)) for p in powers])
    values = counts * np.prod(nodes(dim, degree)[:, None] ** powers, axis=2)
    return powers, np.linalg.inv(values.T @ interpolator(dim, degree))


def snapped(matrix: Array) -> Array:
    """Restore the exact zeros of a matrix of moments, so that constants stay constants."""
    return np.where(np.abs(matrix) < 1e-13 * max(np.abs(matrix).max(), 1), 0.0, matrix)


def _rounded(table: Doubled) -> Array:
    """Return the nearest floats to some moments, with their exact zeros."""
    return np.where(np.abs(table.high) < 2.0**-64, 0.0, table.high)


@cache
def _trace(dim: int, degree: int) -> Doubled:
    """Return the modes of the basis on each facet, (facets, modes, facet modes)."""
    if dim == 1:
        return jacobi.basis(degree, Doubled(np.eye(2)[::-1])).moved(lambda ends: ends.T[..., None])
    (points, weights), corners = jacobi.rule(dim - 1, 2 * degree), entities(dim, dim - 1)
    on_facets = points.moved(lambda local: np.vstack(local @ np.eye(dim + 1)[corners]))
    values = jacobi.basis(degree, on_facets).moved(lambda v: np.array(np.hsplit(v, dim + 1)))
    return values @ (jacobi.basis(degree, points) * weights).moved(np.transpose)


@cache
def trace(dim: int, degree: int, facet_degree: int) -> Array:
    """Return T, (facets, modes, facet modes), such that `modes @ T[F]` is P_M on facet F."""
    return resized(_rounded(_trace(dim, degree)), size(dim - 1, facet_degree))


def on_facets(modes: Array, dim: int, facet_degree: int) -> Array:
    """Return P_M of a scalar polynomial on all facets of its cell, (n, dim + 1, facet modes)."""
    table = trace(dim, degree_of(dim, modes.shape[1]), facet_degree)
    return (modes @ np.hstack(list(table))).reshape(len(modes), dim + 1, table.shape[2])


@cache
def lagrange(dim: int, degree: int) -> basix.finite_element.FiniteElement:
    """Return Basix's default Lagrange element."""
    family, variant = basix.ElementFamily.P, basix.LagrangeVariant.gll_warped
    return basix.create_element(family, CELL_TYPES[dim], degree, variant, discontinuous=not degree)


@cache
def nodes(dim: int, degree: int) -> Array:
    """Return the Lagrange nodes. Those on a facet have an exact zero for its opposite vertex.

    There, coordinates that differ by round-off are made equal, so that neighbours share nodes.
    """
    points = _barycentric(np.asarray(lagrange(dim, degree).points)).high
    points[np.abs(points) < 1e-13] = 0
    values = np.sort(points[outer := (points == 0).any(axis=1)], axis=None)
    first, last = (np.searchsorted(values, points[outer] + gap) for gap in (-1e-13, 1e-13))
    points[outer] = values[(first + last) // 2]
    return points


@cache
def facet_nodes(dim: int, degree: int) -> tuple[Array, Array]:
    """Return each facet's nodes: their positions among `nodes`, and their coordinates on it."""
    points = nodes(dim, degree)
    columns = np.array([np.flatnonzero(points[:, facet] == 0) for facet in range(dim + 1)])
    return columns, points[columns[:, :, None], entities(dim, dim - 1)[:, None]]


@cache
def _at_nodes(dim: int, degree: int) -> Doubled:
    return jacobi.basis(degree, Doubled(nodes(dim, degree)))


@cache
def _interpolator(dim: int, degree: int) -> Doubled:
    return _at_nodes(dim, degree).inverse()


def interpolator(dim: int, degree: int) -> Array:
    """Return the matrix, (nodes, modes), from values at the Lagrange nodes to modes."""
    return _interpolator(dim, degree).high


def lagrange_values(degree: int, points: Array) -> Array:
    """Return the Lagrange functions, (q, nodes), at points of the reference cell, (q, dim)."""
    values = jacobi.basis(degree, _barycentric(points))
    return (_interpolator(points.shape[1], degree) @ values).high.T


@cache
def grid(dim: int, degree: int) -> Array:
    """Return points at which a polynomial reaches 2^(−dim/2) of its largest size.

    Along each collapsed coordinate they are twice as many points of Chebyshev as its degree, as in
    Ehlich and Zeller's inequality. For half that degree, the share is cos(π/8)^dim.
    """
    line = (1 - np.cos(np.pi * (np.arange(2 * degree) + 0.5) / (2 * degree))) / 2
    points = np.ones((1, 1))
    for _ in range(dim):
        points = np.vstack([np.c_[(1 - t) * points, t + 0 * points[:, 0]] for t in line])
    return points


@cache
def lebesgue_constant(dim: int, degree: int) -> float:
    """Return a bound on a polynomial whose nodal values lie in [−1, 1]."""
    if degree < 2:
        return 1.0
    points = grid(dim, degree)
    parts = dense.batches(len(points), size(dim, degree))
    sums = (np.abs(evaluate(interpolator(dim, degree), points[part])).sum(axis=0) for part in parts)
    return 2 ** (dim / 2) * max(each.max() for each in sums)


@cache
def lagrange_gradients(dim: int, degree: int) -> Array:
    """Return the modes of the reference gradient of each Lagrange function, (dim, nodes, modes)."""
    return interpolator(dim, degree) @ derivative(dim, degree)


def from_nodes(values: Array, dim: int) -> Array:
    """Return the modes of the interpolant, with no round-off from a large constant part."""
    offset = values[..., :1]
    modes = apply(values - offset, interpolator(dim, degree_of(dim, values.shape[-1])))
    modes[..., :1] += offset
    return modes


def to_nodes(modes: Array, dim: int) -> Array:
    """Return the values at the Lagrange nodes, with no round-off from a large constant part."""
    degree = degree_of(dim, modes.shape[-1])
    table = _at_nodes(dim, degree).high * (np.arange(modes.shape[-1]) > 0)[:, None]
    values = apply(modes, table)
    values += modes[..., :1]
    return values
