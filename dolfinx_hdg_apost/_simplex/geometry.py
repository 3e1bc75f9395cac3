"""Kernels that sort the vertices of simplices and measure them."""

from math import factorial
from typing import Any

import numba
import numpy as np

from .._backend import Array, constant, kernel


@kernel
def _sort(x: Array, nodes: Array, order: Array, corners: Array) -> None:
    count, vertices = nodes.shape
    for c in range(count):
        for v in range(vertices):
            p, place = nodes[c, v], 0
            for w in range(vertices):
                q, axis = nodes[c, w], 0
                while axis < 2 and x[q, axis] == x[p, axis]:
                    axis += 1
                place += x[q, axis] < x[p, axis] or (x[q, axis] == x[p, axis] and w < v)
            order[c, place] = v
            for axis in range(3):
                corners[c, place, axis] = x[p, axis]


def sort_vertices(x: Array, nodes: Array) -> tuple[Array, Array]:
    """Return the lexicographic order of each row of `nodes`, and their finite coordinates `x`."""
    order, corners = np.empty(nodes.shape, np.int64), np.empty((*nodes.shape, 3))
    _sort(np.array(x), np.array(nodes, np.int32), order, corners)
    return order, corners


@numba.extending.intrinsic
def _fused(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a b + c, rounded once."""
    return a(a, b, c), lambda context, builder, signature, arguments: builder.fma(*arguments)


@numba.extending.register_jitable(fastmath=False)
def _add_product(total: tuple, a: tuple, b: tuple) -> tuple[float, float]:
    """Return total + a b in doubled digits. Each number is a float and what that leaves out."""
    product = a[0] * b[0]
    high = total[0] + product
    part = high - total[0]
    low = ((total[0] - (high - part)) + (product - part)) + _fused(a[0], b[0], -product)
    low += total[1] + a[0] * b[1] + a[1] * b[0]
    return high + low, low - ((high + low) - high)


@numba.extending.register_jitable
def _entry(matrix: Array, i: int, j: int) -> tuple[float, float]:
    return matrix[i, j, 0], matrix[i, j, 1]


@kernel
def _measure(size: tuple, x: Array, frame: Array, out: tuple, scale: float) -> None:
    """The minors of a thin, slanted cell cancel, so all are found in doubled digits."""
    jacobian, gradients, area, determinant, diameter, reach = out
    d, zero, minus = len(size), (0.0, 0.0), (-1.0, 0.0)
    edges = np.zeros((3, 3, 2))
    edges[2, 2, 0] = 1  # A triangle has the minors of its prism.
    for c in range(len(x)):
        longest = farthest = 0.0
        for v in range(d + 1):
            farthest = max(farthest, abs(x[c, v, 0]), abs(x[c, v, 1]), abs(x[c, v, 2]))
            for w in range(v):
                p, q, r = x[c, v, 0] - x[c, w, 0], x[c, v, 1] - x[c, w, 1], x[c, v, 2] - x[c, w, 2]
                longest = max(longest, p * p + q * q + r * r)
        diameter[c], reach[c], whole = np.sqrt(longest), farthest, zero
        for v in range(d):
            for i in range(d):
                edge = zero
                for j in range(3):
                    if frame[j, i]:
                        step = _add_product((x[c, v + 1, j], 0.0), (x[c, 0, j], 0.0), minus)
                        edge = _add_product(edge, step, (frame[j, i], 0.0))
                jacobian[c, i, v], edges[i, v, 0], edges[i, v, 1] = edge[0], edge[0], edge[1]
        for i in range(d):
            first, j, k = zero, (i + 1) % 3, (i + 2) % 3
            for v in range(d):
                s, t = (v + 1) % 3, (v + 2) % 3
                minor = _add_product(zero, _entry(edges, j, s), _entry(edges, k, t))
                minor = _add_product(minor, (-edges[j, t, 0], -edges[j, t, 1]), _entry(edges, k, s))
                gradients[c, v + 1, i], first = minor[0], _add_product(first, minor, minus)
                if i == 0:
                    whole = _add_product(whole, _entry(edges, 0, v), minor)
            gradients[c, 0, i] = first[0]
        determinant[c], inverse = whole[0], 1 / whole[0]
        for v in range(d + 1):
            square = 0.0
            for i in range(d):
                square += gradients[c, v, i] * gradients[c, v, i]
                gradients[c, v, i] *= inverse
            area[c, v] = np.sqrt(square) * scale


def measure(x: Array, frame: Array) -> tuple[Array, ...]:
    """Measure simplices with the vertices `x`, (n, dim + 1, 3), in the axes `frame`, (3, dim).

    Returns:
        The `jacobian`, `gradients` and `area` of `Cells`, the Jacobian's determinant, and the
        `diameter` and `reach` of `Cells`.
    """
    n, d = len(x), frame.shape[1]
    shapes = (n, d, d), (n, d + 1, d), (n, d + 1), (n,), (n,), (n,)
    result = tuple(map(np.zeros, shapes))
    _measure(constant(d), x, np.ascontiguousarray(frame), result, 1 / factorial(d - 1))
    return result


@kernel
def _snap(x: Array, nodes: Array, parents: Array, shear: Array, corners: Array, out: Array) -> None:
    count, vertices = nodes.shape
    moved = np.empty((vertices, 3))
    for c in range(count):
        for v in range(vertices):
            for i in range(3):
                moved[v, i] = 0.0
                for j in range(3):
                    moved[v, i] += parents[c, v, j] * shear[j, i]
        for v in range(vertices):
            node, least, first, second = nodes[c, v], np.inf, 0, 0
            for p in range(vertices):
                for q in range(p + 1):
                    gap = 0.0
                    for i in range(3):
                        offset = x[node, i] - 0.5 * (moved[p, i] + moved[q, i])
                        gap += offset * offset
                    if gap < least:
                        least, first, second = gap, p, q
            corners[c, v, first] += 0.5
            corners[c, v, second] += 0.5
            for i in range(3):
                out[node, i] = 0.5 * (parents[c, first, i] + parents[c, second, i])


def snap(x: Array, nodes: Array, parents: Array, shear: Array) -> Array:
    """Undo a shear of refined cells, and return their vertices in the parents' barycentric terms.

    Args:
        x: The sheared nodes. Each is moved onto its vertex or edge midpoint of a parent.
        nodes: The nodes of each cell, (n, dim + 1).
        parents: The unsheared vertices of each cell's parent, (n, dim + 1, 3).
        shear: The matrix that multiplied positions from the right.
    """
    corners = np.zeros((*nodes.shape, nodes.shape[1]))
    _snap(x.copy(), np.array(nodes, np.int32), parents, shear, corners, x)
    return corners
