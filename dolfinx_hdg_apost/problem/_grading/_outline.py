"""The facets of a small mesh that belong to its model, and a graded mesh between them.

Nothing here communicates. A *patch* is a flat part of the model with one label, and a *ridge* an
edge at which patches end. Ridges are only ever halved, and all new points on a patch lie in its
plane, so the model stays as it is.
"""

import pickle
import subprocess
import sys
import tempfile
from math import factorial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from scipy.spatial.distance import cdist

from ..._backend import Array
from ..._simplex import EPS, dense, reference

# By dimension, how much the cells' size grows with their distance from a small one.
_GROWTH = {2: 0.7, 3: 0.8}
# A cell is a needle if it is so many times longer than the model's features at its vertices.
NEEDLE = 12
# Gmsh gets so many seconds.
_PATIENCE = 60


class GradingError(Exception):
    """Gmsh has made no mesh of the same model."""


class Grading(NamedTuple):
    """A mesh whose cells list their vertices in the order of their coordinates."""

    points: Array
    cells: Array
    # For each cell, an old one of its material. Then for each of its facets the row of an old one
    # of its patch among all cells' facets, or −1, (n, dim + 2).
    parents: Array


def _faces(simplices: Array, dim: int) -> tuple[Array, Array]:
    """Return the distinct faces of a dimension, and the rows among those of each simplex's."""
    faces = np.sort(simplices[:, reference.entities(simplices.shape[1] - 1, dim)], axis=2)
    distinct, rows = np.unique(faces.reshape(-1, dim + 1), axis=0, return_inverse=True)
    return distinct, rows.reshape(faces.shape[:2])


def _rows_in(table: Array, rows: Array) -> Array:
    """Return the position of each row of vertices in a table, or −1."""
    both = np.sort(np.vstack([table, rows]), axis=1)
    _, first, which = np.unique(both, axis=0, return_index=True, return_inverse=True)
    return np.where(first < len(table), first, -1)[which[len(table) :]]


def _components(sides: Array, is_wall: Array) -> Array:
    """Return a number for each simplex, which those share that sides without a wall join."""
    simplex, side = np.nonzero(~is_wall[sides])
    count = len(sides) + len(is_wall)
    links = np.ones(len(side)), (simplex, len(sides) + sides[simplex, side])
    graph = scipy.sparse.coo_array(links, shape=(count, count))
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1][: len(sides)]


def _measures(corners: Array) -> Array:
    return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / factorial(corners.shape[2])


def _inside(new: Array, cells: Array, walls: Array, old: Array, regions: Array) -> Array:
    """Return for each new cell an old one of its region, or −1 if it lies outside all of them."""
    facets, sides = _faces(cells, cells.shape[1] - 2)
    if (is_wall := _rows_in(walls, facets) >= 0).sum() < len(walls):
        raise GradingError
    parts, sizes = _components(sides, is_wall), _measures(new[cells])
    inverse, parents = np.linalg.inv(old[:, 1:] - old[:, :1]), np.full(len(cells), -1)
    for part in np.unique(parts):
        centre = new[cells[np.argmax(sizes * (parts == part))]].mean(axis=0)
        weights = np.einsum("ni,nij->nj", centre - old[:, 0], inverse)
        depths = np.minimum(weights.min(axis=1), 1 - weights.sum(axis=1))
        parents[parts == part] = depths.argmax() if depths.max() > -1e-9 else -1
    wanted, is_kept = np.bincount(regions, _measures(old)), parents >= 0
    found = np.bincount(regions[parents[is_kept]], sizes[is_kept], len(wanted))
    if not np.allclose(found, wanted, 1e-9, 0):
        raise GradingError
    return parents


def _filled(tasks: list[tuple]) -> list[tuple[Array, Array]]:
    """Return what the mesher makes of each task."""
    command = [sys.executable, "-P", str(Path(__file__).with_name("_mesher.py"))]
    # No pipe, since PETSc resets SIGPIPE, so that a broken one would kill this process.
    with tempfile.TemporaryFile() as file:
        pickle.dump(tasks, file)
        file.seek(0)
        try:
            done = subprocess.run(
                command, stdin=file, capture_output=True, check=True, timeout=_PATIENCE
            )
        except subprocess.SubprocessError as error:
            raise GradingError from error
    return pickle.loads(done.stdout)


class Outline:
    """The model of a mesh.

    Attributes:
        lumps: For each cell its region, and then for each of its facets its patch or −1.
    """

    def __init__(self, points: Array, cells: Array, labels: Array, is_bent: Array) -> None:
        """Take a mesh, and two arrays for its cells' facets, (n, dim + 1).

        Facets of the model have `labels` of 0 or more. Those that are bent stay as they are.
        """
        self._points, self._cells, d = points, cells, cells.shape[1] - 1
        facets, sides = _faces(cells, d - 1)
        rows = np.unique(sides, return_index=True)[1]
        is_held = labels.ravel()[rows] >= 0
        self._regions = _components(sides, is_held)
        self._walls, self._rows = facets[is_held], rows[is_held]
        is_bent, pieces = is_bent.ravel()[self._rows], np.full(len(facets), -1)
        if d == 2:
            self._triangles, self._ridges, self._is_fixed = cells, self._walls, is_bent
            self._patches = self._regions
        else:
            self._triangles = self._walls
            self._find_patches(labels.ravel()[self._rows], is_bent)
        pieces[is_held] = self._patches if d == 3 else np.arange(len(self._walls))
        self.lumps = np.column_stack([self._regions, pieces[sides]])
        self._sizes = self._feature_sizes()

    def _find_patches(self, labels: Array, is_bent: Array) -> None:
        edges, sides = _faces(self._triangles, 1)
        order = np.argsort(sides, axis=None, kind="stable")
        counts = np.bincount(sides.ravel())
        one, two = order[np.cumsum(counts) - counts] // 3, order[np.cumsum(counts) - 1] // 3
        x = self._points[self._triangles]
        normals = np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0])
        areas = dense.norms(normals)
        one, two = np.where(areas[one] > areas[two], [one, two], [two, one])
        heights = np.einsum("nvi,ni->nv", x[two] - x[one, :1], normals[one]) / areas[one, None]
        is_fixed = np.bincount(sides.ravel(), is_bent.repeat(3)) > 0
        is_ridge = is_fixed | (counts != 2) | (labels[one] != labels[two])
        is_ridge |= np.abs(heights).max(axis=1) > self._noise
        self._ridges, self._is_fixed = edges[is_ridge], is_fixed[is_ridge]
        self._patches = _components(sides, is_ridge)

    @property
    def _noise(self) -> float:
        """The round-off in a position."""
        return 16 * EPS * np.abs(self._points).max()

    def _feature_sizes(self) -> Array:
        """Return each vertex's second shortest edge, since one short edge may only cross a gap.

        It is a ridge if the vertex lies on any, or else an edge on a patch, or else any.
        """
        sizes = np.full(len(self._points), np.inf)
        for edges in (_faces(self._cells, 1)[0], _faces(self._triangles, 1)[0], self._ridges):
            lengths = dense.norms(np.subtract(*self._points[edges.T])).repeat(2)
            order = np.lexsort([lengths, edges.ravel()])
            ends, first, counts = np.unique(
                edges.ravel()[order], return_index=True, return_counts=True
            )
            sizes[ends] = lengths[order][first + (counts > 1)]
        return sizes

    def has_needles(self, diameters: Array) -> bool:
        """Return whether some cells, which have these diameters or 0, join features to far ones."""
        return bool((diameters > NEEDLE * self._sizes[self._cells].min(axis=1)).any())

    def _size(self, x: Array, sources: Array) -> Array:
        growth, parts = _GROWTH[self._cells.shape[1] - 1], dense.batches(len(x), len(sources))
        sizes = ((sources[:, 3] + growth * cdist(x[p], sources[:, :3])).min(axis=1) for p in parts)
        return np.concatenate([np.zeros(0), *sizes])

    def _halved(self, sources: Array) -> tuple[Array, Array, Array]:
        """Return all points, the parts of the ridges, and the ridge of each part."""
        points, parts, origin = self._points, self._ridges, np.arange(len(self._ridges))
        while True:
            middles, lengths = (
                points[parts].mean(axis=1),
                dense.norms(np.subtract(*points[parts.T])),
            )
            is_long = (lengths > 1.3 * self._size(middles, sources)) & ~self._is_fixed[origin]
            if not is_long.any():
                return points, parts, origin
            new = len(points) + np.arange(is_long.sum())
            halves = [np.column_stack([ends, new]) for ends in parts[is_long].T]
            points, parts = (
                np.vstack([points, middles[is_long]]),
                np.vstack([parts[~is_long], *halves]),
            )
            origin = np.concatenate([origin[~is_long], *[origin[is_long]] * 2])

    def _plane(self, triangles: Array) -> tuple[Array, Array, float]:
        """Return a point of a patch, two axes in it and one across, and its width."""
        x = self._points[np.unique(triangles)]
        axes = np.linalg.svd(x - x[0], full_matrices=False)[2]
        if (is_level := np.ptp(x, axis=0) == 0).any():
            axes = np.roll(np.eye(3), 2 - is_level.argmax(), axis=0)
        if np.abs((x - x[0]) @ axes[2]).max() > 4 * self._noise:
            raise GradingError
        return x[0], axes, np.ptp(x, axis=0).max()

    def _surfaces(self, sources: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Return all points, the new triangles with an old one for each, and `_halved` ridges."""
        (points, parts, origin), growth = self._halved(sources), _GROWTH[self._cells.shape[1] - 1]
        edges, sides = _faces(self._triangles, 1)
        ridges, tasks, patches = _rows_in(self._ridges, edges)[sides], [], []
        is_kept = (np.bincount(origin)[ridges] == 1).all(axis=1) & (ridges >= 0).all(axis=1)
        for patch in np.unique(self._patches[~is_kept]):
            rows = np.flatnonzero(self._patches == patch)
            start, axes, width = self._plane(self._triangles[rows])
            used, rim = np.unique(parts[np.isin(origin, ridges[rows])], return_inverse=True)
            turn, rim = axes.T / width, rim.reshape(-1, 2)
            local = np.column_stack([(sources[:, :3] - start) @ turn, sources[:, 3] / width])
            tasks.append(((points[used] - start) @ turn[:, :2], rim, local, growth))
            old = (self._points[self._triangles[rows]] - start) @ turn[:, :2]
            patches.append((rows, used, rim, old, start, width * axes[:2]))
        triangles, parents = [self._triangles[is_kept]], [np.flatnonzero(is_kept)]
        for (rows, used, rim, old, start, axes), (x, new) in zip(
            patches, _filled(tasks), strict=True
        ):
            new = new[_inside(x, new, rim, old, 0 * rows) >= 0]
            triangles.append(np.append(used, len(points) + np.arange(len(x) - len(used)))[new])
            parents.append(np.full(len(new), rows[0]))
            points = np.vstack([points, start + x[len(used) :] @ axes])
        return points, np.vstack(triangles), np.concatenate(parents), parts, origin

    def graded(self) -> Grading:
        """Return a mesh of the model whose cells grow steadily from its small features."""
        sources = np.column_stack([self._points, self._sizes])
        sources = sources[self._size(self._points, sources) >= self._sizes]
        points, cells, parents, walls, origin = self._surfaces(sources)
        if self._cells.shape[1] == 4:
            (used, walls), origin = np.unique(cells, return_inverse=True), parents
            points, walls = points[used], walls.reshape(-1, 3)
            start, width = points.min(axis=0), np.ptp(points, axis=0).max()
            task = (points - start) / width, walls, (sources - [*start, 0]) / width, _GROWTH[3]
            ((x, cells),) = _filled([task])
            points = np.vstack([points, start + width * x[len(points) :]])
            parents = _inside(points, cells, walls, self._points[self._cells], self._regions)
            cells, parents = cells[parents >= 0], parents[parents >= 0]
        facets, sides = _faces(cells, cells.shape[1] - 2)
        found = np.append(self._rows[origin], -1)[_rows_in(walls, facets)][sides]
        used = np.unique(cells)
        used = used[np.lexsort(points[used].T[::-1])]
        numbers = np.zeros(len(points), np.int64)
        numbers[used] = np.arange(len(used))
        order = np.argsort(cells := numbers[cells], axis=1)
        cells, found = (np.take_along_axis(array, order, 1) for array in (cells, found))
        return Grading(points[used], cells, np.column_stack([parents, found]))
