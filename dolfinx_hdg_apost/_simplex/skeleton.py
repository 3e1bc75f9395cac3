"""The submesh of all facets, and Functions on it."""

import numpy as np
from dolfinx import fem, mesh

from .._backend import Array, compat, parallel
from . import functions, reference
from .cells import Cells, sorted_vertices


def owned_facets(
    cells: Cells, submesh: mesh.Mesh, entity_map: mesh.EntityMap
) -> tuple[Array, Array]:
    """Return the facet that each owned cell of a submesh is, and the order of its vertices.

    Collective.
    """
    owned = submesh.topology.index_map(submesh.topology.dim).size_local
    facets = entity_map.sub_topology_to_topology(np.arange(owned, dtype=np.int32), False)
    if cells.curving is None:
        return facets, sorted_vertices(submesh, owned)[0]
    # The vertices are sorted by their places in the straight mesh, and are found by those here.
    vertices = np.take_along_axis(compat.geometry_nodes(cells.mesh)[: cells.count], cells.order, 1)
    places = cells.mesh.geometry.x[vertices][:, reference.entities(cells.dim, cells.dim - 1)]
    places *= np.where(cells.boundary, 1, 0.5)[..., None, None]
    wanted = parallel.assemble(cells.facet_map, cells.facets, places)[facets]
    mine = submesh.geometry.x[compat.geometry_nodes(submesh)[:owned, : cells.dim]]
    return facets, np.square(wanted[:, :, None] - mine[:, None]).sum(axis=3).argmin(axis=2)


def create_skeleton(cells: Cells) -> tuple[mesh.Mesh, mesh.EntityMap]:
    """Return the submesh of all facets, and the map from it to the mesh. Collective."""
    everything = np.arange(parallel.local_size(cells.facet_map), dtype=np.int32)
    return mesh.create_submesh(cells.mesh, cells.dim - 1, everything)[:2]


def on_skeleton(cells: Cells, skeleton: tuple, modes: Array, name: str) -> fem.Function:
    """Return the DG Function with the mean of each facet's modes, (n, dim + 1, m). Collective."""
    facets, order = owned_facets(cells, *skeleton)
    shares = np.where(cells.boundary, 1.0, 0.5)[..., None] * modes
    means = parallel.assemble(cells.facet_map, cells.facets, shares)[facets]
    return functions.from_nodes(skeleton[0], reference.to_nodes(means, cells.dim - 1), name, order)
