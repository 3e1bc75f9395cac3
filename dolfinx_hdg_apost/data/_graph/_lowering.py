"""From NumPy's functions as they were called to the few operations that have ranges.

Rewriting changes the round-off. That matters where a value is constant on a whole piece and then
compared, as floor(log10(x)) is on the side x = 1000. There NumPy's own function stays in the graph.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ._formula import Formula
from ._nodes import Coordinate, Node, apply
from ._operations import COMPARISONS, Verbatim
from ._spline import Spline

ROUNDINGS = {np.floor, np.ceil, np.trunc, np.rint, np.floor_divide}
"""The functions whose values are whole numbers."""

_JUMPING = {*COMPARISONS, *ROUNDINGS, np.remainder, np.fmod, np.sign, np.heaviside, np.arctan2}
_FLAT = _JUMPING - {np.arctan2} | {np.where, np.maximum, np.minimum}
# These are rewritten without a change in any value.
_EXACT = {*COMPARISONS, np.add, np.subtract, np.multiply, np.positive, np.conjugate, np.where}
_EXACT |= {np.absolute, np.fabs, np.maximum, np.minimum, np.arctan2, np.sqrt, np.sign, np.heaviside}
_EXACT |= {np.ceil, np.trunc, np.floor_divide, np.logical_and, np.logical_or, np.logical_not}
_EXACT |= {np.logical_xor}


def _feeding(formula: Formula, is_reader: Callable[[Any], bool]) -> set[Node]:
    """Return the nodes on which some operations depend."""
    return formula.feeding(lambda node: node.operands if is_reader(node.operation) else ())


def _axes(formula: Formula) -> dict[Node, frozenset[int]]:
    """Return the coordinates with which each node varies, unless it may have a plateau."""
    found: dict[Node, frozenset[int]] = {}
    for node in formula.nodes:
        if isinstance(node.terminal, Coordinate):
            found[node] = frozenset([node.terminal.axis])
        elif node.operation in _FLAT or isinstance(node.operation, Spline):
            found[node] = frozenset()
        else:
            found[node] = frozenset().union(*(found[operand] for operand in node.operands))
    return found


def _is_exact(node: Node, result: Node, operands: tuple[Node, ...]) -> bool:
    if node.operation in (np.power, np.float_power) and operands[1].terminal in (0, 0.5, 1, 2):
        return True
    is_same = result.operation is node.operation and result.operands == operands
    return is_same or result.is_number or node.operation in _EXACT


def lowered(outputs: Iterable[Node]) -> Formula:
    """Return the formula for some `literal` nodes."""
    formula = Formula(outputs)
    deciding = _feeding(formula, lambda f: f in _JUMPING or isinstance(f, Spline))
    signed, axes = _feeding(formula, lambda f: f is np.arctan2), _axes(formula)

    def visit(node: Node, *operands: Node) -> Node:
        if node.operation is None:
            return node
        result = apply(node.operation, *operands)
        # The plane of a mesh in 2D has a constant z, so only x and y together are sure to vary.
        may_tie = (node in deciding or node.operation is np.rint) and not axes[node] >= {0, 1}
        # Adding 0 changes the sign of a zero, and with it an angle.
        is_dropped = node in signed and node.operation is np.add and result in operands
        if not may_tie or (
            _is_exact(node, result, operands) and not (is_dropped and result.operands)
        ):
            return result
        return apply(Verbatim(node.operation), result, *operands)

    return Formula(formula.walk(visit))


def rewritten(formula: Formula) -> Formula:
    """Return a formula without its `Verbatim` operations."""

    def visit(node: Node, *operands: Node) -> Node:
        if isinstance(node.operation, Verbatim):
            return operands[0]
        return node if operands == node.operands else apply(node.operation, *operands)

    return Formula(formula.walk(visit))
