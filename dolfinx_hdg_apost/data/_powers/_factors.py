"""The factors of a formula: the nodes through whose zeros it is singular on a piece."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from ..._backend import Array
from ..._simplex import EPS, Simplices
from .._graph import (
    Coordinate,
    Edge,
    Formula,
    Node,
    Verbatim,
    absolute,
    angle,
    chain,
    differentiate,
    maximum,
    minimum,
    number,
    terminal,
)
from .._ranges import Range, range_of, ranges

BESSEL = special.jv, special.iv, special.kv
ODD = np.sin, np.sinh, np.tanh, np.arcsin, np.arctan, np.arcsinh, np.arctanh, special.erf
"""Functions that vanish with their argument."""

# For each operation, the operands at whose zeros it is singular, and those with which it vanishes.
_FIRST, _LAST, _BUT_FIRST, _ALL = slice(1), slice(-1, None), slice(1, None), slice(None)
_POLES = {np.divide: _LAST, np.power: _FIRST, np.sqrt: _ALL, np.log: _ALL, angle: _BUT_FIRST}
_POLES |= dict.fromkeys(BESSEL, _LAST)
_PRODUCTS = dict.fromkeys((np.multiply, chain, np.square, np.negative, np.sqrt), _ALL)
_PRODUCTS |= {np.divide: _FIRST, np.power: _FIRST, absolute: _LAST}
_ZEROS = _PRODUCTS | dict.fromkeys((np.expm1, *ODD), _ALL) | {np.where: _BUT_FIRST}
_SUMS = {np.add: _ALL, np.subtract: _ALL, maximum: _BUT_FIRST, minimum: _BUT_FIRST}
# A range counts as holding 0 if it comes within this share of its size.
_NEAR = 2.0**-10


def has_poles(formula: Formula) -> bool:
    """Return whether a formula has an operation that is singular at a zero of what varies."""
    poles = (node.operands[_POLES.get(node.operation, slice(0))] for node in formula.nodes)
    return any(operand.degree > 0 for operands in poles for operand in operands)


def _seed(end: int, item: Any, degree: float) -> Node:
    """Return a terminal's derivative along an edge. A polynomial's `end` asks for that."""
    if isinstance(item, Coordinate):
        return terminal(Edge(item.axis, end))
    is_plain = getattr(item, "end", None) == 0
    return terminal(replace(item, end=end), degree - 1) if is_plain else number(np.nan)


def _least(u: Range) -> Array:
    return np.maximum(u.low, -u.high)


def _is_small(u: Range) -> Array:
    return _least(u) <= _NEAR * u.size


class Neighbourhood:
    """A formula on a piece of each of some simplices, with the pieces' barycentric `corners`."""

    def __init__(self, formula: Formula, on: Simplices, corners: Array) -> None:
        if on.corners is None:
            # Derivatives along the edges of cells are those of any simplex with named corners.
            vertices = np.tile(np.arange(on.dim + 1), (len(on), 1))
            on = Simplices(on.cells, on.cell, np.zeros(len(on), np.int64), vertices)
        self.formula, self.on, self.corners = formula, on, corners
        self._slopes: dict[Node, Array] = {}

    def ranges(self, nodes: Iterable[Node]) -> list[Range]:
        """Return the ranges of some nodes on the closed pieces."""

        def read(item: object, rows: Array) -> Range:
            return range_of(item, self.on[rows], self.corners[rows])

        shape = self.corners.shape[:2]
        return ranges(Formula(nodes), read, shape, reading="closed", depth=0).outputs

    @cached_property
    def plain(self) -> dict[Node, Range]:
        """The range of each node."""
        return dict(zip(self.formula.nodes, self.ranges(self.formula.nodes), strict=True))

    def slopes(self, node: Node) -> Array:
        """Return the centres and radii of a node's derivatives on the pieces, (2, m, dim).

        They are along the whole simplices' edges from vertex 0, and hold where the node is smooth.
        """
        if node not in self._slopes:
            seeds = (partial(_seed, end) for end in range(1, self.on.dim + 1))
            found = self.ranges(differentiate(Formula([node]), seed)[0] for seed in seeds)
            low, high = np.transpose([(u.low, u.high) for u in found], (1, 2, 0))
            radii = (high - low) / 2 + 8 * EPS * np.maximum(high, -low)
            self._slopes[node] = np.array([(low + high) / 2, radii])
        return self._slopes[node]

    def factors(self, deepest: bool) -> dict[Node, Array]:
        """Return the factors, each with flags for the pieces on which it is one, and is smooth.

        Any choice gives true bounds. A sum is one, unless it is like x² + y². If the `deepest` are
        wanted, it is one only if it is nearly affine and its terms do not vanish with it.
        """
        count, found = len(self.on), {}
        is_live: dict[Node, Array] = defaultdict(lambda: np.zeros(count, bool))
        vanishes: dict[Node, Array] = defaultdict(lambda: np.zeros(count, bool))
        is_live.update((node, np.ones(count, bool)) for node in self.formula.outputs)
        for node in reversed(self.formula.nodes):
            operation, u, operands = node.operation, self.plain[node], node.operands
            live = is_live[node] & np.isinf(u.remainder[1])
            taken = [live] * len(operands)
            if operation is np.where:
                condition = self.plain[operands[0]]
                taken[1:] = live & (condition.high > 0), live & (condition.low == 0)
            for operand, flags in zip(operands, taken, strict=True):
                is_live[operand] |= flags
            for operand in operands[_POLES.get(operation, slice(0))]:
                vanishes[operand] |= live & _is_small(self.plain[operand])
            rest = vanishes[node] & (u.size > 0)
            if not rest.any():
                continue
            passed = self._passed(node, deepest)
            for operand, flags in passed.items():
                vanishes[operand] |= rest & flags
            is_last = ~np.any([*passed.values()], axis=0) & (not node.is_number)
            found[node] = rest & is_last & np.isfinite(u.remainder[0])
        return {node: flags for node, flags in found.items() if flags.any()}

    def _passed(self, node: Node, deepest: bool) -> dict[Node, Array]:
        """Return a node's operands, with flags for the pieces on which it vanishes through them."""
        operation, u = node.operation, self.plain[node]
        if isinstance(operation, Verbatim):
            return {node.operands[0]: np.ones(len(self.on), bool)}
        if operation in _SUMS:
            terms = node.operands[_SUMS[operation]]
            are_small = np.all([_least(self.plain[v]) <= _NEAR * u.size for v in terms], axis=0)
            is_bent = ~(u.spread > 4 * u.remainder[0])
            if deepest:
                return dict.fromkeys(terms, are_small | is_bent)
            cancels = np.any([self.plain[v].low < 0 for v in terms], axis=0)
            return dict.fromkeys(
                terms, are_small & is_bent & ~cancels & (operation is not np.subtract)
            )
        terms = node.operands[_ZEROS.get(operation, slice(0))]
        small = {v: _is_small(self.plain[v]) for v in terms if v.degree > 0}
        # A product may be small though its operands are not near their own zeros.
        is_far = ~np.any([*small.values()], axis=0) & (operation in _PRODUCTS)
        return {v: flags | is_far for v, flags in small.items()}
