"""Exact integrals of a table of affine arguments over simplices, box by box."""

from dataclasses import replace
from math import factorial, prod

import numpy as np

from ..._backend import Array, add_rows, kernel
from ..._simplex import EPS, Simplices, reference
from .._graph import Spline
from ._pieces import Pieces

# A part of a simplex is a row: four barycentric coordinates and three arguments at each of four
# vertices, and its share. Six planes leave 729 parts at most, and some more on the way.
_COLUMNS, _SHARE, _MOST_PARTS = 7, 28, 2048
# Sums are taken over so many points at a time.
_BLOCK = 256


@kernel
def _clip(parts: Array, count: int, vertices: int, column: int, level: float, sign: float) -> int:
    """Keep the parts on one side of a level of an argument, and return the number of parts."""
    i = 0
    while i < count:
        inside = outside = -1
        for v in range(0, vertices * _COLUMNS, _COLUMNS):
            height = sign * (parts[i, v + column] - level)
            inside, outside = v if height > 0 else inside, v if height < 0 else outside
        if outside < 0:
            i += 1
        elif inside < 0:
            count -= 1
            for c in range(_SHARE + 1):
                parts[i, c] = parts[count, c]
        else:
            near = parts[i, inside + column]
            t = (level - near) / (parts[i, outside + column] - near)
            for c in range(_SHARE + 1):
                parts[count, c] = parts[i, c]
            for c in range(_COLUMNS):
                crossing = parts[i, inside + c] + t * (parts[i, outside + c] - parts[i, inside + c])
                parts[i, outside + c] = parts[count, inside + c] = (
                    level if c == column else crossing
                )
            parts[count, _SHARE] *= 1 - t
            parts[i, _SHARE] *= t
            count += 1
    return count


@kernel
def _reached(parts: Array, count: int, vertices: int, axis: int, inner: Array) -> tuple:
    """Return the first and the last interval that some parts reach, given the edges between."""
    least, most = np.inf, -np.inf
    for i in range(count):
        for v in range(4 + axis, vertices * _COLUMNS, _COLUMNS):
            least, most = min(least, parts[i, v]), max(most, parts[i, v])
    return np.searchsorted(inner, least, "right"), np.searchsorted(inner, most, "right")


@kernel
def _slice(
    parts: Array, count: int, vertices: int, axis: int, inner: Array, i: int, reached: tuple
) -> int:
    """Write the slices of one axis's parts in an interval as the next axis's parts."""
    result = parts[axis + 1]
    for n in range(count):
        for c in range(_SHARE + 1):
            result[n, c] = parts[axis, n, c]
    if i > reached[0]:
        count = _clip(result, count, vertices, 4 + axis, inner[i - 1], 1.0)
    return _clip(result, count, vertices, 4 + axis, inner[i], -1.0) if i < reached[1] else count


@kernel
def _add(points: Array, count: int, powers: Array, work: Array, sums: Array) -> None:
    """Add the moments of the values at some points, and the linear moments of their squares."""
    for v in range(4):
        for k in range(1, work.shape[1]):
            for q in range(count):
                work[v, k, q] = work[v, k - 1, q] * points[v, q]
        total = 0.0
        for q in range(count):
            total += points[4, q] * points[5, q] * points[5, q] * points[v, q]
        sums[len(powers) + v] += total
    for n in range(len(powers)):
        a, b, c, d = powers[n, 0], powers[n, 1], powers[n, 2], powers[n, 3]
        total = 0.0
        for q in range(count):
            monomial = work[0, a, q] * work[1, b, q] * work[2, c, q] * work[3, d, q]
            total += points[4, q] * points[5, q] * monomial
        sums[n] += total


@kernel
def _sample(part: Array, rule: Array, c: Array, origin: tuple, points: Array, start: int) -> None:
    """Write a rule's points on a part, with their weights and the values of a box's polynomial."""
    for q in range(len(rule)):
        w0, w1, w2, w3 = rule[q, 0], rule[q, 1], rule[q, 2], rule[q, 3]
        for v in range(4):
            value = w0 * part[v] + w1 * part[7 + v] + w2 * part[14 + v] + w3 * part[21 + v]
            points[v, start + q] = value
        x = w0 * part[4] + w1 * part[11] + w2 * part[18] + w3 * part[25] - origin[0]
        y = w0 * part[5] + w1 * part[12] + w2 * part[19] + w3 * part[26] - origin[1]
        z = w0 * part[6] + w1 * part[13] + w2 * part[20] + w3 * part[27] - origin[2]
        value = 0.0
        for i in range(c.shape[0] - 1, -1, -1):
            row = 0.0
            for j in range(c.shape[1] - 1, -1, -1):
                line = 0.0
                for k in range(c.shape[2] - 1, -1, -1):
                    line = line * z + c[i, j, k]
                row = row * y + line
            value = value * x + row
        points[4, start + q], points[5, start + q] = rule[q, 4] * part[_SHARE], value - origin[3]


@kernel
def _integrate(
    table: Array,
    grid: Array,
    arguments: Array,
    base: Array,
    rule: Array,
    powers: Array,
    sums: Array,
) -> None:
    """Find the means of `_add` for a table less a `base`, and last the number of blocks summed.

    Args:
        table: The coefficients, with three axes of intervals and three of powers.
        grid: As in `Spline`.
        arguments: The arguments' values at the vertices of each simplex, (m, vertices, 3).
        base: A number for each simplex.
        rule: Four barycentric coordinates and a weight, (q, 5).
        powers: The powers of the four coordinates in each moment, (·, 4).
        sums: Zeros, (m, moments + 5).
    """
    n, parts = arguments.shape[1], np.zeros((4, _MOST_PARTS, _SHARE + 1))
    points = np.empty((6, _BLOCK + len(rule)))
    work = np.ones((4, powers.max() + 1, _BLOCK + len(rule)))
    xs, ys = grid[0, 0, 1 : table.shape[0]], grid[1, 0, 1 : table.shape[1]]
    zs, parts[0, 0, _SHARE] = grid[2, 0, 1 : table.shape[2]], 1
    for m in range(len(arguments)):
        for v in range(n):
            parts[0, 0, v * _COLUMNS + v] = 1
            for axis in range(3):
                parts[0, 0, v * _COLUMNS + 4 + axis] = arguments[m, v, axis]
        filled, along_x = 0, _reached(parts[0], 1, n, 0, xs)
        for i in range(along_x[0], along_x[1] + 1):
            in_slab = _slice(parts, 1, n, 0, xs, i, along_x)
            along_y = _reached(parts[1], in_slab, n, 1, ys)
            for j in range(along_y[0], along_y[1] + 1):
                in_row = _slice(parts, in_slab, n, 1, ys, j, along_y)
                along_z = _reached(parts[2], in_row, n, 2, zs)
                for k in range(along_z[0], along_z[1] + 1):
                    origin = grid[0, 2, i], grid[1, 2, j], grid[2, 2, k], base[m]
                    for part in range(_slice(parts, in_row, n, 2, zs, k, along_z)):
                        _sample(parts[3, part], rule, table[i, j, k], origin, points, filled)
                        filled += len(rule)
                        if filled >= _BLOCK:
                            _add(points, filled, powers, work, sums[m])
                            filled, sums[m, -1] = 0, sums[m, -1] + 1
        _add(points, filled, powers, work, sums[m])


def _moments(table: Spline, arguments: Array, base: Array, degree: int) -> tuple[Array, ...]:
    """Return the modes, the means of the square times each λ, and the relative round-off."""
    dim, own = arguments.shape[1] - 1, sum(table.orders) - len(table.orders)
    points, weights = reference.rule(dim, max(degree + own, 2 * own + 1))
    powers, matrix = reference.bernstein(dim, degree)
    rule = np.c_[np.pad(points, [(0, 0), (0, 3 - dim)]), weights]
    sums = np.zeros((len(base), len(powers) + 5))
    arguments = np.pad(arguments, [(0, 0), (0, 0), (3 - arguments.shape[2], 0)])
    padded = np.pad(powers, [(0, 0), (0, 3 - dim)])
    _integrate(table.blocks, table.grid, np.ascontiguousarray(arguments), base, rule, padded, sums)
    counts = [factorial(degree) / prod(map(factorial, row)) for row in powers]
    gain = np.linalg.norm(np.abs(matrix).max(axis=1))
    rounding = EPS * (sums[:, -1] + _BLOCK + len(rule)) * gain
    return (sums[:, :-5] * counts) @ matrix.T, sums[:, -5:-1], rounding


def _upright(whole: Pieces, arguments: Array) -> Pieces:
    """Divide tetrahedra so that two arguments, (m, 4, 2), are equal at the last two vertices.

    Four points of a plane fall into two sets whose hulls meet. Each part has that point, as a mean
    of either set, in place of one vertex of that set.
    """
    spread = arguments - arguments[:, :1]
    spread /= np.abs(spread).max(axis=1, keepdims=True).clip(1e-300)
    weights = np.linalg.svd(np.concatenate([np.ones((len(whole), 4, 1)), spread], axis=2))[0][
        ..., 3
    ]
    weights *= np.abs(weights) > 4 * EPS
    up, down = (
        side / side.sum(1, keepdims=True) for side in (weights.clip(0), weights.clip(max=0))
    )
    rows, i, j = np.nonzero(up[:, :, None] * down[:, None])
    others = np.nonzero((np.arange(4) != i[:, None]) & (np.arange(4) != j[:, None]))[1].reshape(
        -1, 2
    )
    corners = np.concatenate([np.eye(4)[others], up[rows, None], down[rows, None]], axis=1)
    return replace(whole[rows], share=up[rows, i] * down[rows, j], corners=corners)


def table_moments(
    table: Spline, on: Simplices, arguments: Array, base: Array, degree: int
) -> tuple[Array, Array, Array]:
    """Return the projection of a table less a `base`, its mean square, and the round-off.

    The `arguments` are given at the vertices, (m, vertices, ·). The round-off is that in the norm
    of the modes, as a share of the largest value.
    """
    if on.dim < 3 or arguments.shape[2] == 3:
        modes, squares, rounding = _moments(table, arguments, base, degree)
        return modes, squares.sum(axis=1), rounding
    # Along an edge the table is constant, which leaves weighted integrals over a triangle.
    plane = np.concatenate([arguments, np.broadcast_to(np.eye(4, 1), (len(on), 4, 1))], axis=2)
    pieces = _upright(Pieces.whole(on), plane[..., :2])
    first = arguments[pieces.owner, :1]
    triangles = first + pieces.corners[:, :3] @ (arguments[pieces.owner] - first)
    flat, squares, rounding = _moments(table, triangles, base[pieces.owner], degree + 1)
    shadows = reference.nodes(3, degree + 1) @ np.eye(3)[[0, 1, 2, 2]]
    modes = reference.from_nodes(reference.evaluate(flat, shadows), 3)
    modes = pieces.moments(modes[:, : reference.size(3, degree)])
    means = pieces.share * 3 * squares[:, 2], pieces.share * 3 * rounding**2
    square, rounding = (add_rows(pieces.owner, mean, len(on)) for mean in means)
    return add_rows(pieces.owner, modes, len(on)), square, np.sqrt(rounding)
