"""From the argument `shapes` to checked surfaces, each with the facets and edges on it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._backend import Array, parallel
from .._simplex import EPS, Cells, Simplices, reference
from ._fit import Quadric, vertices_of
from ._shapes import Shape, shapes_for

# Vertices may miss a shape by this share of its radius, or else by the second of their facet.
_OF_RADIUS, _OF_FACET = 1e-6, 1e-3


class Declared(NamedTuple):
    """A surface, and the entities of the owned cells that stand for it."""

    name: str  # For messages.
    shape: Shape
    surface: Quadric
    facets: Simplices

    def entities(self, dim: int) -> Array:
        """Flag the vertices or the edges that lie on it, for each owned cell. Collective."""
        return facets_at(self.facets, dim) > 0


def facets_at(on: Simplices, dim: int) -> Array:
    """Count the given facets at each owned cell's vertices or edges. Collective."""
    cells, (cell, facet) = on.cells, on.index
    numbers, index_map = cells.entities(dim)
    rows, local = np.nonzero((reference.entities(cells.dim, dim) != facet[:, None, None]).all(2))
    # An interior facet is seen from both sides.
    shares = np.where(cells.boundary[on.index], 1, 0.5)[rows]
    return parallel.assemble(index_map, numbers[cell[rows], local], shares)[numbers]


def misses(on: Simplices, surface: Quadric) -> Array:
    """Return how far each facet's vertices are off a surface, or 0 if that may be rounding."""
    distance, cells = np.abs(surface.distance(vertices_of(on))).max(axis=1), on.cells
    allowed = np.minimum(_OF_RADIUS * surface.radius, _OF_FACET * cells.diameter[on.cell])
    return distance * ~(distance <= allowed + 8 * EPS * cells.reach[on.cell])


def check_shapes(named: Sequence[tuple[str, object]], dim: int) -> None:
    """Refuse anything but shapes for cells of a dimension."""
    kinds = tuple(shapes_for(dim))
    for name, shape in named:
        if not isinstance(shape, kinds):
            error = ValueError if isinstance(shape, Shape) else TypeError
            wanted = " or ".join(f"{kind.__name__}()" for kind in kinds)
            raise error(f"{name} is {shape!r}, but the mesh is {dim}D. Give {wanted}.")


def _fitted(name: str, shape: Shape, on: Simplices) -> Declared:
    cells = on.cells
    if (surface := shape.fit(on)) is None:
        raise ValueError(
            f"{name} cannot be fitted: its facets are flat or too few to determine a "
            f"{type(shape).__name__}. Check the tag, or give all the shape's numbers."
        )
    gaps = misses(on, surface)
    if worst := parallel.largest(cells.comm, gaps):
        place = cells.locate(on.onto_cells(gaps == worst) > 0)
        raise ValueError(
            f"The facets of {name} do not lie on {shape.written(cells, surface)}: a vertex near "
            f"{place} is {worst:.2g} off it. Check the tag and the numbers, and give each shape a "
            "tag of its own. For other curves, use a mesh of order 2 or 3."
        )
    return Declared(name, shape, surface, on)


def _merged(one: Declared, two: Declared) -> Declared | None:
    """Return two surfaces as one, if they are parts of the same shape."""
    size, cells = _OF_RADIUS * one.surface.radius, one.facets.cells
    if (
        type(one.shape) is not type(two.shape)
        or abs(one.surface.radius - two.surface.radius) > size
    ):
        return None
    if np.linalg.norm(one.surface.arms(two.surface.centre)) > size:
        return None
    if (
        np.abs(np.outer(*[one.surface.axis] * 2) - np.outer(*[two.surface.axis] * 2)).max()
        > _OF_RADIUS
    ):
        return None
    flags = np.zeros(cells.facets.shape, bool)
    flags[one.facets.index] = flags[two.facets.index] = True
    given = {name: value for name, value in vars(one.shape).items() if value is not None}
    shape, on = type(two.shape)(**vars(two.shape) | given), Simplices.of_facets(cells, flags)
    surface = shape.fit(on)
    # Two shapes that are this close, and yet hold their own vertices far better, are two.
    own = max(
        parallel.largest(cells.comm, np.abs(d.surface.distance(vertices_of(d.facets))))
        for d in (one, two)
    )
    if surface is None or parallel.anywhere(
        cells.comm, np.abs(surface.distance(vertices_of(on))) > 10 * own + 1e-6 * size
    ):
        return None
    return Declared(f"{one.name} and {two.name}", shape, surface, on)


def declare(cells: Cells, named: Sequence[tuple[str, Shape]], choice: Array) -> list[Declared]:
    """Return the distinct surfaces. `choice` is the shape of each facet, or −1. Collective."""
    found: list[Declared] = []
    for index, (name, shape) in enumerate(named):
        new = _fitted(name, shape, Simplices.of_facets(cells, choice == index))
        for position, other in enumerate(found):
            if both := _merged(other, new):
                found[position] = both
                break
        else:
            found.append(new)
    return found
