"""The exact shapes that facets can stand for."""

import math
import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.linalg

from .._backend import Array
from .._simplex import describe
from ._fit import Cloud, Numbers, polished
from ._loci import Algebraic, Oval, cylinder

# The arguments that are points, and those that have no unit. The others are lengths.
_POINTS, _PURE = ("center", "point", "apex"), ("axis", "angle")


def _norm(vectors: Array) -> Array:
    """Return the lengths along the last axis, in a way that is analytic."""
    return np.sqrt((vectors * vectors).sum(axis=-1))


def _cylindrical(x: Array, point: Array, axis: Array) -> tuple[Array, Array]:
    """Return the distance from a line, and the way along it."""
    axis = axis / _norm(axis)
    along = (x - point) @ axis
    return _norm(x - point - along[..., None] * axis), along


def _checked(shape: "Shape", name: str, given: Any) -> Any:
    """Return an argument as floats."""
    array, title = np.asarray(given, object), f"{name} of {type(shape).__name__} is {given!r}."
    is_real = all(isinstance(v, numbers.Real) and not isinstance(v, bool) for v in array.flat)
    values = array.astype(float) if is_real else np.full(1, np.nan)
    if name in (*_POINTS, "axis"):
        if values.shape not in ((shape.dim,), (3,)) or not np.isfinite(values).all():
            raise ValueError(f"{title} Give {shape.dim} finite coordinates, or None to fit it.")
        if name == "axis" and not values.any():
            raise ValueError(f"{title} Give a direction, or None to fit it.")
        return tuple(values.tolist())
    is_pair, most = name == "half_axes", math.pi / 2 if name == "angle" else math.inf
    if values.shape != (2,) * is_pair or not ((values > 0) & (values < most)).all():
        wanted = "two positive numbers" if is_pair else "a positive number"
        raise ValueError(f"{title} Give {wanted}{' below π/2' * (most < 2)}, or None to fit it.")
    return tuple(values.tolist()) if is_pair else float(values)


class Shape:
    """A surface that facets can stand for. Its arguments are public, and its methods are not.

    The methods take its arguments as arrays, with as many coordinates as the cells have.

    Attributes:
        dim: The dimension of the cells whose facets it takes.
        freedom: The degrees of freedom of each argument.
    """

    dim: ClassVar[int]
    freedom: ClassVar[dict[str, int]]

    def __post_init__(self) -> None:
        for name, given in vars(self).items():
            object.__setattr__(self, name, given if given is None else _checked(self, name, given))

    @staticmethod
    def distance(x: Array, *given: Any, **named: Any) -> Array:
        """Return about how far some points lie outside."""
        raise NotImplementedError

    @staticmethod
    def equation(frame: Array, *given: Any, **named: Any) -> Algebraic:
        """Return the surface in the space that holds a frame."""
        raise NotImplementedError

    @staticmethod
    def guesses(cloud: Cloud, given: Numbers) -> Iterator[Numbers]:
        """Yield rough arguments for some points. Collective."""
        raise NotImplementedError

    def in_frame(self, origin: Array, frame: Array) -> Numbers:
        """Return the arguments that are given, from an origin and in the axes of a frame."""
        given = {name: np.array(value) for name, value in vars(self).items() if value is not None}
        for name in given.keys() & {*_POINTS, "axis"}:
            vector = np.pad(given[name], (0, 3 - len(given[name])))
            vector = (vector if name == "axis" else vector - origin) @ frame
            given[name] = vector / np.hypot.reduce(vector) if name == "axis" else vector
        return given

    @np.errstate(all="ignore")
    def fit(self, cloud: Cloud, origin: Array, frame: Array) -> "Fitted | None":
        """Return the surface closest to points in a frame, if they decide one. Collective."""
        given = self.in_frame(origin, frame)
        if not (free := {name: count for name, count in self.freedom.items() if name not in given}):
            return Fitted(type(self), given)
        middle = cloud.mean(cloud.x)
        size = float(np.sqrt(cloud.mean(np.square(cloud.x - middle)).sum()))
        cloud = cloud._replace(x=(cloud.x - middle) / size)
        scaled, found = _scaled(given, 1 / size, -middle / size), []
        for guess in self.guesses(cloud, scaled):
            if best := polished(cloud, self.distance, guess | scaled, free):
                found.append(best)
                if best[0] < 1e-5:
                    break
        if not found:
            return None
        fitted = _scaled(min(found, key=lambda pair: pair[0])[1], size, middle) | given
        is_valid = all(
            (v > 0).all() for name, v in fitted.items() if name not in (*_POINTS, "axis")
        )
        return Fitted(type(self), fitted) if is_valid else None


def _scaled(given: Numbers, factor: float, shift: Array) -> Numbers:
    return {
        name: value if name in _PURE else value * factor + (shift if name in _POINTS else 0)
        for name, value in given.items()
    }


class Fitted(NamedTuple):
    """A shape with all its numbers, in the axes of some frame."""

    kind: type[Shape]
    numbers: Numbers

    @property
    def size(self) -> float:
        """Its least radius, or infinity if it has none."""
        sizes = [v.min() for name, v in self.numbers.items() if name not in _POINTS + _PURE]
        return float(min(sizes, default=np.inf))

    def distance(self, x: Array) -> Array:
        """Return about how far some points lie outside."""
        return self.kind.distance(x, **self.numbers)

    def equation(self, frame: Array) -> Algebraic:
        """Return the surface in the space that holds the frame."""
        return self.kind.equation(frame, **self.numbers)

    def shape(self, origin: Array, frame: Array) -> Shape:
        """Return the shape in that space."""
        given = {
            name: frame @ v + origin * (name != "axis") if name in (*_POINTS, "axis") else v
            for name, v in self.numbers.items()
        }
        return self.kind(**{name: value.tolist() for name, value in given.items()})

    def written(self, origin: Array, frame: Array, gdim: int) -> str:
        """Return the shape as users would write it."""
        given, texts = self.shape(origin, frame).in_frame(np.zeros(3), np.eye(3)), []
        if "point" in given:
            given["point"] -= given["point"] @ given["axis"] * given["axis"]
        for name, value in given.items():
            if name in (*_POINTS, "axis"):
                noise = 1e-9 if name == "axis" else 1e-7 * min(self.size, np.abs(origin).max() or 1)
                value = value[:gdim] * (np.abs(value[:gdim]) > noise) + 0.0
            texts.append(f"{name}={describe(value) if value.ndim else f'{value:.6g}'}")
        return f"{self.kind.__name__}({', '.join(texts)})"


class _Ball(Shape):
    """The points at one distance from a centre."""

    @staticmethod
    def distance(x: Array, center: Array, radius: Array) -> Array:
        return _norm(x - center) - radius

    @staticmethod
    def equation(frame: Array, center: Array, radius: Array) -> Algebraic:
        kind = Oval if len(center) == 2 else Algebraic
        return kind(frame @ center, frame @ frame.T, level=-float(radius**2))

    @staticmethod
    def guesses(cloud: Cloud, given: Numbers) -> Iterator[Numbers]:
        centre = given.get("center", cloud.sphere(cloud.x)[0])
        yield {"center": centre, "radius": cloud.mean(_norm(cloud.x - centre))}


@dataclass(frozen=True)
class Circle(_Ball):
    """A circle in a plane mesh. What is left out is fitted to the facets' vertices.

    Args:
        center: The centre.
        radius: The radius.
    """

    center: Sequence[float] | None = None
    radius: float | None = None

    dim = 2
    freedom: ClassVar = {"center": 2, "radius": 1}


@dataclass(frozen=True)
class Ellipse(Shape):
    """An ellipse in a plane mesh. What is left out is fitted to the facets' vertices.

    Args:
        center: The centre.
        axis: The direction of the first half axis.
        half_axes: The lengths of the two half axes.
    """

    center: Sequence[float] | None = None
    axis: Sequence[float] | None = None
    half_axes: Sequence[float] | None = None

    dim = 2
    freedom: ClassVar = {"center": 2, "axis": 1, "half_axes": 2}

    @staticmethod
    def distance(x: Array, center: Array, axis: Array, half_axes: Array) -> Array:
        y = (x - center) @ np.array([[axis[0], -axis[1]], axis[::-1]]) / _norm(axis) / half_axes
        return (_norm(y) - 1) * _norm(y) / _norm(y / half_axes)

    @staticmethod
    def equation(frame: Array, center: Array, axis: Array, half_axes: Array) -> Algebraic:
        axes = frame @ np.array([[axis[0], -axis[1]], axis[::-1]]) / half_axes
        return Oval(frame @ center, axes @ axes.T, level=-1.0)

    @staticmethod
    def guesses(cloud: Cloud, given: Numbers) -> Iterator[Numbers]:
        x, y = cloud.x.T
        a, b, c, *slope, level = cloud.kernel(np.c_[x * x, 2 * x * y, y * y, x, y, 1 + 0 * x])[0]
        centre = np.linalg.lstsq(square := np.array([[a, b], [b, c]]), slope)[0] / -2
        squares, axes = np.linalg.eigh(square / (centre @ square @ centre - level or 1))
        for order in ([0, 1], [1, 0]):
            sizes = np.abs(squares[order]) ** -0.5
            yield {"center": centre, "axis": axes[:, order[0]], "half_axes": sizes}


@dataclass(frozen=True)
class Sphere(_Ball):
    """A sphere in a solid mesh. What is left out is fitted to the facets' vertices.

    Args:
        center: The centre.
        radius: The radius.
    """

    center: Sequence[float] | None = None
    radius: float | None = None

    dim = 3
    freedom: ClassVar = {"center": 3, "radius": 1}


@dataclass(frozen=True)
class Cylinder(Shape):
    """A round cylinder in a solid mesh. What is left out is fitted to the facets' vertices.

    Args:
        point: Any point on its axis.
        axis: The direction of that.
        radius: The radius.
    """

    point: Sequence[float] | None = None
    axis: Sequence[float] | None = None
    radius: float | None = None

    dim = 3
    freedom: ClassVar = {"point": 2, "axis": 2, "radius": 1}

    @staticmethod
    def distance(x: Array, point: Array, axis: Array, radius: Array) -> Array:
        return _cylindrical(x, point, axis)[0] - radius

    @staticmethod
    def equation(frame: Array, point: Array, axis: Array, radius: Array) -> Algebraic:
        return cylinder(point, axis, float(radius))

    @staticmethod
    def guesses(cloud: Cloud, given: Numbers) -> Iterator[Numbers]:
        for axis in [given["axis"]] if "axis" in given else cloud.kernel(cloud.normals):
            across = scipy.linalg.null_space(axis[None])
            point = given.get("point", across @ cloud.sphere(cloud.x @ across)[0])
            radius = cloud.mean(_cylindrical(cloud.x, point, axis)[0])
            yield {"point": point, "axis": axis, "radius": radius}


@dataclass(frozen=True)
class Cone(Shape):
    """A round cone in a solid mesh. What is left out is fitted to the facets' vertices.

    Args:
        apex: Its tip, which the facets need not reach.
        axis: The direction of its axis.
        angle: The angle between that and the surface, in radians.
    """

    apex: Sequence[float] | None = None
    axis: Sequence[float] | None = None
    angle: float | None = None

    dim = 3
    freedom: ClassVar = {"apex": 3, "axis": 2, "angle": 1}

    @staticmethod
    def distance(x: Array, apex: Array, axis: Array, angle: Array) -> Array:
        radius, along = _cylindrical(x, apex, axis)
        return radius * np.cos(angle) - along * np.sign(along.real) * np.sin(angle)

    @staticmethod
    def equation(frame: Array, apex: Array, axis: Array, angle: Array) -> Algebraic:
        return Algebraic(apex, np.cos(angle) ** 2 * np.eye(3) - np.outer(axis, axis), axis=axis)

    @staticmethod
    def guesses(cloud: Cloud, given: Numbers) -> Iterator[Numbers]:
        for point, axis in cloud.axes(given.get("apex"), given.get("axis")):
            radius, along = _cylindrical(cloud.x, point, axis)
            slope, level = cloud.solve(np.c_[along, 1 + 0 * along], radius)[0]
            apex = point - level / slope * axis
            yield {"apex": apex, "axis": axis * np.sign(slope), "angle": np.arctan(abs(slope))}


@dataclass(frozen=True)
class Torus(Shape):
    """A torus in a solid mesh. What is left out is fitted to the facets' vertices.

    Args:
        center: The centre.
        axis: The direction of its axis.
        major_radius: The distance from that to the middle of the tube.
        minor_radius: The radius of the tube.
    """

    center: Sequence[float] | None = None
    axis: Sequence[float] | None = None
    major_radius: float | None = None
    minor_radius: float | None = None

    dim = 3
    freedom: ClassVar = {"center": 3, "axis": 2, "major_radius": 1, "minor_radius": 1}

    @staticmethod
    def distance(
        x: Array, center: Array, axis: Array, major_radius: Array, minor_radius: Array
    ) -> Array:
        radius, along = _cylindrical(x, center, axis)
        return np.sqrt((radius - major_radius) ** 2 + along**2) - minor_radius

    @staticmethod
    def equation(
        frame: Array, center: Array, axis: Array, major_radius: Array, minor_radius: Array
    ) -> Algebraic:
        tube = cylinder(center, axis, 0)
        gap = float(major_radius**2 - minor_radius**2)
        square = 2 * gap * np.eye(3) - 4 * major_radius**2 * tube.square
        return replace(tube, square=square, level=gap**2, quartic=1.0)

    @staticmethod
    def guesses(cloud: Cloud, given: Numbers) -> Iterator[Numbers]:
        for point, axis in cloud.axes(given.get("center"), given.get("axis")):
            (major, along), minor = cloud.sphere(np.transpose(_cylindrical(cloud.x, point, axis)))
            radii = {"major_radius": major, "minor_radius": minor}
            yield {"center": point + along * axis, "axis": axis, **radii}


SHAPES: dict[int, tuple[type[Shape], ...]] = {
    2: (Circle, Ellipse),
    3: (Cylinder, Sphere, Cone, Torus),
}
"""The kinds of shape for cells of each dimension, with the simplest first."""
