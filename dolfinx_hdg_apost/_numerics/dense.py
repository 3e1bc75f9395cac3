"""Compiled linear algebra on stacks of small matrices."""

from collections.abc import Iterator

import numpy as np

from .jit import kernel
from .parallel import Array


def batches(count: int, width: int, entries: int = 1 << 18) -> Iterator[slice]:
    """Split `count` rows of `width` numbers into slices small enough to stay in cache."""
    step = max(entries // max(width, 1), 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def squares(values: Array) -> Array:
    """Return the sum of squares over all axes but the first."""
    flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
    return np.einsum("ni,ni->n", flat, flat)


@kernel
def eliminate(matrix: Array, size: int) -> None:
    """Eliminate the first `size` unknowns of a symmetric matrix in place, without pivoting.

    Only the upper triangle is used. Extra columns are right-hand sides. The rows after `size`
    become the Schur complement.
    """
    for k in range(size):
        pivot = matrix[k]
        inverse = 1 / pivot[k]
        for i in range(k + 1, matrix.shape[0]):
            factor = pivot[i] * inverse
            if factor != 0:
                target, source = matrix[i, i:], pivot[i:]
                for j in range(len(target)):
                    target[j] -= factor * source[j]


@kernel
def substitute(matrix: Array, result: Array) -> None:
    """Finish `eliminate`: solve for the columns after the eliminated ones, into `result`."""
    size, width = result.shape
    for k in range(size - 1, -1, -1):
        target = result[k]
        for j in range(width):
            target[j] = matrix[k, size + j]
        for i in range(k + 1, size):
            factor, source = matrix[k, i], result[i]
            if factor != 0:
                for j in range(width):
                    target[j] -= factor * source[j]
        inverse = 1 / matrix[k, k]
        for j in range(width):
            target[j] *= inverse


@kernel
def solve_definite(matrices: Array, loads: Array) -> Array:
    """Solve positive definite systems, (n, m, m), for several loads each, (n, loads, m)."""
    count, width, size = loads.shape
    result = np.empty_like(loads)
    work, solution = np.empty((size, size + width)), np.empty((size, width))
    for c in range(count):
        for i in range(size):
            for j in range(i, size):
                work[i, j] = matrices[c, i, j]
            for j in range(width):
                work[i, size + j] = loads[c, j, i]
        eliminate(work, size)
        substitute(work, solution)
        for i in range(size):
            for j in range(width):
                result[c, j, i] = solution[i, j]
    return result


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


def cholesky(matrices: Array) -> Array:
    """Return lower Cholesky factors, (..., d, d), with NaN where a matrix is not definite."""
    factor = np.zeros_like(matrices)
    with np.errstate(divide="ignore", invalid="ignore"):
        for j in range(matrices.shape[-1]):
            column = matrices[..., j:, j].copy()
            for k in range(j):
                column -= factor[..., j:, k] * factor[..., j, k, None]
            factor[..., j:, j] = column / np.sqrt(column[..., :1])
    return factor
