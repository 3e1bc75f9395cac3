"""Where the terms of a polynomial are so far above its values that their round-off counts."""

from functools import partial
from typing import Any

import numpy as np

from .._backend import Array
from .._simplex import EPS, Points, Simplices, dense, reference
from ._graph import Coordinate, Formula, Node
from ._terminals import error_of, values_of

CANCELLING = 256


def _terminal(item: Any, points: Points) -> tuple[Array, Array]:
    """Return a terminal's values, and the size from which their round-off stems."""
    value = values_of(item, points)
    if isinstance(item, Coordinate):
        return value, dense.row_max(np.abs(points.on.vertices(item.axis) - item.shift))[:, None]
    # The round-off in a Function follows its size on the whole cell, or on an ancestor.
    error = error_of(item, points)
    return value, np.maximum(np.abs(value), 0 if error is None else error / (4 * EPS))


def _visit(points: Points, node: Node, *operands: tuple[Array, Array]) -> tuple[Array, Array]:
    if node.is_number:
        return node.terminal, np.abs(node.terminal)
    if node.operation is None:
        return _terminal(node.terminal, points)
    values, terms = zip(*operands, strict=True)
    value = 1.0 * node.operation(*values)
    if node.degree == 0:
        return value, np.abs(value)
    return value, np.abs((np.add if node.operation is np.subtract else node.operation)(*terms))


@np.errstate(all="ignore")
def sizes(formula: Formula, on: Simplices) -> Array:
    """Return the size of a polynomial on each simplex, and that of its terms, (2, n)."""
    result, local = np.zeros((2, len(on))), reference.rule(on.dim, 2)[0]
    for rows in dense.batches(len(on), 16):
        points = Points(on[rows], local)
        for pair in formula.walk(partial(_visit, points)):
            for largest, found in zip(result[:, rows], pair, strict=True):
                found = dense.row_max(np.broadcast_to(np.abs(found), points.shape))
                np.maximum(largest, found, out=largest)
    return result
