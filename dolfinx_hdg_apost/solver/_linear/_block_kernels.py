"""Kernels for a matrix I + U + Uᵀ, with the m×m blocks of U stored by rows.

`size` is `jit.constant(m)`. A `matrix` is `starts`, `columns` and `blocks`: row i has the entries
of the last two from `starts[i]` to `starts[i + 1]`. Going backwards, a row is written before any
other row adds to it, so no vector has to be cleared.
"""

import numpy as np

from ..._backend import Array, full, kernel, load, simd, store

# The hardware does not see a backward pass coming. Blocks are fetched this many entries early.
_AHEAD = 1536


@kernel
def pattern(free: Array, owned: int) -> tuple[Array, Array, Array]:
    """Return `starts`, `columns`, and the place of each cell's pairs of facets, or −1."""
    count, sides = free.shape
    starts, places = np.zeros(owned + 2, np.int32), np.full((count, sides, sides), -1, np.int32)
    for c in range(count):
        for f in range(sides):
            for g in range(sides):
                starts[min(free[c, f] + 2, owned + 1)] += 0 <= free[c, f] < free[c, g] < owned
    for i in range(2, owned + 2):
        starts[i] += starts[i - 1]
    columns = np.empty(starts[-1], np.int32)
    for c in range(count):
        for f in range(sides):
            for g in range(sides):
                if 0 <= free[c, f] < free[c, g] < owned:
                    place = places[c, f, g] = starts[free[c, f] + 1]
                    columns[place] = free[c, g]
                    starts[free[c, f] + 1] += 1
    return starts[:-1], columns, places


@kernel
def multiply(size: tuple, matrix: tuple, x: Array, y: Array) -> None:
    """Set y = (I + U + Uᵀ) x."""
    m, (starts, columns, blocks) = len(size), matrix
    for row in range(len(starts) - 2, -1, -1):
        own, sums = load(x, row * m, size), simd.no_terms(size)
        for place in range(np.uint32(starts[row]), np.uint32(starts[row + 1])):
            for line in range(0, m * m, 8):
                simd.prefetch(blocks, place * m * m + line - _AHEAD)
            column = columns[place] * m
            sums = sums + simd.terms(blocks, place, load(x, column, size))
            store(y, column, load(y, column, size) + simd.transposed_product(blocks, place, own))
        store(y, row * m, own + simd.row_sums(sums))


@kernel
def backward(size: tuple, matrix: tuple, factors: Array, b: Array, x: Array, rest: Array) -> None:
    """Set x by one backward sweep from 0, and `rest` to b − (I + U + Uᵀ) x. That may be b."""
    m, (starts, columns, blocks) = len(size), matrix
    for row in range(len(factors) - 1, -1, -1):
        sums, first, last = simd.no_terms(size), np.uint32(starts[row]), np.uint32(starts[row + 1])
        for place in range(first, last):
            for line in range(0, m * m, 8):
                simd.prefetch(blocks, place * m * m + line - _AHEAD)
            sums = sums + simd.terms(blocks, place, load(x, columns[place] * m, size))
        value = load(b, row * m, size) - simd.row_sums(sums)
        own = full(factors[row], size) * value
        store(x, row * m, own)
        store(rest, row * m, value - own)
        for place in range(first, last):
            column, change = columns[place] * m, simd.transposed_product(blocks, place, own)
            store(rest, column, load(rest, column, size) - change)


@kernel
def forward(size: tuple, matrix: tuple, factors: Array, b: Array, x: Array, lower: Array) -> None:
    """Improve x by one forward sweep. `lower` is taken off b, and is left at zero."""
    m, (starts, columns, blocks) = len(size), matrix
    for row in range(len(factors)):
        sums, first, last = simd.no_terms(size), np.uint32(starts[row]), np.uint32(starts[row + 1])
        for place in range(first, last):
            for line in range(0, m * m, 8):
                simd.prefetch(blocks, place * m * m + line + _AHEAD)
            # Rows ahead are met in no order.
            coming = columns[min(place + 32, len(columns) - 1)] * m
            simd.prefetch(x, coming)
            simd.prefetch(lower, coming)
            sums = sums + simd.terms(blocks, place, load(x, columns[place] * m, size))
        own = load(x, row * m, size)
        value = load(b, row * m, size) - own - simd.row_sums(sums)
        own = own + full(factors[row], size) * (value - load(lower, row * m, size))
        store(x, row * m, own)
        store(lower, row * m, full(0.0, size))
        for place in range(first, last):
            column, change = columns[place] * m, simd.transposed_product(blocks, place, own)
            store(lower, column, load(lower, column, size) + change)
