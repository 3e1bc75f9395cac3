"""The round-off in a polynomial whose terms are far larger than its values."""

from functools import partial
from typing import Any

import numpy as np

from .._backend import Array
from .._simplex import EPS, Points, Simplices, dense, reference
from ._graph import Coordinate, Formula, Node, values_of
from ._terminals import error_of

CANCELLING = 256
# A slope is taken over so many times the round-off.
_CHORD = 2.0**20


_Sized = tuple[Array, Array, Array | float]
"""A node's values, a bound on them on the whole simplex, and a bound on their round-off."""


def _terminal(item: Any, points: Points) -> _Sized:
    value = values_of(item, points)
    if isinstance(item, Coordinate):
        size = dense.row_max(np.abs(points.on.vertices(item.axis) - item.shift))[:, None]
        return value, size, 2 * EPS * size
    # The round-off in a Function follows its size on the whole cell, or on an ancestor.
    error = error_of(item, points)
    size = np.maximum(np.abs(value), 0 if error is None else error / (4 * EPS))
    return value, size, 2 * EPS * size * (value.shape[1] > 1) if error is None else error


def _visit(points: Points, node: Node, *operands: _Sized) -> _Sized:
    if node.is_number:
        return node.terminal, np.abs(node.terminal), 0.0
    if node.operation is None:
        return _terminal(node.terminal, points)
    values, sizes, errors = zip(*operands, strict=True)
    value = 1.0 * node.operation(*values)
    if node.degree == 0:
        return value, np.abs(value), 0.0
    operation = np.add if node.operation is np.subtract else node.operation
    size = np.abs(operation(*sizes))
    # On sizes, each operation of a polynomial is monotone and convex. So a chord bounds its slope.
    wider = np.abs(operation(*(s + _CHORD * e for s, e in zip(sizes, errors, strict=True))))
    return value, size, np.abs(wider - size) / _CHORD + EPS / 2 * size


@np.errstate(all="ignore")
def sizes(formula: Formula, on: Simplices) -> Array:
    """Return the size of a polynomial on each simplex, and that of its terms, (2, n).

    Its round-off is at most 2 ε times the latter, which counts each step of a long formula.
    """
    result, local = np.zeros((2, len(on))), reference.rule(on.dim, 2)[0]
    for rows in dense.batches(len(on), 16):
        points = Points(on[rows], local)
        for value, size, error in formula.walk(partial(_visit, points)):
            pair = value, np.maximum(size, error / (2 * EPS))
            for largest, found in zip(result[:, rows], pair, strict=True):
                found = dense.row_max(np.broadcast_to(np.abs(found), points.shape))
                np.maximum(largest, found, out=largest)
    return result
