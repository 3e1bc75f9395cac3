"""The comparisons in a marker, and the cells or facets on which the mesh settles each."""

from itertools import product
from typing import Any

import numpy as np

from ..._backend import Array, parallel
from ..._simplex import Points, Simplices, reference
from ...data import COMPARISONS, Formula, Node, Table, absolute, angle, maximum, minimum

MARGIN = 1e-4
"""A marker's border lies on a vertex if it comes within this share of the cell or facet."""

# A facet lies along a comparison if that changes on it by under this share of its change across.
_PARALLEL = 1e-3
# `isclose` holds at no vertex that is off by over this share of its cell.
_EQUAL = 0.05
# A slab of up to this share of the mesh is meant as a side, and one of over the second as a region.
SIDE, _REGION = 0.02 + 1e-9, 0.1 + 1e-9
# A chord that stands for a curve is within this share of its length from it, as a heptagon's is.
_SAGITTA = 0.12
# The first operand of these is a comparison that only chooses their branch.
_SELECTING = absolute, angle, maximum, minimum


def comparisons_in(formula: Formula) -> list[Node]:
    """Return the comparisons that a marker's logic combines, if what they compare has no steps."""
    used = {*formula.outputs}
    for node in formula.nodes:
        used.update(node.operands[node.operation in _SELECTING :])
    stepped, found = set[Node](), []
    for node in formula.nodes:
        is_step = node.operation in COMPARISONS and node in used
        has_steps = any(operand in stepped for operand in node.operands)
        found += [node] * (is_step and not has_steps)
        if is_step or has_steps or node.operation is np.floor:
            stepped.add(node)
    return found


def difference_of(node: Node) -> Node | None:
    """Return the difference that `==`, `!=` or a default `isclose` compares with zero."""
    subject, threshold = node.operands
    if node.operation in (np.equal, np.not_equal):
        return subject - threshold
    size = subject.operands[0] if subject.operation is np.subtract else subject
    if node.operation is not np.less_equal or size.operation is not absolute:
        return None
    nodes = Formula([subject]).nodes
    numbers = {item.terminal for item in nodes if item.is_number}
    numbers |= {getattr(item.terminal, "shift", 0.0) for item in nodes}
    # NumPy's tolerance is atol + rtol |b|, with the defaults 1e-8 and 1e-5.
    atols = [threshold.terminal - 1e-5 * abs(b) for b in numbers]
    is_default = any(
        abs(atol - 1e-8) < 1e-15 or 0 <= atol < threshold.terminal / 2 for atol in atols
    )
    return size.operands[1] if is_default or (size is not subject and 1e-5 in numbers) else None


def spread(on: Simplices, values: Array) -> Array:
    """Return an array for all owned cells or all their facets, which is zero off some of them."""
    result = np.zeros(on.cells.facets.shape[: len(on.index)], values.dtype)
    result[on.index] = values
    return result


def _of_both_sides(on: Simplices, values: Array) -> Array:
    """Return a column of the larger of the two values at each interior facet. Collective."""
    beyond = 0 if on.facet is None else on.cells.across(spread(on, values))[on.index]
    return np.maximum(values, beyond)[:, None]


def _limits(subject: Node, on: Simplices) -> Array:
    """Return the vertices and the centroid, with a step inward where the subject has no limit.

    An angle, for one, takes any value at its centre.
    """
    x = Points(on, np.vstack([np.eye(on.dim + 1), reference.nodes(on.dim, 0)])).x
    near, farther = (x + step * (x[..., -1:] - x) for step in (1e-7, 2e-7))
    at, first, second = (value_at(subject, points) for points in (x, near, farther))
    noise = 1e-6 * np.abs(at[:, -1:]) + 1e-3 * np.abs(first - first[:, -1:])
    return np.where(np.abs(at - first) <= 10 * np.abs(first - second) + noise, x, near)


class Comparison:
    """One comparison on some cells or facets. All methods are collective.

    Attributes:
        node: The comparison.
        settled: The value where the mesh decides it, and −1 where each point counts.
        is_equality: Whether the comparison is a curve or a surface, and so is settled everywhere.
    """

    @np.errstate(invalid="ignore")
    def __init__(self, node: Node, on: Simplices) -> None:
        cells, difference = on.cells, difference_of(node)
        self.node, self._on, self.is_equality = node, on, difference is not None
        self._subject = subject = difference or node.operands[0] - node.operands[1]
        self._x = _limits(subject, on)
        values = around = value_at(subject, self._x)
        self._levels, self._centre = values[:, :-1], values[:, -1]
        if on.facet is not None:
            around = value_at(subject, _limits(subject, Simplices(cells, on.cell)))
        change = _of_both_sides(on, np.ptp(around, axis=1))
        blur = 1e-14 * _of_both_sides(on, (1 + cells.reach / cells.diameter)[on.cell])
        is_tie = np.abs(values) <= blur * change
        holds = (value_at(node, self._x) > 0) | is_tie & bool(COMPARISONS[node.operation][1])
        self._holds, self.settled = holds[:, :-1], np.full(len(on), -1)
        if self.is_equality:
            is_unequal = node.operation is np.not_equal
            equal = is_tie | (holds != is_unequal) & (np.abs(values) <= _EQUAL * change)
            if on.facet is not None:
                # The middle of a polygon's facet lies beside the curve.
                is_short = _shortcuts(on, equal.all(axis=1))
                equal[:, -1] |= (np.abs(self._centre) < self._across() / 2) & ~is_short
            self.settled[:] = equal.all(axis=1) != is_unequal

    def _anywhere(self, flags: Array) -> bool:
        return parallel.anywhere(self._on.cells.comm, flags)

    def settle(self, flags: Array, values: Array | bool) -> None:
        """Give the flagged simplices a value, unless they have one. It does not communicate."""
        self.settled = np.where(flags & (self.settled < 0), values, self.settled)

    def _slopes(self, x: Array, steps: Array) -> Array:
        """Return the subject's change along some vectors at x, to the steeper side."""
        values = [value_at(self._subject, x + share * steps) for share in (-1e-3, 0, 1e-3)]
        return 1e3 * np.abs(np.diff(values, axis=0)).max(axis=0)

    def _across(self) -> Array:
        """Return the subject's change over the size of each facet, along its normal."""
        on = self._on
        steps = (on.normals @ on.cells.frame.T).T * on.measure ** (1 / on.dim)
        return self._slopes(self._x[..., -1:], steps[..., None])[:, 0]

    @np.errstate(invalid="ignore")
    def sides(self) -> list[tuple[float, bool, Array, Array]]:
        """Return the sets of facets that the comparison picks by lying along them. Collective.

        Each set has the depth of the slab around it as a share of the mesh, the comparison's value
        on it, the flags of its facets, and those of the other facets that the slab nicks.
        """
        on, comm, levels, found = self._on, self._on.cells.comm, self._levels, list[tuple]()
        if self.is_equality:
            flags = self.settled == (value := self.node.operation is not np.not_equal)
            return [(0.0, value, flags, flags & False)] * self._anywhere(flags)
        across, bulge = self._across(), np.abs(self._centre - levels[:, 0])
        is_along = (np.ptp(levels, axis=1) < _PARALLEL * across) & (bulge < across / 2)
        # A facet of a flat face is no chord, even if its vertices lie on a circle.
        is_flat = is_along & (bulge < _PARALLEL * across)
        is_short = _shortcuts(on, is_flat & self._holds.all(axis=1))
        is_along &= is_flat | ~(coplanar(on, ~is_along).any(axis=1) | is_short)
        self.settle(is_along, self._holds.all(axis=1))
        is_along |= np.maximum(np.ptp(levels, axis=1), bulge) < SIDE * across
        span = sum(parallel.largest(comm, np.nan_to_num(sign * levels)) for sign in (1, -1))
        for value in (True, False):
            flags = (self._holds == value).all(axis=1)
            if self._anywhere(flags & ~on.cells.idle[on.index]) and not self._anywhere(
                flags & ~is_along
            ):
                depth = parallel.largest(comm, np.abs(levels[flags])) / (span or 1)
                nicks = (
                    (self._holds == value).any(axis=1) & ~flags & ~coplanar(on, flags).any(axis=1)
                )
                found += [(depth, value, flags, nicks)] * (depth <= _REGION)
        return found

    def crossings(self) -> tuple[Simplices, Array]:
        """Return the cells through whose edges a line of the marker passes, and those points.

        It does not communicate. The line is that of an equality, or the middle of a thin band.
        """
        cells, signed = self._on.cells, self._subject
        if not self.is_equality and self.node.operands[0].operation is absolute:
            signed = self.node.operands[0].operands[1]
        x, ends = _limits(signed, Simplices.of_cells(cells)), reference.entities(cells.dim, 1)
        levels = value_at(signed, x)
        margin = 1e-2 * np.ptp(levels, axis=1, keepdims=True)
        signs = (levels > margin) * 1 - (levels < -margin)
        cell, edge = np.nonzero(signs[:, ends].prod(axis=2) < 0)
        low, high = (x[:, cell, ends[edge, i], None] for i in (0, 1))
        sign = signs[cell, ends[edge, 0]]
        for _ in range(50):
            values = sign[:, None] * value_at(signed, middle := (low + high) / 2)
            low, high = np.where(values > 0, middle, low), np.where(values > 0, high, middle)
        # An angle changes its sign at its branch cut too.
        is_zero = (np.abs(values) < margin[cell])[:, 0]
        return Simplices(cells, cell[is_zero]), low[:, is_zero]

    def follow(self, mixed: Array) -> None:
        """Settle the simplices at the comparison's border, unless it cuts one of the `mixed`."""
        on, levels = self._on, self._levels
        margin = MARGIN * np.ptp(np.column_stack([levels, self._centre]), axis=1, keepdims=True)
        above, below, on_border = levels > margin, levels < -margin, np.abs(levels) <= margin
        is_cut = above.any(axis=1) & below.any(axis=1)
        if self.is_equality or self._anywhere(is_cut & mixed):
            return
        is_above = above.any(axis=1) | ~below.any(axis=1) & (self._centre > 0)
        if self._subject.degree <= 1:
            is_near = on_border.any(axis=1) & (on.cells.kinds[on.cell] == 0)
        else:
            is_near = self._at_polygon(on_border, is_above, margin)
        self.settle(is_near & ~is_cut, np.take(COMPARISONS[self.node.operation], 2 * is_above))

    def _at_polygon(self, on_border: Array, is_above: Array, margin: Array) -> Array:
        """Flag the simplices that touch a polygon of the mesh which stands for a curved border."""
        on, cells, ends = self._on, self._on.cells, reference.entities(self._on.dim, 1)
        x = self._x[..., ends].mean(axis=3)
        length = np.linalg.norm(np.diff(self._x[..., ends])[..., 0], axis=0)
        bulge = np.abs(value_at(self._subject, x) - self._levels[:, ends].mean(axis=2))
        slopes = [self._slopes(x, np.multiply.outer(axis, length)) for axis in cells.frame.T]
        is_chord = (1e-5 * margin < bulge) & (bulge < _SAGITTA * np.linalg.norm(slopes, axis=0))
        numbers, edge_map = _edges(on), cells.entities(1)[1]

        def shared(edges: Array, flags: Array | bool) -> Array:
            return parallel.assemble(edge_map, edges, flags * np.ones(edges.shape))[numbers] > 0

        is_between = shared(numbers, is_above[:, None]) & shared(numbers, ~is_above[:, None])
        if on.facet is None:
            is_between |= shared(_edges(Simplices.of_facets(cells, cells.boundary)), True)
        is_chord &= is_between & on_border[:, ends].all(axis=2)
        at_ends = is_chord @ (ends[..., None] == np.arange(on.dim + 1)).any(axis=1)
        return flagged_vertices(on, at_ends).any(axis=1)


def flagged_vertices(on: Simplices, flags: Array) -> Array:
    """Flag the vertices of some simplices that any of them flags. Collective."""
    if on.corners is None:
        return on.cells.at_vertices(flags) > 0
    return on.onto_vertices(1.0 * flags)[on.cell[:, None], on.corners] > 0


def coplanar(on: Simplices, flags: Array) -> Array:
    """Flag each facet's vertices at which there are flagged ones, all in its plane. Collective."""

    def summed(values: Array) -> Array:
        return on.onto_vertices((values * flags)[:, None])[on.cell[:, None], on.corners]

    pairs = product(on.normals.T, repeat=2)
    squared_cosines = sum((a * b)[:, None] * summed(a * b) for a, b in pairs)
    counts = summed(np.ones(len(on)))
    return (counts > 0) & (squared_cosines > (1 - 1e-9) * counts)


def _shortcuts(on: Simplices, exact: Array) -> Array:
    """Flag the interior facets at none of whose vertices some `exact` ones leave a gap. Collective.

    Such a facet may cut a corner of theirs, but is no chord of a curve that goes on from them.
    """
    cells, outer = on.cells, Simplices.of_facets(on.cells, on.cells.boundary)
    if not parallel.anywhere(cells.comm, exact & ~cells.boundary[on.index]):
        return exact & False
    assert on.corners is not None and outer.corners is not None
    (numbers, index_map), ends = cells.entities(on.dim - 1), reference.entities(on.dim, on.dim - 1)
    own, rim = (
        _edges(s) if on.dim == 2 else numbers[s.cell[:, None], s.corners] for s in (on, outer)
    )
    # Each facet is there for both its cells.
    counts = parallel.assemble(index_map, own, exact[:, None] * np.ones(own.shape))[own]
    is_open = (counts == 2) & (parallel.assemble(index_map, rim, np.ones(rim.shape))[own] == 0)
    at_gap = flagged_vertices(on, is_open @ (ends[..., None] == np.arange(on.dim + 1)).any(axis=1))
    return (flagged_vertices(on, exact[:, None]) & ~at_gap).all(axis=1)


def _edges(on: Simplices) -> Array:
    """Return the numbers of the edges of some cells or facets. Collective."""
    numbers, d = on.cells.entities(1)[0][on.cell], on.cells.dim
    if on.corners is None:
        return numbers
    local = np.zeros((d + 1, d + 1), int)
    local[*reference.entities(d, 1).T] = np.arange(numbers.shape[1])
    ends = on.corners[:, reference.entities(on.dim, 1)]
    return np.take_along_axis(numbers, local[ends[..., 0], ends[..., 1]], axis=1)


def value_at(node: Node, x: Array, tables: Any = None) -> Array:
    """Return the values of a graph at x, (3, n, q). Its `tables` are read on those simplices."""

    def read(item: Any) -> Array:
        return item.on(tables)[:, None] if isinstance(item, Table) else x[item.axis] - item.shift

    return np.broadcast_to(Formula([node]).evaluate(read)[0], x.shape[1:])
