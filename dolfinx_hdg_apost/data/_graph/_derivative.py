"""Derivatives of a graph. Across a jump they are those of its branches."""

from collections.abc import Callable
from typing import Any

import numpy as np

from . import _operations as operations
from ._formula import Formula
from ._nodes import Node, apply, number
from ._operations import COMPARISONS, SLOPES
from ._spline import Spline


def _chain(outer: Any, inner: Node) -> Node:
    return inner if inner.equals(0) else apply(operations.chain, outer, inner)


def _times(factor: Node, derivative: Node) -> Node:
    return derivative if derivative.equals(0) else factor * derivative


def _components(node: Node) -> list[Node] | None:
    """Return the vector whose squared length a node is, if it is written so."""
    components, pending = list[Node](), [node]
    while pending:
        term = pending.pop()
        if term.operation is np.add:
            pending += term.operands
        elif term.operation is np.square:
            components += term.operands
        elif not (term.is_number and term.terminal >= 0):
            return None
    return components


def _of_power(node: Node, base: Node, exponent: Node, by_base: Node, by_exponent: Node) -> Node:
    outer = exponent * apply(np.power, base, exponent - 1)
    return _chain(outer, by_base) + _chain(node * np.log(base), by_exponent)


def differentiate(formula: Formula, seed: Callable[[Any, float], Node]) -> tuple[Node, ...]:
    """Return the derivatives of the outputs, from `seed` of each terminal and its degree."""
    found: dict[Node, Node] = {}

    def derivative(node: Node) -> Node:
        operation, u, du = node.operation, node.operands, [found[item] for item in node.operands]
        if node.degree == 0 or operation in (*COMPARISONS, np.floor, operations.quotient):
            return number(0)
        if operation is None:
            return seed(node.terminal, node.degree)
        if isinstance(operation, operations.Verbatim):
            return du[0]
        if isinstance(operation, Spline):
            varying = [axis for axis, order in enumerate(operation.orders) if order > 1]
            slopes = (_chain(apply(operation.derivative(axis), *u), du[axis]) for axis in varying)
            return sum(slopes, number(0))
        if operation in (np.add, np.subtract, np.negative):
            return apply(operation, *du)
        if operation in (np.multiply, np.square, operations.chain):
            return _times(u[-1], du[0]) + _times(u[0], du[-1])
        if operation is np.divide:
            return (du[0] - _times(node, du[1])) / u[1]
        if operation is np.power:
            return _of_power(node, *u, *du)
        if operation is np.where:
            return apply(np.where, u[0], du[1], du[2])
        if operation in (operations.maximum, operations.minimum):
            return apply(np.where, u[0], du[2], du[1])
        if operation is operations.absolute:
            return apply(np.where, u[0], -du[1], du[1])
        if operation is operations.angle:
            turn = _times(u[2], du[1]) - _times(u[1], du[2])
            return _chain(1 / (u[1] * u[1] + u[2] * u[2]), turn)
        if operation is operations.radial:
            along = sum(map(_times, u[1:], du[1:]), number(0))
            return _times(-(u[0].terminal or 1) * apply(operation, u[0] + 2, *u[1:]), along)
        if operation is np.sqrt and (vector := _components(u[0])):
            # A length has a bounded derivative, which ranges of its two factors would not show.
            terms = (_times(apply(operations.direction, v, node), found[v]) for v in vector)
            return sum(terms, number(0))
        # The order of a Bessel function must not vary.
        fixed = all(order.equals(0) for order in du[:-1])
        return _chain(SLOPES[operation](*u), du[-1]) if fixed else number(np.nan)

    for node in formula.nodes:
        found[node] = derivative(node)
    return tuple(found[output] for output in formula.outputs)
