"""The terminals of a graph: coordinates, cell geometry, Constants and Functions."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import ufl.classes as uc
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from .._backend import Array
from .._simplex import Cells, Points, Simplices, functions, reference
from ._graph import Coordinate, Edge, Node, number, terminal
from ._round_off import is_spread, round_off


def _normal(on: Simplices) -> Array:
    gradient = on.cells.gradients[on.index] @ on.cells.frame.T
    return -gradient / np.linalg.norm(gradient, axis=1, keepdims=True)


def _edges(on: Simplices) -> Array:
    ends = on.cells.x[on.cell][:, reference.entities(on.cells.dim, 1)]
    return np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=2)


def _facet_edges(on: Simplices) -> Array:
    """Return the lengths of the cell's edges, with NaN for those off the facet."""
    off = (reference.entities(on.cells.dim, 1) == on.index[1][:, None, None]).any(axis=2)
    return np.where(off, np.nan, _edges(on))


def _circumradius(on: Simplices) -> Array:
    lengths = np.square(on.cells.jacobian[on.cell]).sum(axis=1)
    centre = np.einsum("nj,nji->ni", lengths, on.cells.gradients[on.cell, 1:]) / 2
    return np.linalg.norm(centre, axis=1)


FACET_QUANTITIES: dict[type, Callable[[Simplices], Array]] = {
    uc.FacetNormal: _normal,
    uc.FacetArea: lambda on: on.measure,
    uc.MinFacetEdgeLength: lambda on: np.nanmin(_facet_edges(on), axis=1),
    uc.MaxFacetEdgeLength: lambda on: np.nanmax(_facet_edges(on), axis=1),
}
GEOMETRY: dict[type, Callable[[Simplices], Array]] = FACET_QUANTITIES | {
    uc.CellVolume: lambda on: on.cells.volume[on.cell],
    uc.CellDiameter: lambda on: on.cells.diameter[on.cell],
    uc.MaxCellEdgeLength: lambda on: on.cells.diameter[on.cell],
    uc.MinCellEdgeLength: lambda on: _edges(on).min(axis=1),
    uc.Circumradius: _circumradius,
}


class Geometry(NamedTuple):
    """A component of one of the quantities in `GEOMETRY`."""

    kind: type
    component: tuple

    def on(self, on: Simplices) -> Array:
        """Return the quantity's value on each simplex."""
        return GEOMETRY[self.kind](on)[(slice(None), *self.component)]


@dataclass(frozen=True, eq=False)
class Table:
    """A number for each cell, (n,), or for each of its facets, (n, dim + 1)."""

    values: Array

    def on(self, on: Simplices) -> Array:
        """Return the table's value on each simplex."""
        return self.values[on.index[: self.values.ndim]]


class Variable(NamedTuple):
    """A component of a Constant or a Function, differentiated along some axes, not yet read."""

    source: Any
    component: tuple
    axes: tuple
    degree: int = 0  # The degree of the source itself.

    @property
    def is_rounded(self) -> bool:
        """Whether the round-off in a Function may be far above ε times this component."""
        return bool(self.axes) or is_spread(self.source)


def _derivative(cells: Cells, modes: Array, along: Array) -> Array:
    """Differentiate along a vector of the reference cell, (n, dim), and drop the highest degree."""
    degree = reference.degree_of(cells.dim, modes.shape[-1])
    kept = reference.size(cells.dim, degree - 1) or 1
    table = reference.derivative(cells.dim, degree)[..., :kept]
    return np.einsum("inm,ni->nm", modes @ table, along)


@cache
def _gain(dim: int, degree: int) -> float:
    """Return the largest derivative along a reference axis, for nodal values in [−1, 1]."""
    slopes = reference.lagrange_gradients(dim, degree)
    return float(np.abs(reference.to_nodes(slopes, dim)).sum(axis=1).max())


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A polynomial on each cell, or its derivative along an edge as for `Edge`."""

    modes: Array
    end: int = 0
    row: Array | None = None  # The row of each cell in `modes`, or −1, if some cells have none.
    error: Array | None = None  # A bound on the round-off in its values, unless it is exact.

    def along(self, cells: Cells, vectors: Array) -> "Polynomial":
        """Return the derivative along a vector of the reference cell for each row of `modes`."""
        error = self.error
        if error is not None:
            gain = _gain(cells.dim, reference.degree_of(cells.dim, self.modes.shape[-1]))
            error = error * gain * np.abs(vectors).sum(axis=1)
        return replace(self, modes=_derivative(cells, self.modes, vectors), error=error)

    def with_error(self, on: Simplices) -> tuple[Array, Array | None]:
        """Return the modes on each simplex's cell, and their `error`."""
        rows = on.cell if self.row is None else self.row[on.cell]
        found = Polynomial(self.modes[rows], error=None if self.error is None else self.error[rows])
        if self.end and on.corners is not None:
            vertices = np.eye(on.cells.dim + 1)[on.corners, 1:]
            found = found.along(on.cells, vertices[:, self.end] - vertices[:, 0])
        return found.modes, found.error

    def on(self, on: Simplices) -> Array:
        """Return the modes on each simplex's cell."""
        return self.with_error(on)[0]

    def derivative(self, cells: Cells, axis: int) -> "Polynomial":
        """Return the derivative along an axis of the frame, on the straight cells."""
        rows = slice(None) if self.row is None else self.row >= 0
        return self.along(cells, cells.gradients[rows, 1:, axis])


@dataclass(frozen=True, eq=False, kw_only=True)
class Approximant(Polynomial):
    """A polynomial that stands for a function which is none."""

    # For each row, bounds on the difference, and on its slope along the cell's edges, (·, 2).
    rest: Array

    def along(self, cells: Cells, vectors: Array) -> "Approximant":
        """Return the derivative, as for a `Polynomial`."""
        degree = reference.degree_of(cells.dim, self.modes.shape[-1])
        slope = self.rest[:, 1] * (np.abs(vectors).sum(axis=1) + np.abs(vectors.sum(axis=1))) / 2
        # Markov's inequality, for a surface's equation of degree 4 on the polynomial.
        rest = np.outer(slope, [1, 8 * (4 * degree) ** 2])
        return replace(self, modes=_derivative(cells, self.modes, vectors), rest=rest)

    def distance(self, on: Simplices) -> Array:
        """Return a bound on the difference on each simplex."""
        assert self.row is not None
        return self.rest[self.row[on.cell], int(self.end > 0)]


def along_edge(end: int, item: Any, degree: float) -> Node:
    """Return the derivative of a terminal of a positive degree along an edge, as for `Edge`."""
    if isinstance(item, Coordinate):
        return terminal(Edge(item.axis, end))
    return terminal(replace(item, end=end), degree - 1)


def error_of(item: Any, points: Points) -> Array | None:
    """Return a bound on the round-off in `values_of`, if the terminal is a Function with any."""
    if isinstance(item, Polynomial) and item.error is not None:
        return item.error[points.on.cell, None]
    return None


class Inputs:
    """A copy of the values that some Constants and Functions hold at one moment."""

    def __init__(self, cells: Cells, terminals: Collection[uc.Terminal]) -> None:
        """Take the copy. Collective."""
        found = functions.in_shared_order(cells.comm, terminals)
        self._cells, self._values = cells, {f: functions.to_modes(f, cells.order) for f in found}
        self._errors: dict[fem.Function, Array] = {}
        for constant in terminals:
            if isinstance(constant, fem.Constant):
                self._values[constant] = np.array(constant.value, dtype=np.float64)

    def __eq__(self, other: Any) -> bool:
        return all(np.array_equal(v, other.stored(key)) for key, v in self._values.items())

    def stored(self, source: uc.Terminal) -> Array:
        """Return the value of a Constant, or the modes of a Function."""
        return self._values[source]

    def copies(self) -> dict[uc.Terminal, uc.Terminal]:
        """Return a new Constant or DG Function with the values of each. Collective."""
        cells, copies = self._cells, {}
        for source, values in self._values.items():
            if isinstance(source, fem.Constant):
                copies[source] = fem.Constant(cells.mesh, values)
            else:
                nodal = reference.to_nodes(values, cells.dim)
                copies[source] = functions.from_nodes(cells.mesh, nodal, source.name, cells.order)
        return copies

    def polynomial(self, item: Variable) -> Polynomial:
        """Return the component of a Function, not yet differentiated."""
        whole, index = self._values[item.source], (slice(None), *item.component)
        if whole.shape[-1] == 1 and not item.is_rounded:
            return Polynomial(whole[index])
        if item.source not in self._errors:
            self._errors[item.source] = round_off(item.source, whole, self._cells.dim)
        # As in a formula, a value that does not vary on a cell means the float that was read.
        is_inexact = item.is_rounded | whole[index][:, 1:].any(axis=1)
        return Polynomial(whole[index], error=self._errors[item.source][index] * is_inexact)

    def read(self, node: Node) -> Node | None:
        """Return the present value of a node that is a `Variable`."""
        if not isinstance(item := node.terminal, Variable):
            return None
        if isinstance(item.source, fem.Constant):
            return number(self._values[item.source][item.component])
        found, cells = self.polynomial(item), self._cells
        for axis in item.axes:
            found = found.along(cells, cells.gradients[:, 1:] @ cells.frame[axis])
        return terminal(found, node.degree)


def terminals(expression: uc.Expr) -> list[uc.Terminal]:
    """Return the distinct terminals of an expression, in an order that may differ between ranks."""
    return list(traverse_unique_terminals(expression))
