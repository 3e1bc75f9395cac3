"""The exact shapes that facets can stand for."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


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


@dataclass(frozen=True)
class Circle:
    """A circle in a mesh of triangles. What is left out is fitted to the facets' vertices.

    Args:
        center: Its centre.
        radius: Its radius.
    """

    center: Sequence[float] | None = None
    radius: float | None = None

    def __post_init__(self) -> None:
        _check_vector(self, "center", (2, 3))
        _check_radius(self)


@dataclass(frozen=True)
class Sphere:
    """A sphere in a mesh of tetrahedra. What is left out is fitted to the facets' vertices.

    Args:
        center: Its centre.
        radius: Its radius.
    """

    center: Sequence[float] | None = None
    radius: float | None = None

    def __post_init__(self) -> None:
        _check_vector(self, "center", (3,))
        _check_radius(self)


@dataclass(frozen=True)
class Cylinder:
    """A round cylinder in a mesh of tetrahedra. What is left out is fitted to the facets' vertices.

    Args:
        point: Any point on its axis.
        axis: The direction of that.
        radius: Its radius.
    """

    point: Sequence[float] | None = None
    axis: Sequence[float] | None = None
    radius: float | None = None

    def __post_init__(self) -> None:
        _check_vector(self, "point", (3,))
        _check_vector(self, "axis", (3,))
        _check_radius(self)
        if self.axis is not None and not any(self.axis):
            raise ValueError(
                f"axis of Cylinder is {self.axis}. Give a direction, or None to fit it."
            )


Shape = Circle | Sphere | Cylinder
