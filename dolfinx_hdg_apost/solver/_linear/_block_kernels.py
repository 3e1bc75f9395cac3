"""Kernels for a matrix I + U + Uᵀ, with the m×m blocks of U stored by rows.

`size` is `jit.constant(m)`. A `matrix` is `starts`, `columns` and `blocks`: row i has the entries
of the last two from `starts[i]` to `starts[i + 1]`.
"""

import numpy as np

from ..._backend import Array, full, kernel, load, prefetch, product, store, transposed_product

# The hardware does not see a backward sweep coming. Blocks are fetched this many entries early.
_AHEAD = 768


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
def fill(
    size: tuple, schur: Array, inverse: Array, facets: Array, places: Array, blocks: Array
) -> None:
    """Store L_f⁻¹ S_fg L_g⁻ᵀ for each pair of facets that has a place."""
    m, sides = len(size), facets.shape[1]
    t, half = sides * m, np.empty((m, m))
    for c in range(len(facets)):
        for f in range(sides):
            for g in range(sides):
                place, left, right = places[c, f, g], facets[c, f], facets[c, g]
                if place < 0:
                    continue
                for j in range(m):
                    row = full(0.0, size)
                    for k in range(j + 1):
                        source = load(schur, (c * t + g * m + k) * t + f * m, size)
                        row = row + full(inverse[right, j, k], size) * source
                    store(blocks, (place * m + j) * m, row)
                for i in range(m):
                    for j in range(m):
                        half[i, j] = blocks[place, j, i]
                for i in range(m):
                    row = full(0.0, size)
                    for k in range(i + 1):
                        row = row + full(inverse[left, i, k], size) * load(half, k * m, size)
                    store(blocks, (place * m + i) * m, row)


@kernel
def multiply(size: tuple, matrix: tuple, x: Array, y: Array) -> None:
    """Set y = (I + U + Uᵀ) x."""
    m, (starts, columns, blocks) = len(size), matrix
    for i in range(len(x)):
        y[i] = x[i]
    for row in range(len(starts) - 1):
        own, value = load(x, row * m, size), load(y, row * m, size)
        for place in range(starts[row], starts[row + 1]):
            for line in range(0, m * m, 8):
                prefetch(blocks, place * m * m + line + _AHEAD)
            column = columns[place] * m
            value = value + product(blocks, place, load(x, column, size))
            store(y, column, load(y, column, size) + transposed_product(blocks, place, own))
        store(y, row * m, value)


@kernel
def sweep(size: tuple, matrix: tuple, damping: Array, vectors: tuple, backward: bool) -> None:
    """Relax each row of x once, by its `damping`. The `vectors` are b, x, `lower` and `upper`.

    A backward sweep takes Uᵀx in `lower`, and leaves the new Uᵀx there and (I + U) x in `upper`.
    A forward sweep takes and leaves zeros in `lower`.
    """
    (starts, columns, blocks), (b, x, lower, upper) = matrix, vectors
    m, count = len(size), len(damping)
    for step in range(count):
        row = count - 1 - step if backward else step
        at, value = row * m, full(0.0, size)
        for place in range(starts[row], starts[row + 1]):
            for line in range(0, m * m, 8):
                prefetch(blocks, place * m * m + line + (-_AHEAD if backward else _AHEAD))
            value = value + product(blocks, place, load(x, columns[place] * m, size))
        own = load(x, at, size)
        residual = load(b, at, size) - load(lower, at, size) - own - value
        own = own + full(damping[row], size) * residual
        store(x, at, own)
        store(upper, at, own + value)
        store(lower, at, full(0.0, size))
        for place in range(starts[row], starts[row + 1]):
            column = columns[place] * m
            store(lower, column, load(lower, column, size) + transposed_product(blocks, place, own))
