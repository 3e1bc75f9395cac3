"""The comparisons in a marker, and the cells or facets on which the mesh settles each."""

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
# A slab that takes up more than this share of the mesh is meant as a region, and not as a side.
_THIN = 0.1 + 1e-9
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


def _difference(node: Node) -> Node | None:
    """Return what `==`, `!=` or `isclose` with its default tolerances compares with zero."""
    subject, threshold = node.operands
    if node.operation in (np.equal, np.not_equal):
        return subject - threshold
    nodes = Formula([node]).nodes
    numbers = {item.terminal for item in nodes if item.is_number}
    shifts = {getattr(item.terminal, "shift", 0.0) for item in nodes}
    if node.operation is not np.less_equal or not any(
        1e-8 + 1e-5 * abs(value) in numbers for value in numbers | shifts
    ):
        return None
    size = subject.operands[0] if subject.operation is np.subtract else subject
    return size if size.operation is absolute else None


def spread(on: Simplices, values: Array) -> Array:
    """Return an array for all owned cells or all their facets, which is zero off some of them."""
    result = np.zeros(on.cells.facets.shape[: len(on.index)], values.dtype)
    result[on.index] = values
    return result


def _of_both_sides(on: Simplices, values: Array) -> Array:
    """Return a column of the larger of the two values at each interior facet. Collective."""
    beyond = 0 if on.facet is None else on.cells.across(spread(on, values))[on.index]
    return np.maximum(values, beyond)[:, None]


class Comparison:
    """One comparison on some cells or facets. All methods are collective.

    Attributes:
        node: The comparison.
        settled: Its value where the mesh decides that, and −1 where it counts point by point.
        is_equality: Whether it stands for a curve or a surface, and so is settled everywhere.
    """

    def __init__(self, node: Node, on: Simplices) -> None:
        cells, difference = on.cells, _difference(node)
        self.node, self._on, self.is_equality = node, on, difference is not None
        self._subject = difference or node.operands[0] - node.operands[1]
        self._x = _vertices_and_centroid(on)
        values = value_at(self._subject, self._x)
        self._levels, self._centre, around = values[:, :-1], values[:, -1], values
        if on.facet is not None:
            around = value_at(self._subject, _vertices_and_centroid(Simplices(cells, on.cell)))
        change = _of_both_sides(on, np.ptp(around, axis=1))
        blur = 1e-14 * _of_both_sides(on, (1 + cells.reach / cells.diameter)[on.cell])
        is_tie = np.abs(values) <= blur * change
        holds = (value_at(node, self._x) > 0) | is_tie & bool(COMPARISONS[node.operation][1])
        self._holds, self.settled = holds[:, :-1], np.full(len(on), -1)
        if self.is_equality:
            is_unequal = node.operation is np.not_equal
            equal = is_tie | (holds != is_unequal) & (np.abs(values) <= _EQUAL * change)
            # The middle of a polygon's facet is off the curve.
            self.settled[:] = equal[:, : None if on.facet is None else -1].all(axis=1) != is_unequal

    def _anywhere(self, flags: Array) -> bool:
        return parallel.anywhere(self._on.cells.comm, flags)

    def _settle(self, flags: Array, values: Array | bool) -> None:
        self.settled = np.where(flags & (self.settled < 0), values, self.settled)

    def sides(self) -> list[tuple[float, bool, Array]]:
        """Settle the facets that lie along the comparison, and return the thin slabs around them.

        A slab is a value that the comparison has at all vertices only of such facets. It comes as
        its depth as a share of the mesh, that value, and the flags of those facets.
        """
        on, comm, levels, slabs = self._on, self._on.cells.comm, self._levels, []
        if self.is_equality:
            value = self.node.operation is not np.not_equal
            flags = self.settled == value
            return [(0.0, value, flags)] * self._anywhere(flags)
        size = on.measure ** (1 / on.dim)
        steps = np.multiply.outer((unit_normals(on) @ on.cells.frame.T).T * size, [-1e-3, 1e-3])
        beside = value_at(self._subject, self._x[..., -1:] + steps)
        across = 1e3 * np.abs(beside - self._centre[:, None]).max(axis=1)
        is_along = np.ptp(levels, axis=1) < _PARALLEL * across
        is_along &= np.abs(self._centre - levels[:, 0]) < across / 2
        self._settle(is_along, self._holds.all(axis=1))
        span = parallel.largest(comm, levels) + parallel.largest(comm, -levels)
        for value in (True, False):
            flags = (self._holds == value).all(axis=1)
            if self._anywhere(flags) and not self._anywhere(flags & ~is_along):
                depth = parallel.largest(comm, np.abs(levels[flags])) / (span or 1)
                slabs += [(depth, value, flags)] * (depth <= _THIN)
        return slabs

    def drop_nicks(self, value: bool) -> None:
        """Let a slab of this value hold on its own facets alone."""
        self._settle((self._holds == value).any(axis=1), not value)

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
        self._settle(is_near & ~is_cut, np.take(COMPARISONS[self.node.operation], 2 * is_above))

    def _at_polygon(self, on_border: Array, is_above: Array, margin: Array) -> Array:
        """Flag the simplices that touch a polygon of the mesh which stands for a curved border."""
        on, cells, ends = self._on, self._on.cells, reference.entities(self._on.dim, 1)
        middles = value_at(self._subject, self._x[..., ends].mean(axis=3))
        is_chord = np.abs(middles - self._levels[:, ends].mean(axis=2)) > 1e-5 * margin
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


def unit_normals(on: Simplices) -> Array:
    """Return those of some facets, in the axes of the frame."""
    inward = on.cells.gradients[on.index]
    return inward / np.linalg.norm(inward, axis=1, keepdims=True)


def _edges(on: Simplices) -> Array:
    """Return the numbers of the edges of some cells or facets. Collective."""
    numbers, d = on.cells.entities(1)[0][on.cell], on.cells.dim
    if on.corners is None:
        return numbers
    local = np.zeros((d + 1, d + 1), int)
    local[*reference.entities(d, 1).T] = np.arange(numbers.shape[1])
    ends = on.corners[:, reference.entities(on.dim, 1)]
    return np.take_along_axis(numbers, local[ends[..., 0], ends[..., 1]], axis=1)


def _vertices_and_centroid(on: Simplices) -> Array:
    return Points(on, np.vstack([np.eye(on.dim + 1), reference.nodes(on.dim, 0)])).x


def value_at(node: Node, x: Array, tables: Any = None) -> Array:
    """Return the values of a graph at x, (3, n, q). Its `tables` are read on those simplices."""

    def read(item: Any) -> Array:
        return item.on(tables)[:, None] if isinstance(item, Table) else x[item.axis] - item.shift

    return np.broadcast_to(Formula([node]).evaluate(read)[0], x.shape[1:])
