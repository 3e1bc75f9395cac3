"""The sign of a zero, which decides an angle on its cut and a quotient by zero.

An interval does not tell it. It counts where a node rests at zero on more than a null set, as
max(u, 0) does, or y (x − 2) on the side y = 0.
"""

import numpy as np

from ..._backend import Array
from .._graph import COMPARISONS, Formula, Node, Spline, absolute, angle, chain, maximum, minimum
from ._branches import rough
from ._range import ACCURACY, CENTRE, HIGH, JUMPS, LOW, Range

# For each operation that reads the sign of a zero, the operands in which it does.
_READ = {angle: slice(1, 3), np.divide: slice(1, 2)}
_NEVER_NEGATIVE = {*COMPARISONS, np.square, absolute, np.exp}


class Zeros:
    """Follows whether a formula's nodes may rest at +0 and at −0, as two rows of flags."""

    def __init__(self, formula: Formula) -> None:
        self._followed = formula.feeding(
            lambda node: node.operands[_READ.get(node.operation, slice(0))]
        )
        self._rests: dict[Node, Array] = {}

    def _signs(self, node: Node, u: Range) -> Array:
        """Return whether a node may have each sign, even as the sign of a zero."""
        return self._rests[node] | [u.high > 0, u.low < 0]

    def _possible(self, node: Node, operands: tuple[Range, ...], result: Range) -> tuple:
        """Return whether a zero of a node can be +0, and whether it can be −0."""
        operation, own = node.operation, np.signbit(result.low)
        if operation is None:
            return ~own, own
        if operation in _NEVER_NEGATIVE:
            return True, False
        signs = np.broadcast_arrays(*map(self._signs, node.operands, operands))
        rests, (plus, minus) = [self._rests[operand] for operand in node.operands], signs[0]
        if operation is np.negative:
            return minus, plus
        if operation in (np.multiply, chain, np.divide):
            return (signs[0] & signs[1]).any(axis=0), (signs[0] & signs[1][::-1]).any(axis=0)
        if operation in (np.add, np.subtract):
            # Sums and matrix products may start from +0, so a sum is never known to be −0.
            return True, minus & signs[1][int(operation is np.add)]
        if operation is np.where:
            return tuple(rests[1] & (operands[0].high > 0) | rests[2] & (operands[0].low <= 0))
        if operation in (maximum, minimum):
            return tuple(rests[1] | rests[2])
        is_exact = np.True_
        for u, sign in zip(operands, signs, strict=True):
            is_exact = is_exact & u.is_constant & ~sign.all(axis=0)
        may_be_minus = np.any(signs, axis=0)[1] | isinstance(operation, Spline)
        return ~(is_exact & own), np.where(is_exact, own, may_be_minus)

    def signed(self, node: Node, operands: tuple[Range, ...], result: Range) -> Range:
        """Note where a node may rest, and return its range with the sign of a constant zero."""
        if node not in self._followed:
            return result
        may_rest = result.is_constant | (result.cause > 0) | (result.jumps > 0)
        for operand, u in zip(node.operands, operands, strict=True):
            # A maximum whose condition was overruled has some width, also where it rests.
            may_rest |= (u.snapped > 0) | (self._rests[operand].any(axis=0) & ~u.is_constant)
        may_rest &= (result.low <= 0) & (result.high >= 0)
        if not may_rest.any():
            self._rests[node] = np.zeros((2, len(may_rest)), bool)
            return result
        plus, minus = (may_rest & flags for flags in self._possible(node, operands, result))
        self._rests[node] = np.array([plus, minus])
        result = Range(result.table.copy())
        for row in (LOW, HIGH, CENTRE):
            np.copyto(result.table[row], np.where(plus, 0.0, -0.0), where=result.size == 0)
        return result

    def _is_hidden(self, node: Node, u: Range) -> Array:
        """Flag where a node may have both signs, though its interval does not cross zero."""
        return self._signs(node, u).all(axis=0) & ((u.low == 0) | (u.high == 0))

    def widened(self, node: Node, operands: tuple[Range, ...], result: Range) -> Range:
        """Return a node's range, with both values where the sign of a zero leaves them open."""
        if node.operation not in _READ:
            return result
        is_open, reach = self._is_hidden(node.operands[1], operands[1]), np.inf
        if node.operation is angle:
            x, reach = operands[2], np.pi * (1 + ACCURACY)
            is_open = is_open & (x.low <= 0)
            is_open |= self._is_hidden(node.operands[2], x) & self._rests[node.operands[1]].any(0)
        if not is_open.any():
            return result
        marks = result.marks.copy()
        marks[JUMPS - HIGH - 1] = 1
        whole = rough(np.full(1, -reach), np.full(1, reach), marks, len(result.linear))
        return result.where(is_open, whole)
