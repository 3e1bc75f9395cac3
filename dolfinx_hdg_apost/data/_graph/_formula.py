"""Some nodes with all that they depend on, in an order in which they can be evaluated."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from ..._backend import Array
from ._nodes import Node, apply
from ._operations import COMPARISONS


class Formula:
    """A graph with some outputs.

    Attributes:
        outputs: The nodes whose values are wanted.
        nodes: All nodes, each after its operands.
        degree: The highest polynomial degree of an output inside a cell, or infinity.
    """

    def __init__(self, outputs: Iterable[Node]) -> None:
        self.outputs = tuple(outputs)
        self.degree = max(output.degree for output in self.outputs)
        done: dict[Node, None] = {}
        pending = list(self.outputs[::-1])
        while pending:
            if missing := [operand for operand in pending[-1].operands if operand not in done]:
                pending += missing[::-1]
            else:
                done[pending.pop()] = None
        self.nodes = list(done)

    @cached_property
    def _last_use(self) -> dict[Node, Node]:
        users = {operand: node for node in self.nodes for operand in node.operands}
        return {operand: node for operand, node in users.items() if operand not in self.outputs}

    def feeding(self, read: Callable[[Node], Iterable[Node]]) -> set[Node]:
        """Return the nodes that `read` gives for any node, with all that they depend on."""
        found = set[Node]()
        for node in reversed(self.nodes):
            found.update(node.operands if node in found else read(node))
        return found

    def walk(self, visit: Callable[..., Any]) -> list:
        """Return `visit(node, *its operands' results)` for the outputs.

        A result is dropped after its last use, which keeps arrays in cache.
        """
        results: dict[Node, Any] = {}
        for node in self.nodes:
            results[node] = visit(node, *(results[operand] for operand in node.operands))
            for operand in node.operands:
                if self._last_use.get(operand) is node:
                    results.pop(operand, None)
        return [results[output] for output in self.outputs]

    def evaluate(self, read: Callable[[Any], Array]) -> list:
        """Return the outputs' values, from those that `read` gives for terminals."""

        def visit(node: Node, *operands: Array) -> Any:
            if node.operation is None:
                return node.terminal if node.is_number else read(node.terminal)
            value = node.operation(*operands)
            return value.astype(np.float64) if node.operation in COMPARISONS else value

        with np.errstate(all="ignore"):
            return self.walk(visit)

    def substituted(self, replace: Callable[[Node], Node | None]) -> "Formula":
        """Return the formula with each node for which `replace` gives another replaced."""

        def visit(node: Node, *operands: Node) -> Node:
            if (other := replace(node)) is not None:
                return other
            return node if operands == node.operands else apply(node.operation, *operands)

        return Formula(self.walk(visit))
