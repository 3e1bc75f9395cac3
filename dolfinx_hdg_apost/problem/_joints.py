"""The bodies of a mesh, and places where they touch without sharing vertices."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from dolfinx import geometry

from .._backend import Array, parallel
from .._simplex import EPS, Cells, Simplices, describe


def body_labels(
    cells: Cells,
    anchored: Array,
    barred: Array | bool = False,
    least: Callable[[Array], Array] | None = None,
) -> Array:
    """Return the lowest global cell number in each cell's body, or −1 if it is anchored.

    Collective. The `barred` facets join no cells. `least` gives the least label that each facet is
    joined to in some other way.
    """
    is_closed = cells.boundary | barred
    cell, facet = np.nonzero((cells.neighbours >= 0) & ~is_closed)
    links = (np.ones(len(cell), bool), (cell, cells.neighbours[cell, facet]))
    graph = scipy.sparse.coo_array(links, shape=(cells.count, cells.count))
    count, part = scipy.sparse.csgraph.connected_components(graph, directed=False)
    label = np.full(count, np.inf)
    np.minimum.at(label, part, np.where(anchored, -1, np.arange(*cells.index_map.local_range)))
    while True:
        beyond = np.where(is_closed, np.inf, cells.across(own := cells.per_facet(label[part])))
        offer = (np.minimum(beyond, least(own)) if least else beyond).min(axis=1)
        if not parallel.anywhere(cells.comm, offer < label[part]):
            return label[part]
        np.minimum.at(label, part, offer)


def _points_outside(rim: Simplices) -> Array:
    """Return a point just beyond the middle of each boundary facet."""
    cells = rim.cells
    inward = cells.gradients[rim.index] @ cells.frame.T
    steepness = np.linalg.norm(inward, axis=1, keepdims=True)
    distance = 1e-6 / steepness + 64 * EPS * cells.reach[rim.cell, None]
    middles = np.transpose([rim.vertices(axis).mean(axis=1) for axis in range(3)])
    return middles - distance * inward / steepness


def _inside_others(cells: Cells, points: Array, cell: Array, labels: Array) -> Array:
    """Return the points of all ranks that lie in a cell here with another label. Collective."""
    table = np.column_stack([points, labels[cell]])
    corners, padding = cells.x.reshape(-1, 3), 1e-9 * cells.extent
    box = corners.min(0, initial=np.inf) - padding, corners.max(0, initial=-np.inf) + padding
    boxes = cells.comm.allgather(box)
    parcels = [table[((low <= points) & (points <= high)).all(axis=1)] for low, high in boxes]
    table = np.concatenate(cells.comm.alltoall(parcels))
    if not len(table):
        return table[:, :3]
    owned = np.arange(cells.count, dtype=np.int32)
    tree = geometry.bb_tree(cells.straight, cells.dim, entities=owned, padding=padding)
    found = geometry.compute_collisions_points(tree, np.ascontiguousarray(table[:, :3]))
    table, cell = table.repeat(np.diff(found.offsets), axis=0), found.array
    offsets = (table[:, :3] - cells.x[cell, 0]) @ cells.frame
    local = np.einsum("nij,nj->ni", cells.gradients[cell], offsets) + np.eye(cells.dim + 1)[0]
    return table[(local.min(axis=1) > -1e-8) & (labels[cell] != table[:, 3]), :3]


def unglued(cells: Cells, insulated: Array) -> str:
    """Return a note if a facet of one body lies on or in another, or else "". Collective.

    A slit is fine, and so are the facets that are `insulated` on purpose.
    """
    rim = Simplices.of_facets(cells, cells.boundary & ~insulated)
    points, margin = _points_outside(rim), 1e-9 * cells.diameter[rim.cell, None]
    within = ((cells.low - margin <= points) & (points <= cells.high + margin)).all(axis=1)
    if not parallel.anywhere(cells.comm, within):
        return ""
    if not parallel.anywhere(cells.comm, labels := body_labels(cells, np.zeros(cells.count, bool))):
        return ""
    found = _inside_others(cells, points[within], rim.cell[within], labels)
    if places := [*filter(None, cells.comm.allgather(min(found.tolist(), default=None)))]:
        return (
            "mesh has parts that overlap, or touch without sharing vertices, as near "
            f"{describe(np.array(min(places)[: cells.mesh.geometry.dim]))}. Nothing flows from one "
            "to the other. If it should, glue them before meshing, with Gmsh's occ.fragment. If "
            "not, name both sides of the joint in neumann, with the value 0."
        )
    return ""
