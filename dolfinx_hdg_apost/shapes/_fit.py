"""Fits circles, spheres and cylinders to the vertices of facets on all ranks."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.linalg

from .._backend import Array, parallel
from .._simplex import Cells, Simplices

_MOST_STEPS = 30
# Beyond this condition number of the normal equations, the vertices do not determine a shape.
_ILL_POSED = 1e13


def in_frame(cells: Cells, x: Array) -> Array:
    """Return points, (..., 3), in the axes of the frame and from the mesh's lowest corner."""
    return (x - cells.low) @ cells.frame


def vertices_of(on: Simplices) -> Array:
    """Return the vertices of some facets as `in_frame` does, (n, dim, dim)."""
    return in_frame(on.cells, np.stack([on.vertices(axis) for axis in range(3)], axis=2))


class Quadric(NamedTuple):
    """A shape with all its numbers, in the coordinates of `in_frame`."""

    centre: Array  # Of a cylinder, a point on its axis.
    axis: Array  # A unit vector for a cylinder, and otherwise zero.
    radius: float

    def arms(self, x: Array) -> Array:
        """Return the way to some points from the centre, or from the nearest point on the axis."""
        return (x - self.centre) - ((x - self.centre) @ self.axis)[..., None] * self.axis

    def distance(self, x: Array) -> Array:
        """Return how far some points lie outside."""
        return np.linalg.norm(self.arms(x), axis=-1) - self.radius


def _least_squares(comm: MPI.Comm, matrix: Array, target: Array) -> Array | None:
    """Return the solution for the rows of all ranks, or None if they do not determine it."""
    sums = parallel.reduced(comm, matrix.T @ np.column_stack([matrix, target]))
    if not len(sums):
        return np.zeros(0)
    if not np.isfinite(sums).all() or np.linalg.cond(sums[:, :-1]) > _ILL_POSED:
        return None
    return np.linalg.solve(sums[:, :-1], sums[:, -1])


def _rough_centre(comm: MPI.Comm, x: Array, axis: Array) -> Array | None:
    """Return the c for which |x|² − 2 c·x is most nearly constant, across an axis."""
    flat = x @ (across := scipy.linalg.null_space(axis[None]))
    solved = _least_squares(
        comm, np.column_stack([2 * flat, np.ones(len(x))]), np.square(flat).sum(axis=1)
    )
    return None if solved is None else across @ solved[:-1]


def _polished(comm: MPI.Comm, x: Array, start: Quadric, free: list[bool]) -> Quadric | None:
    """Return the best surface near another, by Gauss-Newton steps in the parts that are `free`."""
    centre, axis, radius = start
    for _ in range(_MOST_STEPS):
        surface = Quadric(centre, axis, radius)
        across = scipy.linalg.null_space(axis[None])
        distance, count = surface.distance(x), across.shape[1]
        outward = surface.arms(x) @ across / (distance + radius).clip(1e-300)[:, None]
        columns = np.column_stack(
            [outward, outward * ((x - centre) @ axis)[:, None], np.ones(len(x))]
        )
        used, step = np.repeat(free, [count, count, 1]), np.zeros(2 * count + 1)
        if (found := _least_squares(comm, columns[:, used], distance)) is None:
            return None
        step[used] = found
        centre = centre + across @ step[:count]
        axis = axis + across @ step[count:-1]
        radius = radius + step[-1]
        axis = axis / (np.linalg.norm(axis) or 1)
        if np.abs(step).max() < 1e-14 * max(radius, 1):
            break
    return Quadric(centre, axis, float(radius))


def fit(on: Simplices, centre: Array | None, axis: Any, radius: float | None) -> Quadric | None:
    """Return the surface closest to the facets' vertices, or None if they decide none. Collective.

    The parts of a `Quadric` that are given as None are fitted.
    """
    cells, comm, x = on.cells, on.cells.comm, vertices_of(on).reshape(-1, on.cells.dim)
    count = comm.allreduce(len(x))
    middle = parallel.reduced(comm, x.sum(axis=0)) / count
    size = parallel.norm(comm, x - middle) / count**0.5
    x, free = (x - middle) / size, [centre is None, axis is None, radius is None]
    normals = cells.gradients[on.index] * cells.volume[on.cell, None]
    axes = (
        [axis]
        if axis is not None
        else np.linalg.eigh(parallel.reduced(comm, normals.T @ normals))[1].T
    )
    found = []
    for direction in axes:
        guess = _rough_centre(comm, x, direction) if centre is None else (centre - middle) / size
        if guess is None:
            continue
        start = Quadric(guess, direction, 0)
        start = start._replace(
            radius=radius / size if radius else parallel.total(comm, start.distance(x)) / count
        )
        if best := _polished(comm, x, start, free):
            found.append((parallel.norm(comm, best.distance(x)), best))
            if found[-1][0] < 1e-5 * count**0.5:
                break
    if not found:
        return None
    best = min(found, key=lambda pair: pair[0])[1]
    centre = middle + size * best.centre if centre is None else centre
    return Quadric(centre, best.axis, radius or size * best.radius)
