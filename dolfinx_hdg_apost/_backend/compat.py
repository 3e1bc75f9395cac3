"""The calls that depend on the version or the build of DOLFINx."""

import ctypes
import errno
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import basix
import basix.ufl
import dolfinx
import ffcx
import ffcx.codegeneration.jit
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms.analysis import has_exact_type
from ufl.algorithms.replace import Replacer
from ufl.corealg.map_dag import map_expr_dag

from . import jit
from .parallel import Array

_IS_0_10 = dolfinx.__version__.startswith("0.10.")

abort_statuses: list[int] = []
"""Holds the exit status once `python -m mpi4py` has decided to abort. mpi4py does not tell."""


def _record_abort(status: int, tell: Callable = MPI._set_abort_status) -> None:
    abort_statuses.append(status)
    tell(status)


MPI._set_abort_status = _record_abort


def require_real_build() -> None:
    """Refuse a PETSc whose scalars are not real doubles."""
    scalar = np.dtype(PETSc.ScalarType)
    if scalar != np.float64:
        kind = "complex" if scalar.kind == "c" else "single precision"
        raise RuntimeError(
            f"PETSc is a {kind} build ({scalar}), but dolfinx_hdg_apost needs real float64 "
            "scalars. Switch to a real, double precision build of PETSc and DOLFINx."
        )


def _cmap(msh: mesh.Mesh) -> Any:
    return msh.geometry.cmap if _IS_0_10 else msh.geometry.cmaps[0]


def geometry_degree(msh: mesh.Mesh) -> int:
    """Return the polynomial degree of the cells' coordinate map."""
    return _cmap(msh).degree


def geometry_points(msh: mesh.Mesh) -> Array:
    """Return the barycentric coordinates of a cell's geometry nodes."""
    cmap, family = _cmap(msh), basix.ElementFamily.P
    variant = basix.LagrangeVariant(cmap.variant)
    points = np.asarray(basix.create_element(family, msh.basix_cell(), cmap.degree, variant).points)
    return np.column_stack([1 - points.sum(axis=1), points])


def _with_geometry(msh: mesh.Mesh, element: Any, *geometry: Any) -> mesh.Mesh:
    """Return a mesh that shares the topology of `msh`. The rest is as for `create_geometry`."""
    unwrapped = (getattr(part, "_cpp_object", part) for part in geometry)
    parts = msh.topology._cpp_object, dolfinx.cpp.mesh.Geometry_float64(*unwrapped)
    return mesh.Mesh(dolfinx.cpp.mesh.Mesh_float64(msh.comm, *parts), ufl.Mesh(element))


def with_degree(
    msh: mesh.Mesh, degree: int, variant: Any = basix.LagrangeVariant.equispaced
) -> mesh.Mesh:
    """Return a mesh with the topology of `msh`, and its geometry interpolated. Collective."""
    cmap = fem.coordinate_element(msh.topology.cell_type, degree, variant)
    if not _IS_0_10:
        return fem.interpolate_geometry(msh, cmap)
    scalar, gdim = basix.ufl.element("P", msh.basix_cell(), degree, variant), msh.geometry.dim
    space = fem.functionspace(msh, scalar)
    nodes, index_map = space.dofmap.list, space.dofmap.index_map
    x = np.ascontiguousarray(space.tabulate_dof_coordinates()[:, :gdim])
    numbers = index_map.local_to_global(np.arange(len(x), dtype=np.int32))
    element = basix.ufl.blocked_element(scalar, (gdim,))
    return _with_geometry(msh, element, index_map, nodes, cmap, x, numbers)


def geometry_nodes(msh: mesh.Mesh) -> Array:
    """Return the rows of `geometry.x` for each owned and ghost cell."""
    return msh.geometry.dofmap if _IS_0_10 else msh.geometry.dofmaps[0]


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


def moved(msh: mesh.Mesh, x: Array) -> mesh.Mesh:
    """Return a mesh that shares the topology of `msh` and has the node coordinates `x`."""
    old = msh.geometry
    points = np.ascontiguousarray(x[:, : old.dim])
    geometry = old.index_map(), geometry_nodes(msh), _cmap(msh), points, old.input_global_indices
    return _with_geometry(msh, msh.ufl_domain().ufl_coordinate_element(), *geometry)


def _partitioner(ghosted: bool) -> Any:
    mode = mesh.GhostMode.shared_facet if ghosted else mesh.GhostMode.none
    return mesh.create_cell_partitioner(mode, 2)


def create_mesh(like: mesh.Mesh, points: Array, cells: Array, *, ghosted: bool) -> mesh.Mesh:
    """Return a balanced mesh of the same kind, from each rank's run of points. Collective."""
    domain = ufl.Mesh(like.ufl_domain().ufl_coordinate_element())
    return mesh.create_mesh(like.comm, cells, domain, points, _partitioner(ghosted))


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


def write_adios(comm: MPI.Comm, path: Path, functions: list[fem.Function]) -> None:
    """Write Functions for ParaView's VTX reader. Collective, but it may fail on some ranks only."""
    writer = None
    try:
        writer = dolfinx.io.VTXWriter(comm, path, functions, engine="BP4")
        writer.write(0.0)
        writer.close()
    except RuntimeError as error:
        # The writer's destructor would try to finish the file, and abort the process.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(writer))
        raise OSError(errno.EIO, "ADIOS2 failed, as on a full disk") from error


@contextmanager
def deep_recursion() -> Iterator[None]:
    """Make room for UFL's recursive algorithms on an expression that is 900 levels deep."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + 5000)
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


def substitute(expression: Any, changes: Mapping[Any, Any]) -> Any:
    """Return the expression with some terminals replaced.

    `ufl.replace` leaves its mapping in a reference cycle. The meshes in it would keep their memory
    and their MPI communicators until the garbage collector next runs.
    """
    mapping = dict(changes)
    if has_exact_type(expression, ufl.classes.CoefficientDerivative):
        with deep_recursion():
            expression = ufl.algorithms.expand_derivatives(expression)
    result = map_expr_dag(Replacer(mapping), expression)
    mapping.clear()
    return result


def compile_kernels(comm: MPI.Comm, forms: Sequence[ufl.Form]) -> tuple[Any, list[int]]:
    """Compile forms of one integral each, and return their module and kernel addresses.

    Collective. The addresses are valid for as long as the module is referenced.
    """
    # By default FFCx rounds table entries that are within 1e-6 of 0 or ±1.
    exact = {"scalar_type": np.float64, "table_rtol": 1e-14, "table_atol": 1e-14}
    build = partial(ffcx.codegeneration.jit.compile_forms, list(forms), ffcx.get_options(exact))
    key = [form.signature() for form in forms]
    compiled, module, _ = jit.with_ffcx_cache(comm, key, lambda cache: build(**cache))
    kernels = [form.form_integrals[0].tabulate_tensor_float64 for form in compiled]
    return module, [int(module.ffi.cast("uintptr_t", kernel)) for kernel in kernels]
