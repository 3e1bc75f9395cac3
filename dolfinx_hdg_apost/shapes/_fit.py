"""Least squares over the points of all ranks, and first guesses at a shape's numbers."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.linalg

from .._backend import Array, parallel

_MOST_STEPS = 40
# Below this share of the largest singular value, the points do not determine a number.
_ILL_POSED = 3e-7

Numbers = dict[str, Array]


class Cloud(NamedTuple):
    """Points on a surface, with rough normals. Its methods are collective."""

    comm: MPI.Comm
    x: Array  # (n, dim).
    normals: Array  # (n, dim).

    def triangle(self, matrix: Array) -> Array:
        """Return a few rows that have the same Gram matrix as those of all ranks."""
        own = np.linalg.qr(matrix, mode="r") if len(matrix) else matrix
        return np.vstack(self.comm.allgather(np.nan_to_num(own, posinf=0, neginf=0)))

    def solve(self, matrix: Array, target: Array) -> tuple[Array, int]:
        """Return the shortest solution by least squares, and the rank."""
        rows = self.triangle(np.column_stack([matrix, target]))
        solution, _, rank, _ = np.linalg.lstsq(rows[:, :-1], rows[:, -1], _ILL_POSED)
        return solution, int(rank)

    def kernel(self, matrix: Array) -> Array:
        """Return the right singular vectors, with that of the least value first."""
        return np.linalg.svd(self.triangle(matrix))[2][::-1]

    def mean(self, values: Array) -> Array:
        """Return the mean row."""
        return parallel.reduced(self.comm, values.sum(axis=0)) / self.comm.allreduce(len(values))

    def sphere(self, x: Array) -> tuple[Array, Array]:
        """Return the centre and the radius for which |x − c|² − r² is least."""
        centre = self.solve(np.c_[2 * x, np.ones(len(x))], np.square(x).sum(axis=1))[0][:-1]
        return centre, self.mean(np.linalg.norm(x - centre, axis=1))

    def axes(self, point: Array | None, axis: Array | None) -> Iterator[tuple[Array, Array]]:
        """Yield points on, and directions of, the lines that the normals most nearly meet."""
        moments = np.cross(self.x, self.normals)
        weights = np.transpose([self.solve(self.normals, column)[0] for column in moments.T])
        for way in self.kernel(moments - self.normals @ weights) if axis is None else [axis]:
            across = scipy.linalg.null_space(way[None])
            found = self.solve(np.cross(self.normals, way) @ across, moments @ way)[0]
            yield across @ found if point is None else point, way


def polished(
    cloud: Cloud, distance: Callable[..., Array], start: Numbers, free: Mapping[str, int]
) -> tuple[float, Numbers] | None:
    """Return the misfit and the best numbers near some, or None if those are not determined.

    Collective. `free` has the degrees of freedom of those that may change. `distance` must be
    analytic in them, since a complex step gives its derivatives.
    """
    numbers, before = {name: np.array(value, float) for name, value in start.items()}, np.inf
    entries = [(name, index) for name in free for index in np.ndindex(numbers[name].shape)]

    def slope(name: str, index: tuple) -> Array:
        stepped = numbers[name].astype(complex)
        stepped[index] += 1e-30j
        return distance(cloud.x, **numbers | {name: stepped}).imag * 1e30

    for _ in range(_MOST_STEPS if free else 0):
        matrix = np.transpose([slope(*entry) for entry in entries])
        step, rank = cloud.solve(matrix, distance(cloud.x, **numbers))
        if rank < sum(free.values()):
            return None
        for (name, index), change in zip(entries, step, strict=True):
            numbers[name][index] -= change
        if "axis" in numbers:
            numbers["axis"] /= np.linalg.norm(numbers["axis"])
        if (size := np.abs(step).max()) < 1e-15 or before / 2 < size < 1e-9:
            break
        before = size
    misfit = parallel.largest(
        cloud.comm, np.nan_to_num(np.abs(distance(cloud.x, **numbers)), nan=9e9)
    )
    return misfit, numbers
