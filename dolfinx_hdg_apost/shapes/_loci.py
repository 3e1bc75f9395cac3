"""Curves and surfaces: how to put points on them, and how far a polynomial is from them.

Points have three coordinates. In a plane mesh, a curve is the cylinder over it. docs/geometry.md
derives the bounds.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._backend import Array
from .._simplex import EPS, dense, reference

_NEWTON_STEPS = 20


def lengths(vectors: Array) -> Array:
    """Return the norms along the last axis."""
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def unit(vectors: Array) -> Array:
    """Return vectors of length 1 along the last axis, or of length 0."""
    return vectors / lengths(vectors)[..., None].clip(1e-300)


class Patches(NamedTuple):
    """Polynomial edges or facets."""

    modes: Array  # Of their positions, (n, 3, modes).
    dim: int
    noise: Array  # The round-off in a position, (n,).

    @property
    def degree(self) -> int:
        """The polynomials' degree."""
        return reference.degree_of(self.dim, self.modes.shape[2])

    def at(self, local: Array) -> Array:
        """Return the positions at barycentric points, (n, q, 3)."""
        return reference.evaluate(self.modes, local).swapaxes(1, 2)

    def tangents(self, local: Array) -> Array:
        """Return the derivatives along each edge of the simplex, (edges, n, q, 3)."""
        ways = np.diff(np.eye(self.dim + 1)[reference.entities(self.dim, 1), 1:], axis=1)[:, 0]
        tables = np.tensordot(ways, reference.derivative(self.dim, self.degree), 1)
        return np.array([self._replace(modes=self.modes @ table).at(local) for table in tables])


class Locus(ABC):
    """A curve or a surface.

    Attributes:
        is_exact: Whether it is what was drawn, and not an interpolant.
    """

    is_exact = True

    @property
    def is_straight(self) -> bool:
        """Whether it is a line."""
        return False

    @abstractmethod
    def shifted(self, way: Array) -> "Locus":
        """Return the locus, moved by a vector."""

    @abstractmethod
    def project(self, x: Array) -> Array:
        """Return points on the locus that are about the nearest to some points, (..., 3)."""

    def place(self, x: Array, local: Array) -> Array:
        """Return `project` for barycentric points of edges or facets, with their vertices first."""
        return self.project(x)

    def distance(self, x: Array) -> Array:
        """Return about the distance of some points."""
        return lengths(self.project(x) - x)

    def across(self, x: Array, steps: Array) -> Array:
        """Return the projectors onto the normals at some points, (n, 3, 3), by differences."""
        ways = steps[:, None, None] * np.eye(3)
        along = self.project(x[:, None] + ways) - self.project(x[:, None] - ways)
        sizes, axes = np.linalg.eigh(along + along.swapaxes(1, 2))
        return (axes * (sizes < 2 * steps[:, None])[:, None]) @ axes.swapaxes(1, 2)

    @abstractmethod
    def misfit(self, patches: Patches) -> Array:
        """Bound the way from each patch to the locus, and its slope along the simplex, (n, 3).

        Last comes the curvature of the locus times the patch's length. Where the way is round-off,
        the first two are 0. Where there is no proof, they are NaN.
        """


@dataclass(frozen=True, eq=False)
class Algebraic(Locus):
    """The zeros of φ = quartic |y|⁴ + y·square y + slope·y + level, with y = x − centre."""

    centre: Array
    square: Array = field(default_factory=lambda: np.zeros((3, 3)))
    slope: Array = field(default_factory=lambda: np.zeros(3))
    level: float = 0.0
    quartic: float = 0.0
    axis: Array | None = None  # Of revolution, through the centre.

    def shifted(self, way: Array) -> "Algebraic":
        return replace(self, centre=self.centre + way)

    def equation(self, x: Array) -> tuple[Array, Array]:
        """Return φ and its gradient."""
        y = x - self.centre
        pulled = reference.apply(y, self.square)
        if self.quartic:
            pulled += (growth := self.quartic * np.square(lengths(y))[..., None] * y)
        value = np.einsum("...i,...i->...", pulled + self.slope, y) + self.level
        return value, 2 * (pulled + growth if self.quartic else pulled) + self.slope

    def project(self, x: Array) -> Array:
        return _onto([self], x)

    def enclose(self, patches: Patches, local: Array) -> tuple[Array, Array]:
        """Return the `misfit` and the normals, by a `grid` that suits φ on the patches."""
        x, tangents, gain = patches.at(local), patches.tangents(local), 2 ** (patches.dim / 2)
        (values, gradients), far = self.equation(x), lengths(x - self.centre).max(axis=1)
        length, steepness = gain * lengths(tangents).max(axis=(0, 2)), lengths(gradients)
        # All of a patch is within half this distance of the grid, and its way is within the rest.
        near = length * patches.dim * np.pi / (2 * len(local) ** (1 / patches.dim))
        size = np.linalg.norm(self.square, 2)
        hessian = 2 * size + 12 * self.quartic * (far + near) ** 2
        least = steepness.min(axis=1) - hessian * near
        terms = self.quartic * far**4 + size * far**2 + abs(self.level)
        is_on = np.abs(values) <= 8 * EPS * terms[:, None] + patches.noise[:, None] * steepness
        slopes = np.abs(np.einsum("enqi,nqi->enq", tangents, gradients)).max(axis=(0, 2))
        found = np.transpose([gain * np.abs(values).max(axis=1), gain * slopes, hessian * length])
        found /= np.where(least > 0, least, np.nan)[:, None]
        found[~(found[:, 0] <= near / 2)] = np.nan
        found[is_on.all(axis=1), :2] = 0
        return found, gradients / steepness[..., None].clip(1e-300)

    @property
    def degree(self) -> int:
        """The degree of φ, but at least 2."""
        return 4 if self.quartic else 2

    def misfit(self, patches: Patches) -> Array:
        return self.enclose(
            patches, reference.grid(patches.dim, max(self.degree * patches.degree, 12))
        )[0]


def plane(point: Array, normal: Array) -> Algebraic:
    """Return the plane through a point."""
    return Algebraic(point, slope=unit(normal))


def cylinder(point: Array, axis: Array, radius: float) -> Algebraic:
    """Return the cylinder around a line."""
    return Algebraic(point, np.eye(3) - np.outer(axis, axis), level=-(radius**2), axis=axis)


def _onto(surfaces: list[Algebraic], x: Array) -> Array:
    """Return points on all of some surfaces, by the shortest steps of Newton's method."""
    for _ in range(_NEWTON_STEPS):
        values, gradients = (
            np.array(a) for a in zip(*(s.equation(x) for s in surfaces), strict=True)
        )
        sizes = lengths(gradients).clip(1e-300)
        values, normals = values / sizes, gradients / sizes[..., None]
        if len(surfaces) == 2:
            cosine = np.einsum("...i,...i->...", *normals)
            values = (values - cosine * values[::-1]) / (1 - cosine**2).clip(1e-8)
        x = x - (step := np.einsum("k...,k...i->...i", values, normals))
        if not np.abs(step).max(initial=0) > 1e-13 * np.abs(x).max(initial=0):
            break
    return x


@dataclass(frozen=True, eq=False)
class Oval(Algebraic):
    """An ellipse in a plane mesh. Points at equal angles come close to a polynomial soonest."""

    def place(self, x: Array, local: Array) -> Array:
        squares, axes = (array[..., 1:] for array in np.linalg.eigh(self.square / -self.level))
        ends = (x[:, :2] - self.centre) @ axes * np.sqrt(squares) @ [1, 1j]
        points = np.exp(1j * np.angle(ends[:, :1])) * np.exp(
            1j * np.outer(np.angle(ends[:, 1] / ends[:, 0]), local[:, 1])
        )
        across = (x - self.centre) - (x - self.centre) @ axes @ axes.T
        return self.centre + across + np.dstack([points.real, points.imag]) / squares**0.5 @ axes.T


@dataclass(frozen=True, eq=False)
class Intersection(Locus):
    """The curve in which two surfaces cross."""

    one: Algebraic
    two: Algebraic

    @property
    def is_straight(self) -> bool:
        return not (self.one.square.any() or self.two.square.any())

    def shifted(self, way: Array) -> "Intersection":
        return Intersection(self.one.shifted(way), self.two.shifted(way))

    def project(self, x: Array) -> Array:
        return _onto([self.one, self.two], x)

    def sines(self, x: Array) -> Array:
        """Return the sines of the angle between the surfaces."""
        return lengths(np.cross(unit(self.one.equation(x)[1]), unit(self.two.equation(x)[1])))

    def misfit(self, patches: Patches) -> Array:
        local = reference.grid(1, 64 + 4 * patches.degree)
        (first, n), (second, m) = (s.enclose(patches, local) for s in (self.one, self.two))
        way, slope, turn = (first + second).T
        sine = lengths(np.cross(n, m)).min(axis=1) - turn * np.pi / (2 * len(local))
        found = np.transpose([way, slope, turn]) / np.where(sine > 0, sine, np.nan)[:, None]
        found[~(found[:, 0] <= dense.norms(patches.modes[..., 1]) / len(local))] = np.nan
        found[way == 0, :2] = 0
        return found


def line(a: Array, b: Array) -> Intersection:
    """Return the line through two points."""
    return Intersection(*(plane(a, normal) for normal in np.linalg.svd([b - a])[2][1:]))
