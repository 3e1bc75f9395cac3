"""From `DirichletBC`s to the facets and the values that they stand for."""

from collections.abc import Mapping, Sequence
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from ..._backend import Array, collective, compat, parallel, warn
from ..._simplex import Cells, Simplices, describe, functions, reference
from ...data import Datum
from .._mesh import Region, Tags

# Two facets whose normals differ by more than this meet at a crease.
_CREASE = np.radians(30)
_WAY_OUT = "Name the Dirichlet facets by dirichlet={key: g}."


def conditions_in(value: Any) -> Sequence[fem.DirichletBC] | None:
    """Return an argument as a list of `DirichletBC`s, or None if it is something else."""
    items = value if isinstance(value, list | tuple) else [value]
    return items if all(isinstance(item, fem.DirichletBC) for item in items) else None


def locate_unknown(space: fem.FunctionSpace, cells: Cells, flags: Array) -> str:
    """Return the position of the first owned unknown with a flag, or "". Collective."""
    if not parallel.anywhere(cells.comm, flags):
        return ""
    x = space.tabulate_dof_coordinates()[: len(flags), : cells.mesh.geometry.dim]
    noise = 1e-14 * np.abs(x).max(initial=0)
    return describe(cells.first(np.where(np.abs(x) > noise, x, 0), flags))


def _space(bcs: Sequence[fem.DirichletBC], cells: Cells) -> fem.FunctionSpace:
    """Return the Lagrange space that the conditions share. Collective."""
    with collective(cells.comm):
        first, *others = (compat.space_of(bc, cells.mesh) for bc in bcs)
        element = first.element.basix_element
        if element.family != basix.ElementFamily.P or element.discontinuous:
            raise ValueError(f"A DirichletBC belongs to no continuous Lagrange space. {_WAY_OUT}")
        for other in others:
            is_alike = other.ufl_element() == first.ufl_element()
            if not (is_alike and np.array_equal(other.dofmap.list, first.dofmap.list)):
                raise ValueError("The DirichletBCs belong to different spaces. Give those of one.")
    return first


class _Creases:
    """The ridges at which boundary facets meet. All methods are collective."""

    def __init__(self, cells: Cells) -> None:
        self.on = on = Simplices.of_facets(cells, cells.boundary)
        d, (numbers, self._map) = cells.dim, cells.entities(cells.dim - 2)
        ridges = reference.entities(d, d - 2).tolist()
        facets = reference.entities(d, d - 1).tolist()
        local = np.array([[ridges.index(f[:i] + f[i + 1 :]) for i in range(d)] for f in facets])
        self._ridges = numbers[on.cell[:, None], local[on.facet]]
        normals = cells.gradients[on.index]
        normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        lengths = np.linalg.norm(self._sums(normals), axis=2)
        self._is_smooth = lengths > np.cos(_CREASE / 2) * self._sums(np.ones(len(on)))

    def _sums(self, values: Array) -> Array:
        """Return those over the facets at the ridge opposite each vertex of each facet."""
        terms = values[:, None].repeat(self._ridges.shape[1], axis=1)
        return parallel.assemble(self._map, self._ridges, 1.0 * terms)[self._ridges]

    def spread(self, flags: Array, through: Array) -> Array:
        """Return the flagged facets and those that they lead to, `through` some and no crease."""
        while True:
            reached = through & ~flags & (self._is_smooth & (self._sums(flags) > 0)).any(axis=1)
            if not parallel.anywhere(self.on.cells.comm, reached):
                return flags
            flags = flags | reached

    def with_own_vertex(self, flags: Array) -> Array:
        """Return the flagged facets that have a vertex off the creases between flagged ones."""
        on, is_crease = self.on, ~self._is_smooth & (self._sums(flags) > 1)
        counts = on.onto_vertices(is_crease.sum(axis=1)[:, None] - is_crease)
        return flags & (counts[on.cell[:, None], on.corners] == 0).any(axis=1)


def _without_corners(cells: Cells, flags: Array) -> Array:
    """Drop the facets of degree 1 that only cut the corner of a face between Dirichlet faces."""
    if not parallel.anywhere(cells.comm, cells.boundary & ~flags):
        return flags
    creases, result = _Creases(cells), np.zeros(flags.shape, bool)
    held = flags[creases.on.index]
    sure = creases.spread(creases.with_own_vertex(held), held)
    result[creases.on.index] = ~creases.spread(~held, held & ~sure)
    if place := cells.locate(creases.on.onto_cells(result[creases.on.index] & ~sure) > 0):
        warn(
            f"The side near {place} is taken as Dirichlet, but the DirichletBCs of its neighbours "
            f"hold all its unknowns too, so it may be meant as natural. {_WAY_OUT}"
        )
    return result


def read_conditions(
    bcs: Sequence[fem.DirichletBC], cells: Cells, named: Array, may_float: bool
) -> dict[Region, fem.Function]:
    """Return the argument `dirichlet` for some conditions. Collective.

    Args:
        bcs: The conditions. Where they overlap, the last prevails.
        cells: The mesh.
        named: Flags the facets that a natural condition names.
        may_float: Whether u is known up to a constant without them, which one node may then fix.
    """
    if not bcs:
        return {}
    space, comm, d = _space(bcs, cells), cells.comm, cells.dim
    element, index_map = space.element.basix_element, space.dofmap.index_map
    closures = np.array(element.entity_closure_dofs[d - 1])
    dofs = np.take_along_axis(space.dofmap.list[: cells.count, closures], cells.order[..., None], 1)
    is_held, in_one = np.zeros(parallel.local_size(index_map), bool), False
    for bc in bcs:
        mine = np.bincount(bc.dof_indices()[0], minlength=len(is_held)).astype(float)
        mine = parallel.synchronize(index_map, mine, add=False) > 0
        is_held, in_one = is_held | mine, in_one | mine[dofs].all(axis=2)
    flags = is_held[dofs].all(axis=2)
    if not element.entity_dofs[d - 1][0]:
        # Such a facet has no unknown of its own, so its neighbours may hold all that it has.
        flags &= cells.boundary & ~named
        flags = _without_corners(cells, flags) if element.degree == 1 else flags
        if place := cells.locate(flags & ~in_one):
            raise ValueError(
                f"A facet near {place} lies between two DirichletBCs, which hold all its unknowns. "
                f"It may be meant as Dirichlet or as natural. {_WAY_OUT}"
            )
    is_covered = parallel.assemble(index_map, dofs[flags], np.ones(dofs[flags].shape)) > 0
    pinned = (is_held & ~is_covered)[: index_map.size_local]
    count, has_facets = comm.allreduce(int(pinned.sum())), parallel.anywhere(comm, flags)
    if count > (may_float and not has_facets):
        place = locate_unknown(space, cells, pinned)
        raise ValueError(
            f"A DirichletBC has pinned {count} node{'s' * (count > 1)} on no facet that is known "
            f"to be Dirichlet, as at {place}. A node alone holds no "
            f"value, but for one that fixes the constant of a pure Neumann problem. {_WAY_OUT}"
        )
    if not has_facets:
        return {}
    conditions = tuple(bcs)

    def fill(values: Array) -> None:
        for bc in conditions:
            bc.set(values)

    return {Region("bcs", flags): functions.Derived(space, fill, "g")}


def with_conditions(data: dict[str, Datum], cells: Cells, tags: Tags) -> dict[str, Datum]:
    """Return the data arguments of `Problem` with any `DirichletBC`s read. Collective."""
    if (bcs := conditions_in(data["dirichlet"])) is None:
        return data
    named = np.zeros(cells.facets.shape, bool)
    for name in ("neumann", "robin"):
        if isinstance(data[name], Mapping):
            named |= tags.choose(name, data[name]) >= 0
    r = data["reaction"]
    may_float = not data["robin"] and isinstance(r, int | float | Mapping) and not r
    return data | {"dirichlet": read_conditions(bcs, cells, named, may_float)}
