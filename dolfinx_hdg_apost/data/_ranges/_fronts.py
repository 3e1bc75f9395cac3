"""Fronts and ridges, as in tanh((x − c)/w) or exp(−((r − c)/w)²).

Regular splitting needs pieces in proportion to 1/w for them. Cuts along a straight one need a
few, and along a curved one some in proportion to 1/√w.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._backend import Array
from .._graph import COMPARISONS, Formula, Node, sech
from ._range import Range

# Beyond these sizes of their arguments, the functions have settled or are pure exponentials.
_SETTLED = {np.exp: 50.0, special.expit: 50.0, np.tanh: 25.0, sech: 25.0}
_SETTLED |= {special.erf: 7.0, special.erfc: 7.0}
_INVERSES = {np.add: np.subtract, np.multiply: np.divide, np.divide: np.multiply}


class Front(NamedTuple):
    """A function that changes steeply while its `subject` lies within a `limit` of zero."""

    subject: Node
    width: float  # The change in the subject that changes the function's argument by 1.
    limit: float
    settles: bool  # If not, it has tails that fall like a power.

    def straight_cut(self, u: Range) -> tuple[Array, Array]:
        """Return a value for each range of an affine subject, and where to cut at that."""
        low, high = u.low, u.high
        if self.settles:
            level = np.where((low < self.limit / 2) & (high > 2 * self.limit), 1, -1) * self.limit
            crosses = (low < level - self.limit / 2) & (high > level + self.limit / 2)
            return level, crosses & (high - low > 6 * self.limit)
        near, far = np.maximum(np.maximum(low, -high), self.limit), np.maximum(high, -low)
        return np.copysign(np.sqrt(near * far), low + high), far > 3 * near

    def curved_cut(self, u: Range) -> tuple[Array, Array]:
        """Return the result of `straight_cut` for the tangent of another subject.

        Slices grow with their distance from the front, and none is thinner than the front bends.
        """
        unit = self.width + 2 * (u.remainder[0] + u.blur)
        levels = np.arcsinh((u.centre + u.linear) / unit)
        low, high = levels.min(axis=0), levels.max(axis=0)
        has_settled = self.settles & (2 * np.maximum(u.low, -u.high) > self.limit)
        return unit * np.sinh((low + high) / 2), (high - low > 1.5) & ~has_settled


def _unscaled(node: Node, *sizes: float) -> tuple[Node, Array]:
    """Return the node of which this is a multiple or a square, and some sizes in its units."""
    scaled = np.array(sizes)
    while node.degree > 1:
        first, last = node.operands[:1], node.operands[-1:]
        is_scaled = bool(last) and last[0].is_number and last[0].terminal != 0
        if node.operation is np.square:
            scaled **= 0.5
        elif node.operation in (np.multiply, np.divide) and is_scaled:
            scaled *= abs(last[0].terminal) ** (1 if node.operation is np.divide else -1)
        elif node.operation is not np.negative:
            break
        node = first[0]
    return node, scaled


def _front(node: Node) -> Front | None:
    if node.operation in _SETTLED:
        subject, (width, limit) = _unscaled(node.operands[0], 1.0, _SETTLED[node.operation])
        return Front(subject, width, limit, True)
    if node.operation is np.arctan:
        subject, (width,) = _unscaled(node.operands[0], 1.0)
        return Front(subject, width, width, False)
    if node.operation is np.divide:
        below = _unscaled(node.operands[1])[0]
        if below.operation is np.add and below.degree >= 2 and below.operands[1].is_number:
            subject, (width,) = _unscaled(below.operands[0], abs(below.operands[1].terminal))
            return Front(subject, width, width, False)
    return None


def _strip(node: Node, level: float) -> dict[Node, Front]:
    """Return t² as a front, if a node is b + c t² for an affine t and is compared with a level."""
    if node.degree != 2 or not node.operands:
        return {}
    first, last = node.operands[0], node.operands[-1]
    if node.operation is np.square:
        return {node: Front(first, abs(level) ** 0.5, abs(level) ** 0.5, False)}
    if node.operation is np.negative:
        return _strip(first, -level)
    if node.operation is np.subtract and first.is_number:
        return _strip(last, first.terminal - level)
    if node.operation in _INVERSES and last.is_number and last.terminal != 0:
        return _strip(first, _INVERSES[node.operation](level, last.terminal))
    return {}


def fronts(formula: Formula) -> dict[Node, Front]:
    """Return the nodes that may be fronts."""
    found = {node: front for node in formula.nodes if (front := _front(node))}
    for node in formula.nodes:
        if node.operation in COMPARISONS:
            found |= _strip(node.operands[0], node.operands[1].terminal)
    return found
