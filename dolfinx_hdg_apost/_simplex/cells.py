"""The owned cells of a mesh as plain arrays, in an order that no partition can change.

Each cell lists its vertices in the lexicographic order of their coordinates. The cells around
a facet or an edge then agree on its orientation, and whatever is computed on one cell comes out
the same for any numbering of the mesh.
"""

from functools import cached_property
from math import factorial
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from .._backend import Array, compat, meshes, parallel
from . import dense, geometry, reference
from .curving import Curving, bent_mesh, bulges, curving_of, straightened
from .reference import EPS

# A cell is straight if its nodes are within this share of its size from their places.
_STRAIGHT = 1e-11
# A vertex within this share of the largest radius lies on the axis.
_ON_AXIS = 1e-12


class Setting(NamedTuple):
    """What all meshes of one problem share, and their cells do not tell."""

    box: tuple[Array, Array] | None = None  # That of the drawing, if the mesh goes on beyond it.
    is_periodic: bool = False  # Whether a side and its translate must sort their vertices alike.


def sorted_vertices(msh: mesh.Mesh, count: int, setting: Setting) -> tuple[Array, Array]:
    """Return the order of the first cells' vertices, and their coordinates."""
    vertices, x = compat.geometry_nodes(msh)[:count, : msh.topology.dim + 1], msh.geometry.x
    if not setting.is_periodic:
        return geometry.sort_vertices(x, vertices)
    order = geometry.sort_vertices(skewed(x), vertices)[0]
    return order, x[np.take_along_axis(vertices, order, 1)]


def skewed(x: Array) -> Array:
    """Return points whose first coordinates do not tie, so that round-off leaves their order."""
    return np.c_[x[:, 0] + x[:, 1] / np.pi + x[:, 2] / np.e**2, x[:, 1:]]


def describe(point: Array) -> str:
    """Return a position as it appears in messages."""
    return "(" + ", ".join(f"{value:.6g}" for value in point) + ")"


def _check_kind(msh: mesh.Mesh) -> None:
    meshes.check(msh)
    if (name := msh.topology.cell_name()) not in ("triangle", "tetrahedron"):
        raise ValueError(
            f"mesh has {name} cells. Read the drawing by read_model, which splits them."
        )


class Cells:
    """Geometry and connectivity of this rank's owned cells, measured as straight ones.

    Attributes:
        mesh: The mesh that users see, and on which Functions live.
        straight: The mesh of straight cells, which is the same or shares its topology.
        curving: The map from the straight onto the true cells, or None for the identity.
        depth: For a strip that stands for a line, the inverse of its height. Otherwise 0.
        radii: For a body of revolution, the radius at each vertex, (n, 3). Otherwise None.
        weights: The weight ω at each vertex, which is the radius over its mean in the cell.
        order: For each sorted vertex, its position in the DOLFINx cell, (n, dim + 1).
        x: Vertex coordinates, (n, dim + 1, 3).
        frame: Orthonormal axes, (3, dim), of the space or plane that the mesh fills. All
            vectors and matrices of the package refer to these axes.
        jacobian: The edges from vertex 0, as columns, (n, dim, dim).
        gradients: Gradients of the barycentric coordinates, (n, dim + 1, dim).
        area: Measure of the facet opposite each vertex, (n, dim + 1).
        diameter: The longest edge, (n,).
        reach: The largest coordinate, (n,). Positions in the cell are known to EPS times this.
        setting: What the mesh takes from the problem's others.
        beyond: Flags the cells that lie outside the drawing, in open space.
        low: The lowest corner of the drawing's bounding box.
        high: The highest corner of the box.
        extent: The length of the box's diagonal.
        facets: The facets' local numbers, (n, dim + 1).
        boundary: Which facets are on the boundary, (n, dim + 1).
        leads: Set for exactly one of the two cells at an interior facet, (n, dim + 1).
        assumptions: Why the true cells are not known to fill the domain that is meant.
        spaces: The DG spaces made so far, by degree and shape.
    """

    def __init__(
        self, msh: mesh.Mesh, straight: mesh.Mesh | None = None, setting: Setting | None = None
    ) -> None:
        """Check the mesh and measure it. Collective.

        If the `straight` one is given, the caller must set `curving`.
        """
        _check_kind(msh)
        self.mesh, self.comm, self.setting = msh, msh.comm, setting or Setting()
        self.dim: int = msh.topology.dim
        self.index_map = msh.topology.index_map(self.dim)
        self.count: int = self.index_map.size_local
        self._nodes = msh.geometry.x.copy()
        self.straight = straight or straightened(msh)
        self.order, self.x = sorted_vertices(self.straight, self.count, self.setting)
        axes = np.ascontiguousarray(self.straight.geometry.x.T)
        self.low = parallel.reduced(self.comm, axes.min(axis=1, initial=np.inf), MPI.MIN)
        self.high = parallel.reduced(self.comm, axes.max(axis=1, initial=-np.inf), MPI.MAX)
        self.extent = float(np.linalg.norm(self.high - self.low))
        self.frame, self.beyond = self._find_frame(), np.zeros(self.count, bool)
        if self.setting.box:
            self.low, self.high = self.setting.box
            self.extent = float(np.linalg.norm(self.high - self.low))
        self._entities: dict[int, tuple[Array, Any]] = {}
        self.spaces: dict[tuple, Any] = {}
        self._connect(self._measure())
        self.assumptions: tuple[str, ...] = ()
        self.depth = 0.0
        self.radii: Array | None = None
        self.weights: Array | None = None
        self.curving: Curving | None = None
        if not straight and self.straight is not msh:
            slack = _STRAIGHT * self.diameter + 8 * EPS * self.reach
            self.curving = curving_of(msh, bulges(msh, self.count), self.order, self.frame, slack)

    @property
    def plain(self) -> "Cells":
        """The same cells, connected as the mesh has them."""
        return self

    @property
    def whole(self) -> "Cells":
        """The same cells, if they are not cut open along any facets, or else those before."""
        return self

    @property
    def cut(self) -> Array:
        """Flags both sides of the facets along which the cells are cut open."""
        return self.boundary & ~self.whole.boundary

    def true_mesh(self, degree: int) -> mesh.Mesh:
        """Return `mesh` if that is the true domain, or else one of a degree that is. Collective."""
        if (curving := self.curving) is None or not curving.has_shapes:
            return self.mesh
        flags = curving.kinds > 0
        turns = np.eye(self.dim + 1)[self.order[flags]].swapaxes(1, 2)
        return bent_mesh(
            self.straight, degree, self.frame, flags, lambda local: curving.bends.at(local @ turns)
        )

    def revolve(self) -> None:
        """Take the mesh as the section of a body of revolution. Collective."""
        if self.dim != 2 or abs(self.frame[0] @ self.frame[0] - 1) > 1e-12:
            raise ValueError(
                "axisymmetric is True, but the mesh is no section of a body of revolution. Give "
                "triangles, with x[0] the radius and the axis at x[0] = 0."
            )
        radii = self.x[..., 0]
        on_axis = np.abs(radii) <= _ON_AXIS * np.minimum(self.high[0], self.extent)
        if place := self.locate(below := (radii < 0) & ~on_axis):
            raise ValueError(
                f"mesh has the negative radius x[0] = {self.first(radii, below):.6g} in the cell "
                f"at {place}. With axisymmetric=True, mesh only the half with x[0] ≥ 0."
            )
        self.radii = np.where(on_axis, 0, radii)
        self.weights = self.radii / self.radii.mean(axis=1, keepdims=True)

    @property
    def axis(self) -> Array:
        """Flags the facets on the axis of revolution, (n, dim + 1)."""
        if self.radii is None:
            return np.zeros(self.facets.shape, bool)
        return (self.radii[:, reference.entities(2, 1)] == 0).all(axis=2)

    @property
    def idle(self) -> Array:
        """Flags the facets that take no condition: the `axis`, and the sides of a strip."""
        if not self.depth:
            return self.axis
        return self.axis | self.boundary & (
            np.ptp(self.x[:, reference.entities(2, 1), 0], axis=2) > 0
        )

    @property
    def is_section(self) -> bool:
        """Whether measures have a `circumference`, as for a body of revolution or a strip."""
        return self.radii is not None or bool(self.depth)

    @property
    def circumference(self) -> Array:
        """2π times the mean of each cell's `radii`, or else 1, and times any `depth`."""
        length = np.ones(self.count) if self.radii is None else 2 * np.pi * self.radii.mean(axis=1)
        return length * (self.depth or 1)

    @property
    def kinds(self) -> Array:
        """The kind of each cell's curving, which is 0 for a straight cell."""
        return np.zeros(self.count, np.int64) if self.curving is None else self.curving.kinds

    def rest(self, cell: Array) -> Array:
        """Return bounds on what `curving` leaves of F and of ∇F in some cells, (2, n)."""
        if self.curving is None:
            return np.zeros((2, len(cell)))
        return self.curving.rest_on(cell, self.gradients[cell])

    @cached_property
    def bend(self) -> Array:
        """About the change of ∇F across each cell, which is 0 if that is straight."""
        result, d = np.zeros(self.count), self.dim
        if self.curving is not None:
            moves, rows = self.curving.bends.at(reference.nodes(d, 2)), self.kinds > 0
            sags = moves[..., d + 1 :] - moves[..., reference.entities(d, 1)].mean(axis=3)
            steepness = np.linalg.norm(self.gradients[rows], axis=2).max(axis=1)
            result[rows] = 4 * np.linalg.norm(sags, axis=1).max(axis=1) * steepness
        return result

    @property
    def is_plain(self) -> bool:
        """Whether the straight cells are the true domain."""
        return self.curving is None and not self.is_section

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
        measures = geometry.measure(self.x, self.frame)
        self.jacobian, self.gradients, self.area, determinant, self.diameter, self.reach = measures
        resolution = 4 * EPS * np.maximum(self.diameter, self.reach)
        if place := self.locate(abs(determinant) <= resolution * self.diameter ** (self.dim - 1)):
            raise ValueError(
                f"mesh has a degenerate cell, of zero volume, at {place}. "
                "Remove the cell or mesh the domain again."
            )
        self.volume = np.abs(determinant) / factorial(self.dim)
        return determinant

    def _connect(self, determinant: Array) -> None:
        self.facets, self.facet_map = self.entities(self.dim - 1)
        # Two cells that do not overlap induce opposite orientations on their common facet.
        self.leads = (determinant > 0)[:, None] ^ (np.arange(self.dim + 1) % 2 == 1)
        slots, size = (2 * self.facets + self.leads).ravel(), parallel.local_size(self.facet_map)
        seats = np.bincount(slots, minlength=2 * size).astype(float)
        taken = parallel.synchronize(self.facet_map, seats.reshape(-1, 2)).ravel()
        if place := self.locate((taken[slots] > 1).reshape(self.facets.shape)):
            raise ValueError(
                f"mesh has cells that overlap, at {place}. "
                "Untangle the mesh or mesh the domain again."
            )
        self.boundary = (taken[slots ^ 1] == 0).reshape(self.facets.shape)
        seated = np.full(2 * size, -1)
        seated[slots] = np.arange(len(slots))
        self._opposite, self._outer = seated[slots ^ 1], np.flatnonzero(self.boundary)
        self._rim = np.flatnonzero((self._opposite < 0) & ~self.boundary.ravel())
        self._rim_map = self._link_rim(slots[self._rim]) if self.comm.size > 1 else None

    def _link_rim(self, slots: Array) -> Any:
        """Return an index map of this rank's sides of facets, with the other sides as ghosts."""
        starts = np.cumsum([0, *self.comm.allgather(len(slots))])
        seats = np.zeros(2 * parallel.local_size(self.facet_map))
        seats[slots] = starts[self.comm.rank] + np.arange(len(slots))
        ghosts = parallel.synchronize(self.facet_map, seats.reshape(-1, 2)).ravel()[slots ^ 1]
        owners = np.searchsorted(starts, ghosts, side="right") - 1
        return meshes.create_index_map(self.comm, len(slots), ghosts, owners)

    def entities(self, dim: int) -> tuple[Array, Any]:
        """Return each cell's vertices, edges or facets, and their index map. Collective."""
        if dim not in self._entities:
            topology, table = self.mesh.topology, reference.sorted_entities(self.dim, dim)
            topology.create_entities(dim)
            topology.create_connectivity(self.dim, dim)
            chosen = table.take(reference.encode(self.order), 0)
            chosen += table.shape[1] * np.arange(self.count)[:, None]
            numbers = topology.connectivity(self.dim, dim).array.take(chosen)
            self._entities[dim] = numbers.astype(np.int64), topology.index_map(dim)
        return self._entities[dim]

    def across(self, values: Array) -> Array:
        """Return the value that the cell beyond each facet holds there, or 0 on the boundary.

        Collective. `values` and the result are (n, dim + 1, ...).
        """
        flat = np.asarray(values, np.float64).reshape(self.facets.size, *values.shape[2:])
        result = flat.take(self._opposite, 0)
        result[self._outer] = 0
        if self._rim_map is not None:
            both = np.concatenate([flat[self._rim]] * 2)
            parallel.synchronize(self._rim_map, both, add=False)
            result[self._rim] = both[len(self._rim) :]
        return result.reshape(values.shape)

    def at_vertices(self, values: Array) -> Array:
        """Return the sums over all cells at each vertex. Collective. Both are (n, dim + 1, ...)."""
        vertices, vertex_map = self.entities(0)
        return parallel.assemble(vertex_map, vertices, np.asarray(values, np.float64))[vertices]

    def per_facet(self, values: Array) -> Array:
        """Return one value a cell repeated on each of its facets."""
        return values.repeat(self.dim + 1).reshape(self.facets.shape)

    @cached_property
    def neighbours(self) -> Array:
        """The owned cell beyond each facet, or −1, (n, dim + 1)."""
        return (self._opposite // (self.dim + 1)).reshape(self.facets.shape)

    @cached_property
    def tie_breaker(self) -> Array:
        """A factor near 1 for each cell, which depends on its position and has no symmetry."""
        waves = np.array([37.1, 59.3, 83.7]) / self.extent
        mean = np.tile(waves, self.dim + 1) / (self.dim + 1)
        phase = self.x.reshape(self.count, len(mean)) @ mean - self.low @ waves
        return 1 + 0.01 * np.sin(phase + 0.4)

    def first(self, values: Array, flags: Array) -> Array:
        """Return the first flagged entry on any rank. Collective."""
        return np.concatenate(self.comm.allgather(values[flags][:1]))[0]

    def locate(self, flags: Array) -> str:
        """Return the midpoint of the first cell with a flag on any rank, or "". Collective."""
        if not parallel.anywhere(self.comm, flags):
            return ""
        corners = self.first(self.x, np.nonzero(flags)[0])
        return describe(corners.mean(axis=0)[: self.mesh.geometry.dim])

    def check_unmoved(self) -> None:
        """Refuse a mesh whose nodes were changed after it was measured. Collective."""
        if parallel.anywhere(self.comm, self._nodes != self.mesh.geometry.x):
            raise ValueError("mesh was moved after the Problem was made. Make a new Problem.")
