"""Refuses a marker of facets that holds along more lines than it is read to name."""

import numpy as np

from ..._backend import Array, parallel
from ..._simplex import Cells, Points, Simplices, reference
from ...data import COMPARISONS, Datum, Formula, Node, Pieces, apply, number
from ._comparisons import difference_of, spread, value_at
from ._markers import Mark, holds_at, values_in

# Weights of the vertices for two points of a simplex, which lie on no line of a regular pattern.
_WEIGHTS = np.array([[0.71, 1.13, 0.94, 1.27], [1.19, 0.83, 1.07, 0.67]])
# Shares of a cell's height: one for the round-off of a line's place, and one that is clearly off.
_BLUR, _ASIDE = 1e-11, 1e-3


def _inner_points(count: int) -> Array:
    return _WEIGHTS[:, :count] / _WEIGHTS[:, :count].sum(axis=1, keepdims=True)


def _periodic_equalities(formula: Formula | None) -> dict[Node, Node]:
    """Return the equalities like `y % 0.5 == 0`, each with its value off its lines."""
    return {
        node: number(node.operation is np.not_equal)
        for node in (formula.nodes if formula else ())
        if node.operation in COMPARISONS and (difference := difference_of(node))
        if any(item.operation in (np.floor, np.sin, np.cos) for item in Formula([difference]).nodes)
    }


def _lines(part: Datum, cells: Cells, flags: Array) -> Array:
    """Flag the facets among `flags` on which a marker holds, and not beside. Collective."""
    on = Simplices.of_facets(cells, flags)
    points, apex = Points(on, _inner_points(cells.dim)), np.eye(cells.dim + 1)[on.facet, None]
    near, beside = (
        Points(Simplices(cells, on.cell), points.in_cell + share * (apex - points.in_cell))
        for share in (_BLUR, _ASIDE)
    )

    def holds(points: Points) -> Array:
        values = spread(on, holds_at(part, points).all(axis=1))
        return values | (cells.across(values) > 0)

    return (holds(points) | holds(near)) & ~holds(beside)


def _outside_planes(on: Simplices, others: Simplices) -> str:
    """Return a facet's place that is in the plane of none of the others, or "". Collective."""
    assert on.corners is not None
    cells = on.cells
    while parallel.anywhere(cells.comm, every := np.ones(len(on), bool)):
        normal = cells.frame @ cells.first(on.normals, every)
        point = cells.first(cells.x[on.cell, on.corners[:, 0]], every)
        is_near, is_shared = (
            np.abs((cells.x[item.cell[:, None], item.corners] - point) @ normal).max(axis=1)
            < _ASIDE * cells.diameter[item.cell]
            for item in (on, others)
        )
        if not parallel.anywhere(cells.comm, is_shared):
            return cells.locate(on.onto_cells(1.0 * is_near) > 0)
        on = on[~is_near]
    return ""


def _in_cells(formula: Formula, equalities: dict[Node, Node], taken: Simplices) -> str:
    """Return a cell away from the taken facets through which such an equality's line passes."""
    cells, whole = taken.cells, Simplices.of_cells(taken.cells)
    on_lines = apply(np.where, *formula.substituted(equalities.get).outputs, 0, *formula.outputs)
    # Steps that are compared, as in `floor(4 * x) % 2 == 0`, make a region.
    if cells.locate(value_at(on_lines, Points(whole, _inner_points(cells.dim + 1)).x) > 0):
        return ""
    is_apart = ~taken.onto_vertices(1.0).any(axis=1) & ~cells.beyond
    return cells.locate(values_in(on_lines, Pieces.whole(whole)[is_apart])[:, 1] > 0)


def check_lines(part: Datum, mark: Mark, cells: Cells) -> None:
    """Refuse a marker with an interior line that its mark lacks. Collective.

    A line that goes on from a marked side, as it does in an L-shape, is not meant.
    """
    taken, equalities = mark.codes > 0, _periodic_equalities(part.formula)
    is_open = ~taken & ~cells.boundary & ~cells.beyond[:, None]
    if not equalities:
        at_vertices = holds_at(part, Points(Simplices.of_cells(cells), np.eye(cells.dim + 1)))
        is_open &= at_vertices[:, reference.entities(cells.dim, cells.dim - 1)].all(axis=2)
    lost = Simplices.of_facets(cells, _lines(part, cells, is_open))
    place = _outside_planes(lost, Simplices.of_facets(cells, taken & cells.boundary))
    if part.formula and equalities and not place:
        place = _in_cells(part.formula, equalities, Simplices.of_facets(cells, taken))
    if place:
        raise ValueError(
            f"{part.name} also holds along a line inside the domain, near {place}, and it is not "
            "clear whether that is meant. Give a tuple with a marker for each line, such as "
            "np.isclose(x[1], 0.5), or leave the line out."
        )
