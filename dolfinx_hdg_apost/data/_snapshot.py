"""A datum as it is at one moment: a graph that is checked, or else some of its values."""

from contextlib import suppress
from functools import partial

from mpi4py import MPI

import numpy as np

from .._backend import Array, collective, parallel
from .._simplex import EPS, Points, Simplices, dense
from ._graph import POINTS, Coordinate, Formula, Node, trace
from ._part import Part
from ._quadrature import Pieces
from ._ranges import Range, affine, ranges
from ._terminals import Inputs, error_of, values_of

# A polynomial whose terms are this much larger than its values has a round-off that counts.
_CANCELLING = 256
# On how many simplices of a rank a graph is checked.
_CHECKED = 64


def _scattered(dim: int, count: int = 5) -> Array:
    """Return some barycentric points that lie on no line of symmetry."""
    weights = np.sqrt(np.arange(2.0, 2 + count * (dim + 1)) * np.pi).reshape(count, -1) % 1 + 0.02
    return weights / weights.sum(axis=1, keepdims=True)


def _some_points(on: Simplices) -> Points:
    return Points(on[:: max(len(on) // _CHECKED, 1)], _scattered(on.dim))


def _agrees(part: Part, formula: Formula, points: Points) -> bool:
    """Return whether a trace gives what real calls give, up to the round-off in its terms."""
    real, x = part.call(points).reshape(-1, part.width).T, points.x.reshape(3, -1)
    found = np.broadcast_arrays(x[0], *formula.evaluate(lambda c: x[c.axis] - c.shift))[1:]
    differs = ~np.isclose(found, real, 1e-13, 1e-290, equal_nan=True)
    if not differs.any():
        return True

    def around(coordinate: Coordinate, rows: Array) -> Range:
        ends = np.multiply.outer(x[coordinate.axis, rows] - coordinate.shift, [1 - EPS, 1 + EPS])
        return affine(ends, np.broadcast_to(np.eye(2), (len(rows), 2, 2)), coordinate.shift)

    outputs = ranges(formula, around, (x.shape[1], 2), reading="closed", depth=0).outputs
    widths = np.array([np.where(u.jumps > 0, 0, u.high - u.low) for u in outputs])
    with np.errstate(invalid="ignore"):
        return bool((np.abs(found - real) <= 16 * widths)[differs].all())


def _sizes(formula: Formula, points: Points) -> Array:
    """Return a polynomial's largest value at the points of each simplex, and that of its terms."""

    def visit(some: Points, node: Node, *operands: tuple[Array, Array]) -> tuple[Array, Array]:
        if node.operation is None:
            value = node.terminal if node.is_number else values_of(node.terminal, some)
            # The round-off in a Function follows its size on the whole cell, or on an ancestor.
            error = error_of(node.terminal, some)
            return value, np.maximum(np.abs(value), 0 if error is None else error / (4 * EPS))
        values, sizes = zip(*operands, strict=True)
        value = 1.0 * node.operation(*values)
        if node.degree == 0:
            return value, np.abs(value)
        return value, np.abs((np.add if node.operation is np.subtract else node.operation)(*sizes))

    result = np.zeros((2, len(points.on)))
    with np.errstate(all="ignore"):
        for rows in dense.batches(len(points.on), 16):
            some = points[rows]
            for pair in formula.walk(partial(visit, some)):
                for largest, found in zip(result[:, rows], pair, strict=True):
                    found = np.broadcast_to(np.abs(found), some.shape).max(axis=1)
                    np.maximum(largest, found, out=largest)
    return result


def _call_first(part: Part, on: Simplices) -> None:
    """Call with real points, so that a callable's own errors and set-up come as ever. Collective.

    They are as many as the trace has, so that no work array is first made, and kept, by the trace.
    """
    comm, points = on.cells.comm, Points(on[:1], _scattered(on.dim, POINTS))
    with collective(comm):
        if len(on):
            part.call(points)
    root = comm.allreduce(comm.rank if len(on) else 0, MPI.MAX)
    x = comm.bcast(points.x.reshape(3, -1), root)
    if x.size and not len(on):
        # This rank is traced too, but the callable need not know another rank's points.
        with suppress(Exception), np.errstate(all="ignore"):
            part.value(x)


def frozen(part: Part, on: Simplices, inputs: Inputs, *, is_local: bool) -> Part:
    """Return a part with the graph that it has now on its simplices, if it has one. Collective.

    Unless `is_local`, its user allows for `Part.rounding`, so small values need not be accurate.
    """
    comm, points = on.cells.comm, _some_points(on)
    if part.is_callable:
        _call_first(part, on)
        with collective(comm):
            found = trace(part.value, part.width)
            if isinstance(found, Formula) and len(on) and not _agrees(part, found, points):
                found = "returns other values than its trace does"
        reasons = [item for item in comm.allgather(found if isinstance(found, str) else "") if item]
        if reasons or isinstance(found, str):
            return part.with_formula(reasons[0])
        is_polynomial = parallel.largest(comm, found.degree) < np.inf
    else:
        assert part.formula is not None
        found = part.formula.substituted(inputs.read)
        is_polynomial = 0 < parallel.largest(comm, found.degree) < np.inf
    if not is_polynomial:
        return part.with_formula(found, not part.is_callable)
    # A Function may have its largest terms in any one cell, whatever the others weigh.
    has_function = any(error_of(node.terminal, points) is not None for node in found.nodes)
    value, terms = _sizes(found, Points(on, points.local) if has_function else points)
    scale = np.where(has_function and is_local, value, parallel.largest(comm, value))
    part = part.with_formula(found, not parallel.anywhere(comm, terms > _CANCELLING * scale))
    part.rounding = 2 * EPS * parallel.largest(comm, terms) * (found.degree > 0)
    return part


class Fingerprint:
    """Values of a callable that has no graph, which tell whether it has changed since."""

    def __init__(self, part: Part, on: Simplices) -> None:
        """Take the values. Collective."""
        self.name, self._comm = part.name, on.cells.comm
        pieces = Pieces.cover(on, np.ones(len(on), bool))
        self._take = partial(self._sums, part, pieces)
        self._stored = self._take()

    def _sums(self, part: Part, pieces: Pieces) -> Array:
        local, sums = _scattered(pieces.of.dim), np.empty((2, len(pieces)))
        weights = np.sqrt(np.arange(2.0, 2 + len(local) * part.width))
        with collective(self._comm):
            for rows in dense.batches(len(pieces), len(weights), 1 << 16):
                values = part.call(pieces[rows].points(local)).reshape(-1, len(weights))
                values = np.where(np.isfinite(values), values, 0)
                sums[:, rows] = values @ weights, np.abs(values) @ weights
        return sums

    def has_changed(self) -> bool:
        """Return whether the callable gives other values now. Collective."""
        (before, size), (now, _) = self._stored, self._take()
        return parallel.anywhere(self._comm, np.abs(now - before) > 16 * EPS * size)
