"""The triangles of a picture: the cells of a 2D mesh, or the boundary facets of a 3D one.

All ranks get them all. Those that are smaller than a pixel are thinned out first, so their number
is bounded by the picture and its outlines, and not by the mesh.
"""

from functools import cache
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from .._backend import Array, compat, parallel
from .._simplex import functions, reference

# Up to so many faces are all kept. They are divided into so many triangles at most.
_MOST_FACES, _MOST_TRIANGLES = 50_000, 100_000
# A face that turns by more than this into its neighbour has a crease there.
_CREASE = np.radians(30)


class Surface(NamedTuple):
    """Faces with a lattice of points on each, in the viewer's axes: right, up and towards."""

    x: Array  # (n, points, 3).
    values: Array  # (n, points).
    outlined: Array  # Flags the edges on a boundary, an interface or a crease, (n, 3).
    parts: int  # Into how many each edge is divided.

    @property
    def triangles(self) -> Array:
        """The lattice's triangles, (·, 3)."""
        return _lattice(self.parts)[1]

    @property
    def all_triangles(self) -> Array:
        """The triangles of all faces, as rows of `x.reshape(-1, 3)`."""
        count, points = self.values.shape
        return (self.triangles + points * np.arange(count)[:, None, None]).reshape(-1, 3)

    @property
    def edges(self) -> Array:
        """The points along the edge opposite each vertex, (n, 3, parts + 1, 3)."""
        points = _lattice(self.parts)[0]
        return self.x[:, [np.flatnonzero(points[:, vertex] == 0) for vertex in range(3)]]


@cache
def _lattice(parts: int) -> tuple[Array, Array]:
    """Return barycentric points, in order along each edge, and the triangles between them."""
    steps = [(i, j) for i in range(parts + 1) for j in range(parts + 1 - i)]
    up = [[(i, j), (i + 1, j), (i, j + 1)] for i, j in steps if i + j < parts]
    down = [[(i + 1, j), (i + 1, j + 1), (i, j + 1)] for i, j in steps if i + j < parts - 1]
    points = np.array([(parts - i - j, i, j) for i, j in steps]) / parts
    return points, np.array([list(map(steps.index, corners)) for corners in up + down])


def view_of(msh: mesh.Mesh, azimuth: float, elevation: float) -> Array:
    """Return the directions right, up and towards the viewer, as columns. Collective."""
    if msh.topology.dim == 2:
        ends = (
            msh.geometry.x.max(axis=0, initial=-np.inf),
            -msh.geometry.x.min(axis=0, initial=np.inf),
        )
        thinnest = np.argmin(parallel.reduced(msh.comm, list(ends), MPI.MAX).sum(axis=0))
        return np.eye(3)[:, [*np.delete(range(3), thinnest), thinnest]]
    phi, theta = np.radians([azimuth, elevation])
    right = np.array([-np.sin(phi), np.cos(phi), 0])
    towards = np.array([np.cos(phi) * np.cos(theta), np.sin(phi) * np.cos(theta), np.sin(theta)])
    return np.column_stack([right, np.cross(towards, right), towards])


def _entities(msh: mesh.Mesh, dim: int) -> Array:
    """Return the edges or the facets of each owned cell. Collective."""
    topology, tdim = msh.topology, msh.topology.dim
    topology.create_entities(dim)
    topology.create_connectivity(tdim, dim)
    links = topology.connectivity(tdim, dim).array.reshape(-1, len(reference.entities(tdim, dim)))
    return links[: topology.index_map(tdim).size_local]


def _faces(msh: mesh.Mesh, hidden: Array | bool) -> tuple[Array, Array]:
    """Return the cell of each face, and its vertices among those of the cell. Collective."""
    tdim, facets = msh.topology.dim, _entities(msh, msh.topology.dim - 1)
    shown = np.ones(len(facets), bool) ^ hidden
    if tdim == 2:
        return np.flatnonzero(shown), np.tile(np.arange(3), (int(shown.sum()), 1))
    counts = parallel.assemble(msh.topology.index_map(2), facets[shown], np.ones((shown.sum(), 4)))
    cell, facet = np.nonzero((counts[facets] == 1) & shown[:, None])
    return cell, reference.entities(3, 2)[facet]


def _outlined(msh: mesh.Mesh, cell: Array, corners: Array, traits: Array) -> Array:
    """Flag the edges at which the faces end, or change their material or direction. Collective."""
    ends, pairs = reference.entities(msh.topology.dim, 1), corners[:, reference.entities(2, 1)]
    edges = _entities(msh, 1)[cell[:, None], (pairs[:, :, None] == ends).all(axis=3).argmax(axis=2)]
    mine = traits[:, None].repeat(3, axis=1)
    other = parallel.assemble(msh.topology.index_map(1), edges, mine)[edges] - mine
    is_crease = (other[..., 1:] * mine[..., 1:]).sum(axis=2) < np.cos(_CREASE)
    return is_crease | (other[..., 0] != mine[..., 0])


def _thinned(x: Array, outlined: Array, size: float) -> Array:
    """Return the faces to keep: one of the small ones in each pixel, which is enlarged in place."""
    middle, is_small = x.mean(axis=1), np.ptp(x, axis=1).max(axis=1) < size
    is_small &= ~outlined.any(axis=1)
    small = np.flatnonzero(is_small)
    small = small[np.unique(np.floor(middle[small] / size), axis=0, return_index=True)[1]]
    growth = 4 * size / np.ptp(x[small], axis=1).max(axis=1)
    x[small] = middle[small, None] + growth[:, None, None] * (x[small] - middle[small, None])
    return np.concatenate([small, np.flatnonzero(~is_small)])


def surface_of(
    msh: mesh.Mesh,
    function: fem.Function | None,
    materials: Array | None,
    view: Array | None,
    pixels: int,
    hidden: Array | bool = False,
) -> Surface:
    """Return the faces that may be seen, from the back to the front. Collective.

    Without a `view`, all faces come in the mesh's own axes. The mesh need not be one that `Problem`
    takes. The Function's own has the same topology. The `hidden` cells are left out.
    """
    comm, tdim, (cell, corners) = msh.comm, msh.topology.dim, _faces(msh, hidden)
    nodes = msh.geometry.x[compat.geometry_nodes(msh)[cell]] @ (np.eye(3) if view is None else view)
    owned = msh.topology.index_map(tdim).size_local
    normals = np.tile([0.0, 0.0, 1.0], (len(cell), 1))
    if tdim == 3:
        a, b, c = np.take_along_axis(nodes, corners[..., None], 1).swapaxes(0, 1)
        normals = np.cross(b - a, c - a)
        normals *= np.sign(np.einsum("ni,ni->n", normals, a - nodes[:, :4].mean(axis=1)))[:, None]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-300)
    kinds = np.zeros(len(cell)) if materials is None else materials[cell].clip(-(2**41))
    outlined = _outlined(msh, cell, corners, np.column_stack([kinds, normals]))
    unsorted, degree = np.tile(np.arange(tdim + 1), (owned, 1)), compat.geometry_degree(msh)
    modes = np.zeros((owned, 1)) if function is None else functions.to_modes(function, unsorted)
    is_plain, count = degree == 1 and tdim == 2 and modes.shape[1] == 1, comm.allreduce(len(cell))
    parts = 1 if is_plain else int(np.clip((_MOST_TRIANGLES / count) ** 0.5, 1, 10))
    local = _lattice(parts)[0] @ np.eye(tdim + 1)[corners]
    table = np.linalg.inv(reference.basis(degree, compat.geometry_points(msh)))
    x = reference.evaluate((table @ nodes).swapaxes(1, 2), local).swapaxes(1, 2)
    values = reference.evaluate(modes[cell], local)
    # A curved face may be seen though its plane turns away.
    seen = (normals[:, 2] > (0 if degree == 1 else -0.5)) | (view is None)
    x, values, outlined = x[seen], values[seen], outlined[seen]
    ends = [x.max(axis=(0, 1), initial=-np.inf), -x.min(axis=(0, 1), initial=np.inf)]
    size = parallel.reduced(comm, ends, MPI.MAX).sum(axis=0).max() / pixels
    kept = _thinned(x, outlined, size) if count > _MOST_FACES else slice(None)
    x, values, outlined = (np.concatenate(comm.allgather(a[kept])) for a in (x, values, outlined))
    # The order does not depend on the partition, so neither does the picture.
    order = np.lexsort(x.mean(axis=1).T)
    return Surface(x[order], values[order], outlined[order], parts)
