"""From `DirichletBC`s to the facets and the values that they stand for."""

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..._backend import Array, collective, meshes, parallel
from ..._simplex import Cells, Simplices, describe, functions, reference
from ...data import DatumLike
from .._mesh import PINNED, REST, UNTAGGED, Balanced, Layout, Region, Splitting, Tags

_WAY_OUT = "Name the Dirichlet facets by dirichlet={key: g}."
# Two facets whose normals differ by more than this meet at a crease.
_CREASE = np.radians(30)


def without_corners(cells: Cells, flags: Array) -> tuple[Array, Array]:
    """Drop the facets of degree 1 that only cut the corner of a face between Dirichlet faces.

    Collective. Also flag the cells on a side that has no vertex of its own.
    """
    on, d = Simplices.of_facets(cells, cells.boundary), cells.dim
    (numbers, ridge_map), ridges = cells.entities(d - 2), reference.entities(d, d - 2).tolist()
    facets = reference.entities(d, d - 1).tolist()
    local = np.array([[ridges.index(f[:i] + f[i + 1 :]) for i in range(d)] for f in facets])
    opposite = numbers[on.cell[:, None], local[on.facet]]

    def sums(values: Array) -> Array:
        """Sum values over the facets at the ridge opposite each vertex of each facet."""
        return parallel.assemble(ridge_map, opposite, 1.0 * values[:, None].repeat(d, 1))[opposite]

    def spread(start: Array, through: Array) -> Array:
        """Flag the facets that are reached from the `start`, `through` some and over no crease."""
        while True:
            reached = through & ~start & (is_smooth & (sums(start) > 0)).any(axis=1)
            if not parallel.anywhere(cells.comm, reached):
                return start
            start = start | reached

    lengths, held = np.linalg.norm(sums(on.normals), axis=2), flags[on.index]
    is_smooth = lengths > np.cos(_CREASE / 2) * sums(np.ones(len(on)))
    # A facet is surely held if it has a vertex off the creases between held facets.
    is_crease = ~is_smooth & (sums(held) > 1)
    counts = on.onto_vertices(is_crease.sum(axis=1)[:, None] - is_crease)
    sure = spread(held & (counts[on.cell[:, None], on.corners] == 0).any(axis=1), held)
    result = np.zeros(flags.shape, bool)
    result[on.index] = ~spread(~held, held & ~sure)
    return result, on.onto_cells(result[on.index] & ~sure) > 0


def conditions_in(value: Any) -> Sequence[fem.DirichletBC] | None:
    """Return an argument as a list of `DirichletBC`s, or None if it is something else."""
    items = value if isinstance(value, list | tuple) else [value]
    return items if all(isinstance(item, fem.DirichletBC) for item in items) else None


def locate_unknown(space: fem.FunctionSpace, cells: Cells, flags: Array) -> str:
    """Return the position of the first owned unknown with a flag, or "". Collective."""
    if not parallel.anywhere(cells.comm, flags):
        return ""
    x = space.tabulate_dof_coordinates()[: len(flags), : space.mesh.geometry.dim]
    noise = 1e-14 * np.abs(x).max(initial=0)
    return describe(cells.first(np.where(np.abs(x) > noise, x, 0), flags))


def _space(bcs: Sequence[fem.DirichletBC], msh: Mesh) -> fem.FunctionSpace:
    """Return the Lagrange space that the conditions share. Collective."""
    with collective(msh.comm):
        first, *others = (meshes.space_of(bc, msh) for bc in bcs)
        element = first.element.basix_element
        if element.family != basix.ElementFamily.P or element.discontinuous:
            raise ValueError(f"A DirichletBC belongs to no continuous Lagrange space. {_WAY_OUT}")
        for other in others:
            is_alike = other.ufl_element() == first.ufl_element()
            if not (is_alike and np.array_equal(other.dofmap.list, first.dofmap.list)):
                raise ValueError("The DirichletBCs belong to different spaces. Give those of one.")
    return first


def _on_facets(
    space: fem.FunctionSpace, cells: Cells, splitting: Splitting | None
) -> tuple[Array, Array]:
    """Return the unknowns on each facet, (n, dim + 1, ·), and flag those of the space's mesh."""
    closures = space.element.basix_element.entity_closure_dofs[space.mesh.topology.dim - 1]
    table = np.array([np.resize(own, max(map(len, closures))) for own in closures])
    parents, sides = (
        (splitting.parents, splitting.sides) if splitting else (np.arange(cells.count), cells.order)
    )
    return space.dofmap.list[parents[:, None, None], table[sides]], sides >= 0


def _without_corners(cells: Cells, flags: Array) -> Array:
    flags, doubtful = without_corners(cells, flags)
    if place := cells.locate(doubtful):
        raise ValueError(
            f"The side near {place} has no unknown that the DirichletBCs of its neighbours do not "
            f"hold, so it may be meant as natural or as Dirichlet. {_WAY_OUT}"
        )
    return flags


def _in_whole_tags(tags: Tags, flags: Array, comm: MPI.Comm) -> Array:
    """Return the flagged facets that have a tag, and share it with no other facet. Collective."""
    others = set().union(*comm.allgather(np.unique(tags.values[~flags]).tolist()))
    return flags & ~np.isin(tags.values, [UNTAGGED, *others])


def read_conditions(
    bcs: Sequence[fem.DirichletBC],
    tags: Tags,
    splitting: Splitting | None,
    named: Array,
    may_float: bool,
) -> Mapping[Region, fem.Function]:
    """Return the argument `dirichlet` for some conditions. Collective.

    Args:
        bcs: The conditions. Where they overlap, the last prevails.
        tags: The facet tags.
        splitting: The way from the conditions' mesh, unless that is the tags'.
        named: Flags the facets that a natural condition names.
        may_float: Whether u is known up to a constant without them, which one node may then fix.
    """
    if not bcs:
        return {}
    cells, comm = tags.cells, tags.cells.comm
    space = _space(bcs, splitting.given if splitting else cells.mesh)
    element, index_map = space.element.basix_element, space.dofmap.index_map
    dofs, is_facet = _on_facets(space, cells, splitting)
    is_held, in_one = np.zeros(parallel.local_size(index_map), bool), False
    for bc in bcs:
        mine = np.bincount(bc.dof_indices()[0], minlength=len(is_held)).astype(float)
        mine = parallel.synchronize(index_map, mine, add=False) > 0
        is_held, in_one = is_held | mine, in_one | mine[dofs].all(axis=2)
    flags = is_held[dofs].all(axis=2) & is_facet

    whole = (
        is_held[space.dofmap.list[splitting.parents]].all(axis=1)
        if splitting
        else flags.all(axis=1)
    )

    def left_by(facets: Array) -> Array:
        """Flag the held unknowns that are on none of some facets."""
        ones = np.ones(dofs[facets].shape)
        return is_held & (parallel.assemble(index_map, dofs[facets], ones) == 0)

    if not all(element.entity_dofs[space.mesh.topology.dim - 1]):
        # Such a facet has no unknown of its own, so its neighbours may hold all that it has.
        flags &= cells.boundary
        flags &= ~named | left_by(flags & ~named)[dofs].any(axis=2)
        tagged = _in_whole_tags(tags, flags, comm)
        flags = flags if parallel.anywhere(comm, left_by(tagged)) else tagged
        flags = _without_corners(cells, flags) if element.degree == 1 else flags
        if place := cells.locate(flags & ~in_one):
            raise ValueError(
                f"A facet near {place} lies between two DirichletBCs, which hold all its unknowns. "
                f"It may be meant as Dirichlet or as natural. {_WAY_OUT}"
            )
    elif place := cells.locate(whole & ~cells.boundary.all(axis=1) & (not cells.depth)):
        raise ValueError(
            f"A DirichletBC holds whole cells, as near {place}, but only facets can be held. "
            f"Leave those cells out of the mesh. {_WAY_OUT}"
        )
    pinned = left_by(flags)[: index_map.size_local]
    count, has_facets = comm.allreduce(int(pinned.sum())), parallel.anywhere(comm, flags)
    if count > (may_float and not has_facets):
        place = locate_unknown(space, cells, pinned)
        raise ValueError(
            f"A DirichletBC has pinned {count} node{'s' * (count > 1)} on no facet that is known "
            f"to be Dirichlet, as at {place}. A node alone holds no "
            f"value, but for one that fixes the constant of a pure Neumann problem. {_WAY_OUT}"
        )
    if not has_facets:
        return PINNED if count else {}
    return {Region("bcs", flags): functions.Derived(space, "g", (bc.set for bc in bcs))}


def with_conditions(
    data: dict[str, DatumLike], tags: Tags, splitting: Splitting | None
) -> dict[str, DatumLike]:
    """Return the data arguments of `Problem` with any `DirichletBC`s read. Collective."""
    masses = data["reaction"], data["capacity"]
    may_float = all(isinstance(w, int | float | Mapping | None) and not w for w in masses)
    may_float &= not data["robin"]
    if data["dirichlet"] is PINNED and not may_float:
        raise ValueError(
            "A DirichletBC has pinned one node, which holds no value beside a reaction, a capacity "
            "or a Robin condition. Give dirichlet={} too."
        )
    if isinstance(data["dirichlet"], Balanced) and not may_float:
        raise ValueError(
            "A multiplier gives u the mean zero, which Problem cannot state beside a reaction, a "
            "capacity or a Robin condition. Leave it out, or after replace give dirichlet={} too."
        )
    if (bcs := conditions_in(data["dirichlet"])) is None:
        return data
    natural = (name for name in ("neumann", "robin") if isinstance(data[name], Mapping))
    keys = [(name, key) for name in natural for key in data[name] if key is not REST]
    named = Layout(tags, keys).choice >= 0
    return data | {"dirichlet": read_conditions(bcs, tags, splitting, named, may_float)}
