"""The ranges of a formula's outputs on many simplices, case by case where a switch is undecided."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._backend import Array
from .._graph import (
    COMPARISONS,
    Formula,
    Node,
    Spline,
    Verbatim,
    absolute,
    angle,
    chain,
    direction,
    maximum,
    minimum,
    quotient,
    radial,
)
from . import _arithmetic, _branches, _functions
from ._fronts import fronts
from ._range import ACCURACY, HIGH, JUMPS, LOW, REMAINDER, Range, merged
from ._switches import Reading, Restriction, Switch, Switches
from ._zeros import Zeros

Reader = Callable[[Any, Array], Range]
"""Takes a terminal and some rows, and returns its range on those simplices."""

# How many undecided switches of one simplex are taken case by case.
DEPTH = 3

_RULES: dict[Callable, Callable[..., Range]] = _functions.RULES | {
    np.add: _arithmetic.add,
    np.subtract: lambda a, b: _arithmetic.add(a, _arithmetic.negative(b)),
    np.negative: _arithmetic.negative,
    np.multiply: _arithmetic.multiply,
    np.square: _arithmetic.square,
    np.divide: _arithmetic.divide,
    np.where: _branches.where,
    quotient: lambda whole, a, b: whole,
    chain: _arithmetic.multiply,
    direction: _arithmetic.direction,
    radial: _arithmetic.radial,
    absolute: _branches.absolute,
    maximum: _branches.maximum,
    minimum: _branches.minimum,
    angle: _branches.angle,
}


class Ranges(NamedTuple):
    """The ranges of a formula's outputs on each simplex."""

    outputs: list[Range]
    switch: Switch  # The first undecided switch.
    # The `low`, `high` and `jumps` of the outputs in each case that can occur, (cases, outputs, 3).
    cases: Array
    origin: Array  # The simplex of each case. Those without a `switch` have none.
    snapped: Array  # The share of each simplex in which conditions were overruled.

    @property
    def are_constant(self) -> Array:
        """Flags the simplices on which all outputs are constant."""
        return np.all([u.is_constant for u in self.outputs], axis=0)


def _fixed(values: Array, like: Range) -> Range:
    result = Range.constant(values, len(like.linear))
    result.undefined[:] = np.maximum(result.undefined, like.undefined)
    return result


def _operate(node: Node, operands: list[Range], switches: Switches) -> Range:
    exact = operands[0].is_constant
    for operand in operands[1:]:
        exact = exact & operand.is_constant
    if node.operation in COMPARISONS:
        return switches.compare(node, *operands)
    if node.operation is np.floor:
        return switches.floor(node, *operands)
    if exact.all() and node.operation is not np.where:
        result = Range.constant(node.operation(*(u.low for u in operands)), len(operands[0].linear))
        result.marks[:] = np.maximum(result.marks, merged(*operands))
        return result
    # The other rules write to copies of their operands.
    count = len(exact)
    if node.operation not in (np.add, np.multiply):
        operands = [u if len(u.low) == count else Range(u.table.repeat(count, 1)) for u in operands]
    if isinstance(node.operation, Spline):
        result = switches.table(node, operands)
    elif isinstance(node.operation, Verbatim):
        result = operands[0].loosened(np.zeros(1), ACCURACY * operands[0].size)
    else:
        result = _RULES[node.operation](*operands)
    if exact.any():
        result = result.where(exact, _fixed(node.operation(*(u.low for u in operands)), result))
    return result


def _once(
    formula: Formula, read: Reader, rows: Array, vertices: int, case: Restriction, reading: Reading
) -> tuple[list[Range], Switch, Array]:
    switches = Switches({node: i for i, node in enumerate(formula.nodes)}, case, reading)
    steep = fronts(formula) if reading == "snapped" else {}
    subjects: dict[Node, Any] = dict.fromkeys(front.subject for front in steep.values())
    zeros = Zeros(formula)

    def visit(node: Node, *operands: Range) -> Range:
        if node.is_number:
            return zeros.signed(node, (), Range.constant(node.terminal, vertices))
        result = _operate(node, list(operands), switches) if operands else read(node.terminal, rows)
        if node.operation is absolute:
            switches.inside_abs[node] = operands[1]
        result = switches.restrict(node, zeros.widened(node, operands, result))
        if node in subjects:
            subjects[node] = result
        if node in steep:
            result = switches.front(node, result, steep[node], subjects[steep[node].subject])
        collapsed = result.is_constant & (result.degree > 0)
        if collapsed.any():
            result = result.where(collapsed, _fixed(result.low, result))
        return zeros.signed(node, operands, result)

    with np.errstate(all="ignore"):
        tables = (np.broadcast_to(u.table, (len(u.table), len(rows))) for u in formula.walk(visit))
        found = [Range(np.array(table)) for table in tables]
        switch = switches.switch(np.max([u.cause for u in found], axis=0), vertices)
    for u in found:
        u.table[REMAINDER, u.has_stand_in] = np.inf
    return found, switch, switches.snapped + np.zeros(len(rows))


def ranges(
    formula: Formula,
    read: Reader,
    shape: tuple[int, int],
    case: Restriction | None = None,
    *,
    reading: Reading = "snapped",
    depth: int = DEPTH,
) -> Ranges:
    """Return the ranges of a formula.

    Args:
        formula: The formula.
        read: Gives the ranges of its terminals.
        shape: The number of simplices, and of the vertices of each.
        case: The conditions that are known to hold on each simplex.
        reading: Which values count.
        depth: The number of switches to take case by case.
    """
    rows, vertices = np.arange(shape[0]), shape[1]
    case = case or Restriction(*np.zeros((3, len(rows), 0)))
    outputs, first, snapped = found, switch, _ = _once(formula, read, rows, vertices, case, reading)
    cases, origins = [np.zeros((0, len(outputs), 3))], [rows[:0]]
    for level in range(depth + 1):
        goes_on = switch.sides & (level < depth)
        done = np.flatnonzero(~goes_on.any(axis=1) & (first.subject[rows] >= 0))
        cases.append(np.transpose([u.table[[LOW, HIGH, JUMPS]][:, done] for u in found], (2, 0, 1)))
        origins.append(rows[done])
        parent, side = np.nonzero(goes_on)
        if not len(parent):
            break
        new = switch.subject[parent], switch.threshold[parent], side - 1
        case = Restriction(
            *(np.column_stack([a[parent], b]) for a, b in zip(case, new, strict=True))
        )
        rows = rows[parent]
        found, switch, more = _once(formula, read, rows, vertices, case, reading)
        np.maximum.at(snapped, rows, more)
    intervals, origin = np.concatenate(cases), np.concatenate(origins)
    for u, (low, high, _) in zip(outputs, intervals.transpose(1, 2, 0), strict=True):
        hull = np.array([u.low, u.high])
        hull[:, origin] = [[np.inf], [-np.inf]]
        np.minimum.at(hull[0], origin, low)
        np.maximum.at(hull[1], origin, high)
        u.table[LOW : HIGH + 1] = hull.clip(u.low, u.high)
    return Ranges(outputs, first, intervals, origin, snapped)
