"""The calls that depend on the version or the build of DOLFINx."""

from typing import Any

from petsc4py import PETSc

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh

from .parallel import Array

_IS_0_10 = dolfinx.__version__.startswith("0.10.")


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


def geometry_element(msh: mesh.Mesh) -> basix.finite_element.FiniteElement:
    """Return the scalar element of the cells' coordinate map."""
    cmap, family = _cmap(msh), basix.ElementFamily.P
    return basix.create_element(
        family, msh.basix_cell(), cmap.degree, basix.LagrangeVariant(cmap.variant)
    )


def geometry_points(msh: mesh.Mesh) -> Array:
    """Return the barycentric coordinates of a simplex's geometry nodes."""
    points = np.asarray(geometry_element(msh).points)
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


def moved(msh: mesh.Mesh, x: Array) -> mesh.Mesh:
    """Return a mesh that shares the topology of `msh` and has the node coordinates `x`."""
    old = msh.geometry
    points = np.ascontiguousarray(x[:, : old.dim])
    geometry = old.index_map(), geometry_nodes(msh), _cmap(msh), points, old.input_global_indices
    return _with_geometry(msh, msh.ufl_domain().ufl_coordinate_element(), *geometry)
