"""The cells or facets that a marker function takes whole, and those that it cuts."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._backend import Array, collective, parallel
from ..._simplex import Cells, Points, Simplices, reference
from ...data import (
    Datum,
    Field,
    Node,
    Pieces,
    Table,
    absolute,
    apply,
    means,
    number,
    projection,
    terminal,
    traced,
)
from ._comparisons import (
    MARGIN,
    SIDE,
    Comparison,
    comparisons_in,
    coplanar,
    flagged_vertices,
    spread,
    value_at,
)
from ._keys import Marker, label

# The search for a marker's values in a simplex ends after so many rounds, or at so many pieces.
_MOST_ROUNDS, _FEW_PIECES, _MOST_PIECES = 24, 16, 256
# A marker without a trace is asked at about so many points, besides some in each cell.
_SAMPLES = 20_000
# Below this share of a facet, a spot is the tolerance of a line that ends on it.
_SPOT = 1e-7


class Mark(NamedTuple):
    """The cells or facets that a marker names."""

    # For each cell or each of its facets: 0 outside, 1 inside, 2 + k if `conditions[k]` cuts it.
    codes: Array
    conditions: Sequence[Datum] = ()


def marker_of(name: str, function: Callable, kind: str, cells: Cells) -> Marker:
    """Return a marker function of some argument as it is now. Collective."""
    title, on = f"The marker {label(function)} of {name}", Simplices.of_cells(cells)
    if kind == "facet":
        on = Simplices.of_facets(cells, cells.boundary)
    with collective(cells.comm):
        x = cells.x[:2].reshape(-1, 3).T.copy()
        flags = np.asarray(function(x) if x.size else np.zeros(0, bool))
        if flags.shape != x.shape[1:] or flags.dtype != bool:
            raise ValueError(
                f"{title} returned {flags.dtype} values of shape {flags.shape} for "
                f"{x.shape[1]} points. Return True or False for each column of x."
            )
    return Marker(label(function), traced(Datum(title, function, cells), on))


def holds_at(part: Datum, points: Points) -> Array:
    """Return the values of a marker. Collective."""
    if part.formula is not None:
        return value_at(part.formula.outputs[0], points.x) > 0
    with collective(points.on.cells.comm):
        return part.call(points) > 0 if len(points.on) else np.zeros(points.shape, bool)


def _shrunk(on: Simplices, margin: float = MARGIN) -> Pieces:
    whole = Pieces.whole(on)
    return replace(whole, corners=whole.corners * (1 - margin * (on.dim + 1)) + margin)


def values_in(node: Node, pieces: Pieces, most: int = _MOST_PIECES) -> Array:
    """Return whether a condition fails, and whether it holds, in each simplex, (n, 2). Collective.

    An entry is 1 if it does so somewhere, 0 if nowhere, and ½ if `most` pieces cannot tell.
    """
    on, found = pieces.of, np.zeros((len(pieces.of), 2))
    choice = spread(on, np.ones(len(on), int)) - 1
    field = Field("marker", [Datum.of_graph("marker", node)], choice).frozen(on.cells)
    integrand = projection.integrand_of(on, (field, field.evaluate))
    centre = reference.nodes(on.dim, 0)
    with collective(on.cells.comm):
        for rounds_left in range(_MOST_ROUNDS, -1, -1):
            if not len(pieces):
                break
            (values,), switch, *_ = integrand.ranges(pieces)
            seen, is_open = values.low > 0, ~values.is_constant
            seen[is_open] = integrand.sample(pieces[is_open], centre)[:, 0, 0] > 0
            found[pieces.owner, seen.astype(int)] = 1
            is_lost = np.bincount(pieces.owner, is_open, len(on)) > (most if rounds_left else 0)
            found[is_lost] = found[is_lost].clip(0.5)
            is_open &= ~found[pieces.owner].all(axis=1)
            is_flat = is_open & (switch.thickness == 0)
            pieces = (
                pieces[is_flat].cut(switch.levels[is_flat])[0] + pieces[is_open & ~is_flat].split()
            )
    return found


class _Reading:
    """A traced marker on some simplices. All methods are collective.

    Attributes:
        sides: The comparisons that pick facets by lying along them, as `isclose` does, each with
            the value that it has elsewhere.
    """

    def __init__(self, part: Datum, on: Simplices) -> None:
        assert part.formula is not None
        self._name, self._formula, self._on = part.name, part.formula, on
        self._comparisons = [Comparison(node, on) for node in comparisons_in(self._formula)]
        self.sides: dict[Node, Node] = {}
        if on.facet is not None:
            self._pick_sides()

    def _pick_sides(self) -> None:
        """Let each slab that picks facets hold on no others, unless the marker names those too."""
        sides = [(side, item) for item in self._comparisons for side in item.sides()]
        named = np.zeros(len(self._on), bool)
        for (depth, value, flags, nicks), item in sorted(sides, key=lambda pair: pair[0][0]):
            if not (item.is_equality or self._depends_on(item.node, flags)):
                continue
            nicks, named = nicks & ~named, named | flags
            if depth > SIDE and self._depends_on(item.node, nicks):
                raise ValueError(
                    f"{self._name} holds on a side, and on a strip of the facets beside it, as "
                    f"near {self._on.cells.locate(spread(self._on, nicks))}. Name the side alone "
                    "by np.isclose, or else each face in that way, with the end of the strip."
                )
            item.settle(nicks, not value)
            self.sides[item.node] = number(not value)

    def check_lines(self) -> None:
        """Refuse a line of a marker of interior facets that leaves them, and crosses cells."""
        cells = self._on.cells
        for item in self._comparisons:
            if item.is_equality or (
                item.node in self.sides and item.node.operands[0].operation is absolute
            ):
                on, x = item.crossings()
                both = (self._formula.substituted({item.node: number(v)}.get) for v in (0, 1))
                without, within = (value_at(formula.outputs[0], x)[:, 0] for formula in both)
                is_crossed = on.onto_cells(1.0 * (without != within)) > 0
                if place := cells.locate(is_crossed & ~cells.beyond):
                    raise ValueError(
                        f"{self._name} marks no facet near {place}, where its line passes through "
                        "the cells. Let the mesh follow the line, or end the marker before that."
                    )

    def _node(self, forced: dict[Node, Node] | None = None) -> Node:
        """Return the marker with the comparisons that are settled, or else `forced`."""
        changes = {}
        for item in self._comparisons:
            table = terminal(Table(spread(self._on, item.settled).astype(float)))
            changes[item.node] = apply(np.where, apply(np.less, table, 0), item.node, table)
        return self._formula.substituted((changes | (forced or {})).get).outputs[0]

    def _depends_on(self, node: Node, flags: Array) -> bool:
        """Return whether a comparison decides the marker somewhere on the flagged simplices."""
        x = Points(on := self._on[flags], reference.nodes(on.dim, 4)).x
        without, within = (value_at(self._node({node: number(v)}), x, on) for v in (0, 1))
        return parallel.anywhere(on.cells.comm, without != within)

    def mark(self) -> Mark:
        """Return the marker's `Mark`."""
        on, comm = self._on, self._on.cells.comm
        if all(item.is_equality for item in self._comparisons) and self._is_logic():
            x = Points(on, reference.nodes(on.dim, 0)).x
            return Mark(spread(on, (value_at(self._node(), x, on)[:, 0] > 0) * 1))
        found = values_in(self._node(), _shrunk(on), _FEW_PIECES)
        is_layer = self._has_layer(found[:, 1] > 0) if on.facet is None else self._has_spot(found)
        if not is_layer and parallel.anywhere(comm, doubtful := found.all(axis=1)):
            for item in self._comparisons:
                item.follow((found == 1).all(axis=1))
            found[doubtful] = values_in(self._node(), _shrunk(on)[doubtful])[doubtful]
        if is_layer or parallel.anywhere(comm, found.all(axis=1)):
            found = values_in(self._node(), Pieces.whole(on), _FEW_PIECES)
        codes, is_cut = (found[:, 1] > 0) * 1, found.all(axis=1)
        table = np.reshape(
            [item.settled[is_cut] for item in self._comparisons],
            (len(self._comparisons), is_cut.sum()),
        )
        rows, which = parallel.shared_rows(comm, table.T)
        codes[is_cut] = 2 + which
        return Mark(spread(on, codes), [self._condition(row) for row in rows])

    def _has_layer(self, taken: Array) -> bool:
        """Return whether the marker holds away from the `taken` cells, where it is no margin."""
        on = self._on
        is_apart = ~flagged_vertices(on, on.cells.per_facet(taken)).any(axis=1)
        found = values_in(self._node(), Pieces.whole(on)[is_apart], _FEW_PIECES)[:, 1]
        return parallel.anywhere(on.cells.comm, found == 1) or not on.cells.locate(taken)

    def _has_spot(self, found: Array) -> bool:
        """Return whether the marker takes a value on facets that are away from those `found`."""
        on, spots = self._on, False
        for value, flags in enumerate(found.T > 0):
            is_apart = ~flagged_vertices(on, flags[:, None]).any(axis=1)
            there = values_in(self._node(), _shrunk(on, _SPOT)[is_apart], _FEW_PIECES)[:, value]
            spots |= parallel.anywhere(on.cells.comm, there == 1)
        return spots

    def _is_logic(self) -> bool:
        """Return whether the marker depends on the point through its comparisons alone."""
        changes = {item.node: number(0) for item in self._comparisons}
        return self._formula.substituted(changes.get).degree == 0

    def _condition(self, settled: Sequence[int]) -> Datum:
        pairs = zip(self._comparisons, settled, strict=True)
        changes = {item.node: number(value) for item, value in pairs if value >= 0}
        (node,) = self._formula.substituted(changes.get).outputs
        return Datum.of_graph(self._name, node)


def _sampled(part: Datum, on: Simplices) -> Mark:
    """Return the `Mark` of a marker without a trace, from values at and between the vertices."""
    cells, count = on.cells, on.dim + 1
    inner = 0.7 * reference.nodes(on.dim, 4) + 0.3 / count
    if on.facet is None:
        share = _SAMPLES // cells.index_map.size_global
        inner = np.vstack([inner, np.random.default_rng(0).dirichlet(np.ones(count), share)])
    local = np.vstack([np.eye(count), np.eye(count) * (1 - count * MARGIN) + MARGIN, inner])
    values = holds_at(part, Points(on, local))
    at, near, between = np.split(values, [count, 2 * count], axis=1)
    inside, is_mixed = between.all(axis=1), np.ptp(1 * values[:, count:], axis=1) > 0
    holds, fails = flagged_vertices(on, near), flagged_vertices(on, ~near)
    if on.facet is None:
        # A vertex with both values around it lies on the border, which may bulge beside it.
        is_in, is_out = (holds & ~fails).any(axis=1), (fails & ~holds).any(axis=1)
        cuts = is_in & is_out | is_mixed & ~(holds & fails).any(axis=1)
        inside = is_in | ~is_out & (between.mean(axis=1) > 0.5)
    else:
        is_flat = coplanar(on, np.ones(len(on), bool))
        # No chord of a curve lies in a flat face, or only spans the gap between two marked ones.
        is_chord = at.all(axis=1) & ~coplanar(on, ~at.all(axis=1)).any(axis=1)
        inside |= is_chord & ~flagged_vertices(on, inside[:, None]).all(axis=1)
        # Beside an edge of the body, a marker may nick a facet or leave the chord of a curve.
        odd = (is_flat & (near != inside[:, None])).any(axis=1)
        odd |= (between != inside[:, None]).any(axis=1) & (is_flat.any(axis=1) | ~inside)
        cuts = is_mixed = is_mixed & odd
    if not parallel.anywhere(cells.comm, cuts):
        return Mark(spread(on, inside * 1))
    return Mark(spread(on, np.where(is_mixed, 2, near.all(axis=1) | inside & ~is_mixed)), [part])


def _read(part: Datum, on: Simplices, *, is_inner: bool = False) -> tuple[Mark, dict[Node, Node]]:
    """Return a marker's `Mark` on some simplices, and its `sides`."""
    if part.formula is None:
        return _sampled(part, on), {}
    reading = _Reading(part, on)
    if is_inner:
        reading.check_lines()
    return reading.mark(), reading.sides


def _are_all(part: Datum, sheets: dict[Node, Node], cells: Cells) -> bool:
    """Return whether a marker has some sheets, and no region beside them."""
    if part.formula is None or not sheets:
        return False
    x = Points(Simplices.of_cells(cells), reference.nodes(cells.dim, 0)).x
    return not cells.locate(value_at(part.formula.substituted(sheets.get).outputs[0], x) > 0)


def _with_sheets(part: Datum, outer: Mark, sides: dict[Node, Node], cells: Cells) -> Mark:
    """Add the interior facets along the comparisons that pick no side of the boundary."""
    assert part.formula is not None
    if (rest := part.formula.substituted(sides.get)).degree == 0:
        return outer
    others = Datum.of_graph(part.name, rest.outputs[0])
    inner, sheets = _read(others, Simplices.of_facets(cells, ~cells.boundary), is_inner=True)
    if not _are_all(others, sheets, cells):
        return outer
    codes = outer.codes + inner.codes + len(outer.conditions) * (inner.codes > 1)
    return Mark(codes, [*outer.conditions, *inner.conditions])


def _at_points(part: Datum, cells: Cells) -> Mark:
    """Return the ends of a strip at which a marker holds, or else the single points inside."""
    is_point = np.ptp(cells.x[:, reference.entities(2, 1), 0], axis=2) == 0
    on = Simplices.of_facets(cells, is_point)
    middles = Points(on, reference.nodes(1, 0))
    within = holds_at(part, Points(Simplices(cells, on.cell), reference.nodes(2, 0)))[:, 0]
    if part.formula is None:
        holds = holds_at(part, middles)[:, 0]
    else:
        # `isclose` means equal, at any scale.
        found = [Comparison(node, on) for node in comparisons_in(part.formula)]
        tables = {
            c.node: terminal(Table(spread(on, 1.0 * c.settled))) for c in found if c.is_equality
        }
        holds = value_at(part.formula.substituted(tables.get).outputs[0], middles.x, on)[:, 0] > 0
        within &= not tables
    within = spread(on, within)
    return Mark(1 * (spread(on, holds) & (cells.boundary | ~(within | (cells.across(within) > 0)))))


def mark_of(marker: Marker, kind: str, cells: Cells) -> Mark:
    """Return the cells or facets that a marker names. Collective.

    What picks boundary facets takes no interior one, such as one that cuts a corner.
    """
    if kind == "cell":
        return _read(marker.part, Simplices.of_cells(cells))[0]
    if cells.depth:
        # The facets of a line are points, which a marker takes or leaves.
        return _at_points(marker.part, cells)
    outer, sides = _read(marker.part, Simplices.of_facets(cells, cells.boundary))
    if sides and parallel.anywhere(cells.comm, outer.codes):
        return _with_sheets(marker.part, outer, sides, cells)
    if parallel.anywhere(cells.comm, outer.codes == 1):
        return outer
    inner, sheets = _read(marker.part, Simplices.of_facets(cells, ~cells.boundary), is_inner=True)
    is_sheet = _are_all(marker.part, sheets, cells) if marker.part.formula else not inner.conditions
    if is_sheet and parallel.anywhere(cells.comm, inner.codes):
        return inner
    if outer.conditions and not _is_sliver(outer, cells):
        return outer
    return Mark(0 * inner.codes) if inner.conditions else inner


def _is_sliver(mark: Mark, cells: Cells) -> bool:
    """Return whether a marker holds on next to nothing of any facet, as a line across them does."""
    field = Field("marker", mark.conditions, np.maximum(mark.codes - 2, -1)).frozen(cells)
    found = means(field, Simplices.of_facets(cells, mark.codes > 1))
    return parallel.largest(cells.comm, found.modes) < MARGIN
