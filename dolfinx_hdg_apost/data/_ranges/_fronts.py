"""Straight fronts and ridges, as in tanh((x − c)/w) or exp(−((x − c)/w)²).

Regular splitting needs pieces in proportion to 1/w for them. A cut on either side needs a few.
"""

import numpy as np
from scipy import special

from .._graph import Formula, Node

# Beyond these sizes of their arguments, the functions have settled or are pure exponentials.
_SETTLED = {np.exp: 50.0, special.expit: 50.0, np.tanh: 25.0, np.cosh: 25.0}
_SETTLED |= {special.erf: 7.0, special.erfc: 7.0}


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


def fronts(formula: Formula) -> dict[Node, tuple[Node, float]]:
    """Return, for each node that may be a front, its subject and its half-width in that."""
    return {
        node: _unscaled(node.operands[0], _SETTLED[node.operation])
        for node in formula.nodes
        if node.operation in _SETTLED
    }
