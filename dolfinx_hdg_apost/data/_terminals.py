"""Values of UFL terminals at points: coordinates, cell geometry, Constants and Functions."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import ufl.classes as uc
from dolfinx import fem

from .._backend import Array
from .._simplex import Cells, Points, Simplices, functions, reference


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


class Inputs:
    """A copy of the values that some Constants and Functions hold at one moment.

    Each method returns a number or an array that broadcasts to `points.shape`.
    """

    def __init__(self, cells: Cells, terminals: Collection[uc.Terminal]) -> None:
        """Take the copy. Collective."""
        found = functions.in_shared_order(cells.comm, terminals)
        self._values = {f: functions.to_modes(f, cells.order) for f in found}
        for constant in terminals:
            if isinstance(constant, fem.Constant):
                self._values[constant] = np.array(constant.value, dtype=np.float64)

    def __eq__(self, other: Any) -> bool:
        return all(np.array_equal(v, other.stored(key)) for key, v in self._values.items())

    def stored(self, terminal: uc.Terminal) -> Array:
        """Return the value of a Constant, or the modes of a Function."""
        return self._values[terminal]

    def number(self, points: Points, value: float) -> float:
        """Return a literal."""
        return value

    def constant(self, points: Points, constant: fem.Constant, component: tuple) -> Array:
        """Return a component of a Constant."""
        return self._values[constant][component]

    def coordinate(self, points: Points, axis: int) -> Array:
        """Return a coordinate."""
        return points.x[axis]

    def geometry(self, points: Points, kind: type, component: tuple) -> Array:
        """Return a component of a geometric quantity."""
        return GEOMETRY[kind](points.on)[(slice(None), *component, None)]

    def function(self, points: Points, f: fem.Function, component: tuple, axes: tuple) -> Array:
        """Return a component of a Function, differentiated along `axes`."""
        cells, cell = points.on.cells, points.on.cell
        modes = self._values[f][(cell, *component)]
        for axis in axes:
            table = reference.derivative(cells.dim, reference.degree_of(cells.dim, modes.shape[-1]))
            along = cells.gradients[cell, 1:] @ cells.frame[axis]
            modes = np.einsum("inm,ni->nm", modes @ table, along)
        return reference.evaluate(modes, points.in_cell)
