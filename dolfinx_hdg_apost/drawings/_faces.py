"""From the points of a model's curves and surfaces to their exact forms."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
from scipy.interpolate import NdBSpline, make_interp_spline

from .._backend import Array
from .._simplex import EPS
from ..shapes import (
    SHAPES,
    Algebraic,
    Cloud,
    Face,
    Fitted,
    Intersection,
    Locus,
    Parametric,
    line,
    plane,
)

if TYPE_CHECKING:
    from ._gmsh import Entity

_ORIGIN = np.zeros(3)


def _is_exact(gaps: Array, x: Array) -> bool:
    """Return whether some points' distances from a locus are round-off."""
    return bool(np.abs(gaps).max() <= 1e-12 * np.ptp(x, axis=0).max() + 64 * EPS * np.abs(x).max())


def _axes(x: Array) -> tuple[Array, Array]:
    """Return the mean of some points, and their principal axes as columns."""
    return x.mean(axis=0), np.linalg.svd(x - x.mean(axis=0), full_matrices=False)[2].T


def _fitted(entity: "Entity", x: Array, middle: Array, frame: Array) -> Fitted | None:
    """Return the shape that holds the points, in a frame."""
    local, normals = (x - middle) @ frame, entity.get("normals", np.zeros((17, 3))) @ frame
    cloud = Cloud(MPI.COMM_SELF, local[: len(normals)], normals)
    kinds = SHAPES[frame.shape[1]]
    # Gmsh calls the rim of a disc an ellipse.
    for kind in sorted(kinds, key=lambda kind: kind.__name__ not in (entity["kind"], "Circle")):
        if (fitted := kind().fit(cloud, middle, frame)) and _is_exact(fitted.distance(local), x):
            return fitted
    return None


def _parametric(entity: "Entity", scale: float) -> Parametric:
    """Return an entity as its own spline, or else as an interpolant."""
    if spline := entity.get("spline"):
        coefficients, degree = spline["coefficients"], spline["coefficients"].shape[1] - 1
        scaled = coefficients.reshape(-1, 4) * [scale, scale, scale, 1]
        found = NdBSpline((spline["breaks"].repeat(degree + 1),), scaled, degree)
        origin = scale * spline["origin"]
        return Parametric(found, origin, True, 8 * EPS * np.abs(origin).max())
    table, knots = scale * entity["table"], list[Array]()
    origin = table.reshape(-1, 3).mean(axis=0)
    table = np.concatenate([table - origin, 1 + 0 * table[..., :1]], axis=-1)
    for axis in range(table.ndim - 1):
        along = make_interp_spline(np.linspace(0, 1, table.shape[axis]), table, 5, axis=axis)
        table, knots = np.moveaxis(along.c, 0, axis), [*knots, along.t]
    return Parametric(NdBSpline(tuple(knots), np.ascontiguousarray(table), 5), origin, False)


class Geometry:
    """The curves and surfaces of a model.

    Attributes:
        faces: Those of the facets that are not plainly flat, by their tags.
    """

    def __init__(
        self, entities: dict[tuple[int, int], "Entity"], dim: int, scale: float, name_of: Callable
    ) -> None:
        """Take the entities of a model of some dimension, whose lengths are to be scaled."""
        self._entities, self._scale = entities, scale
        self._surfaces: dict[int, Algebraic] = {}
        read = self._curve if dim == 2 else self._surface
        tags = [tag for d, tag in entities if d == dim - 1]
        self.faces = {tag: read(tag, name_of(tag)) for tag in tags}
        if dim == 3:
            self._add_curves()
        self.faces = {
            tag: face
            for tag, face in self.faces.items()
            if face.is_curved or face.doubt or not all(curve.is_straight for curve in face.curves)
        }

    def _conic(self, tag: int) -> Locus | tuple[Fitted, Array, Array] | None:
        """Return a line, or a circle or an ellipse with the origin and axes of its plane."""
        entity = self._entities[1, tag]
        if not len(x := self._scale * entity["points"]):
            return None
        middle, axes = _axes(x)
        if _is_exact((x - middle) @ axes[:, 1:], x):
            return line(middle, middle + axes[:, 0])
        is_plane = _is_exact((x - middle) @ axes[:, 2], x)
        fitted = _fitted(entity, x, middle, axes[:, :2]) if is_plane else None
        return fitted and (fitted, middle, axes)

    def _curve(self, tag: int, name: str) -> Face:
        """Return a curve of a plane model."""
        if isinstance(conic := self._conic(tag), tuple):
            return Face(name, conic[0].shape(conic[1], conic[2][:, :2]))
        return Face(name, locus=None if conic else _parametric(self._entities[1, tag], self._scale))

    def _surface(self, tag: int, name: str) -> Face:
        entity = self._entities[2, tag]
        points = [entity["points"]]
        if entity["kind"] == "Surface":
            # Gmsh's own kernel interpolates it between its curves.
            curves = (self._entities.get((1, number)) for number in entity["boundary"])
            points += [curve["points"] for curve in curves if curve]
        if all(map(len, points)):
            middle, axes = _axes(x := self._scale * np.vstack(points))
            if entity["kind"] == "Plane" or _is_exact((x - middle) @ axes[:, 2], x):
                self._surfaces[tag] = plane(middle, axes[:, 2])
                return Face(name)
            if fitted := _fitted(entity, x, middle, np.eye(3)):
                self._surfaces[tag] = fitted.equation(np.eye(3)).shifted(middle)
                return Face(name, fitted.shape(middle, np.eye(3)))
        if "table" not in entity:
            return Face(name, doubt="is too small for its size to be made exact")
        return Face(name, locus=_parametric(entity, self._scale))

    def _add_curves(self) -> None:
        """Give the faces of a solid their edges. Exact faces that cross need none."""
        for tag, around in self._faces_at_curves().items():
            if isinstance(conic := self._conic(tag), tuple):
                fitted, middle, axes = conic
                oval = fitted.equation(axes[:, :2])
                conic = Intersection(plane(_ORIGIN, axes[:, 2]), oval).shifted(middle)
            if conic is None and not self._cross(tag, around):
                conic = _parametric(self._entities[1, tag], self._scale)
            if conic is None:
                continue
            for number in around:
                face, middles = self.faces[number], self._scale * self._entities[1, tag]["middles"]
                self.faces[number] = face._replace(
                    curves=(*face.curves, conic), middles=(*face.middles, middles)
                )

    def _faces_at_curves(self) -> dict[int, list[int]]:
        around = dict[int, list[int]]()
        for number in self.faces:
            for tag in dict.fromkeys(self._entities[2, number]["boundary"]):
                if (1, tag) in self._entities:
                    around.setdefault(tag, []).append(number)
        return around

    def _cross(self, tag: int, around: list[int]) -> bool:
        """Return whether a curve is where different exact surfaces meet."""
        if len(around) < 2 or not set(around) <= self._surfaces.keys():
            return False
        x = self._scale * self._entities[1, tag]["table"][::64]
        aside = x + 0.1 * np.ptp(x, axis=0).max() * np.array([0.31, 0.59, 0.74])
        gaps = [self._surfaces[number].distance(aside) for number in around]
        return bool(np.ptp(gaps, axis=0).max() > 1e-6 * np.max(gaps))

    def snapped(self, x: Array) -> Array:
        """Return the nodes, on all their exact surfaces. A drawing's curves only come close."""
        x = x.copy()
        for _ in range(3 * bool(self._surfaces)):
            matrices, ways = np.zeros((len(x), 3, 3)), np.zeros(x.shape)
            for tag, surface in self._surfaces.items():
                rows = self._entities[2, tag]["nodes"]
                values, normals = surface.equation(x[rows])
                sizes = np.linalg.norm(normals, axis=1)
                # The tip of a cone has no normal.
                sizes[sizes < 1e-6 * sizes.max()] = np.inf
                normals /= sizes[:, None]
                np.add.at(matrices, rows, normals[:, None] * normals[..., None])
                np.add.at(ways, rows, normals * (values / sizes)[:, None])
            rows = np.flatnonzero(np.abs(ways).max(axis=1) > 8 * EPS * np.abs(x).max())
            x[rows] -= (np.linalg.pinv(matrices[rows], 1e-5) @ ways[rows, :, None])[..., 0]
        return x
