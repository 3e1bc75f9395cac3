"""Conversions between arrays of modes and DOLFINx Functions."""

from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, mesh

from . import jit, reference
from .cells import Cells
from .parallel import Array


def from_nodes(
    msh: mesh.Mesh, values: Array, name: str, order: Array | None = None, spaces: dict | None = None
) -> fem.Function:
    """Return the DG Function with these values at the first cells' nodes. Collective.

    Args:
        msh: The mesh.
        values: (n, *shape, nodes), on the owned cells or on more.
        name: The Function's.
        order: That of the vertices, if the nodes refer to sorted ones.
        spaces: Keeps the space for the next call.
    """
    dim, shape, spaces = msh.topology.dim, values.shape[1:-1], {} if spaces is None else spaces
    degree = reference.degree_of(dim, values.shape[-1])
    element = ("DG", degree, shape) if shape else ("DG", degree)
    if element not in spaces:
        spaces[element] = fem.functionspace(msh, element)
    function = fem.Function(spaces[element], name=name, dtype=np.float64)
    dofs = spaces[element].dofmap.list[: len(values)]
    if order is not None and degree:
        local = reference.sorted_nodes(dim, degree).take(reference.encode(order), 0)
        dofs = dofs.take(local + dofs.shape[1] * np.arange(len(dofs))[:, None])
    function.x.array.reshape(-1, *shape)[dofs] = np.moveaxis(values, -1, 1)
    function.x.scatter_forward()
    return function


def from_modes(cells: Cells, modes: Array, name: str) -> fem.Function:
    """Return the DG Function with these modes on the owned cells. Collective."""
    values = modes if modes.shape[-1] == 1 else reference.to_nodes(modes, cells.dim)
    return from_nodes(cells.mesh, values, name, cells.order, cells.spaces)


def from_vectors(cells: Cells, modes: Array, name: str) -> fem.Function:
    """Return the DG Function for a vector field, in the mesh's own axes. Collective."""
    axes = cells.frame[: cells.mesh.geometry.dim]
    return from_modes(cells, modes if len(axes) == cells.dim else axes @ modes, name)


def check_polynomial(name: str, function: fem.Function) -> None:
    """Refuse a Function that is not one polynomial on each cell."""
    element = function.ufl_element()
    if element.is_quadrature:
        raise ValueError(
            f"{name} holds a quadrature Function, which has no values between its points. "
            "Project it to a DG space."
        )
    if element.polyset_type != basix.PolysetType.standard:
        raise ValueError(
            f"{name} holds a Function of a macro element, which is no polynomial on a cell. "
            "Interpolate it into a Lagrange or DG space, on a refined mesh to keep it exactly."
        )


def to_modes(function: fem.Function, order: Array) -> Array:
    """Return the modes of any piecewise polynomial Function on its mesh's first cells.

    Collective. `order` is that of their sorted vertices.
    """
    msh, (count, vertices) = function.function_space.mesh, order.shape
    degree = function.ufl_element().embedded_superdegree
    where = np.ascontiguousarray(reference.nodes(vertices - 1, degree)[:, 1:])
    expression = jit.with_ffcx_cache(
        msh.comm,
        (function.ufl_element(), msh.ufl_domain().ufl_coordinate_element()),
        lambda cache: fem.Expression(function, where, MPI.COMM_SELF, None, cache, np.float64),
    )
    values = np.zeros((count, len(where), *function.ufl_shape))
    if count:
        values = expression.eval(msh, np.arange(count)).reshape(values.shape)
    local = reference.sorted_nodes(vertices - 1, degree)[reference.encode(order)]
    values = values[np.arange(count)[:, None], local]
    with np.errstate(invalid="ignore"):
        return reference.from_nodes(np.moveaxis(values, 1, -1), vertices - 1)


def in_shared_order(comm: MPI.Comm, terminals: Iterable[Any]) -> list[fem.Function]:
    """Return the Functions among some terminals, in the same order on all ranks. Collective.

    UFL's order follows counters that each process keeps for itself. Functions are made
    collectively, so only their order of creation is shared, and usually their names.
    """
    found = {terminal for terminal in terminals if isinstance(terminal, fem.Function)}
    names = sorted(function.name for function in found)
    alike = all(names == others for others in comm.allgather(names))
    return sorted(found, key=lambda function: (function.name * alike, function.count()))
