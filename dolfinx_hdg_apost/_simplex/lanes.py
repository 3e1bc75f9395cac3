"""Gaussian elimination on many small symmetric matrices, one in each SIMD lane.

A *packed* stack has the shape (groups, ..., LANES): matrix c is lane c % LANES of group
c // LANES. Lanes beyond the last matrix hold anything.
"""

from collections.abc import Iterator

import numpy as np

from .._backend import Array, constant, full, kernel, load, store
from . import dense

LANES = 16


def batches(count: int, width: int) -> Iterator[slice]:
    """Split `count` matrices of `width` entries into whole groups that stay in cache."""
    groups = dense.batches(-(-count // LANES), LANES * width, 1 << 16)
    return (slice(LANES * part.start, min(LANES * part.stop, count)) for part in groups)


def pack(values: Array) -> Array:
    """Return the packed form of (n, ...)."""
    if spare := -len(values) % LANES:
        values = np.concatenate([values, np.zeros((spare, *values.shape[1:]))])
    grouped = values.reshape(len(values) // LANES, LANES, *values.shape[1:])
    return np.ascontiguousarray(np.moveaxis(grouped, 1, -1))


def unpack(packed: Array, out: Array, rows: Array | slice = slice(None)) -> Array:
    """Fill some rows of the contiguous `out`, (n, ...), from a packed stack, and return them."""
    target = out[rows]
    grouped, (whole, rest) = np.moveaxis(packed, -1, 1), divmod(len(target), LANES)
    target[: whole * LANES].reshape(whole, *grouped.shape[1:])[:] = grouped[:whole]
    if rest:
        target[whole * LANES :] = grouped[whole, :rest]
    if not isinstance(rows, slice):
        out[rows] = target
    return target


def combine(weights: Array, tensors: Array) -> Array:
    """Return the packed sums of `tensors`, (q, rows, columns), with the `weights`, (n, q)."""
    sums = tensors.reshape(len(tensors), -1).T @ pack(weights)
    return sums.reshape(-1, *tensors.shape[1:], LANES)


@kernel
def _eliminate(lanes: tuple, a: Array, size: int) -> None:
    groups, rows, columns, _ = a.shape
    step = len(lanes)
    line = columns * step
    for group in range(groups):
        base, inverse = group * rows * line, full(1.0, lanes)
        for i in range(rows):
            row = base + i * line
            for j in range(i, columns):
                at = row + j * step
                value = load(a, at, lanes)
                for k in range(i if i < size else size):
                    above = load(a, base + k * line + j * step, lanes)
                    value = value - load(a, row + k * step, lanes) * above
                if j < rows:
                    store(a, base + j * line + i * step, value)
                if i < size and j == i:
                    value = inverse = full(1.0, lanes) / value
                elif i < size:
                    value = value * inverse
                store(a, at, value)
        for i in range(size - 1 if size == rows else -1, -1, -1):
            row = base + i * line
            for j in range(size, columns):
                value = load(a, row + j * step, lanes)
                for k in range(i + 1, size):
                    below = load(a, base + k * line + j * step, lanes)
                    value = value - load(a, row + k * step, lanes) * below
                store(a, row + j * step, value)


def eliminate(packed: Array, size: int) -> Array:
    """Eliminate the first `size` unknowns in place, without pivoting, and return the stack.

    With A = Rᵀ D R, those rows become R, with D⁻¹ on its unit diagonal. The block after them
    becomes the Schur complement. If there is none, extra columns are loads and become solutions.
    """
    _eliminate(constant(LANES), packed, size)
    return packed


def products(fields: Array) -> Array:
    """Return T[ij, p, q] = (field p's component i, field q's component j), for (·, dim, modes)."""
    count, d, _ = fields.shape
    return np.einsum("pim,qjm->ijpq", fields, fields, optimize=True).reshape(d * d, count, count)


def closest(fields: Array, products: Array, gram: Array, targets: list[Array]) -> Array:
    """Return the weights, (n, count, targets), of the `fields` that come closest to each target.

    Args:
        fields: The reference fields, (count, dim, modes).
        products: Their `products`.
        gram: The inner product's matrix on each cell, (n, dim²).
        targets: That matrix times each target, (n, dim, modes).
    """
    n, count = len(gram), len(fields)
    systems = combine(gram, np.pad(products, ((0, 0), (0, 0), (0, len(targets)))))
    for column, target in enumerate(targets, count):
        moments = fields.reshape(count, -1) @ target.reshape(n, -1).T
        systems[:, :, column] = pack(moments.T)
    solved = eliminate(systems, count)[:, :, count:]
    return unpack(solved, np.empty((n, count, len(targets))))
