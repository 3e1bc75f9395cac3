"""The submesh of all facets, and Functions on it."""

import numpy as np
from dolfinx import fem, mesh

from .._backend import Array, parallel
from . import functions, reference
from .cells import Cells, sorted_vertices


def owned_facets(submesh: mesh.Mesh, entity_map: mesh.EntityMap) -> tuple[Array, Array]:
    """Return the facet that each owned cell of a submesh is, and the order of its vertices."""
    owned = submesh.topology.index_map(submesh.topology.dim).size_local
    facets = entity_map.sub_topology_to_topology(np.arange(owned, dtype=np.int32), False)
    return facets, sorted_vertices(submesh, owned)[0]


class Skeleton:
    """The submesh of all facets. All methods are collective.

    Attributes:
        mesh: The submesh.
        entity_map: From it to the mesh.
    """

    def __init__(self, cells: Cells) -> None:
        self._cells = cells
        everything = np.arange(parallel.local_size(cells.facet_map), dtype=np.int32)
        self.mesh, self.entity_map, *_ = mesh.create_submesh(cells.mesh, cells.dim - 1, everything)

    def function(self, modes: Array, name: str) -> fem.Function:
        """Return the DG Function that sums the modes, (n, dim + 1, m), of each facet's cells."""
        cells, (facets, order) = self._cells, owned_facets(self.mesh, self.entity_map)
        summed = parallel.assemble(cells.facet_map, cells.facets, modes)[facets]
        values = reference.to_nodes(summed, cells.dim - 1)
        return functions.from_nodes(self.mesh, values, name, order)
