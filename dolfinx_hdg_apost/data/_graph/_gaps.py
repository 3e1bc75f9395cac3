"""The jumps of a formula across its switches, as formulas of their own."""

import numpy as np

from . import _operations as operations
from ._formula import Formula
from ._lowering import rewritten
from ._nodes import Coordinate, Node, apply, number
from ._operations import COMPARISONS
from ._spline import Spline

_CONTINUOUS = operations.absolute, operations.maximum, operations.minimum


def _has_no_branches(operation: object) -> bool:
    """Return whether an operation can jump without a comparison."""
    if isinstance(operation, Spline):
        return not operation.is_continuous
    return operation in (np.floor, operations.angle)


def _branch(formula: Formula, subject: Node, threshold: Node, side: int) -> Node:
    """Return the limit of the output where the subject reaches the threshold from a side."""

    def replace(node: Node) -> Node | None:
        if node.operation in COMPARISONS and node.operands == (subject, threshold):
            return number(COMPARISONS[node.operation][side])
        mine, fixed = node.terminal, subject.terminal
        if (
            isinstance(mine, Coordinate)
            and isinstance(fixed, Coordinate)
            and mine.axis == fixed.axis
        ):
            return threshold + (fixed.shift - mine.shift)
        if subject.operation is np.sqrt and node is subject.operands[0]:
            return threshold * threshold
        return threshold if node is subject else None

    return formula.substituted(replace).outputs[0]


def _difference(a: Node, b: Node, known: dict[tuple, Node]) -> Node:
    """Return a − b, written so that what both share cancels exactly."""
    if a is b:
        return number(0)
    if (a, b) not in known:
        operation = a.operation if a.operation is b.operation else None
        pairs = zip(a.operands, b.operands, strict=False)
        if operation in (np.add, np.subtract, np.negative):
            result = apply(operation, *(_difference(*pair, known) for pair in pairs))
        elif operation is np.multiply:
            first, second = (_difference(*pair, known) for pair in pairs)
            result = first * a.operands[1] + b.operands[0] * second
        elif operation is np.where and a.operands[0] is b.operands[0]:
            branches = (_difference(*pair, known) for pair in list(pairs)[1:])
            result = apply(np.where, a.operands[0], *branches)
        else:
            result = a - b
        known[a, b] = result
    return known[a, b]


def gap(formula: Formula) -> Formula:
    """Return a bound on the sum of a scalar formula's jumps, or NaN if none is found."""
    formula = rewritten(formula)
    users = [node for node in formula.nodes if node.operation not in _CONTINUOUS]
    used = [*formula.outputs, *(operand for node in users for operand in node.operands)]
    switches = dict.fromkeys(node.operands for node in used if node.operation in COMPARISONS)
    total = number(np.nan if any(_has_no_branches(node.operation) for node in users) else 0)
    try:
        for subject, threshold in switches:
            below, at, above = (_branch(formula, subject, threshold, side) for side in range(3))
            total += np.abs(_difference(below, at, {})) + np.abs(_difference(at, above, {}))
    except RecursionError:
        total = number(np.nan)
    return Formula([total])
