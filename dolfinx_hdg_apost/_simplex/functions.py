"""Conversions between arrays of modes and DOLFINx Functions."""

from collections.abc import Callable, Iterable
from typing import Any
from weakref import WeakKeyDictionary

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.classes import Expr

from .._backend import Array, compat, jit, parallel
from . import reference
from .cells import Cells, sorted_vertices

_QUADRATURE = (
    "a quadrature Function, which has no values between its points. Project it to a DG space."
)
_MACRO = (
    "a Function of a macro element, which is no polynomial on a cell. Interpolate it into a "
    "Lagrange or DG space, on a refined mesh to keep it exactly."
)

_shaped: WeakKeyDictionary[fem.Function, Cells] = WeakKeyDictionary()


class Derived(fem.Function):
    """A Function whose values `to_modes` takes anew from elsewhere, whenever it reads them."""

    def __init__(
        self, space: fem.FunctionSpace, name: str, setters: Iterable[Callable] = ()
    ) -> None:
        """Each of the `setters` writes some of the values into an array."""
        super().__init__(space, name=name)
        self._setters = tuple(setters)

    def update(self) -> None:
        """Take the values anew. Collective."""
        for setter in self._setters:
            setter(self.x.array)
        self.x.scatter_forward()


def from_nodes(
    msh: mesh.Mesh, values: Array, name: str, order: Array | None = None, spaces: dict | None = None
) -> fem.Function:
    """Return the DG Function with these values at the first cells' nodes. Collective.

    Args:
        msh: The mesh.
        values: (n, *shape, nodes), on the owned cells or on more.
        name: The Function's.
        order: The order of the vertices, if the nodes refer to sorted ones.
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


def from_modes(cells: Cells, modes: Array, name: str, msh: mesh.Mesh | None = None) -> fem.Function:
    """Return the DG Function with these modes on the owned cells. Collective.

    A vector field is taken from the axes of the frame to the mesh's own. Another `msh` must have
    the same topology.
    """
    if modes.ndim == 3 and modes.shape[1] == cells.dim < cells.mesh.geometry.dim:
        modes = cells.frame @ modes
    values = modes if modes.shape[-1] == 1 else reference.to_nodes(modes, cells.dim)
    if msh not in (None, cells.mesh):
        return from_nodes(msh, values, name, cells.order)
    function = from_nodes(cells.mesh, values, name, cells.order, cells.spaces)
    if cells.setting.box or (cells.curving is not None and cells.curving.has_shapes):
        _shaped[function] = cells
    return function


def cells_of(function: fem.Function | None) -> Cells | None:
    """Return the cells of a Function from `from_modes`, if its mesh is not the drawing."""
    return None if function is None else _shaped.get(function)


def cells_with_shapes(function: fem.Function | None) -> Cells | None:
    """Return `cells_of` a Function, if they are bent onto shapes."""
    cells = cells_of(function)
    return cells if cells and cells.curving and cells.curving.has_shapes else None


def moved(function: fem.Function, msh: mesh.Mesh) -> fem.Function:
    """Return a Function with the same unknowns, on a mesh with the same topology. Collective."""
    if msh is function.function_space.mesh:
        return function
    result = fem.Function(fem.functionspace(msh, function.ufl_element()), name=function.name)
    result.x.array[:] = function.x.array
    return result


def sampled(function: fem.Function, space: fem.FunctionSpace, margin: float) -> fem.Function:
    """Return the interpolant on another mesh, of nodes within a margin of this one. Collective."""
    msh, result = space.mesh, fem.Function(space, name=function.name)
    cells = np.arange(len(compat.geometry_nodes(msh)), dtype=np.int32)
    size = parallel.largest(msh.comm, np.abs(msh.geometry.x))
    data = fem.create_interpolation_data(
        space, function.function_space, cells, margin + 1e-12 * size
    )
    result.interpolate_nonmatching(function, cells, data)
    result.x.scatter_forward()
    return result


def by_facet(cells: Cells, values: Array) -> Expr:
    """Return an expression that has a cell's own value, (n, dim + 1), on each of its facets."""
    unsorted = np.empty(values.shape)
    np.put_along_axis(unsorted, cells.order, values, axis=1)
    table = from_modes(cells, unsorted[..., None], "by_facet")
    # Facet i > 0 of the reference cell has the normal −e_i.
    normal, result = ufl.classes.ReferenceNormal(cells.mesh), table[0]
    for i in range(cells.dim):
        result = ufl.conditional(ufl.lt(normal[i], -0.5), table[i + 1], result)
    return result


def _flaws(domain: ufl.Mesh, element: Any) -> list[str]:
    """Return why each component of an element is not one polynomial on each cell, or ""."""
    if element.is_mixed:
        return [flaw for part in element.sub_elements for flaw in _flaws(domain, part)]
    size = ufl.FunctionSpace(domain, element).value_size
    if element.is_quadrature:
        return [_QUADRATURE] * size
    return [_MACRO * (element.polyset_type != basix.PolysetType.standard)] * size


def check_polynomial(name: str, function: fem.Function, component: tuple = ()) -> None:
    """Refuse a Function, or one component of it, that is not one polynomial on each cell."""
    flaws = _flaws(function.function_space.mesh.ufl_domain(), function.ufl_element())
    if flaw := max(np.reshape(flaws, function.ufl_shape)[(*component, ...)].flat):
        raise ValueError(f"{name} holds {flaw}")


def is_mapped(element: Any) -> bool:
    """Return whether an element, or a part of it, has a Piola map."""
    if element.sub_elements:
        return any(map(is_mapped, element.sub_elements))
    return not element.pullback.is_identity


def check_unmapped(name: str, function: fem.Function, cells: Cells) -> None:
    """Refuse a Function whose values on a curved cell are no polynomials of the reference cell."""
    is_curved = cells.curving is not None and compat.geometry_degree(cells.mesh) > 1
    if is_curved and is_mapped(function.ufl_element()):
        raise ValueError(
            f"{name} holds a Function with a Piola map, which is no polynomial on a curved cell. "
            "Interpolate it into a DG space."
        )


def at_points(function: fem.Function, where: Array, count: int) -> Array:
    """Return a Function at points of the reference cell, on its mesh's first cells. Collective.

    Parts of a mixed Function that are no polynomials come out as zero.
    """
    if isinstance(function, Derived):
        function.update()
    msh, element, value = function.function_space.mesh, function.ufl_element(), function
    if all(flaws := _flaws(msh.ufl_domain(), element)):
        return np.zeros((count, len(where), *value.ufl_shape))
    if any(flaws):
        value = ufl.as_vector([0 if flaw else function[i] for i, flaw in enumerate(flaws)])
    where = np.ascontiguousarray(where)
    expression = jit.with_ffcx_cache(
        msh.comm,
        (element, msh.ufl_domain().ufl_coordinate_element(), where.tobytes()),
        lambda cache: fem.Expression(value, where, MPI.COMM_SELF, None, cache, np.float64),
    )
    # Ranks without cells evaluate too, since DOLFINx may have to orient the mesh for it.
    return expression.eval(msh, np.arange(count)).reshape(count, len(where), *value.ufl_shape)


def to_modes(function: fem.Function, order: Array) -> Array:
    """Return the modes of a Function on its mesh's first cells. Collective.

    `order` is that of their sorted vertices.
    """
    (count, vertices), degree = order.shape, function.ufl_element().embedded_superdegree
    values = at_points(function, reference.nodes(vertices - 1, degree)[:, 1:], count)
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


def owned_facets(
    cells: Cells, submesh: mesh.Mesh, entity_map: mesh.EntityMap
) -> tuple[Array, Array]:
    """Return the facet that each owned cell of a submesh is, and the order of its vertices.

    Collective.
    """
    owned = submesh.topology.index_map(submesh.topology.dim).size_local
    facets = entity_map.sub_topology_to_topology(np.arange(owned, dtype=np.int32), False)
    if cells.curving is None:
        return facets, sorted_vertices(submesh, owned, cells.setting)[0]
    # The vertices are sorted by their places in the straight mesh, and are found by those here.
    vertices = np.take_along_axis(compat.geometry_nodes(cells.mesh)[: cells.count], cells.order, 1)
    places = cells.mesh.geometry.x[vertices][:, reference.entities(cells.dim, cells.dim - 1)]
    places *= np.where(cells.boundary, 1, 0.5)[..., None, None]
    wanted = parallel.assemble(cells.facet_map, cells.facets, places)[facets]
    mine = submesh.geometry.x[compat.geometry_nodes(submesh)[:owned, : cells.dim]]
    return facets, np.square(wanted[:, :, None] - mine[:, None]).sum(axis=3).argmin(axis=2)


def create_skeleton(cells: Cells) -> tuple[mesh.Mesh, mesh.EntityMap]:
    """Return the submesh of all facets, and the map from it to the mesh. Collective."""
    everything = np.arange(parallel.local_size(cells.plain.facet_map), dtype=np.int32)
    return mesh.create_submesh(cells.mesh, cells.dim - 1, everything)[:2]


def on_skeleton(cells: Cells, skeleton: tuple, modes: Array, name: str) -> fem.Function:
    """Return the DG Function with the mean of each facet's modes, (n, dim + 1, m). Collective."""
    facets, order = owned_facets(cells := cells.plain, *skeleton)
    shares = np.where(cells.boundary, 1.0, 0.5)[..., None] * modes
    means = parallel.assemble(cells.facet_map, cells.facets, shares)[facets]
    return from_nodes(skeleton[0], reference.to_nodes(means, cells.dim - 1), name, order)
