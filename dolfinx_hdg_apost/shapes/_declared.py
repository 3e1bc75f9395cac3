"""From the shapes of some faces to checked surfaces, each with the facets and edges on it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._backend import Array, parallel
from .._simplex import EPS, Cells, Simplices, reference
from ._fit import Cloud
from ._loci import Locus
from ._shapes import SHAPES, Fitted, Shape

# Vertices may miss a shape by this share of its radius, or else by the second of their facet.
_OF_RADIUS, _OF_FACET = 1e-6, 1e-3


class Face(NamedTuple):
    """A curve of a plane drawing, or a surface of a solid one."""

    name: str  # For messages.
    shape: Shape | None = None
    # What a face without a shape lies on, or None if it is as the mesh has it.
    locus: Locus | None = None
    curves: tuple[Locus, ...] = ()  # Those on which its edges may lie, in 3D.
    doubt: str = ""  # Why it is not known to be what was drawn.
    middles: tuple[Array, ...] = ()  # For the first `curves`, those of their edges in the model.

    @property
    def is_curved(self) -> bool:
        """Whether its facets are to be bent onto something."""
        return bool(self.shape or self.locus)


Drawing = Mapping[int, Face]
"""The faces that are not plainly flat, by their numbers."""


class Quadric(NamedTuple):
    """A circle, a sphere or a cylinder, in the coordinates of `in_frame`."""

    centre: Array  # Of a cylinder, a point on its axis.
    axis: Array  # A unit vector for a cylinder, and otherwise zero.
    radius: float

    def arms(self, x: Array) -> Array:
        """Return the way to some points from the centre, or from the nearest point on the axis."""
        return (x - self.centre) - ((x - self.centre) @ self.axis)[..., None] * self.axis

    def distance(self, x: Array) -> Array:
        """Return how far some points lie outside."""
        return np.linalg.norm(self.arms(x), axis=-1) - self.radius


class Declared(NamedTuple):
    """A surface, and the entities of the owned cells that stand for it."""

    name: str  # For messages.
    shape: Shape
    fitted: Fitted  # In the coordinates of `in_frame`.
    facets: Simplices
    numbers: tuple[int, ...]  # Of its faces.

    @property
    def is_round(self) -> bool:
        """Whether it is a `Quadric`."""
        return "radius" in self.fitted.numbers

    @property
    def surface(self) -> Quadric:
        """The surface, if it `is_round`."""
        given = self.fitted.numbers
        centre = given["point" if "axis" in given else "center"]
        return Quadric(centre, given.get("axis", 0 * centre), float(given["radius"]))

    def entities(self, dim: int) -> Array:
        """Flag the vertices or the edges that lie on it, for each owned cell. Collective."""
        return facets_at(self.facets, dim) > 0

    def __str__(self) -> str:
        cells = self.facets.cells
        return self.fitted.written(cells.low, cells.frame, cells.mesh.geometry.dim)


def in_frame(cells: Cells, x: Array) -> Array:
    """Return points, (..., 3), in the axes of the frame and from the mesh's lowest corner."""
    return (x - cells.low) @ cells.frame


def vertices_of(on: Simplices) -> Array:
    """Return the vertices of some facets as `in_frame` does, (n, dim, dim)."""
    return in_frame(on.cells, np.stack([on.vertices(axis) for axis in range(3)], axis=2))


def parts_of(on: Simplices, dim: int) -> tuple[Array, Array, Array]:
    """Return the row and the cell's local number of each vertex or edge of some facets.

    With them comes each one's share, which is a half on an interior facet.
    """
    inside = (reference.entities(on.cells.dim, dim) != on.index[1][:, None, None]).all(axis=2)
    rows, local = np.nonzero(inside)
    return rows, local, np.where(on.cells.boundary[on.index], 1, 0.5)[rows]


def facets_at(on: Simplices, dim: int) -> Array:
    """Count the given facets at each owned cell's vertices or edges. Collective."""
    (numbers, index_map), (rows, local, shares) = on.cells.entities(dim), parts_of(on, dim)
    return parallel.assemble(index_map, numbers[on.cell[rows], local], shares)[numbers]


def _fit(shape: Shape, on: Simplices) -> Fitted | None:
    """Return the surface closest to some facets, or None if they decide none. Collective."""
    cells, d = on.cells, on.cells.dim
    cloud = Cloud(cells.comm, vertices_of(on).reshape(-1, d), on.normals.repeat(d, axis=0))
    return shape.fit(cloud, cells.low, cells.frame)


def _gaps(on: Simplices, fitted: Fitted) -> Array:
    return np.abs(fitted.distance(vertices_of(on))).max(axis=1)


def _misses(on: Simplices, fitted: Fitted) -> Array:
    """Return how far each facet's vertices are off a surface, or 0 if that may be rounding."""
    distance, cells = _gaps(on, fitted), on.cells
    size = cells.extent if np.isinf(fitted.size) else fitted.size
    allowed = np.minimum(_OF_RADIUS * size, _OF_FACET * cells.diameter[on.cell])
    return distance * ~(distance <= allowed + 8 * EPS * cells.reach[on.cell])


def check_shapes(named: Sequence[tuple[str, object]], dim: int) -> None:
    """Refuse anything but shapes for cells of a dimension."""
    for name, shape in named:
        if not isinstance(shape, SHAPES[dim]):
            error = ValueError if isinstance(shape, Shape) else TypeError
            wanted = " or ".join(f"{kind.__name__}()" for kind in SHAPES[dim])
            raise error(f"{name} is {shape!r}, but the mesh is {dim}D. Give {wanted}.")


def _declared(name: str, shape: Shape, on: Simplices, number: int) -> Declared:
    if (fitted := _fit(shape, on)) is None:
        raise ValueError(
            f"{name} cannot be fitted: its facets are flat or too few to determine a "
            f"{type(shape).__name__}. Check the tag, or give all the shape's numbers."
        )
    found, gaps = Declared(name, shape, fitted, on, (number,)), _misses(on, fitted)
    if worst := parallel.largest(on.cells.comm, gaps):
        place = on.cells.locate(on.onto_cells(gaps == worst) > 0)
        raise ValueError(
            f"The facets of {name} do not lie on {found}: a vertex near {place} is {worst:.2g} "
            "off it. Check the tag and the numbers, and give each shape a tag of its own. For "
            "other curves, use read_model or a mesh of order 2 or 3."
        )
    return found


def _merged(one: Declared, two: Declared) -> Declared:
    """Return two surfaces that nearly agree as one, or the first if they are two after all."""
    cells, flags = one.facets.cells, np.zeros(one.facets.cells.facets.shape, bool)
    flags[one.facets.index] = flags[two.facets.index] = True
    given = {name: value for name, value in vars(one.shape).items() if value is not None}
    shape, on = type(two.shape)(**vars(two.shape) | given), Simplices.of_facets(cells, flags)
    # Two shapes that are this close, and yet hold their own vertices far better, are two.
    own = max(parallel.largest(cells.comm, _gaps(d.facets, d.fitted)) for d in (one, two))
    allowed = 10 * own + 1e-12 * min(one.fitted.size, cells.extent)
    if not (fitted := _fit(shape, on)) or parallel.anywhere(
        cells.comm, _gaps(on, fitted) > allowed
    ):
        return one
    return Declared(
        one.name if one.name == two.name else f"{one.name} and {two.name}",
        shape,
        fitted,
        on,
        one.numbers + two.numbers,
    )


def declare(cells: Cells, drawing: Drawing, faces: Array) -> list[Declared]:
    """Return the distinct surfaces. `faces` has the number of each facet's. Collective."""
    found, traits = list[Declared](), list[Array]()
    # The distances from a few points tell surfaces apart.
    probes = cells.extent * np.random.default_rng(0).random((8, cells.dim))
    for number, (name, shape, *_) in drawing.items():
        if shape is None:
            continue
        new = _declared(name, shape, Simplices.of_facets(cells, faces == number), number)
        trait = new.fitted.distance(probes)
        gaps = np.abs(np.reshape(traits, (-1, len(probes))) - trait).max(axis=1)
        for i in np.flatnonzero(gaps < 1e-4 * cells.extent):
            is_alike = type(found[i].shape) is type(shape)
            if is_alike and (both := _merged(found[i], new)) is not found[i]:
                found[i] = both
                break
        else:
            found.append(new)
            traits.append(trait)
    return found
