"""Splits the cells that would go flat when their edges are bent onto a shape.

Two edges of a triangle that lie on one smooth shape meet at a straight angle there, or in its
tangent plane. The third is a *chord*, and is bisected.
"""

import numpy as np
from dolfinx import mesh

from .._backend import Array, meshes, parallel
from .._simplex import Bends, Cells, Simplices, dense, reference
from ._declared import facets_at

# A corner is flat if the map leaves it less than this share of its volume.
_FLAT = 0.05


def find_chords(cells: Cells, on_shape: Array) -> Array:
    """Flag the chords among the owned and ghost edges, given the cells' bent ones. Collective."""
    (numbers, edge_map), ends = cells.entities(1), reference.entities(cells.dim, 1)
    faces = reference.entities(cells.dim, 2)
    sides = np.array([np.flatnonzero(np.isin(ends, face).all(axis=1)) for face in faces])
    rows = np.flatnonzero(on_shape.sum(axis=1) > 1)
    bent = on_shape[rows][:, sides]
    chords = numbers[rows][:, sides][~bent & (bent.sum(axis=2, keepdims=True) == 2)]
    return parallel.assemble(edge_map, chords, np.ones(len(chords))) > 0


def find_flat_corners(cells: Cells, bends: Bends, held: Array, on_shape: Array) -> Array:
    """Flag the edges across the corners that go flat, as where a fillet runs into a plane.

    Collective. Nothing else can mend a corner all of whose edges are part of the model.
    """
    (numbers, edge_map), d = cells.entities(1), cells.dim
    is_held = facets_at(Simplices.of_facets(cells, held), 1) > 0
    touches = (reference.entities(d, 1) == np.arange(d + 1)[:, None, None]).any(axis=2)
    rows = np.flatnonzero(on_shape.any(axis=1))
    volumes = dense.invert(bends.take(rows).jacobian(np.eye(d + 1), cells.gradients[rows]))[1]
    is_flat = (volumes < _FLAT) & (1 * is_held[rows] @ touches.T == d)
    across = numbers[rows][is_flat @ ~touches & ~on_shape[rows]]
    return parallel.assemble(edge_map, across, np.ones(len(across))) > 0


def bisect(
    cells: Cells, chords: Array, *, ghosted: bool, by_length: bool, kept: Array | None = None
) -> tuple[mesh.Mesh, Array, Array, Array]:
    """Split some edges and no others, the longest first if `by_length`. Collective.

    Only the cells that are flagged as `kept` have children, unless that is None.

    Returns:
        The new mesh of straight cells. For each cell that was made on this rank, its parent, its
        vertices in the barycentric coordinates of that, and their numbers in the new mesh's input.
    """
    comm, ends, edges = cells.comm, reference.entities(cells.dim, 1), cells.entities(1)[0]
    flags = np.ones(parallel.local_size(cells.entities(0)[1]), bool), chords
    points, numbers = [], []
    for dim, used in enumerate(flags):
        cells.straight.topology.create_connectivity(dim, cells.dim)
        owned = np.flatnonzero(used[: cells.entities(dim)[1].size_local]).astype(np.int32)
        points.append(mesh.compute_midpoints(cells.straight, dim, owned))
    first = comm.exscan(sum(map(len, points))) or 0
    for dim, used in enumerate(flags):
        index, index_map = cells.entities(dim)
        counted = first + dim * len(points[0]) + np.cumsum(used) - 1.0
        numbers.append(parallel.synchronize(index_map, counted, add=False)[index].astype(np.int64))
    parents: Array = np.arange(cells.count) if kept is None else np.flatnonzero(kept)
    nodes = numbers[0][parents]
    corners: Array = np.tile(np.eye(cells.dim + 1), (len(parents), 1, 1))
    # The vertices are sorted, so neighbours split the edges of their facet in the same order.
    order, unit = np.lexsort(ends.T), np.eye(cells.dim + 1)
    ways = np.subtract(*np.moveaxis(cells.x[:, ends[order].T], 1, 0))
    lengths = by_length * (ways[..., 0] ** 2 + ways[..., 1] ** 2 + ways[..., 2] ** 2)
    for chosen in order[np.argsort(-lengths, axis=1, kind="stable")].T:
        every, (i, j) = np.arange(len(parents)), ends[edge := chosen[parents]].T
        is_whole = (corners[every, i, i] == 1) & (corners[every, j, j] == 1)
        rows = np.flatnonzero(chords[edges[parents, edge]] & is_whole)
        twins, i, j = len(parents) + np.arange(len(rows)), i[rows], j[rows]
        parents, nodes, corners = (np.concatenate([a, a[rows]]) for a in (parents, nodes, corners))
        for half, moved in ((rows, i), (twins, j)):
            corners[half, moved] = (unit[i] + unit[j]) / 2
            nodes[half, moved] = numbers[1][parents[half], edge[rows]]
    x = np.concatenate(points)[:, : cells.mesh.geometry.dim]
    return (
        meshes.create_mesh(cells.straight, np.ascontiguousarray(x), nodes, ghosted=ghosted),
        parents,
        corners,
        nodes,
    )
