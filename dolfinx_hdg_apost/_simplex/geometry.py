"""Kernels that sort the vertices of simplices and measure them."""

from math import factorial
from typing import NamedTuple

import numpy as np

from .._backend import Array, kernel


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


class Measures(NamedTuple):
    """What `Cells` documents under the same names, and the Jacobian's determinant."""

    jacobian: Array
    gradients: Array
    area: Array
    determinant: Array
    diameter: Array
    reach: Array


@kernel
def _measure(x: Array, frame: Array, out: tuple, scale: float) -> None:
    jacobian, gradients, area, determinant, diameter, reach = out
    count, d, _ = jacobian.shape
    for c in range(count):
        longest = farthest = 0.0
        for v in range(d + 1):
            farthest = max(farthest, abs(x[c, v, 0]), abs(x[c, v, 1]), abs(x[c, v, 2]))
            for w in range(v):
                p, q, r = x[c, v, 0] - x[c, w, 0], x[c, v, 1] - x[c, w, 1], x[c, v, 2] - x[c, w, 2]
                longest = max(longest, p * p + q * q + r * r)
                for i in range(d * (w == 0)):
                    jacobian[c, i, v - 1] = p * frame[0, i] + q * frame[1, i] + r * frame[2, i]
        diameter[c], reach[c], size = np.sqrt(longest), farthest, 0.0
        for v in range(d):
            for i in range(d):
                if d == 2:
                    minor = jacobian[c, 1 - i, 1 - v] * (1 if i == v else -1)
                else:
                    j, k, s, t = (i + 1) % 3, (i + 2) % 3, (v + 1) % 3, (v + 2) % 3
                    minor = jacobian[c, j, s] * jacobian[c, k, t]
                    minor -= jacobian[c, j, t] * jacobian[c, k, s]
                gradients[c, v + 1, i] = minor
                gradients[c, 0, i] -= minor
            size += jacobian[c, 0, v] * gradients[c, v + 1, 0]
        determinant[c], inverse = size, 1 / size
        for v in range(d + 1):
            square = 0.0
            for i in range(d):
                square += gradients[c, v, i] * gradients[c, v, i]
                gradients[c, v, i] *= inverse
            area[c, v] = np.sqrt(square) * scale


def measure(x: Array, frame: Array) -> Measures:
    """Measure simplices with the vertices `x`, (n, dim + 1, 3), in the axes `frame`, (3, dim)."""
    n, d = len(x), frame.shape[1]
    shapes = (n, d, d), (n, d + 1, d), (n, d + 1), (n,), (n,), (n,)
    result = Measures(*map(np.zeros, shapes))
    _measure(x, np.ascontiguousarray(frame), tuple(result), 1 / factorial(d - 1))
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
        nodes: Those of each cell, (n, dim + 1).
        parents: The unsheared vertices of each cell's parent, (n, dim + 1, 3).
        shear: The matrix that multiplied positions from the right.
    """
    corners = np.zeros((*nodes.shape, nodes.shape[1]))
    _snap(x.copy(), np.array(nodes, np.int32), parents, shear, corners, x)
    return corners
