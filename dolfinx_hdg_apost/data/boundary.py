"""Boundary values: their derivatives along the boundary, and whether they are continuous."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._backend import Array, collective
from .._simplex import Simplices, reference
from ._field import Field
from ._graph import Formula, differentiate, gap, values_of
from ._powers import power_bounds
from ._quadrature import Integrand, Leaves, Moments, PieceBounds, Pieces, Sizes, resolve, weighted
from ._terminals import along_edge
from .projection import integrand_of

# The search for jumps follows so many segments at most.
_MOST = 1 << 13
# On triangles, it starts from so many pieces at most.
_SEARCHED = 32


def _interpolated(field: Field, degree: int, pieces: Pieces, local: Array) -> Array:
    """Return the values, and the derivatives of an interpolant on each piece, (m, dim + 1, q)."""
    dim = pieces.of.dim
    nodal = field.evaluate(pieces.points(reference.nodes(dim, degree)))
    gradients = reference.lagrange_gradients(dim, degree)
    modes = np.einsum("na,iam->nim", nodal - nodal[:, :1], gradients)
    edges = pieces.corners[:, 1:, 1:] - pieces.corners[:, :1, 1:]
    both = reference.from_nodes(nodal, dim)[:, None], np.linalg.solve(edges, modes)
    return reference.evaluate(np.concatenate(both, axis=1), local)


def with_derivatives(field: Field, on: Simplices, degree: int, impact: Array) -> Leaves:
    """Resolve a field and its derivatives along the edges from vertex 0. Collective."""
    plain, formulas = integrand_of(on, (field, field.evaluate)), list[Formula | None]()
    for formula in plain.formulas:
        seeds = (partial(along_edge, end) for end in range(1, on.dim + 1))
        slopes = formula and [differentiate(formula, seed)[0] for seed in seeds]
        formulas.append(formula and Formula([*formula.outputs, *(slopes or ())]))

    def sample(pieces: Pieces, local: Array) -> Array:
        result, choice = np.empty((len(pieces), on.dim + 1, len(local))), plain.choice[pieces.owner]
        choice = np.where(pieces.blind, -1, choice)
        for index in np.unique(choice):
            rows = np.flatnonzero(choice == index)
            if index < 0 or (formula := formulas[index]) is None:
                result[rows] = _interpolated(field, degree + 6, pieces[rows], local)
                continue
            points = pieces[rows].points(local)
            for i, values in enumerate(formula.evaluate(partial(values_of, points=points))):
                result[rows, i] = values
            if not np.isfinite(result[rows, 0]).all():
                field.evaluate(points)
        return np.nan_to_num(result, posinf=0, neginf=0).swapaxes(1, 2)

    def magnified(pieces: Pieces, noise: Array) -> Array:
        """Differentiating an interpolant magnifies the round-off in the values."""
        factor = pieces.blind * (degree + 6) ** 2 / pieces.extent
        return noise + np.outer(factor * noise[:, 0], np.arange(on.dim + 1) > 0)

    def measure(found: PieceBounds) -> Sizes:
        lengths = on.cells.diameter[on.cell[found.pieces.owner], None]
        sizes = weighted(found, np.append(degree + 1, np.ones(on.dim)) / lengths)
        value, slope = sizes.value[:, 1:], sizes.slope[:, 1:]
        return sizes._replace(far=np.zeros(len(found)), value=value, slope=slope)

    integrand = replace(plain, width=on.dim + 1, formulas=formulas, sample=sample, noise=magnified)
    wanted = Moments(degree, degree, factor=1, singular="continuous", impact=impact)
    return resolve(integrand, wanted, measure)


def _segments(pieces: Pieces, corners: Array) -> Pieces:
    """Return some segments in each piece's owner, (m, k, 2, dim + 1), as pieces of no measure."""
    owner = pieces.owner.repeat(corners.shape[1])
    corners = corners.reshape(-1, *corners.shape[2:])
    return Pieces(pieces.of, owner, 0 * owner, 0.0 * owner, owner < 0, corners)


def _may_jump(integrand: Integrand, pieces: Pieces, tolerance: float) -> Array:
    (u,) = integrand.ranges(pieces, reading="closed", depth=0).outputs
    return (u.jumps > 0) & ~(u.high - u.low <= tolerance)


def _by_powers(integrand: Integrand, pieces: Pieces, tolerance: float) -> Array:
    """Return where powers show that jumps are damped, and that there are none, (2, m)."""
    flags, choice = np.zeros((2, len(pieces)), bool), integrand.choice[pieces.owner]
    for index in np.unique(choice):
        if (formula := integrand.formulas[index]) is not None:
            some = pieces[rows := choice == index]
            found = power_bounds(formula, some.of[some.owner], some.corners, tolerance)
            flags[:, rows] = found.is_damped, found.is_continuous
    return flags


def _may_break(integrand: Integrand, pieces: Pieces, tolerance: float) -> Array:
    """Flag the pieces that may jump at a switch, or at a pole as arctan(1/x) does."""
    return ~_by_powers(integrand, pieces, tolerance)[1]


def _search(
    integrand: Integrand,
    segments: Pieces,
    tolerance: float,
    found: tuple[Array, ...],
    test: Callable = _may_jump,
) -> None:
    """Narrow each switch on some segments down to round-off, and compare the cases there."""
    (height, place, is_open), narrow = found, segments[:0]
    while len(segments := segments[test(integrand, segments, tolerance)]):
        is_narrow = (segments.extent < 2.0**-40) | (segments.blur > 2.0**-12)
        narrow, segments = narrow + segments[is_narrow], segments[~is_narrow]
        is_open[segments.owner[_MOST:]] = True
        segments, parts = segments[:_MOST], 2 ** max(9 - len(segments).bit_length(), 2)
        t = np.add.outer(np.arange(parts), [0, 1]) / parts
        segments = _segments(segments, np.stack([1 - t, t], axis=2) @ segments.corners[:, None])
    if not len(narrow):
        return
    (hull,), _, cases, origin, _ = integrand.ranges(narrow, reading="closed")
    low, high, jumps = cases[:, 0].T
    with np.errstate(invalid="ignore"):
        slack = tolerance + np.bincount(origin, np.where(jumps > 0, 0, high - low), len(narrow))
        is_shown = np.isfinite(slack) & (hull.high - hull.low <= slack)
    is_shown &= (test is _may_jump) | (hull.high - hull.low <= tolerance)
    # A jump that falls like a power towards a singular point is due to the round-off in that.
    rest = np.flatnonzero(~is_shown)
    damped = rest[_by_powers(integrand, narrow[rest], tolerance)[0]]
    kept = np.delete(np.arange(len(narrow)), damped)
    narrow, slack, is_shown = narrow[kept], slack[kept], is_shown[kept]
    is_open[narrow.owner[~is_shown]] = True
    # Cases that cannot occur together may differ too, so a jump must show in real values.
    change = np.ptp(integrand.sample(narrow, np.eye(2))[..., 0], axis=1)
    if not len(narrow := narrow[change > slack]):
        return
    # Unlike a slope or a root, it keeps its height over a tiny share of the segment. That share is
    # two steps long, as a switch may have a value of its own.
    t = np.linspace(0, 1, 513)
    values = integrand.sample(narrow, np.stack([1 - t, t], axis=1))[..., 0]
    heights = np.abs(values[:, 2:] - values[:, :-2]).max(axis=1)
    rows = np.flatnonzero(heights > 0.75 * np.ptp(values, axis=1))
    rows = rows[np.argsort(heights[rows])]
    owner, places = narrow.owner[rows], narrow.points(np.eye(2)).x[:, rows, 0].T
    height[owner], place[owner], is_open[owner] = heights[rows], places, True


def find_jumps(field: Field, leaves: Leaves, tolerance: float) -> tuple[Array, ...]:
    """Look for jumps above a tolerance on the leaves that have ranges. Collective.

    Returns:
        For each simplex, the height of its largest jump or 0, the jump's coordinates, and whether
        continuity was refuted or not shown.
    """
    on = leaves.integrand.on
    integrand, whole = integrand_of(on, (field, field.evaluate)), Pieces.whole(on)
    found = np.zeros(len(on)), np.zeros((len(on), 3)), (is_open := np.zeros(len(on), bool))
    with collective(on.cells.comm):
        suspect = _may_jump(integrand, whole, tolerance)
        pieces = sum((group.pieces for group, _ in leaves.groups), whole[:0])
        is_singular = np.concatenate([np.zeros(0, bool), *(g.singular for g, _ in leaves.groups)])
        singular, pieces = pieces[is_singular], pieces[~is_singular]
        pieces = pieces[suspect[pieces.owner] & ~pieces.blind]
        if on.dim == 1:
            _search(integrand, pieces, tolerance, found)
            _search(integrand, singular, tolerance, found, _may_break)
            return found
        if not len(pieces) + len(singular):
            return found
        pieces = pieces[_may_jump(integrand, pieces, tolerance)]
        gaps = replace(
            integrand, formulas=[formula and gap(formula) for formula in integrand.formulas]
        )
        (bound,) = gaps.ranges(pieces, reading="closed", depth=0).outputs
        pieces = pieces[~(bound.size <= tolerance)] + singular
        pieces = pieces[_may_break(integrand, pieces, tolerance)]
        # Lines from a piece to the rim of its triangle cross the interfaces that touch the piece.
        some = pieces[:: len(pieces) // _SEARCHED + 1]
        rim = np.vstack([np.eye(3), 0.38 * np.eye(3) + 0.62 * np.roll(np.eye(3), 1, axis=1)])
        starts = np.array([0.31, 0.33, 0.36]) @ some.corners
        lines = np.stack(np.broadcast_arrays(starts[:, None], rim), axis=2)
        _search(integrand, _segments(some, lines), tolerance, found)
        is_open[pieces.owner] = True
    return found


def formula_numbers(field: Field) -> Array:
    """Return a number for each given part, which parts share if they are one function of x alone.

    It is −1 for those that depend on the cell.
    """
    keys = [part.value if part.formula is None else part.formula.outputs for part in field.plain]
    first = [
        next(
            i
            for i, other in enumerate(keys)
            if other is key or (type(key) is tuple and other == key)
        )
        for key in keys
    ]
    return np.array(
        [-1 if part.reads_cells else i for i, part in zip(first, field.plain, strict=True)]
    )
