"""A datum as it is at one moment: a graph that is checked, or else some of its values."""

from collections.abc import Callable
from contextlib import suppress

from mpi4py import MPI

import numpy as np

from .._backend import Array, collective, parallel
from .._simplex import EPS, Points, Simplices, dense
from ._cancellation import CANCELLING, sizes
from ._datum import Datum
from ._graph import POINTS, Coordinate, Formula, Trace, trace
from ._map import Map
from ._quadrature import Integrand, Pieces
from ._ranges import Range, affine, ranges
from ._terminals import Inputs

# On how many simplices of a rank a graph is checked.
_CHECKED = 64
# Pieces on which a trace's limits are in doubt are split so often, while they are no more.
_SPLITS, _DOUBTFUL = 5, 4096


def scattered(dim: int, count: int = 5) -> Array:
    """Return some barycentric points that lie on no line of symmetry."""
    weights = np.sqrt(np.arange(2.0, 2 + count * (dim + 1)) * np.pi).reshape(count, -1) % 1 + 0.02
    return weights / weights.sum(axis=1, keepdims=True)


def _some_points(on: Simplices) -> Points:
    return Points(on[:: max(len(on) // _CHECKED, 1)], scattered(on.dim))


def _agrees(part: Datum, formula: Formula, on: Simplices) -> bool:
    """Return whether a trace gives what real calls give, up to the round-off in its terms."""
    points = _some_points(on)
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


def _broken_limit(found: Trace, on: Simplices) -> str:
    """Return why a trace may not be what NumPy computes somewhere on the simplices, or ""."""
    if not found.limits:
        return ""
    formula, cells = Formula(node for node, *_ in found.limits), on.cells
    for kind in np.unique(kinds := cells.kinds[on.cell]).tolist():
        moved = Map(cells, kind).moved(formula) if kind else formula
        pieces = Pieces.whole(some := on[kinds == kind])
        integrand = Integrand(
            some, len(found.limits), [moved], 0 * pieces.owner, lambda *_: np.empty(0)
        )
        for level in range(_SPLITS + 1):
            outputs = integrand.ranges(pieces).outputs
            fails = [
                (u.undefined > 0) | (u.low < low) | (u.high > high)
                for u, (_, low, high, _) in zip(outputs, found.limits, strict=True)
            ]
            if not len(pieces := pieces[np.any(fails, axis=0)]):
                break
            if level == _SPLITS or len(pieces) > _DOUBTFUL:
                return found.limits[np.any(fails, axis=1).argmax()][3]
            pieces = pieces.split()
    return ""


def _checked(part: Datum, on: Simplices) -> Formula | str:
    """Return the trace of a callable, or why it has none."""
    found = trace(part.value, part.width)
    if isinstance(found, str) or not len(on):
        return found
    if reason := _broken_limit(found, on):
        return reason
    return found if _agrees(part, found, on) else "returns other values than its trace does"


def _call_first(part: Datum, on: Simplices) -> None:
    """Call with real points, so that a callable's own errors and set-up come as ever. Collective.

    They are as many as the trace has, so that no work array is first made, and kept, by the trace.
    """
    comm, points = on.cells.comm, Points(on[:1], scattered(on.dim, POINTS))
    with collective(comm):
        if len(on):
            part.call(points)
    root = comm.allreduce(comm.rank if len(on) else 0, MPI.MAX)
    x = comm.bcast(points.x.reshape(3, -1), root)
    if x.size and not len(on):
        # This rank is traced too, but the callable need not know another rank's points.
        with suppress(Exception), np.errstate(all="ignore"):
            part.value(x)


def frozen(part: Datum, on: Simplices, inputs: Inputs, *, is_measured: bool) -> Datum:
    """Return a datum with its present graph on some simplices, if the datum has one. Collective.

    If it `is_measured`, it gets its `Datum.rounding`, for a user that takes its values at points.
    """
    comm = on.cells.comm
    if part.is_callable:
        _call_first(part, on)
        with collective(comm):
            found = _checked(part, on)
        reasons = [item for item in comm.allgather(found if isinstance(found, str) else "") if item]
        if reasons or isinstance(found, str):
            return part.with_formula(reasons[0])
        is_polynomial = parallel.largest(comm, found.degree) < np.inf
    else:
        assert part.formula is not None
        found = part.formula.substituted(inputs.read)
        is_polynomial = 0 < parallel.largest(comm, found.degree) < np.inf
    if not is_polynomial or not is_measured:
        return part.with_formula(found, is_polynomial or not part.is_callable)
    value, terms = (parallel.largest(comm, size) for size in sizes(found, on))
    part = part.with_formula(found, not terms > CANCELLING * value)
    part.rounding = 2 * EPS * terms * (found.degree > 0)
    return part


def fingerprint(part: Datum, on: Simplices) -> Callable[[], bool]:
    """Return a test of whether a callable with no graph has changed since. Both are collective."""
    pieces, local = Pieces.cover(on, np.ones(len(on), bool)), scattered(on.dim)
    weights = np.sqrt(np.arange(2.0, 2 + len(local) * part.width))

    def sums() -> Array:
        result = np.empty((2, len(pieces)))
        with collective(on.cells.comm):
            for rows in dense.batches(len(pieces), len(weights), 1 << 16):
                values = part.call(pieces[rows].points(local)).reshape(-1, len(weights))
                values = np.where(np.isfinite(values), values, 0)
                result[:, rows] = values @ weights, np.abs(values) @ weights
        return result

    before, size = sums()
    return lambda: parallel.anywhere(on.cells.comm, np.abs(sums()[0] - before) > 16 * EPS * size)
