"""First meshes, cut from tensor grids."""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh

from .._backend import Array, compat


def create_grid(
    comm: MPI.Comm, axes: Sequence[Sequence[float]], omit: Callable[[Array], Array] | None = None
) -> mesh.Mesh:
    """Return a grid of boxes, each cut into two triangles or six tetrahedra. Collective.

    Args:
        comm: The ranks that share the mesh.
        axes: The grid's coordinates along each axis.
        omit: Flags the midpoints, (dim, n), of the cells to leave out.
    """
    if not isinstance(comm, MPI.Intracomm):
        raise TypeError(f"comm is {comm!r}. Give an MPI communicator from mpi4py.")
    dim, counts = len(axes), [len(axis) - 1 for axis in axes]
    unit = (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(MPI.COMM_SELF, *counts)
    index = np.rint(unit.geometry.x[:, :dim] * counts).astype(np.int64)
    points = np.column_stack([np.array(axis, float)[index[:, i]] for i, axis in enumerate(axes)])
    cells = compat.geometry_nodes(unit)
    if omit is not None:
        cells = cells[~omit(points[cells].mean(axis=1).T)]
    used, numbers = np.unique(cells, return_inverse=True)
    points, cells = points[used], numbers.reshape(cells.shape).astype(np.int64)
    if comm.rank:
        points, cells = points[:0], cells[:0]
    element = basix.ufl.element("Lagrange", unit.topology.cell_name(), 1, shape=(dim,))
    return mesh.create_mesh(comm, cells, ufl.Mesh(element), points)


def create_tags(msh: mesh.Mesh, dim: int, label: Callable[[Array], Array]) -> mesh.MeshTags:
    """Tag all cells, or the boundary facets, by a function of their midpoints. Collective."""
    tdim = msh.topology.dim
    msh.topology.create_connectivity(dim, tdim)
    if dim == tdim:
        entities = np.arange(len(compat.geometry_nodes(msh)), dtype=np.int32)
    else:
        entities = mesh.exterior_facet_indices(msh.topology)
    values = label(mesh.compute_midpoints(msh, dim, entities).T)
    return mesh.meshtags(msh, dim, entities, values.astype(np.int32))
