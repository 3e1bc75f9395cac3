"""Finds a point in the mesh."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from ..._backend import Array, parallel
from ..._simplex import EPS, Cells, Points, Simplices, dense, describe, reference
from ...data import Pieces

# A point lies on a facet if it is within this share of the mesh's size from it.
_ON_FACET = 1e-12
_NEWTON_STEPS = 30


class Place(NamedTuple):
    """A point, in the owned cells that touch it."""

    on: Simplices  # The touching cells.
    local: Array  # The barycentric coordinates in each, with exact zeros, (m, dim + 1).
    straight: Array  # The position in the straight mesh, (3,).
    move: Array  # The displacement from there to its true one, in the axes of the frame.

    @property
    def x(self) -> Array:
        """The true position, (3,)."""
        return self.straight + self.on.cells.frame @ self.move

    @property
    def points(self) -> Points:
        """The point in each cell."""
        return Points(self.on, self.local[:, None])

    @property
    def facets(self) -> Array:
        """Flags the facets that hold it, (n, dim + 1)."""
        flags = np.zeros(self.on.cells.facets.shape, bool)
        flags[self.on.cell] = self.local == 0
        return flags

    def __str__(self) -> str:
        return describe(self.x[: self.on.cells.mesh.geometry.dim])


def jacobians(points: Points) -> Array:
    """Return ∇F at one point in each of some cells, (m, dim, dim)."""
    cells, cell = points.on.cells, points.on.cell
    if cells.curving is None or not len(cell):
        return np.tile(np.eye(cells.dim), (len(cell), 1, 1))
    return cells.curving.on(cell).jacobian(points.in_cell, cells.gradients[cell])[:, 0]


def _moves(cells: Cells, cell: Array, local: Array) -> Array:
    if cells.curving is None:
        return np.zeros((len(cell), cells.dim))
    return cells.curving.on(cell).at(local[:, None])[..., 0]


def _gaps(cells: Cells, cell: Array, local: Array, x: Array) -> Array:
    """Return the way to x from a barycentric point in each of some cells, (m, 3)."""
    reached = np.einsum("nv,nvi->ni", local, cells.x[cell] - cells.x[cell, :1])
    return (x - cells.x[cell, 0]) - (reached + _moves(cells, cell, local) @ cells.frame.T)


def _inside(local: Array) -> Array:
    return local.clip(0) / local.clip(0).sum(axis=1, keepdims=True)


def _nearest(cells: Cells, cell: Array, local: Array, x: Array) -> Array:
    """Return the points closest to x among those that keep the zeros of some barycentric ones.

    Dropping a weight moves a point away from a vertex, which in a thin cell is along the facet.
    """
    unit, edges = np.eye(cells.dim + 1), (cells.x[cell] - cells.x[cell, :1]) @ cells.frame
    for _ in range(cells.dim):
        ways = (unit - unit[local.argmax(axis=1), None]) * (local > 0)[..., None]
        bend = jacobians(Points(Simplices(cells, cell), local[:, None]))
        gaps = _gaps(cells, cell, local, x) @ cells.frame
        steps = gaps[:, None] @ np.linalg.pinv(ways @ edges @ bend.swapaxes(1, 2))
        local = _inside(local + (steps @ ways)[:, 0])
    return local


def _remoteness(cells: Cells, x: Array) -> Array:
    """Return the distance of a point from the true first vertex of each cell, in its diameters."""
    ways, rows = x - cells.x[:, 0], np.flatnonzero(cells.kinds)
    ways[rows] = _gaps(cells, rows, np.eye(cells.dim + 1)[0 * rows], x)
    return dense.norms(ways) / cells.diameter


def _inverted(cells: Cells, x: Array) -> tuple[Array, Array, Array]:
    """Return the cells near a point, their closest barycentric points, and the distances."""
    # The map stretches a cell to less than twice its size.
    cell = np.flatnonzero(_remoteness(cells, x) <= 1.01 + (cells.kinds > 0))
    local = np.full((len(cell), cells.dim + 1), 1 / (cells.dim + 1))
    for _ in range(_NEWTON_STEPS if cells.kinds[cell].any() else 2):
        inverse = dense.invert(jacobians(Points(Simplices(cells, cell), local[:, None])))[0]
        gaps = _gaps(cells, cell, local, x) @ cells.frame
        local = _inside(local + np.einsum("nvi,nij,nj->nv", cells.gradients[cell], inverse, gaps))
    local = _nearest(cells, cell, local, x)
    return cell, local, np.linalg.norm(_gaps(cells, cell, local, x), axis=1)


def round_off(cells: Cells, x: Array) -> float:
    """Return the distance within which a point lies on an exact face."""
    return 4 * (_ON_FACET * cells.extent + 8 * EPS * np.abs(x).max())


def _tolerance(cells: Cells, cell: Array) -> Array:
    """Return the distance within which a point lies on a facet of each cell."""
    heights = 1 / np.linalg.norm(cells.gradients[cell], axis=2).max(axis=1)
    noise = 8 * EPS * cells.reach[cell] + cells.rest(cell)[0]
    return np.minimum(_ON_FACET * cells.extent, 1e-3 * heights) + noise


def _distance(cells: Cells, x: Array) -> float:
    """Return the distance from a point to the domain, by dividing the nearest cells. Collective."""
    pieces, best = Pieces.whole(Simplices.of_cells(cells)), np.inf
    for _ in range(44):
        corners = pieces.points(np.eye(cells.dim + 1)).x
        distances = np.linalg.norm(corners - x[:, None, None], axis=0).min(axis=1)
        best = min(best, distances.min(initial=np.inf))
        sizes = np.linalg.norm(np.ptp(corners, axis=2), axis=0)
        pieces = pieces[np.argsort(distances - sizes / 2)[:200]].split()
    return cells.comm.allreduce(best, MPI.MIN)


def clearance(place: Place, flags: Array) -> float:
    """Return about the least distance to some facets, in diameters of their cells. Collective."""
    cells, x = place.on.cells, place.x
    cell, facet = np.nonzero(flags & (_remoteness(cells, x) < 2)[:, None])
    local = _nearest(cells, cell, (1 - np.eye(cells.dim + 1)[facet]) / cells.dim, x)
    shares = np.linalg.norm(_gaps(cells, cell, local, x), axis=1) / cells.diameter[cell]
    return cells.comm.allreduce(shares.min(initial=1), MPI.MIN)


def _is_connected(place: Place) -> bool:
    """Return whether the touching cells are joined by the facets that hold the point."""
    cells = place.on.cells
    facets = parallel.global_indices(cells.facet_map)[cells.facets[place.on.cell]]
    facets = np.concatenate(cells.comm.allgather(np.where(place.local == 0, facets, -1)))
    cell, side = np.nonzero(facets >= 0)
    if len(facets) == 1:
        return True
    links = (np.ones(len(cell)), (cell, np.unique(facets[cell, side], return_inverse=True)[1]))
    matrix = scipy.sparse.csr_array(links)
    return scipy.sparse.csgraph.connected_components(matrix @ matrix.T)[0] == 1


def place_of(cells: Cells, corners: Array, weights: Array) -> Place:
    """Return the point with some weights at the vertices with some global numbers. Collective."""
    numbers, vertex_map = cells.entities(0)
    shared = parallel.global_indices(vertex_map)[numbers][:, :, None] == corners
    cell = np.flatnonzero(shared.sum(axis=(1, 2)) == len(corners))
    local = shared[cell] @ weights
    nearest = cells.x[cell, local.argmax(axis=1)]
    straight = nearest + np.einsum("nv,nvi->ni", local, cells.x[cell] - nearest[:, None])
    both = (cells.first(values, cell >= 0) for values in (straight, _moves(cells, cell, local)))
    return Place(Simplices(cells, cell), local, *both)


def locate(cells: Cells, coordinates: Sequence[float]) -> Place:
    """Return the place of a point, which is moved onto facets within round-off. Collective."""
    comm, gdim, x = cells.comm, cells.mesh.geometry.dim, np.append(coordinates, [0, 0])[:3]
    text = describe(x[: max(len(coordinates), gdim * (len(coordinates) >= cells.dim))])
    if len(coordinates) < cells.dim and not cells.depth:
        raise ValueError(
            f"PointValue has the point {text}. Give {cells.dim} coordinates in {cells.dim}D."
        )
    cell, local, gaps = _inverted(cells, x)
    heights = 1 / np.linalg.norm(cells.gradients[cell], axis=2)
    holds = gaps <= 4 * (tolerance := _tolerance(cells, cell))
    if not parallel.anywhere(comm, holds):
        raise ValueError(
            f"PointValue has the point {text}, which lies outside the domain, at a distance of "
            f"{_distance(cells, x):.3g}. Check its units. If it is meant to lie on a round "
            "boundary, declare that shape and give all its digits."
        )
    local *= (local * heights > tolerance[:, None]) | (local == local.max(axis=1, keepdims=True))
    local = _nearest(cells, cell, _inside(local), x)
    # The nearest cell that puts it on an entity with the fewest vertices decides for all.
    counts, (numbers, vertex_map) = (local > 0).sum(axis=1), cells.entities(0)
    best = holds & (counts == comm.allreduce(counts[holds].min(initial=9), MPI.MIN))
    best &= gaps == comm.allreduce(gaps[best].min(initial=np.inf), MPI.MIN)
    vertices = parallel.global_indices(vertex_map)[numbers[cell]]
    weights, corners = cells.first(local, best), cells.first(vertices, best)
    place = place_of(cells, corners[weights > 0], weights[weights > 0] / weights.sum())
    if weights.all() and cells.curving is None and gdim == cells.dim:
        # Across a thin cell, u changes much over the round-off in those weights.
        place.straight[:gdim] = x[:gdim]
    near, _, gaps = _inverted(cells, place.x)
    others = ~np.isin(near, place.on.cell) & (gaps <= _tolerance(cells, near) / 8)
    if parallel.anywhere(comm, others) or not _is_connected(place):
        raise ValueError(
            f"PointValue has the point {text}, on a contact, or where parts of the mesh touch that "
            "share no facet, so that u has a value for each. Move the point well into one of them."
        )
    return place


def sector_angles(place: Place, root: Array) -> Array:
    """Return the angle or the solid angle of each touching cell, in the metric of A⁻¹.

    A is `root` times its transpose.
    """
    cells, on_facet = place.on.cells, place.local == 0
    normals = cells.gradients[place.on.cell] @ dense.invert(jacobians(place.points))[0] @ root
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    i, j = reference.entities(cells.dim, 1).T
    sums, gaps = (np.linalg.norm(normals[:, i] + s * normals[:, j], axis=2) for s in (1, -1))
    between = (2 * np.arctan2(sums, gaps) * on_facet[:, i] * on_facet[:, j]).sum(axis=1)
    whole = np.full(len(between), 2 * np.pi * (cells.dim - 1))
    return np.choose(
        on_facet.sum(axis=1), [whole, whole / 2, (cells.dim - 1) * between, between - np.pi]
    )


def angle_errors(place: Place, condition: float) -> Array:
    """Return each cell's part of the share by which the rest of the map changes those angles.

    Collective. `condition` is that of the `root`.
    """
    cells, result = place.on.cells, np.zeros(place.on.cells.count)
    inverse = dense.norms(dense.invert(jacobians(place.points))[0])
    size = cells.rest(place.on.cell)[1] * inverse * condition * ~place.local.all(axis=1)
    size = parallel.largest(cells.comm, size)
    share = ((1 + size) / (1 - size)) ** cells.dim - 1 if size < 1 else np.inf
    result[place.on.cell] = share / cells.comm.allreduce(len(place.on))
    return result
