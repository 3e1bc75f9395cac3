"""Look-ups in an array, as step functions of what the indices are rounded from."""

from collections.abc import Callable, Sequence

import numpy as np

from ..._backend import Array
from ._lowering import ROUNDINGS
from ._nodes import Node, literal
from ._recording import refuse
from ._spline import Spline

_KEEPING_WHOLE = np.add, np.subtract, np.negative, np.positive, np.minimum, np.maximum
# Each takes whole numbers k, and returns where the function reaches k, but for the last digit.
_RISES: dict[Callable, Callable] = {
    np.floor: lambda k: k, np.ceil: lambda k: k - 1, np.trunc: lambda k: k - (k <= 0),
    np.rint: lambda k: k - 0.5, np.floor_divide: np.multiply,
}  # fmt: skip
_MOST_ARGUMENTS, _MOST_NUMBERS = 3, 2**25


def check_size(*lengths: int, arguments: int = 1) -> None:
    """Refuse a table that is too large to copy."""
    if arguments > _MOST_ARGUMENTS or np.prod(lengths, dtype=float) > _MOST_NUMBERS:
        refuse(f"uses a table of over {_MOST_ARGUMENTS} arguments or {_MOST_NUMBERS:,} numbers")


def is_lookup(node: Node) -> bool:
    """Return whether a node's values are those of a table."""
    return isinstance(node.operation, Spline) and node.operation.is_steps


def mapped(function: Callable, dtypes: Sequence[np.dtype], *nodes: Node) -> Node:
    """Return a function of look-ups with the same arguments as one, computed in their own types."""
    tables, edges = [node.operation for node in nodes], []
    for all_ends in zip(*(table.edges for table in tables), strict=True):
        first, last = max(ends[0] for ends in all_ends), min(ends[-1] for ends in all_ends)
        edges.append(np.unique(np.concatenate(all_ends).clip(first, last)))
    check_size(*map(len, edges))
    arguments, is_error = [], np.False_
    for table, dtype in zip(tables, dtypes, strict=True):
        rows = (table.interval(axis, ends[:-1]) for axis, ends in enumerate(edges))
        values = table.coefficients.reshape(table.shape)[np.ix_(*rows)]
        # Among integers and truths, NaN stands for an IndexError.
        is_error = is_error | (np.isnan(values) & (dtype.kind != "f"))
        arguments.append(np.where(is_error, 0, values).astype(dtype))
    values = np.where(is_error, np.nan, _exactly(function(*arguments)))
    return literal(Spline.steps(edges, values), *nodes[0].operands)


def _exactly(values: Array) -> Array:
    if values.dtype.kind in "iu" and np.abs(values.astype(float)).max() >= 2**53:
        refuse("computes with integers that no double holds")
    return values.astype(float)


def _is_whole(node: Node) -> bool:
    if node.is_number or is_lookup(node):
        values = node.terminal if node.is_number else node.operation.coefficients
        return not np.any(values % 1 > 0)
    if node.operation in _KEEPING_WHOLE:
        return all(map(_is_whole, node.operands))
    return node.operation in ROUNDINGS


def _peeled(node: Node, breaks: Array, rows: Array) -> tuple[Node, Array, Array] | None:
    """Return a step function of a node as one of that node's operand, if it is one."""
    varying = [operand for operand in node.operands if not operand.is_number]
    if len(varying) != 1:
        return None
    (operand,), operation = varying, node.operation
    numbers = [item.terminal for item in node.operands if item.is_number]
    if not np.isfinite(numbers).all():
        return None
    is_first = operand is node.operands[0]
    if operation in (np.minimum, np.maximum):
        at = np.searchsorted(breaks, numbers[0], "right")
        if operation is np.minimum:
            return operand, breaks[:at], rows[: at + 1]
        return operand, breaks[at:], rows[at:]
    if operation in _RISES and is_first and min(numbers, default=1) > 0:
        rises = _RISES[operation](whole := np.ceil(breaks), *numbers)
        is_reached = operation(rises, *numbers) >= whole
        return operand, np.where(is_reached, rises, np.nextafter(rises, np.inf)), rows
    if is_lookup(node) and not numbers:
        values = operation.coefficients[:, 0]
        found = np.where(np.isnan(values), -1, rows[np.searchsorted(breaks, values, "right")])
        return operand, operation.edges[0], np.r_[-1, found, -1]
    if operation not in _KEEPING_WHOLE or not _is_whole(node):
        return None
    halves, shift = np.ceil(breaks) - 0.5, sum(numbers)
    if operation is np.negative or (operation is np.subtract and not is_first):
        return operand, shift - halves[::-1], rows[::-1]
    return operand, halves + (shift if operation is np.subtract else -shift), rows


def looked_up(table: Array, indices: Sequence[Node]) -> Node:
    """Return the node for `table[indices]`. It is NaN where NumPy would raise an IndexError."""
    subjects, edges, rows = [], [], []
    for index, n in zip(indices, table.shape, strict=True):
        steps = index, np.arange(-n, n + 1) - 0.5, np.r_[-1, :n, :n, -1]
        while inner := _peeled(*steps):
            steps = inner
        subjects.append(steps[0])
        first, last = np.flatnonzero(steps[2] >= 0)[[0, -1]]
        edges.append(np.r_[-np.inf, steps[1], np.inf][first : last + 2])
        rows.append(steps[2][first : last + 1])
    check_size(*map(len, rows), arguments=table.ndim)
    values = np.pad(_exactly(table), (0, 1), constant_values=np.nan)[np.ix_(*rows)]
    return literal(Spline.steps(edges, values), *subjects)
