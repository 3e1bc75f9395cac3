"""Parallel refinement, and the transfer of tags and data to the refined mesh."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl.classes as uc
from dolfinx import fem, mesh

from .._numerics import compat, functions, parallel, reference
from .._numerics.cells import Cells
from .._numerics.parallel import Array, Fetcher, collective
from ._data import Datum
from ._formula import terminals
from ._tags import UNTAGGED, Tags

# DOLFINx bisects longest edges and breaks ties by vertex number, which depends on the partition.
# It is handed a slightly sheared copy of the mesh, in which no two directions tie.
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


def _is_ghosted(cells: Cells) -> bool:
    """Return False for a mesh that is split between ranks and has no ghost cells. Collective."""
    split = parallel.anywhere(cells.comm, (cells.neighbours < 0) & ~cells.boundary)
    return parallel.anywhere(cells.comm, cells.index_map.num_ghosts > 0) or not split


def _is_uneven(comm: MPI.Comm, load: int) -> bool:
    """Return whether some rank has too many or too few cells. Collective."""
    mean = parallel.total(comm, load) / comm.size
    return parallel.anywhere(comm, abs(load - mean) > _TOLERATED_IMBALANCE * mean)


def _match(children: Array, parents: Array) -> Array:
    """Return the vertices of each child, in the barycentric coordinates of its parent."""
    dim = parents.shape[1] - 1
    vertices = np.eye(dim + 1)
    candidates = np.vstack([vertices, vertices[reference.entities(dim, 1)].mean(axis=1)])
    nearest, distance = np.zeros(children.shape[:2], np.int64), np.full(children.shape[:2], np.inf)
    for number, candidate in enumerate(candidates):
        offset = children - (candidate @ parents)[:, None]
        gap = np.einsum("nvi,nvi->nv", offset, offset)
        nearest[gap < distance] = number
        np.minimum(distance, gap, out=distance)
    return candidates[nearest]


class Refinement:
    """A refined and balanced mesh, and the way from each of its cells to the parent.

    Attributes:
        mesh: The refined mesh.
    """

    def __init__(self, cells: Cells, marked: Any) -> None:
        """Split every edge of the marked cells, or of all cells for None. Collective."""
        cells.check_unmoved()
        self._old = cells
        comm, topology, dim = cells.comm, cells.mesh.topology, cells.dim
        cells.entities(1)
        everything = np.arange(cells.count, dtype=np.int32)
        marked = _checked(everything if marked is None else marked, cells)
        edges = mesh.compute_incident_entities(topology, marked, dim, 1)
        sheared_mesh = compat.moved(cells.mesh, cells.mesh.geometry.x @ _SHEAR)
        refine = partial(compat.refine, sheared_mesh, edges, ghosted=_is_ghosted(cells))
        # The forecast leaves out the neighbours that are split to keep the mesh conforming.
        balance = _is_uneven(comm, cells.count + (2**dim - 1) * len(marked))
        self.mesh, parents = refine(balance=balance)
        if not balance and _is_uneven(comm, len(parents)):
            self.mesh, parents = refine(balance=True)
        self._fetcher = Fetcher(comm, len(parents), self.mesh.topology.original_cell_index)
        self._parents = parents[self._fetcher.rows]
        x, nodes = self.mesh.geometry.x, compat.geometry_nodes(self.mesh)
        vertices = self._inherit(cells.x)
        sheared = vertices @ _SHEAR
        sheared[..., cells.mesh.geometry.dim :] = 0
        self._corners = _match(x[nodes], sheared)
        x[nodes] = self._corners @ vertices
        self._carried: dict[fem.Function, fem.Function] = {}

    def _inherit(self, values: Array) -> Array:
        """Return its parent's row for each owned and ghost cell. Collective."""
        return self._fetcher.deliver(values[self._parents])

    def tags(self, tags: Tags) -> mesh.MeshTags | None:
        """Return the tags on the refined mesh. Collective."""
        if tags.given is None:
            return None
        topology, dim = self.mesh.topology, tags.given.dim
        values = self._inherit(tags.values)
        if tags.kind == "facet":
            topology.create_entities(dim)
            topology.create_connectivity(dim + 1, dim)
            topology.create_connectivity(dim, dim + 1)
            # A facet lies in the parent's facet i if coordinate i vanishes on all its vertices.
            within = self._corners.sum(axis=1, keepdims=True) == self._corners
            cell, facet, parent_facet = np.nonzero(within)
            links = topology.connectivity(dim + 1, dim).array.reshape(-1, dim + 2)
            entities, first = np.unique(links[cell, facet], return_index=True)
            values = values[cell, parent_facet][first]
        else:
            entities = np.arange(len(values))
        keep = values != UNTAGGED
        kept = values[keep].astype(tags.given.values.dtype)
        result = mesh.meshtags(self.mesh, dim, entities[keep].astype(np.int32), kept)
        result.name = tags.given.name
        return result

    def datum(self, value: Datum) -> Datum:
        """Return the same datum on the refined mesh. Collective."""
        if isinstance(value, Mapping):
            return {tag: self.datum(item) for tag, item in value.items()}
        if isinstance(value, tuple | list):
            return [self.datum(item) for item in value]
        if not isinstance(value, uc.Expr):
            return value
        changes = {}
        for terminal in terminals(value):
            if isinstance(terminal, fem.Function):
                changes[terminal] = self._function(terminal)
            elif isinstance(terminal, uc.GeometricQuantity):
                changes[terminal] = type(terminal)(self.mesh.ufl_domain())
        return compat.substitute(value, changes) if changes else value

    def _function(self, function: fem.Function) -> fem.Function:
        """Return a DG Function that equals `function` everywhere."""
        if function not in self._carried:
            modes = self._inherit(functions.to_modes(self._old, function))
            values = reference.at_nodes(modes, self._corners)
            self._carried[function] = functions.from_values(self.mesh, values, function.name)
        return self._carried[function]
