"""Straight fronts and ridges, as in tanh((x − c)/w) or exp(−((x − c)/w)²).

Regular splitting needs pieces in proportion to 1/w for them. Cuts along them need a few.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._backend import Array
from .._graph import Formula, Node, sech

# Beyond these sizes of their arguments, the functions have settled or are pure exponentials.
_SETTLED = {np.exp: 50.0, special.expit: 50.0, np.tanh: 25.0, sech: 25.0}
_SETTLED |= {special.erf: 7.0, special.erfc: 7.0}


class Front(NamedTuple):
    """A function that changes steeply while its `subject` lies within a `limit` of zero."""

    subject: Node
    limit: float
    settles: bool  # If not, it has tails that fall like a power.

    def cut(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Return a value of the subject for each of its intervals, and where to cut at that."""
        if self.settles:
            level = np.where((low < self.limit / 2) & (high > 2 * self.limit), 1, -1) * self.limit
            crosses = (low < level - self.limit / 2) & (high > level + self.limit / 2)
            return level, crosses & (high - low > 6 * self.limit)
        near, far = np.maximum(np.maximum(low, -high), self.limit), np.maximum(high, -low)
        return np.copysign(np.sqrt(near * far), low + high), far > 3 * near


def _unscaled(node: Node, limit: float) -> tuple[Node, float]:
    """Return the node of which this is a multiple or a square, and the limit in its units."""
    while node.degree > 1:
        first, last = node.operands[:1], node.operands[-1:]
        is_scaled = bool(last) and last[0].is_number and last[0].terminal != 0
        if node.operation is np.square:
            limit **= 0.5
        elif node.operation in (np.multiply, np.divide) and is_scaled:
            limit *= abs(last[0].terminal) ** (1 if node.operation is np.divide else -1)
        elif node.operation is not np.negative:
            break
        node = first[0]
    return node, limit


def _front(node: Node) -> Front | None:
    if node.operation in _SETTLED:
        return Front(*_unscaled(node.operands[0], _SETTLED[node.operation]), True)
    if node.operation is np.arctan:
        return Front(*_unscaled(node.operands[0], 1.0), False)
    if node.operation is np.divide:
        below = _unscaled(node.operands[1], 1.0)[0]
        if below.operation is np.add and below.degree == 2 and below.operands[1].is_number:
            return Front(*_unscaled(below.operands[0], abs(below.operands[1].terminal)), False)
    return None


def fronts(formula: Formula) -> dict[Node, Front]:
    """Return the nodes that may be fronts."""
    return {node: front for node in formula.nodes if (front := _front(node))}
