"""The ranges of terminals: coordinates, and polynomials on cells."""

from functools import cache
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ..._backend import Array
from ..._simplex import EPS, Points, Simplices, reference
from .._graph import Coordinate
from ._range import RADII, Range, outward


def _form(centre: Array, linear: Array, remainder: Array, degree: int, *rest: tuple) -> Range:
    interval, errors = rest
    marks = np.zeros((5, 1))
    marks[0] = degree
    return Range.of(interval, (centre, linear, remainder), np.array(errors), marks, EPS)


def affine(values: Array, corners: Array, shift: float) -> Range:
    """Return the range of x − shift on pieces of simplices.

    Args:
        values: The function's rounded values at the vertices of the whole simplices, (m, vertices).
        corners: Each piece's vertices, in the barycentric coordinates of the whole.
        shift: The number that was taken off x, which tells how well a position is known.
    """
    whole = np.ascontiguousarray(values.T)
    # NumPy reduces over the vertices far faster if they are the slow axis.
    corners = np.ascontiguousarray(corners.transpose(1, 2, 0))
    at, sizes = (np.einsum("ijm,jm->im", corners, each) for each in (whole, np.abs(whole)))
    first, last = whole.min(axis=0), whole.max(axis=0)
    least, most = outward(first, last, EPS * (shift != 0))
    low, high = (at - 3 * EPS * sizes).min(axis=0), (at + 3 * EPS * sizes).max(axis=0)
    centre, size = at.mean(axis=0), sizes.max(axis=0)
    errors = 4 * EPS * size, 4 * EPS * (size + abs(shift))
    interval = np.maximum(low, least), np.minimum(high, most)
    result = _form(centre, at - centre, 3 * EPS * size * RADII, 1, interval, errors)
    return result.where(first == last, Range.constant(first, len(at)))


@cache
def _taylor(dim: int, degree: int) -> tuple[Array, Array, Array]:
    """Return a matrix from nodal values to Bernstein's coefficients of Taylor's terms.

    The terms are about the centroid. With it come the first row of each term, and the size of what
    is summed in its rows.
    """
    vertices = np.eye(dim + 1)[:, 1:] - 1 / (dim + 1)
    slopes = np.tensordot(vertices, reference.derivative(dim, degree), 1)
    # Such a coefficient is a derivative towards some vertices, over the factorial of their number.
    rows: dict[tuple, Array] = {(): reference.basis(degree, np.full(dim + 1, 1 / (dim + 1)))}
    for k in range(1, degree + 1):
        for way in combinations_with_replacement(range(dim + 1), k):
            rows[way] = slopes[way[-1]] @ rows[way[:-1]] / k
    table, modes = np.array(list(rows.values())), reference.interpolator(dim, degree).T
    starts = np.searchsorted(list(map(len, rows)), range(degree + 2))
    sizes = np.maximum.reduceat(np.abs(table) @ np.abs(modes).sum(axis=1), starts[:-1])
    return table @ modes, starts, sizes


def polynomial(
    mean: Array, values: Array, size: Array, dim: int, error: Array | float = 0
) -> Range:
    """Return the range of a polynomial.

    Args:
        mean: A constant part, (m,).
        values: The rest at the Lagrange nodes of each simplex, (m, nodes).
        size: A bound on the terms that were summed for those values, (m,).
        dim: Of the simplices.
        error: A bound on any further error in the values, (m,).
    """
    degree = reference.degree_of(dim, values.shape[1])
    matrix, starts, uncertainty = _taylor(dim, degree)
    coefficients, noise = matrix @ values.T, 8 * EPS * (degree + 1) * size + error
    powers = RADII ** np.arange(degree + 1)
    remainder = np.outer(powers @ uncertainty, noise)
    for k in range(2, degree + 1):
        remainder += powers[:, k, None] * np.abs(coefficients[starts[k] : starts[k + 1]]).max(
            axis=0
        )
    linear = coefficients[1 : dim + 2] if degree else np.zeros((dim + 1, len(mean)))
    unbounded = np.full(1, -np.inf), np.full(1, np.inf)
    form = mean + coefficients[0], linear, remainder
    return _form(*form, degree, unbounded, (noise, noise)).where(
        (size == 0) & (error == 0), Range.constant(mean, dim + 1)
    )


def range_of(item: Any, on: Simplices, corners: Array) -> Range:
    """Return a terminal's range on a piece of each simplex, with barycentric `corners`.

    Any but a coordinate has a method `on`, which gives a number or modes for each simplex. A
    method `with_error` may give them with a bound on the round-off in their values, and a method
    `distance` one on how far the terminal is from them.
    """
    if isinstance(item, Coordinate):
        return affine(on.vertices(item.axis) - item.shift, corners, item.shift)
    found, error = item.with_error(on) if hasattr(item, "with_error") else (item.on(on), None)
    if found.shape[1:] <= (1,) and error is None:
        return Range.constant(found.ravel(), corners.shape[1])
    dim, degree = corners.shape[1] - 1, reference.degree_of(on.cells.dim, found.shape[1])
    is_whole = dim == on.dim and (corners == np.eye(dim + 1)).all()
    nodes = Points(on, reference.nodes(dim, degree), None if is_whole else corners)
    mean, found[:, 0] = found[:, 0].copy(), 0
    size = np.linalg.norm(found, axis=1) * reference.height(on.cells.dim, degree)
    values = nodes.evaluate(found)
    result = polynomial(mean, values, size, dim, 0 if error is None else error)
    if hasattr(item, "distance"):
        result = result.loosened(distance := item.distance(on), distance)
        result.low[:], result.high[:] = result.low - distance, result.high + distance
        result.degree[distance > 0] = np.inf
    return result
