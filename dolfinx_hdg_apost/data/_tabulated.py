"""Loads g + w T with a large table T of affine arguments. docs/callables.md derives the bounds.

T's projection T_h is found box by box. g + w T_h is then a load like any other, and w (T − T_h) is
nearly orthogonal to polynomials.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._backend import Array, collective, parallel
from .._simplex import EPS, Simplices, dense, reference
from ._graph import Formula, Node, Spline, apply, number, values_at
from ._quadrature import Integrand, Moments, PieceBounds, Pieces, resolve, table_moments, weighted
from ._ranges import Range

# A table with fewer boxes is cut into pieces at no great cost.
_FEW = 32
# w is taken as a polynomial of at most this degree, from which it may differ by this share.
_DEGREE, _ROUGH = 3, 0.02
# The share of a simplex in which round-off may put a point into another box.
_BLURRED = 1e-4


_Split = tuple[Node, Node, Node]
"""A formula as a rest, plus a factor times a table."""


def _linear_in(table: Node, node: Node, *operands: tuple | None) -> tuple | None:
    """Return a node as a rest and a factor of the table, from the same of its operands, or None."""
    if node is table or None in operands:
        return (number(0), number(1)) if node is table else None
    rests, factors = [pair[0] for pair in operands if pair], [pair[1] for pair in operands if pair]
    holds, operation = [not factor.equals(0) for factor in factors], node.operation
    if not any(holds):
        return node, number(0)
    if operation in (np.add, np.subtract, np.negative):
        return apply(operation, *rests), apply(operation, *factors)
    if operation is np.where and not holds[0]:
        return apply(operation, *rests), apply(operation, rests[0], *factors[1:])
    if (operation is np.multiply and not all(holds)) or (operation is np.divide and not holds[1]):
        own, other = operands[holds[1]] or (), rests[holds[0]]
        return tuple(term if term.equals(0) else apply(operation, term, other) for term in own)
    return None


def _split(formula: Formula | None) -> _Split | None:
    """Return a formula's split for the largest table in which it is linear."""
    nodes = formula.nodes if formula else []
    sizes = {n: np.prod(n.operation.shape) for n in nodes if isinstance(n.operation, Spline)}
    for table in sorted(sizes, key=sizes.__getitem__, reverse=True):
        if (
            formula
            and sizes[table] > _FEW
            and (pair := formula.walk(partial(_linear_in, table))[0])
        ):
            return pair[0], pair[1], table
    return None


def _integrand(on: Simplices, formulas: list[Formula], choice: Array, width: int) -> Integrand:
    def sample(pieces: Pieces, local: Array) -> Array:
        result, chosen = np.empty((len(pieces), len(local), width)), choice[pieces.owner]
        for index in np.unique(chosen):
            result[chosen == index] = values_at(
                formulas[index], pieces[chosen == index].points(local)
            )
        return result

    return Integrand(on, width, formulas, choice, sample)


def _ranges(on: Simplices, *nodes: Node, **options: Any) -> tuple[list[Range], Array]:
    integrand = _integrand(on, [Formula(nodes)], np.zeros(len(on), np.int64), len(nodes))
    found = integrand.ranges(Pieces.whole(on), depth=0, **options)
    return found.outputs, found.snapped


def _blurred(table: Spline, arguments: list[Range]) -> tuple[Array, Array]:
    """Return by what share of its range round-off in the arguments moves a table, on average.

    That is infinite unless they are affine and within its ends. With it come the edges crossed.
    """
    share, crossed = np.zeros((2, len(arguments[0].low)))
    for axis, (u, ends) in enumerate(zip(arguments, table.edges, strict=True)):
        count = table.interval(axis, u.high - u.blur) - table.interval(axis, u.low + u.blur)
        error, length = u.remainder[0] + 16 * EPS * u.size, np.ptp(u.linear, axis=0)
        # By Markov's inequality, a polynomial of degree k is at most k² times as steep as a line.
        slopes = (count.clip(0) + 3) * (1 + (table.orders[axis] - 1) ** 2)
        moved = np.where(u.is_constant, 0, 2 * (len(u.linear) - 1) * slopes * error / length)
        is_inside = (u.low + 2 * u.blur >= ends[0]) & (u.high - 2 * u.blur <= ends[-1])
        share += np.where((u.degree <= 1) & is_inside & (u.undefined == 0), moved, np.inf)
        crossed += count.clip(0)
    return share, crossed


@np.errstate(all="ignore")
def _projected(split: _Split, on: Simplices, degree: int, more: int) -> tuple[Array, Array, Array]:
    """Return the simplices that can be served, their T_h of a degree `more`, and two bounds.

    Those are on the root mean squares of w (T − T_h) and of its projection, (2, ·).
    """
    rest, factor, node = split
    table = node.operation
    (g, w, *arguments), snapped = _ranges(on, rest, factor, *node.operands)
    (blurred, crossed), bend = _blurred(table, arguments), w.distance(max(more, 1))
    is_plain = np.isfinite(g.size + w.size) & (g.undefined + w.undefined == 0)
    rows = np.flatnonzero(
        is_plain & (bend <= _ROUGH * w.size) & (blurred < _BLURRED) & (crossed > 0)
    )
    (t, closed), _ = _ranges(on[rows], node, factor, reading="closed")
    is_finite = t.size + closed.size < 1e150
    rows, t, closed = rows[is_finite], Range(t.table[:, is_finite]), closed.size[is_finite]
    at_vertices = [(u.centre + u.linear).clip(u.low, u.high)[:, rows] for u in arguments]
    values = np.transpose(at_vertices, (2, 1, 0))
    base = (t.low + t.high) / 2
    width = t.high - t.low
    height = reference.height(on.dim, degree + more)
    modes, square, rounding = table_moments(table, on[rows], values, base, degree + more)

    noise, moved = 32 * EPS * t.size, blurred[rows] * width
    error, norm = height * moved + rounding * width + noise, dense.norms(modes)
    rest = np.sqrt((square - norm**2 + 2 * error * (norm + 2 * width + error)).clip(0))
    # Where a condition was overruled, neither w nor T is what the rules take it to be.
    peak, size, bend = 2 * closed * (width + height * norm), w.size[rows], bend[rows]
    whole = size * rest + np.sqrt(snapped[rows]) * peak
    projection = bend * rest + (size + bend) * error + height * snapped[rows] * peak
    modes[:, 0] += base
    return rows, modes, np.array([whole, projection])


def _by_boxes(integrand: Integrand, wanted: Moments, on_leaves: Callable) -> tuple[Array, Any]:
    """Return the simplices on which a table is integrated box by box, and their projection."""
    on, splits = integrand.on, list(map(_split, integrand.formulas))
    degrees = np.array([0, *(split[1].degree for split in splits if split)])
    more = int(min(parallel.largest(on.cells.comm, degrees), _DEGREE))
    degree, is_served = wanted.degree + more, np.zeros(len(on), bool)
    modes, errors = np.zeros((len(on), reference.size(on.dim, degree))), np.zeros((2, len(on)))
    with collective(on.cells.comm):
        for index, split in enumerate(splits):
            if split and len(mine := np.flatnonzero(integrand.choice == index)):
                rows, *found = _projected(split, on[mine], wanted.degree, more)
                is_served[mine[rows]], modes[mine[rows]], errors[:, mine[rows]] = True, *found
    on, modes, (whole, projected) = on[is_served], modes[is_served], errors[:, is_served]
    heights = reference.height(on.dim, degree) * dense.norms(modes[:, 1:])
    weights = np.c_[np.ones(len(on)), np.abs(modes[:, 0]) + heights]

    def combine(found: PieceBounds, points: Array, values: Array) -> tuple[Array, Array, Array]:
        table = reference.evaluate(found.pieces.restrict(modes[found.pieces.owner]), points)
        near, far = ((e * weights[found.pieces.owner]).sum(axis=1) for e in (found.near, found.far))
        return values[..., 0] + values[..., 1] * table, near, far

    formulas = [Formula(split[:2] if split else [number(0)] * 2) for split in splits]
    leaves = resolve(
        _integrand(on, formulas, integrand.choice[is_served], 2),
        wanted._replace(factor=degree if more else 0),
        lambda found: weighted(found, weights[found.pieces.owner]),
    )
    (result,) = on_leaves(leaves, wanted.degree, combine)
    result.oscillation[:] += np.sqrt(on.measure) * whole
    result.error[:] += np.sqrt(on.measure) * projected
    result.integral_error[:] += on.measure * projected
    return is_served, result


def project_load(integrand: Integrand, wanted: Moments, on_leaves: Callable) -> Any:
    """Return the `Projection` of a scalar integrand, given `projection.on_leaves`. Collective."""
    if not parallel.anywhere(integrand.on.cells.comm, any(map(_split, integrand.formulas))):
        return on_leaves(resolve(integrand, wanted), wanted.degree)[0]
    is_served, found = _by_boxes(integrand, wanted, on_leaves)
    rest = replace(integrand, on=integrand.on[~is_served], choice=integrand.choice[~is_served])
    (others,) = on_leaves(resolve(rest, wanted), wanted.degree)
    order = np.argsort(np.argsort(~is_served, kind="stable"))
    return found._make(np.concatenate(pair)[order] for pair in zip(found, others, strict=True))
