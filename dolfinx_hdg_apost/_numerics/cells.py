"""The owned cells of a mesh as plain arrays, in an order that no partition can change.

Each cell lists its vertices in the lexicographic order of their coordinates. The cells around
a facet or an edge then agree on its orientation, and whatever is computed on one cell comes out
the same for any numbering of the mesh.
"""

from functools import cached_property
from math import factorial
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from . import compat, dense, parallel, reference
from .parallel import Array, collective
from .reference import EPS


def sorted_vertices(msh: mesh.Mesh, count: int) -> tuple[Array, Array]:
    """Return the lexicographic order of the first cells' vertices, and their coordinates."""
    x, nodes = msh.geometry.x, compat.geometry_nodes(msh)[:count]
    rank = np.empty(len(x), np.int32)
    rank[np.lexsort(x.T[::-1])] = np.arange(len(x))
    order = np.argsort(rank[nodes], axis=1)
    return order, x[np.take_along_axis(nodes, order, axis=1)]


def describe(point: Array) -> str:
    """Return a position as it appears in messages."""
    return "(" + ", ".join(f"{value:.6g}" for value in point) + ")"


def _check_kind(msh: mesh.Mesh) -> None:
    if not isinstance(msh, mesh.Mesh):
        raise TypeError(f"mesh must be a dolfinx.mesh.Mesh, not {type(msh).__name__}.")
    name = msh.topology.cell_name()
    if name not in ("triangle", "tetrahedron"):
        raise ValueError(
            f"mesh has {name} cells, but the bound is proved on simplices only. "
            "Use a mesh of triangles or tetrahedra."
        )
    if (degree := compat.geometry_degree(msh)) != 1:
        raise ValueError(
            f"mesh has curved cells (geometry of degree {degree}), but the bound needs affine "
            "ones. Use a mesh of degree 1."
        )
    if msh.geometry.x.dtype != np.float64:
        raise ValueError(f"mesh has {msh.geometry.x.dtype} coordinates. Create it with float64.")
    if msh.topology.index_map(msh.topology.dim).size_global == 0:
        raise ValueError("mesh has no cells. Check that the reader found its physical groups.")


class Cells:
    """Geometry and connectivity of this rank's owned cells.

    Attributes:
        order: For each sorted vertex, its position in the DOLFINx cell, (n, dim + 1).
        x: Vertex coordinates, (n, dim + 1, 3).
        frame: Orthonormal axes, (3, dim), of the space or plane that the mesh fills. All
            vectors and matrices of the package refer to these axes.
        jacobian: The edges from vertex 0, as columns, (n, dim, dim).
        gradients: Gradients of the barycentric coordinates, (n, dim + 1, dim).
        area: Measure of the facet opposite each vertex, (n, dim + 1).
        extent: Diagonal of the mesh's bounding box.
        facets: The facets' local numbers, (n, dim + 1).
        boundary: Which facets are on the boundary, (n, dim + 1).
        leads: Set for exactly one of the two cells at an interior facet, (n, dim + 1).
    """

    def __init__(self, msh: mesh.Mesh) -> None:
        """Check the mesh and measure it. Collective."""
        _check_kind(msh)
        self.mesh, self.comm = msh, msh.comm
        self.dim: int = msh.topology.dim
        self.index_map = msh.topology.index_map(self.dim)
        self.count: int = self.index_map.size_local
        self._nodes = msh.geometry.x.copy()
        with collective(self.comm):
            if not np.isfinite(self._nodes).all():
                raise ValueError("mesh has coordinates that are not finite. Repair the mesh.")
        self.order, self.x = sorted_vertices(msh, self.count)
        self.low = parallel.reduced(self.comm, self._nodes.min(axis=0, initial=np.inf), MPI.MIN)
        high = parallel.reduced(self.comm, self._nodes.max(axis=0, initial=-np.inf), MPI.MAX)
        self.extent = float(np.linalg.norm(high - self.low))
        self.frame = self._find_frame()
        self._entities: dict[int, tuple[Array, Any]] = {}
        self._connect(self._measure())

    def _find_frame(self) -> Array:
        if self.dim == self.mesh.geometry.dim:
            return np.eye(3)[:, : self.dim]
        edges = self.x[:, 1:] - self.x[:, :1]
        normals = np.cross(edges[:, 0], edges[:, 1])
        sizes = dense.squares(normals)
        mine = [(sizes[c], *normals[c], *self.x[c, 0]) for c in np.argsort(sizes)[-1:]]
        size, *best = max(item for items in self.comm.allgather(mine) for item in items)
        normal, origin = np.array(best[:3]) / (size**0.5 or 1), np.array(best[3:])
        height = parallel.largest(self.comm, np.abs((self._nodes - origin) @ normal))
        if height > 1e-10 * self.extent + 64 * EPS * np.abs(origin).max():
            raise ValueError(
                f"mesh is a surface that is not planar: it leaves the plane by {height:.3g}. "
                "Use a planar mesh of triangles, or a mesh of tetrahedra."
            )
        axes = np.delete(np.eye(3), np.argmax(np.abs(normal)), axis=1)
        axes -= np.outer(normal, normal @ axes)
        return axes @ np.linalg.inv(np.linalg.cholesky(axes.T @ axes)).T

    def _measure(self) -> Array:
        d = self.dim
        edges = reference.apply(self.x[:, 1:] - self.x[:, :1], self.frame)
        self.jacobian = np.ascontiguousarray(edges.transpose(0, 2, 1))
        inverse, determinant = dense.invert(self.jacobian)
        self.diameter = self.edge_lengths().max(axis=1)
        self.reach = np.abs(self.x).reshape(self.count, 3 * d + 3).max(axis=1)
        """Largest coordinate of each cell: positions in it are known to EPS times this."""
        resolution = 4 * EPS * np.maximum(self.diameter, self.reach)
        with collective(self.comm):
            flat = np.abs(determinant) <= resolution * self.diameter ** (d - 1)
            if flat.any():
                raise ValueError(
                    f"mesh has a degenerate cell, of zero volume, at {self.locate(flat)}. "
                    "Remove the cell or mesh the domain again."
                )
        self.volume = np.abs(determinant) / factorial(d)
        self.gradients = np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)
        slopes = np.sqrt(np.einsum("nfi,nfi->nf", self.gradients, self.gradients))
        self.area = d * self.volume[:, None] * slopes
        return determinant

    def _connect(self, determinant: Array) -> None:
        self.facets, self.facet_map = self.entities(self.dim - 1)
        # Two cells that do not overlap induce opposite orientations on their common facet.
        self.leads = (determinant > 0)[:, None] ^ (np.arange(self.dim + 1) % 2 == 1)
        self._slots = 2 * self.facets.astype(np.int64) + self.leads
        seats = np.bincount(self._slots.ravel(), minlength=2 * parallel.local_size(self.facet_map))
        taken = parallel.synchronize(self.facet_map, seats.reshape(-1, 2).astype(float)).ravel()
        with collective(self.comm):
            if (folded := (taken[self._slots] > 1).any(axis=1)).any():
                raise ValueError(
                    f"mesh has cells that overlap, at {self.locate(folded)}. "
                    "Untangle the mesh or mesh the domain again."
                )
        self.boundary = taken[self._slots ^ 1] == 0

    def edge_lengths(self, metric: Array | None = None) -> Array:
        """Return the edges' lengths, (n, edges), after the map `metric`, (n, dim, dim)."""
        ends = np.eye(self.dim + 1)[reference.entities(self.dim, 1)]
        mapped = self.jacobian if metric is None else metric @ self.jacobian
        edges = reference.apply(mapped, (ends[:, 1] - ends[:, 0])[:, 1:].T)
        return np.sqrt(np.einsum("nie,nie->ne", edges, edges))

    def entities(self, dim: int) -> tuple[Array, Any]:
        """Return each cell's vertices, edges or facets, and their index map. Collective."""
        if dim not in self._entities:
            topology, corners = self.mesh.topology, reference.entities(self.dim, dim)
            topology.create_entities(dim)
            topology.create_connectivity(self.dim, dim)
            links = topology.connectivity(self.dim, dim).array.reshape(-1, len(corners))
            position = np.zeros(2 ** (self.dim + 1), np.int64)
            position[(1 << corners).sum(axis=1)] = np.arange(len(corners))
            chosen = position[(1 << self.order)[:, corners].sum(axis=2)]
            numbers = np.take_along_axis(links[: self.count], chosen, axis=1)
            self._entities[dim] = numbers, topology.index_map(dim)
        return self._entities[dim]

    def across(self, values: Array) -> Array:
        """Return what the cell beyond each facet holds there, or 0 on the boundary.

        Collective. `values` and the result are (n, dim + 1, ...).
        """
        shape = values.shape[2:]
        seats = np.zeros((2 * parallel.local_size(self.facet_map), *shape))
        seats[self._slots] = values
        parallel.synchronize(self.facet_map, seats.reshape(len(seats) // 2, 2, *shape))
        return seats[self._slots ^ 1]

    def per_facet(self, values: Array) -> Array:
        """Return one value a cell repeated on each of its facets."""
        return np.broadcast_to(values[:, None], self.facets.shape)

    @cached_property
    def neighbours(self) -> Array:
        """The owned cell beyond each facet, or −1, (n, dim + 1)."""
        seats = np.full(2 * parallel.local_size(self.facet_map), -1, np.int64)
        seats[self._slots] = np.arange(self.count)[:, None]
        return seats[self._slots ^ 1]

    def locate(self, flags: Array) -> str:
        """Return the midpoint of the first flagged cell, for a message."""
        return describe(self.x[np.argmax(flags)].mean(axis=0)[: self.mesh.geometry.dim])

    def check_unmoved(self) -> None:
        """Refuse a mesh whose nodes were changed after it was measured. Collective."""
        if parallel.anywhere(self.comm, self._nodes != self.mesh.geometry.x):
            raise ValueError("mesh was moved after the Problem was made. Make a new Problem.")
