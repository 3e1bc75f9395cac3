"""Gaussian elimination on many small symmetric matrices, one in each SIMD lane.

A *packed* stack has the shape (groups, entries, LANES): matrix c is lane c % LANES of group
c // LANES. Lanes beyond the last matrix hold anything. The entries are those on and above the
diagonal, row by row, and may include further columns of loads.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from .._backend import Array, add_rows, constant, full, kernel, load, store
from . import dense

LANES = 16


@cache
def positions(rows: int, columns: int) -> Array:
    """Return the number of each entry of a matrix in a packed stack."""
    i, j = np.indices((rows, columns))
    i, j = np.minimum(i, j), np.maximum(i, j)
    return i * columns - i * (i + 1) // 2 + j


def upper(matrices: Array) -> Array:
    """Return the entries, (n, entries), that a packed stack keeps of (n, rows, columns)."""
    count, rows, columns = matrices.shape
    return matrices.reshape(count, rows * columns).take(_kept(rows, columns), 1)


@cache
def _kept(rows: int, columns: int) -> Array:
    return np.flatnonzero(np.triu(np.ones((rows, columns))))


@kernel
def _sum_entries(lanes: tuple, a: Array, entries: Array, weights: Array, out: Array) -> None:
    """Set out[c] to the `weights`, (k, entries), times some `entries` of the matrix in lane c."""
    step = len(lanes)
    sums = np.empty(step)
    for group in range(len(a)):
        for k in range(len(weights)):
            value = full(0.0, lanes)
            for i in range(len(entries)):
                entry = load(a, (group * a.shape[1] + entries[i]) * step, lanes)
                value = value + full(weights[k, i], lanes) * entry
            store(sums, 0, value)
            for lane in range(step):
                out[group, lane, k] = sums[lane]


class Stack(NamedTuple):
    """One symmetric matrix for each cell."""

    packed: Array  # The entries, among which there may be others.
    positions: Array  # The places of the matrix's entries, (size, size).
    slots: Array  # The place of each cell among the lanes of all groups.

    def take(self, rows: Array | slice, positions: Array | None = None) -> Array:
        """Return the matrices of some cells, or the entries at other positions."""
        positions = self.positions if positions is None else positions
        group, lane = np.divmod(self.slots[rows], LANES)
        starts = group * self.packed.shape[1] * LANES + lane
        return self.packed.take(np.add.outer(starts, LANES * positions))

    def replaced(self, rows: Array, matrices: Array) -> "Stack":
        """Return a copy in which some cells have other matrices."""
        entries, positions = np.unique(self.positions, return_inverse=True)
        packed, (group, lane) = self.packed.take(entries, 1), np.divmod(self.slots[rows], LANES)
        packed[group[:, None, None], positions, lane[:, None, None]] = matrices
        return Stack(packed, positions.astype(self.positions.dtype), self.slots)

    def projected(self, basis: Array) -> Array:
        """Return Bᵀ S B for each cell's matrix S, (n, k, k), and a `basis` B, (size, k)."""
        used, k = np.flatnonzero(basis.any(axis=1)), basis.shape[1]
        entries, which = np.unique(self.positions[np.ix_(used, used)], return_inverse=True)
        weights = add_rows(which.ravel(), np.kron(basis[used], basis[used]), len(entries))
        result = np.empty((len(self.packed), LANES, k * k))
        _sum_entries(constant(LANES), self.packed, entries, weights.T.copy(), result)
        return result.reshape(-1, k, k).take(self.slots, 0)


def batches(count: int, width: int) -> Iterator[slice]:
    """Split `count` matrices of `width` entries into whole groups that stay in cache."""
    groups = dense.batches(-(-count // LANES), LANES * width, 1 << 16)
    return (slice(LANES * part.start, min(LANES * part.stop, count)) for part in groups)


def pack(values: Array) -> Array:
    """Return the packed form of (n, entries)."""
    if spare := -len(values) % LANES:
        values = np.concatenate([values, np.zeros((spare, values.shape[1]))])
    grouped = values.reshape(len(values) // LANES, LANES, values.shape[1])
    return np.ascontiguousarray(grouped.swapaxes(1, 2))


def combine(weights: Array, tensors: Array, out: Array | None = None) -> Array:
    """Return the packed sums of `tensors`, (q, entries), with the `weights`, (n, q)."""
    return np.matmul(tensors.T, pack(weights), out=out)


@kernel
def _eliminate(lanes: tuple, a: Array, rows: int, columns: int, size: int) -> None:
    step = len(lanes)
    pivots, weights = np.empty(size * step), np.empty(size * step)
    for group in range(len(a)):
        row = base = group * a.shape[1] * step
        for i in range(rows):
            depth, at = min(i, size), base + i * step
            for k in range(depth):
                store(weights, k * step, load(a, at, lanes) * load(pivots, k * step, lanes))
                at += (columns - k - 1) * step
            first = i + (columns - i) % 3
            for j in range(i, first):
                p, at = load(a, row + j * step, lanes), base + j * step
                for k in range(depth):
                    p = p - load(weights, k * step, lanes) * load(a, at, lanes)
                    at += (columns - k - 1) * step
                store(a, row + j * step, p)
            # Three columns at a time keep the multipliers busy.
            for j in range(first, columns, 3):
                own, at = row + j * step, base + j * step
                p, q = load(a, own, lanes), load(a, own + step, lanes)
                r = load(a, own + 2 * step, lanes)
                for k in range(depth):
                    weight = load(weights, k * step, lanes)
                    p = p - weight * load(a, at, lanes)
                    q = q - weight * load(a, at + step, lanes)
                    r = r - weight * load(a, at + 2 * step, lanes)
                    at += (columns - k - 1) * step
                store(a, own, p)
                store(a, own + step, q)
                store(a, own + 2 * step, r)
            if i < size:
                store(pivots, i * step, load(a, row + i * step, lanes))
                inverse = full(1.0, lanes) / load(a, row + i * step, lanes)
                store(a, row + i * step, inverse)
                for j in range(i + 1, columns):
                    store(a, row + j * step, load(a, row + j * step, lanes) * inverse)
            row += (columns - i - 1) * step


def eliminate(packed: Array, rows: int, size: int) -> None:
    """Eliminate the first `size` unknowns of square matrices in place, without pivoting.

    With A = Rᵀ D R, those rows become R, with D⁻¹ on its unit diagonal. The block after them
    becomes the Schur complement.
    """
    _eliminate(constant(LANES), packed, rows, rows, size)


@kernel
def _substitute(lanes: tuple, a: Array, places: Array, out: Array) -> None:
    step, (count, size, loads) = len(lanes), out.shape
    for group in range(len(a)):
        base = group * a.shape[1]
        for j in range(size, size + loads):
            for i in range(size - 1, -1, -1):
                row = base + places[i, i] - i
                value = load(a, (row + j) * step, lanes)
                for k in range(i + 1, size):
                    below = load(a, (base + places[k, j]) * step, lanes)
                    value = value - load(a, (row + k) * step, lanes) * below
                store(a, (row + j) * step, value)
                for lane in range(min(step, count - group * step)):
                    out[group * step + lane, i, j - size] = a[group, places[i, j], lane]


def solve(packed: Array, shape: tuple[int, int, int]) -> Array:
    """Return the solutions, of the shape (n, size, loads), and overwrite the stack."""
    (_, size, loads), result = shape, np.empty(shape)
    _eliminate(constant(LANES), packed, size, size + loads, size)
    _substitute(constant(LANES), packed, positions(size, size + loads), result)
    return result


def products(fields: Array) -> Array:
    """Return T[ij, p, q] = (field p's component i, field q's component j), for (·, dim, modes)."""
    count, d, _ = fields.shape
    return np.einsum("pim,qjm->ijpq", fields, fields, optimize=True).reshape(d * d, count, count)


class Span:
    """Some fields on the reference cell, (count, dim, modes), in any cell's inner product."""

    def __init__(self, fields: Array, targets: int) -> None:
        """`closest` is to take so many targets at a time."""
        self.fields, self._targets = fields, targets
        self._tensors = upper(np.pad(products(fields), ((0, 0), (0, 0), (0, targets))))

    def closest(self, gram: Array, targets: list[Array]) -> Array:
        """Return the weights, (n, count, targets), of the fields that come closest to each target.

        Args:
            gram: The inner product's matrix on each cell, (n, dim²).
            targets: `gram` times each target, (n, dim, modes).
        """
        n, count, systems = len(gram), len(self.fields), combine(gram, self._tensors)
        places = positions(count, count + self._targets)
        for column, target in enumerate(targets, count):
            moments = target.reshape(n, -1) @ self.fields.reshape(count, -1).T
            systems[:, places[:, column]] = pack(moments)
        return solve(systems, (n, count, self._targets))
