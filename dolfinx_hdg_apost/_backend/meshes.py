"""The operations on DOLFINx's meshes and Functions for which its Python interface falls short."""

from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh

from .compat import geometry_nodes
from .parallel import Array, anywhere


def check(msh: Any) -> None:
    """Refuse anything but a mesh with cells and finite doubles. Collective."""
    if not isinstance(msh, mesh.Mesh):
        raise TypeError(f"mesh must be a dolfinx.mesh.Mesh, not {type(msh).__name__}.")
    if msh.geometry.x.dtype != np.float64:
        raise ValueError(f"mesh has {msh.geometry.x.dtype} coordinates. Create it with float64.")
    if msh.topology.index_map(msh.topology.dim).size_global == 0:
        raise ValueError("mesh has no cells. Check that the reader found its physical groups.")
    if anywhere(msh.comm, ~np.isfinite(msh.geometry.x)):
        raise ValueError("mesh has coordinates that are not finite. Repair the mesh.")


def tags_belong(tags: mesh.MeshTags, msh: mesh.Mesh) -> bool:
    """Return whether the tags were made on this mesh."""
    return tags.topology is msh.topology._cpp_object


def is_same_mesh(one: mesh.Mesh, other: mesh.Mesh) -> bool:
    """Return whether two objects are one mesh. Different meshes can share a UFL domain."""
    return one._cpp_object is other._cpp_object


def maps(entity_map: mesh.EntityMap, submesh: mesh.Mesh, msh: mesh.Mesh) -> bool:
    """Return whether the entity map leads from this submesh to this mesh."""
    inner = entity_map._cpp_object
    ends = (inner.sub_topology, submesh), (inner.topology, msh)
    return all(topology is owner.topology._cpp_object for topology, owner in ends)


def space_of(bc: fem.DirichletBC, msh: mesh.Mesh) -> fem.FunctionSpace:
    """Return the space of a condition, and refuse all but a scalar one on a mesh."""
    inner = bc._cpp_object.function_space
    if inner.mesh is not msh._cpp_object:
        raise ValueError("A DirichletBC is defined on another mesh. Give one on the problem's.")
    if inner.component() or len(inner.element.value_shape) or inner.element.num_sub_elements:
        raise ValueError("A DirichletBC belongs to a vector or mixed space. Give a scalar one.")
    element = basix.finite_element.FiniteElement(inner.element.basix_element)
    return fem.FunctionSpace(msh, basix.ufl.wrap_element(element), inner)


def create_index_map(comm: MPI.Comm, owned: int, ghosts: Array, owners: Array) -> Any:
    """Return an index map whose ranks ghost each other mutually. Collective."""
    ranks = np.unique(owners := owners.astype(np.int32))
    return dolfinx.cpp.common.IndexMap(comm, owned, [ranks, ranks], ghosts.astype(np.int64), owners)


def any_index_map(comm: MPI.Comm, owned: int, ghosts: Array, owners: Array) -> Any:
    """Return an index map whose ranks must first find each other. Collective."""
    arrays = ghosts.astype(np.int64), owners.astype(np.int32)
    return dolfinx.cpp.common.IndexMap(comm, owned, *arrays, 1202)


def _partitioner(ghosted: bool) -> Any:
    mode = mesh.GhostMode.shared_facet if ghosted else mesh.GhostMode.none
    return mesh.create_cell_partitioner(mode, 2)


def create_mesh(like: mesh.Mesh, points: Array, cells: Array, *, ghosted: bool) -> mesh.Mesh:
    """Return a balanced mesh of the same kind, from each rank's run of points. Collective."""
    domain = ufl.Mesh(like.ufl_domain().ufl_coordinate_element())
    return mesh.create_mesh(like.comm, cells, domain, points, _partitioner(ghosted))


def create_cells(
    comm: MPI.Comm, kind: str, order: int, points: Array, cells: Array, *, stays: bool = False
) -> mesh.Mesh:
    """Return a mesh with evenly spaced nodes. Collective.

    It is balanced, unless each cell `stays` on its rank, with no ghosts.
    """
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("P", kind, order, variant, shape=points.shape[1:])
    ranks = dolfinx.graph.adjacencylist(np.full((len(cells), 1), comm.rank, np.int32))
    partitioner = (lambda *_: ranks._cpp_object) if stays else _partitioner(True)
    return mesh.create_mesh(comm, cells, ufl.Mesh(element), points, partitioner)


def facets_of(msh: mesh.Mesh) -> Array:
    """Return the facets of each owned and ghost cell. Collective."""
    topology, dim = msh.topology, msh.topology.dim
    topology.create_entities(dim - 1)
    topology.create_connectivity(dim, dim - 1)
    topology.create_connectivity(dim - 1, dim)
    count = len(basix.topology(msh.basix_cell())[dim - 1])
    return topology.connectivity(dim, dim - 1).array.reshape(-1, count)


def tags_from(msh: mesh.Mesh, dim: int, entities: Array, values: Array) -> mesh.MeshTags:
    """Return the tags of some entities, which may be listed several times and in any order."""
    entities, first = np.unique(entities, return_index=True)
    return mesh.meshtags(msh, dim, entities.astype(np.int32), values[first])


def refine(msh: mesh.Mesh, edges: Array | None, *, ghosted: bool, balance: bool) -> tuple:
    """Return the refined mesh and the parent of each cell made on this rank. Collective."""
    if balance:
        partitioner = _partitioner(ghosted)
    elif ghosted and msh.comm.size > 1:
        partitioner = mesh.IdentityPartitionerPlaceholder()
    else:
        # On one rank of MPICH, each call of that partitioner uses up a communicator for good.
        partitioner = None
    return mesh.refine(msh, edges, partitioner, mesh.RefinementOption.parent_cell)[:2]


def interpolate(target: fem.Function, source: fem.Function) -> None:
    """Interpolate one Function into another on the same mesh, ghosts included. Collective.

    `Function.interpolate` leaves the target in a reference cycle, with its MPI communicators.
    """
    cells = np.arange(len(geometry_nodes(target.function_space.mesh)), dtype=np.int32)
    target._cpp_object.interpolate(source._cpp_object, cells, cells)
    target.x.scatter_forward()
