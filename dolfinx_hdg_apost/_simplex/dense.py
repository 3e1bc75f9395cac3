"""Compiled linear algebra on stacks of small matrices."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from .._backend import Array, constant, kernel


def batches(count: int, width: int, entries: int = 1 << 18) -> Iterator[slice]:
    """Split `count` rows of `width` numbers into slices small enough to stay in cache."""
    step = max(entries // max(width, 1), 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def select(flags: Array) -> Array | slice:
    """Return an index for the flagged rows, which makes no copy if all are flagged."""
    return slice(None) if flags.all() else np.flatnonzero(flags)


def squares(values: Array) -> Array:
    """Return the sum of squares over all axes but the first."""
    flat = values.reshape(len(values), math.prod(values.shape[1:]))
    return np.einsum("ni,ni->n", flat, flat)


def combination(amounts: Array, arrays: Sequence[Array]) -> Array:
    """Return the sum of some arrays, each times an amount. There may be fewer of those."""
    return sum(map(np.multiply, amounts, arrays), np.zeros_like(arrays[0]))


def hypot(first: Array, *others: Array | float) -> Array:
    """Return √(Σ terms²), several times as fast as NumPy's, which guards against overflow."""
    return np.sqrt(sum((term * term for term in others), first * first))


def norms(values: Array) -> Array:
    """Return the Euclidean norm of each row. For modes, that is the root mean square."""
    return np.sqrt(squares(values))


def row_max(values: Array) -> Array:
    """Return the largest entry of each row. NumPy's own reduction is slow along short rows."""
    if values.shape[1] > 12:
        return values.max(axis=1)
    return functools.reduce(np.maximum, values.T)


def row_sum(values: Array) -> Array:
    """Return the sum of each row."""
    return values @ np.ones(values.shape[1])


@kernel
def _multiply(
    size: tuple, width: tuple, a: Array, b: Array, result: Array, transposed: bool
) -> None:
    d, m = len(size), len(width)
    down, along = (1, d) if transposed else (d, 1)
    for c in range(len(b)):
        for i in range(d):
            p, q = a[c, i * down], a[c, i * down + along]
            r = a[c, i * down + (d - 1) * along]
            for j in range(m or b.shape[2]):
                value = p * b[c, 0, j] + q * b[c, 1, j]
                result[c, i, j] = value + r * b[c, 2, j] if d == 3 else value


def product(a: Array, b: Array, *, transposed: bool = False) -> Array:
    """Return `a @ b` or `aᵀ @ b` for a, (n, dim, dim), and b, (n, dim, m)."""
    (n, d, m), b = b.shape, np.ascontiguousarray(b)
    result, flat = np.empty(b.shape), np.ascontiguousarray(a).reshape(n, d * d)
    # Short rows are unrolled, since a loop over them costs more than its work.
    _multiply(constant(d), constant(m * (m <= 10)), flat, b, result, transposed)
    return result


@kernel
def _pointwise(matrix: Array, vector: Array, result: Array) -> None:
    count, d, points = vector.shape
    for c in range(count):
        for i in range(d):
            for q in range(points):
                value = 0.0
                for j in range(d):
                    value += matrix[c, q, i, j] * vector[c, j, q]
                result[c, i, q] = value


def pointwise(matrix: Array, vector: Array) -> Array:
    """Return the product of a scalar or a matrix and a field, (n, dim, q), at each point."""
    if matrix.ndim == 2:
        return matrix[:, None] * vector
    result = np.empty(vector.shape)
    _pointwise(np.ascontiguousarray(matrix), np.ascontiguousarray(vector), result)
    return result


def gram(a: Array) -> Array:
    """Return aᵀa for each square matrix, as a row of dim² entries."""
    return product(a, a, transposed=True).reshape(len(a), a.shape[1] ** 2)


def quadratic(grams: Array, vectors: Array) -> Array:
    """Return vᵀGv, (n, k), for each row G from `gram` and each of the `vectors`, (k, dim)."""
    return grams @ np.einsum("ki,kj->ijk", vectors, vectors).reshape(-1, len(vectors))


@kernel
def _factor(size: tuple, blocks: Array, lower: Array, inverse: Array, lenient: bool) -> None:
    m = len(size) or blocks.shape[1]
    for b in range(len(blocks)):
        for i in range(m):
            for j in range(i + 1):
                value = blocks[b, i, j]
                for k in range(j):
                    value -= lower[b, i, k] * lower[b, j, k]
                if j < i:
                    lower[b, i, j] = value * inverse[b, j, j]
                else:
                    lower[b, i, i] = np.sqrt(abs(value) if lenient else value)
            inverse[b, i, i] = 1 / lower[b, i, i]
            for j in range(i):
                value = 0.0
                for k in range(j, i):
                    value -= lower[b, i, k] * inverse[b, k, j]
                inverse[b, i, j] = value * inverse[b, i, i]


def cholesky(matrices: Array, *, lenient: bool = False) -> tuple[Array, Array]:
    """Return L and L⁻¹ for matrices L Lᵀ, (..., m, m).

    L⁻¹ is not finite where a matrix is not definite. If `lenient`, negative pivots change sign.
    """
    stack = np.ascontiguousarray(matrices).reshape(-1, *matrices.shape[-2:])
    lower, inverse = np.zeros(stack.shape), np.zeros(stack.shape)
    _factor(constant(stack.shape[1] * (stack.shape[1] <= 3)), stack, lower, inverse, lenient)
    return lower.reshape(matrices.shape), inverse.reshape(matrices.shape)


def invert(matrices: Array) -> tuple[Array, Array]:
    """Return the inverses and determinants of 2×2 or 3×3 matrices, (..., d, d)."""
    m = np.moveaxis(matrices, (-2, -1), (0, 1))
    if len(m) == 2:
        adjugate = np.array([[m[1, 1], -m[0, 1]], [-m[1, 0], m[0, 0]]])
    else:
        others = ((1, 2), (2, 0), (0, 1))
        adjugate = np.array(
            [[m[r, p] * m[s, q] - m[r, q] * m[s, p] for r, s in others] for p, q in others]
        )
    determinant = (m[0] * adjugate[:, 0]).sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        inverse = np.moveaxis(adjugate / determinant, (0, 1), (-2, -1))
    return np.ascontiguousarray(inverse), determinant
