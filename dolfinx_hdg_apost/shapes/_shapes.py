"""The exact shapes that facets can stand for."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._backend import Array
from .._simplex import Cells, Simplices, describe
from ._fit import Quadric, fit, in_frame


def _check_vector(shape: Any, name: str, lengths: tuple[int, ...]) -> None:
    if (given := getattr(shape, name)) is None:
        return
    array = np.asarray(given, object)
    is_real = array.ndim == 1 and all(isinstance(entry, numbers.Real) for entry in array)
    if not is_real or len(array) not in lengths or not np.isfinite(array.astype(float)).all():
        raise ValueError(
            f"{name} of {type(shape).__name__} is {given!r}. Give {lengths[0]} finite "
            "coordinates, or None to fit it."
        )
    object.__setattr__(shape, name, tuple(map(float, array)))


def _check_radius(shape: Any) -> None:
    if (radius := shape.radius) is None:
        return
    if (
        isinstance(radius, bool)
        or not isinstance(radius, numbers.Real)
        or not 0 < float(radius) < math.inf
    ):
        raise ValueError(
            f"radius of {type(shape).__name__} is {radius!r}. Give a positive number, or None to "
            "fit it."
        )
    object.__setattr__(shape, "radius", float(radius))


def _in_frame(cells: Cells, point: Sequence[float] | None) -> Array | None:
    return None if point is None else in_frame(cells, np.pad(point, (0, 3 - len(point))))


class Shape:
    """A surface that facets can stand for. Its arguments are public, and its methods are not.

    Attributes:
        dim: The dimension of the cells whose facets it takes.
    """

    dim: ClassVar[int]
    center: Sequence[float] | None
    radius: float | None

    def fit(self, on: Simplices) -> Quadric | None:
        """Return the surface closest to some facets, or None if they decide none. Collective."""
        return fit(on, _in_frame(on.cells, self.center), np.zeros(self.dim), self.radius)

    def written(self, cells: Cells, surface: Quadric) -> str:
        """Return a fitted surface as users would write it."""
        along = (surface.centre + cells.low @ cells.frame) @ surface.axis * surface.axis
        point = (cells.low + cells.frame @ (surface.centre - along))[: cells.mesh.geometry.dim]
        place = self._place(
            describe(point * (np.abs(point) > 1e-7 * surface.radius) + 0.0), surface.axis
        )
        return f"{type(self).__name__}({place}, radius={surface.radius:.6g})"

    def _place(self, point: str, axis: Array) -> str:
        return f"center={point}"


@dataclass(frozen=True)
class Circle(Shape):
    """A circle in a mesh of triangles. What is left out is fitted to the facets' vertices.

    Args:
        center: The centre.
        radius: The radius.
    """

    center: Sequence[float] | None = None
    radius: float | None = None

    dim = 2

    def __post_init__(self) -> None:
        _check_vector(self, "center", (2, 3))
        _check_radius(self)


@dataclass(frozen=True)
class Sphere(Shape):
    """A sphere in a mesh of tetrahedra. What is left out is fitted to the facets' vertices.

    Args:
        center: The centre.
        radius: The radius.
    """

    center: Sequence[float] | None = None
    radius: float | None = None

    dim = 3

    def __post_init__(self) -> None:
        _check_vector(self, "center", (3,))
        _check_radius(self)


@dataclass(frozen=True)
class Cylinder(Shape):
    """A round cylinder in a mesh of tetrahedra. What is left out is fitted to the facets' vertices.

    Args:
        point: Any point on its axis.
        axis: The direction of that.
        radius: The radius.
    """

    point: Sequence[float] | None = None
    axis: Sequence[float] | None = None
    radius: float | None = None

    dim = 3

    def __post_init__(self) -> None:
        _check_vector(self, "point", (3,))
        _check_vector(self, "axis", (3,))
        _check_radius(self)
        if self.axis is not None and not any(self.axis):
            raise ValueError(
                f"axis of Cylinder is {self.axis}. Give a direction, or None to fit it."
            )

    def fit(self, on: Simplices) -> Quadric | None:
        axis = self.axis and np.array(self.axis) / np.hypot.reduce(self.axis)
        return fit(on, _in_frame(on.cells, self.point), axis, self.radius)

    def _place(self, point: str, axis: Array) -> str:
        return f"point={point}, axis={describe(axis.round(9) + 0.0)}"


def shapes_for(dim: int) -> list[type[Shape]]:
    """Return the kinds of shape for cells of a dimension."""
    return [kind for kind in Shape.__subclasses__() if kind.dim == dim]
