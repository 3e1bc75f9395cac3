"""Parallel refinement and load balancing."""

from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from ..._backend import Array, Fetcher, collective, compat, meshes, parallel, stage
from ..._simplex import Cells, geometry, reference, seams_of
from ...shapes import bisect
from ._transfer import Transfer

# DOLFINx bisects longest edges and breaks ties by vertex number, which depends on the partition.
# So DOLFINx gets a slightly sheared copy of the mesh, in which no two directions tie.
_SHEAR = np.eye(3) + 1e-4 * np.array([[0.31, 0.47, 0.83], [0.0, 0.97, 0.59], [0.0, 0.0, -0.71]])

_TOLERATED_IMBALANCE = 0.15


def _checked(marked: Any, cells: Cells) -> Array:
    with collective(cells.comm):
        array = np.asarray(marked)
        if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
            raise TypeError("cells must be a list of local cell indices, such as mark returns.")
        count = parallel.local_size(cells.index_map)
        if (outside := (array < 0) | (array >= count)).any():
            raise ValueError(
                f"cells holds {array[outside][0]}, but that rank has {count} cells. "
                "Give local cell indices."
            )
    return np.unique(array).astype(np.int32)


def is_ghosted(cells: Cells) -> bool:
    """Return False for a mesh that is split between ranks and has no ghost cells. Collective."""
    split = parallel.anywhere(cells.comm, (cells.neighbours < 0) & ~cells.plain.boundary)
    return parallel.anywhere(cells.comm, cells.index_map.num_ghosts > 0) or not split


def _is_uneven(comm: MPI.Comm, load: int) -> bool:
    """Return whether some rank has too many or too few cells. Collective."""
    mean = parallel.total(comm, load) / comm.size
    return parallel.anywhere(comm, abs(load - mean) > _TOLERATED_IMBALANCE * mean)


def bisected(
    cells: Cells, edges: Array, *, by_length: bool = False, kept: Array | None = None
) -> Transfer:
    """Split the flagged ones among the owned and ghost edges, and no others. Collective."""
    msh, parents, corners, nodes = bisect(
        cells, edges, ghosted=is_ghosted(cells), by_length=by_length, kept=kept
    )
    fetcher = Fetcher(cells.comm, len(parents), msh.topology.original_cell_index)
    corners, nodes = (fetcher.deliver(array[fetcher.rows]) for array in (corners, nodes))
    now = msh.geometry.input_global_indices[compat.geometry_nodes(msh)]
    corners = (now[:, :, None] == nodes[:, None]) @ corners
    return Transfer(cells, msh, fetcher, parents[fetcher.rows], corners)


def part_of(cells: Cells, flags: Array) -> Transfer:
    """Return the way to the mesh of the flagged cells. Collective."""
    return bisected(cells, np.zeros(parallel.local_size(cells.entities(1)[1]), bool), kept=flags)


@stage("refine")
def shrunk(cells: Cells, tips: Array) -> Transfer:
    """Halve the edges at some flagged vertices of the owned cells, and no others. Collective."""
    numbers, edge_map = cells.entities(1)
    is_split = (cells.at_vertices(tips) > 0)[:, reference.entities(cells.dim, 1)].any(axis=2)
    return bisected(cells, parallel.assemble(edge_map, numbers, 1.0 * is_split) > 0, by_length=True)


def _closed(cells: Cells, edges: Array) -> Array:
    """Return some edges with all that their refinement splits, across the seams too. Collective.

    DOLFINx splits the longest edge of each triangle that has a split one.
    """
    (plain, plain_map), (numbers, edge_map) = cells.plain.entities(1), cells.entities(1)
    ends, faces = reference.entities(cells.dim, 1), reference.entities(cells.dim, 2)
    within = np.array([np.flatnonzero(np.isin(ends, face).all(axis=1)) for face in faces])
    ways = (
        np.subtract(*np.moveaxis(cells.x[:, ends.T], 1, 0)) @ _SHEAR[:, : cells.mesh.geometry.dim]
    )
    sides = numbers[:, within]
    longest = np.square(ways).sum(axis=2)[:, within].argmax(axis=2)
    longest = np.take_along_axis(sides, longest[..., None], 2)[..., 0]
    new = numbers[parallel.assemble(plain_map, edges, np.ones(len(edges)))[plain] > 0]
    flags = np.zeros(parallel.local_size(edge_map), bool)
    while parallel.anywhere(cells.comm, len(new) > 0):
        flags |= parallel.assemble(edge_map, new, np.ones(len(new))) > 0
        new = longest[flags[sides].any(axis=2) & ~flags[longest]]
    return np.unique(plain[flags[numbers]]).astype(np.int32)


@stage("refine")
def refined(cells: Cells, marked: Any, ends: Array | None = None) -> Transfer:
    """Split every edge of the marked cells, or of all for None, and balance the mesh. Collective.

    If `ends` flags vertices of the owned cells, only the edges at those are split. The sides of
    cells that are glued go on matching.
    """
    cells.check_unmoved()
    wired, cells = cells, cells.plain
    comm, topology, dim = cells.comm, cells.mesh.topology, cells.dim
    cells.entities(1)
    everything = np.arange(cells.count, dtype=np.int32)
    marked = _checked(everything if marked is None else marked, cells)
    if ends is None:
        edges = mesh.compute_incident_entities(topology, marked, dim, 1)
    else:
        touched = ends[marked][:, reference.entities(dim, 1)].any(axis=2)
        edges = np.unique(cells.entities(1)[0][marked][touched]).astype(np.int32)
    edges = edges if seams_of(wired) is None else _closed(wired, edges)
    sheared_mesh = compat.moved(cells.straight, cells.straight.geometry.x @ _SHEAR)
    refine = partial(meshes.refine, sheared_mesh, edges, ghosted=is_ghosted(cells))
    # The forecast leaves out the neighbours that are split to keep the mesh conforming.
    balance = _is_uneven(comm, cells.count + (2**dim - 1) * len(marked))
    msh, parents = refine(balance=balance)
    if not balance and _is_uneven(comm, len(parents)):
        msh, parents = refine(balance=True)
    fetcher = Fetcher(comm, len(parents), msh.topology.original_cell_index)
    parents, shear = parents[fetcher.rows], _SHEAR * (np.arange(3) < msh.geometry.dim)
    x, nodes = msh.geometry.x, compat.geometry_nodes(msh)
    corners = geometry.snap(x, nodes, fetcher.deliver(cells.x.take(parents, 0)), shear)
    return Transfer(wired, msh, fetcher, parents, corners)
