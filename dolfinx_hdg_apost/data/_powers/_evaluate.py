"""The bounds of a formula's nodes on sectors. An operation with no rule keeps its plain range."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._backend import Array
from .._graph import (
    COMPARISONS,
    Coordinate,
    Formula,
    Node,
    Verbatim,
    absolute,
    angle,
    apply,
    chain,
    gap,
    maximum,
    minimum,
    number,
    quotient,
)
from . import _power
from ._factors import BESSEL, ODD, Neighbourhood
from ._power import Power, negative
from ._sectors import SignSectors


def _if_fixed(parameter: Power, result: Power) -> Power:
    """Return a result that is known only where an exponent or an order does not vary."""
    return result._replace(breaks=result.breaks | parameter.breaks).only(parameter.is_constant)


def _bessel(function: Callable, order: Power, u: Power) -> Power:
    return _if_fixed(order, _power.bessel(function, order.offset, u))


_RULES: dict[Callable, Callable[..., Power]] = {
    np.add: _power.add,
    np.subtract: lambda a, b: _power.add(a, negative(b)),
    np.negative: negative,
    np.multiply: _power.multiply,
    chain: _power.multiply,
    np.square: _power.square,
    np.divide: lambda a, b: _power.multiply(a, _power.power(b, -1.0)),
    np.sqrt: lambda u: _power.power(u, 0.5),
    np.power: lambda u, exponent: _if_fixed(exponent, _power.power(u, exponent.offset)),
    np.log: _power.logarithm,
    np.floor: _power.floor,
    quotient: lambda whole, a, b: whole,
    np.where: _power.either,
    maximum: _power.maximum,
    minimum: lambda above, a, b: negative(_power.maximum(above, negative(a), negative(b))),
    absolute: lambda _, u: _power.power(_power.square(u), 0.5),
    **{f: partial(_power.smooth, f) for f in (*ODD, np.exp, np.expm1, np.log1p, np.cos, np.cosh)},
    **{f: partial(_bessel, f) for f in BESSEL},
}


def _is_negated(node: Node) -> bool:
    """Return whether a node is a coordinate with the other sign."""
    inner = node.operands[0] if node.operands else node
    return isinstance(inner.terminal, Coordinate) and node in (-inner, inner * -1)


def cut_of(near: Neighbourhood, tolerance: float | None) -> tuple[Node | None, Array]:
    """Return the first output's only `angle`, and flag the pieces that do not jump at its cut.

    The cut is the half-plane y = 0, x < 0. A jump within the tolerance is none.
    """
    formula = Formula(near.formula.outputs[:1])
    angles = [node for node in formula.nodes if node.operation is angle]
    if len(angles) != 1 or tolerance is None:
        return None, np.zeros(len(near.on), bool)
    (theta,) = angles
    sides = (formula.substituted({theta: number(end)}.get).outputs[0] for end in (-np.pi, np.pi))
    (jump,) = near.ranges(gap(Formula([apply(np.where, theta.operands[0], *sides)])).outputs)
    return theta, jump.size <= tolerance


class Evaluator:
    """Bounds a formula on the sectors of the pieces in some rows of a neighbourhood."""

    def __init__(self, near: Neighbourhood, rows: Array, sectors: SignSectors, cut: tuple) -> None:
        self._near, self._rows, self._is_open = near, rows[sectors.piece], sectors.is_open
        self._angle, self._is_closed = cut[0], cut[1][self._rows]
        self._found, self._shape = dict(sectors.powers), (len(sectors.powers) + 1, len(self._rows))
        self._special = set(self._found)  # The nodes that have more than their plain ranges.

    def outputs(self) -> list[Power]:
        """Return the bounds of the outputs."""
        formula = self._near.formula
        # The angle's x comes first, since comparisons of its y read it.
        for node in (
            *(Formula(self._angle.operands[2:]).nodes if self._angle else ()),
            *formula.nodes,
        ):
            if node not in self._found:
                self._found[node] = self._visit(node)
        return [self._found[node] for node in formula.outputs]

    def _visit(self, node: Node) -> Power:
        u, operands = self._near.plain[node], [self._found[operand] for operand in node.operands]
        low, high = u.low[self._rows], u.high[self._rows]
        is_rough = (np.isinf(u.remainder[0]) | (u.jumps > 0))[self._rows]
        plain = Power.between(low, high, np.broadcast_to(is_rough, self._shape))
        is_settled = plain.is_constant & ~is_rough
        is_plain = self._special.isdisjoint(node.operands) and not is_rough.any()
        if is_plain or is_settled.all() or (result := self._operate(node, operands)) is None:
            return plain
        self._special.add(node)
        # A part that does not vary means the float that is computed for it.
        is_fixed = np.all([v.is_constant for v in operands], axis=0)
        if is_fixed.any() and node.operation not in COMPARISONS:
            value = node.operation(*(v.offset for v in operands))
            fixed = Power.between(value, value, result.breaks)
            result = result.where(is_fixed & np.isfinite(value), fixed)
        is_flat = ~result.exponents.any(axis=0) & ~result.is_constant
        least, most = np.clip(result.hull(), low, high)
        result = result.where(is_flat, Power.between(least, most, result.breaks))
        return result.where(is_settled | ~result.is_known, plain)

    def _operate(self, node: Node, operands: list[Power]) -> Power | None:
        if node.operation is angle:
            # Where a coordinate is 0, its negative is −0, which counts as below the cut.
            y = node.operands[1]
            is_below = (self._near.plain[y].high <= 0)[self._rows] & _is_negated(y)
            is_closed = is_below | (self._is_closed & (node is self._angle))
            return _power.angle(operands[1], operands[2], is_closed)
        if node.operation in COMPARISONS:
            return self._compare(node, *operands)
        if isinstance(node.operation, Verbatim):
            return operands[0]
        return _RULES[node.operation](*operands) if node.operation in _RULES else None

    def _compare(self, node: Node, u: Power, threshold: Power) -> Power:
        result = _power.compare(node.operation, u, threshold, self._is_open)
        if self._angle and node.operands == self._angle.operands[0].operands:
            x = self._found[self._angle.operands[2]].folded()
            on_cut = self._is_closed & (x.high < 0) & result.is_constant & ~x.faces & ~u.breaks
            result = result._replace(breaks=result.breaks & ~on_cut)
        # NaN fails all comparisons but one.
        subject, zeros = self._near.plain[node.operands[0]], np.zeros(len(self._rows))
        is_unsure = (subject.undefined > 0) | ~np.isfinite(subject.size)
        unsure = Power.between(zeros, zeros + 1, np.ones(self._shape, bool))
        return result.where(is_unsure[self._rows], unsure)
