"""Graphs of coordinates and numbers as UFL expressions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from scipy import special
from ufl.classes import Expr

from . import _operations as operations
from ._formula import Formula
from ._from_ufl import OPERATIONS
from ._lowering import rewritten
from ._nodes import Coordinate, Node
from ._operations import COMPARISONS

_WRITTEN: dict[Callable, Callable] = {function: kind for kind, function in OPERATIONS.items()} | {
    np.subtract: lambda a, b: a - b,
    np.negative: lambda u: -u,
    np.square: lambda u: u * u,
    np.where: lambda condition, a, b: ufl.conditional(ufl.gt(condition, 0.5), a, b),
    operations.absolute: lambda _, u: abs(u),
    operations.maximum: lambda _, a, b: ufl.max_value(a, b),
    operations.minimum: lambda _, a, b: ufl.min_value(a, b),
    operations.angle: lambda _, y, x: ufl.atan2(y, x),
    operations.sech: lambda u: 1 / ufl.cosh(u),
    special.expit: lambda u: 1 / (1 + ufl.exp(-u)),
}
# FFCx compiles few of these.
_BESSEL = {special.jv, special.yv, special.iv, special.kv}
_MOST_NODES = 400


def to_ufl(formula: Formula, x: Expr, constant: Callable[[float], Expr]) -> list[Expr] | None:
    """Return the outputs, or None if UFL lacks an operation or a terminal, or would nest deeply.

    `constant` writes the numbers, so that other values need not be compiled anew.
    """
    formula = rewritten(formula)
    operations = {node.operation for node in formula.nodes} - {None}
    if operations - (_WRITTEN.keys() - _BESSEL) or len(formula.nodes) > _MOST_NODES:
        return None
    if not all(isinstance(node.terminal, Coordinate | float | None) for node in formula.nodes):
        return None

    def visit(node: Node, *operands: Expr) -> Any:
        if node.is_number:
            return constant(node.terminal)
        if node.operation is None:
            return (
                x[node.terminal.axis] - constant(node.terminal.shift)
                if node.terminal.axis < len(x)
                else constant(-node.terminal.shift)
            )
        result = _WRITTEN[node.operation](*operands)
        return ufl.conditional(result, 1.0, 0.0) if node.operation in COMPARISONS else result

    return formula.walk(visit)
