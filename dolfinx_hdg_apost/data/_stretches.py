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
"""Added to the kind of a cell, for a facet whose area ratio has that form."""

# A displacement below this share of a cell is round-off, and is counted as an error.
_NOISE = 1e-14
_HIGHEST_DEGREE = 8


@dataclass(frozen=True, eq=False)
class _OnFacets:
    """A polynomial on some facets, as the modes of an extension into the cell."""

    row: Array  # The row of each facet in the other two, (n, dim + 1).
    modes: Array
    error: Array  # A bound on the round-off in its values.

    def with_error(self, on: Simplices) -> tuple[Array, Array]:
        """Return the modes for each of some facets, and their `error`."""
        return self.modes[self.row[on.index]], self.error[self.row[on.index]]

    def on(self, on: Simplices) -> Array:
        """Return the modes for each of some facets."""
        return self.modes[self.row[on.index]]


class Stretches:
    """The ratios on a curved mesh. Nothing here communicates."""

    def __init__(self, cells: Cells) -> None:
        assert cells.curving is not None
        self._curving, self._dim, self._gradients = cells.curving, cells.dim, cells.gradients
        self._boundary, self._diameter = cells.boundary, cells.diameter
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
        cell, facet = np.nonzero(
            self._boundary & (curving.kinds > 0)[:, None] & (degree <= _HIGHEST_DEGREE)
        )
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
        return _OnFacets(row, reference.from_nodes(values, d), errors)

    @property
    def facet_kinds(self) -> Array:
        """The kind of each facet's cell, plus `SIMPLE` where `area` holds, (n, dim + 1)."""
        return self._curving.kinds[:, None] + SIMPLE * (self._squares.row >= 0)

    @cached_property
    def area(self) -> Node:
        """The ratio of the areas."""
        degree = reference.degree_of(self._dim, self._squares.modes.shape[1])
        root = apply(np.sqrt, terminal(self._squares, degree))
        return root * apply(np.power, self._base, -2.0) if self._curving.has_shapes else root


_known: WeakKeyDictionary[Cells, Stretches] = WeakKeyDictionary()


def stretches_of(cells: Cells) -> Stretches:
    """Return the ratios for a curved mesh, which all its data share."""
    if cells not in _known:
        _known[cells] = Stretches(cells)
    return _known[cells]
