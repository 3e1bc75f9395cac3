"""Callables as graphs, by calls with a symbolic x."""

from collections.abc import Callable, Collection, Iterable, Set
from typing import Any

import numpy as np

from ._array import Traced, traced
from ._formula import Formula
from ._lowering import lowered
from ._nodes import Node, apply, coordinate, literal, number
from ._numpy import UNSET
from ._operations import COMPARISONS
from ._private import Copier
from ._recording import Entry, Limit, Recording, recording, refuse

POINTS = 7
"""How many points a trace has. No axis of a vector or a matrix is as long."""

# The points of a second call, which shows whether values depend on their number or on the first.
_OTHER_POINTS = 11
# All ways through the second number of guards are followed.
_MOST_GUARDS, _FEW_GUARDS = 32, 5
_OPPOSITES = {
    f: g
    for f in COMPARISONS
    for g in COMPARISONS
    if COMPARISONS[f] == tuple(1 - v for v in COMPARISONS[g])
}


class Trace(Formula):
    """The formula of a callable, which is what NumPy computes wherever its `limits` hold."""

    def __init__(self, outputs: Collection[Node], limits: Collection[Limit]) -> None:
        nodes = lowered([*outputs, *(node for node, *_ in limits)]).outputs
        super().__init__(nodes[: len(outputs)])
        pairs = zip(nodes[len(outputs) :], limits, strict=True)
        self.limits = [(node, *limit[1:]) for node, limit in pairs]


def _outputs(result: Traced, width: int, points: list) -> tuple[Node, ...]:
    entries, count = result.entries, len(points)
    entries = np.broadcast_to(entries, count) if entries.ndim == 0 and width == 1 else entries
    if entries.size != width * count or entries.shape[-1] != count:
        refuse("does not return one value for each point")
    items = Traced(entries, result.dtype).items()
    for i, item in enumerate(items):
        if item.node is not items[i - i % count].node or item.point not in (
            None,
            points[i % count],
        ):
            refuse("returns values that do not depend on their point alone")
    return tuple(item.node for item in items[::count])


def _follow(function: Callable, width: int, denied: Set[Node] | None, count: int) -> Recording:
    found = Recording([object() for _ in range(count)], denied)
    x = Traced(
        [[Entry(coordinate(axis), point) for point in found.points] for axis in range(3)], float
    )
    token = recording.set(found)
    try:
        with np.errstate(all="ignore"):
            found.outputs = _outputs(traced(function(x)), width, found.points)
    except Exception as error:
        found.refusals.append(f"raises {type(error).__name__} for symbolic points")
    finally:
        recording.reset(token)
    return found


def _where_none_holds(outputs: Iterable[Node], masks: Iterable[Node]) -> list[Node]:
    """Return some outputs, simplified for the points at which some masks are all false."""
    truths, pending = dict[Node, bool](), [(mask, False) for mask in masks]
    while pending:
        node, truth = pending.pop()
        truths[node] = truth
        if node.operation in COMPARISONS:
            truths[literal(_OPPOSITES[node.operation], *node.operands)] = not truth
        elif node.operation is np.logical_not:
            pending.append((node.operands[0], not truth))
        elif node.operation is (np.logical_and if truth else np.logical_or):
            pending += [(operand, truth) for operand in node.operands]

    def visit(node: Node, *operands: Node) -> Node:
        if node in truths:
            return number(truths[node])
        if node.operation is np.multiply and any(operand.equals(0) for operand in operands):
            return number(0)
        return apply(node.operation, *operands) if operands else node

    return Formula(outputs).walk(visit)


def _other_paths(follow: Callable[[Any], Recording], main: Recording, denied: set) -> str:
    """Return why the guards are more than short cuts, or ""."""
    assert main.outputs is not None
    guards = dict.fromkeys(guard for guard in main.guards if guard not in denied)
    if len(guards) > _MOST_GUARDS:
        return f"has over {_MOST_GUARDS} guards"
    pending: list[Any] = [frozenset({*denied, guard}) for guard in guards]
    pending += [None] * (len(guards) > 1)
    for masks in pending:
        if (path := follow(masks)).reason or path.outputs is None:
            return path.reason
        false = [guard for guard in path.guards if path.denies(guard)]
        if _where_none_holds(path.outputs, false) != _where_none_holds(main.outputs, false):
            return "returns other values for a point if a guard finds no other"
        for guard in path.guards if len(guards) <= _FEW_GUARDS else ():
            if not path.denies(guard) and masks | {guard} not in pending:
                pending.append(masks | {guard})
        if len(pending) > 2 * _MOST_GUARDS:
            return f"has over {2 * _MOST_GUARDS} ways through its guards"
    return ""


def trace(function: Callable, width: int) -> Trace | str:
    """Return the formula of a callable with `width` values at a point, or why it has none.

    The reason completes the sentence "It ...".
    """
    copier, denied = Copier(), set[Node]()

    def follow(masks: Set[Node] | None, count: int = POINTS) -> Recording:
        return _follow(lambda x: copier(function)(x), width, masks, count)

    # A guard behind which it raises is a check of its input, and must hold at no point.
    while (main := follow(denied)).outputs is None and len(main.refusals) == 1:
        if not set(main.guards[-1:]) - denied or len(denied) == _MOST_GUARDS:
            break
        denied.add(main.guards[-1])
    if main.reason or main.outputs is None:
        return main.reason
    if (again := follow(denied, _OTHER_POINTS)).reason or again.outputs != main.outputs:
        return again.reason or "returns other values at a second call"
    if reason := _other_paths(follow, main, denied):
        return reason
    # Symbolic points raise where real ones do not, and the other way round.
    if copier.catches:
        return "may catch an error, in a try statement or by suppress"
    checks = ((mask, 0, 0, "may raise behind a guard") for mask in denied)
    result = Trace(main.outputs, [*main.limits, *checks])
    if UNSET in Formula([*result.outputs, *(node for node, *_ in result.limits)]).nodes:
        return "may read an array before it is filled"
    return result
