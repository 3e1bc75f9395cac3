"""Ratios of true to straight measures, as a polynomial times a power of 1 − q.

That form holds where one shape or a polynomial alone makes the map. Its ranges are far narrower
than those of the Jacobian's entries, whose terms cancel. docs/geometry.md derives it.
"""

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from .._backend import Array
from .._simplex import EPS, Cells, Simplices, dense, reference
from ._graph import Node, apply, terminal
from ._terminals import Polynomial, Table

SIMPLE = 1 << 10
"""Added to a cell's kind for a facet: once if it has that form, and twice if it has a stand-in."""

# A displacement below this share of a cell is round-off, and is counted as an error.
_NOISE = 1e-14
_HIGHEST_DEGREE = 8
# That of the series for a root in the map.
_ORDER = 6


@dataclass(frozen=True, eq=False)
class _OnFacets:
    """A polynomial on some facets, as the modes of an extension into the cell."""

    row: Array  # The row of each facet in the other two, (n, dim + 1).
    modes: Array
    error: Array  # A bound on the round-off in its values.
    rest: Array  # One on how far it is from the function that it stands for.

    def with_error(self, on: Simplices) -> tuple[Array, Array]:
        """Return the modes for each of some facets, and their `error`."""
        return self.modes[self.row[on.index]], self.error[self.row[on.index]]

    def distance(self, on: Simplices) -> Array:
        """Return the `rest` for each of some facets."""
        return self.rest[self.row[on.index]]

    def on(self, on: Simplices) -> Array:
        """Return the modes for each of some facets."""
        return self.modes[self.row[on.index]]


def _squared_ratios(offset: Array, edges: Array, local: Array) -> tuple[Array, Array]:
    """Return the squared area ratios at points of some facets, and a bound on their stretch.

    The bound holds if the points are a `grid` for the ratios' squares. `offset` has the modes of
    the displacement on the facets, and `edges` their straight edges from vertex 0 as columns.
    """
    dim, count = edges.shape[2], offset.shape[2]
    slopes = np.einsum(
        "nim,jmk->njik",
        offset,
        reference.derivative(dim, reference.degree_of(dim, count)),
        optimize=True,
    )
    slopes[..., 0] += edges.swapaxes(1, 2)
    whiten = dense.cholesky(edges.swapaxes(1, 2) @ edges)[1]
    tangents = reference.evaluate(np.einsum("nlj,njik->nlik", whiten, slopes), local)
    gram = np.einsum("njiq,nliq->jlnq", tangents, tangents)
    squares = gram[0, 0] if dim == 1 else gram[0, 0] * gram[1, 1] - gram[0, 1] ** 2
    return squares, np.sqrt(np.trace(gram).max(axis=1) / np.cos(np.pi / 8) ** dim)


class Stretches:
    """The ratios on a curved mesh. Nothing here communicates."""

    def __init__(self, cells: Cells) -> None:
        assert cells.curving is not None
        self._curving, self._dim, self._gradients = cells.curving, cells.dim, cells.gradients
        self._boundary, self._diameter, self._edges = cells.boundary, cells.diameter, cells.jacobian
        gaps = self._curving.bends.gaps.sum(axis=1)
        self._base = 1 - terminal(Polynomial(gaps, row=self._curving.row), 2)

    @cached_property
    def volume(self) -> Node:
        """The determinant of J, on the cells with one shape and no offset."""
        d, bends, cell = self._dim, self._curving.bends, self._curving.row >= 0
        nodes, first = (
            reference.nodes(d, 2),
            bends._replace(arms=bends.arms[:, :1], gaps=bends.gaps[:, :1]),
        )
        _, arms, dyads, gaps = first.terms(nodes, self._gradients[cell])
        values = 1 - gaps[:, 0] + np.einsum("nqii->nq", dyads[:, 0])
        error = 16 * EPS * (1 + np.abs(dyads).max(axis=(1, 2, 3, 4)))
        factor = Polynomial(reference.from_nodes(values, d), row=self._curving.row, error=error)
        power = np.zeros(len(cell))
        power[cell] = -1 - np.rint(np.einsum("nii->n", arms[:, 0, 0])) / 2
        return terminal(factor, 2) * apply(np.power, self._base, terminal(Table(power)))

    @cached_property
    def _squares(self) -> _OnFacets:
        """(1 − q)⁴ times the square of the area ratio, on the boundary facets that allow it."""
        d, curving = self._dim, self._curving
        degree = 2 * (d - 1) * (reference.degree_of(d, curving.bends.offset.shape[2]) - 1)
        degree = max(degree, 6 * curving.has_shapes, 2)
        is_known = degree <= _HIGHEST_DEGREE
        cell, facet = np.nonzero(self._boundary & (curving.kinds > 0)[:, None] & is_known)
        degree, row = min(degree, _HIGHEST_DEGREE), np.full(self._boundary.shape, -1)
        columns = reference.facet_nodes(d, degree)[0]
        values, errors = np.empty((len(cell), reference.size(d, degree))), np.empty(len(cell))
        is_simple = np.zeros(len(cell), bool)
        for side, mine in enumerate(columns):
            local, alike = reference.nodes(d, degree)[mine], np.flatnonzero(facet == side)
            for rows in (alike[part] for part in dense.batches(len(alike), local.size)):
                bends, gradients = curving.on(cell[rows]), self._gradients[cell[rows]]
                gaps = reference.evaluate(bends.gaps, local)
                moves = np.abs(reference.evaluate(bends.offset, local)).max(axis=(1, 2))
                parts = np.c_[np.abs(gaps).max(axis=2), moves / self._diameter[cell[rows]]]
                others = np.sort(parts)[:, :-1].sum(axis=1)
                inverse, determinant = dense.invert(jacobian := bends.jacobian(local, gradients))
                normal = gradients[:, side] / dense.norms(gradients[:, side])[:, None]
                squares = (
                    np.square(normal[:, None, None] @ inverse).sum(axis=(2, 3)) * determinant**2
                )
                squares *= (1 - gaps.sum(axis=1)) ** 4
                values[rows] = squares.mean(axis=1, keepdims=True)
                values[rows[:, None], mine], is_simple[rows] = squares, others <= _NOISE
                size = np.square(jacobian).sum(axis=(2, 3)).max(axis=1) ** (d - 1)
                errors[rows] = 64 * (EPS + others) * size
        row[cell[is_simple], facet[is_simple]] = np.flatnonzero(is_simple)
        return _OnFacets(row, reference.from_nodes(values, d), errors, 0 * errors)

    @cached_property
    def _ratios(self) -> _OnFacets:
        """A polynomial close to the area ratio, on the other boundary facets that allow it."""
        d, curving, row = self._dim, self._curving, np.full(self._boundary.shape, -1)
        flags = self._boundary & (curving.kinds > 0)[:, None]
        own = degree = reference.degree_of(d, curving.bends.offset.shape[2])
        if curving.rest is None:
            # In 2D the Jacobian's own ranges cost little.
            flags &= (self._squares.row < 0) & (d == 3)
            own, degree = max(own, (2 * _ORDER + 1) * curving.has_shapes), _HIGHEST_DEGREE
        (cell, facet), (columns, nodes) = np.nonzero(flags), reference.facet_nodes(d, degree)
        grid = reference.grid(d - 1, 2 * max((d - 1) * (own - 1), degree))
        values, rests = np.empty((len(cell), reference.size(d, degree))), np.empty(len(cell))
        for side, corners in enumerate(np.eye(d + 1)[reference.entities(d, d - 1)]):
            alike, local = np.flatnonzero(facet == side), reference.nodes(d - 1, own)
            for rows in (alike[part] for part in dense.batches(len(alike), len(grid), 1 << 15)):
                gradients, ways = self._gradients[cell[rows]], corners[1:, 1:] - corners[0, 1:]
                moves, slope = curving.on(cell[rows]).series(corners, local, gradients, _ORDER)
                slope += curving.rest_on(cell[rows], gradients)[1]
                patch = reference.from_nodes(moves, d - 1), self._edges[cell[rows]] @ ways.T
                exact = np.sqrt(_squared_ratios(*patch, reference.nodes(d - 1, degree))[0])
                squares, steepest = _squared_ratios(*patch, grid)
                near = reference.evaluate(modes := reference.from_nodes(exact, d - 1), grid)
                gain, (low, high) = 2 ** ((d - 1) / 2), (near.min(axis=1), near.max(axis=1))
                least = (low + high) / 2 - (high - low) / 2 / np.cos(np.pi / 8) ** (d - 1)
                rests[rows] = gain * np.abs(near**2 - squares).max(axis=1) / least.clip(1e-300)
                rests[rows] += (steepest + slope) ** (d - 1) - steepest ** (d - 1)
                values[rows] = modes[:, :1]
                values[rows[:, None], columns[side]] = reference.evaluate(modes, nodes[side])
        is_close = rests < (1e-4 if curving.rest is None else 1e-2)
        row[cell[is_close], facet[is_close]] = np.flatnonzero(is_close)
        return _OnFacets(row, reference.from_nodes(values, d), 0 * rests, rests)

    @property
    def facet_kinds(self) -> Array:
        """The kind of each facet's cell, or else a multiple of `SIMPLE` more, (n, dim + 1)."""
        is_exact = self._curving.rest is None and self._squares.row >= 0
        forms = is_exact + 2 * (self._ratios.row >= 0)
        return self._curving.kinds[:, None] + SIMPLE * forms

    def area(self, form: int) -> Node:
        """Return the ratio of the areas, on the facets with that multiple of `SIMPLE`."""
        return self._areas[form]

    @cached_property
    def _areas(self) -> dict[int, Node]:
        areas = {2: terminal(self._ratios, np.inf)}
        if self._curving.rest is None:
            degree = reference.degree_of(self._dim, self._squares.modes.shape[1])
            areas[1] = apply(np.sqrt, terminal(self._squares, degree))
            if self._curving.has_shapes:
                areas[1] *= apply(np.power, self._base, -2.0)
        return areas


_known: WeakKeyDictionary[Cells, Stretches] = WeakKeyDictionary()


def stretches_of(cells: Cells) -> Stretches:
    """Return the ratios for a curved mesh, which all its data share."""
    if cells not in _known:
        _known[cells] = Stretches(cells)
    return _known[cells]
