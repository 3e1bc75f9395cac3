"""Conversions between arrays of modes and DOLFINx Functions."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from . import jit, reference
from .cells import Cells
from .parallel import Array


def from_values(msh: mesh.Mesh, values: Array, name: str) -> fem.Function:
    """Return the DG Function with these values at the owned cells' nodes. Collective."""
    shape = values.shape[1:-1]
    degree = reference.degree_of(msh.topology.dim, values.shape[-1])
    space = fem.functionspace(msh, ("DG", degree, shape) if shape else ("DG", degree))
    function = fem.Function(space, name=name, dtype=np.float64)
    blocks = function.x.array.reshape(-1, *shape)
    blocks[space.dofmap.list[: len(values)]] = np.moveaxis(values, -1, 1)
    function.x.scatter_forward()
    return function


def from_modes(msh: mesh.Mesh, order: Array, modes: Array, name: str) -> fem.Function:
    """Return the DG Function for modes that refer to vertices sorted by `order`. Collective."""
    corners = np.eye(order.shape[1])[order].transpose(0, 2, 1)
    return from_values(msh, reference.at_nodes(modes, corners), name)


def from_vectors(cells: Cells, modes: Array, name: str) -> fem.Function:
    """Return the DG Function for a vector field, in the mesh's own axes. Collective."""
    axes = cells.frame[: cells.mesh.geometry.dim]
    vectors = modes if len(axes) == cells.dim else axes @ modes
    return from_modes(cells.mesh, cells.order, vectors, name)


def to_modes(cells: Cells, function: fem.Function) -> Array:
    """Return the modes of any piecewise polynomial Function on the owned cells. Collective."""
    points = reference.nodes(cells.dim, function.ufl_element().embedded_superdegree)
    where = np.ascontiguousarray(points[:, 1:])
    expression = jit.with_ffcx_cache(
        cells.comm,
        (function.ufl_element(), cells.mesh.ufl_domain().ufl_coordinate_element()),
        lambda cache: fem.Expression(function, where, MPI.COMM_SELF, None, cache, np.float64),
    )
    values = np.zeros((cells.count, len(points), *function.ufl_shape))
    if cells.count:
        values = expression.eval(cells.mesh, np.arange(cells.count)).reshape(values.shape)
    with np.errstate(invalid="ignore"):
        unsorted = reference.from_nodes(np.moveaxis(values, 1, -1), cells.dim)
        values = reference.at_nodes(unsorted, np.eye(cells.dim + 1)[cells.order])
        return reference.from_nodes(values, cells.dim)
