"""Sets of cells, facets or edges, and points on them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._backend import Array, parallel
from . import reference
from .cells import Cells, describe


@dataclass(frozen=True)
class Simplices:
    """Cells, facets or edges, each seen from one owned cell."""

    cells: Cells  # The mesh.
    cell: Array  # The cell of each simplex, (n,).
    facet: Array | None = None  # The local facet that holds it, (n,), or None for whole cells.
    # The simplex's vertices among the cell's, (n, dim + 1), or None for whole cells.
    corners: Array | None = None
    is_all_cells: bool = False  # Whether the rows are known to be those of the owned cells.

    @classmethod
    def of_cells(cls, cells: Cells) -> "Simplices":
        """Return all owned cells."""
        return cls(cells, np.arange(cells.count), is_all_cells=True)

    @classmethod
    def of_facets(cls, cells: Cells, flags: Array) -> "Simplices":
        """Return the facets flagged in an array of shape (cells, cells.dim + 1)."""
        cell, facet = np.divmod(np.flatnonzero(flags), cells.dim + 1)
        return cls(cells, cell, facet, reference.entities(cells.dim, cells.dim - 1)[facet])

    @classmethod
    def flagged(cls, cells: Cells, flags: Array) -> "Simplices":
        """Return the flagged cells or facets, whichever the shape of the flags is for."""
        return cls.of_facets(cells, flags) if flags.ndim == 2 else cls(cells, np.flatnonzero(flags))

    def __len__(self) -> int:
        return len(self.cell)

    def __getitem__(self, rows: Array | slice) -> "Simplices":
        if self.facet is None or self.corners is None:
            return Simplices(self.cells, self.cell[rows])
        return Simplices(self.cells, self.cell[rows], self.facet[rows], self.corners[rows])

    @property
    def dim(self) -> int:
        """Topological dimension of the simplices."""
        return self.cells.dim if self.corners is None else self.corners.shape[1] - 1

    @property
    def index(self) -> tuple[Array, ...]:
        """Index into an array with an entry for each cell, or for each facet of each cell."""
        return (self.cell,) if self.facet is None else (self.cell, self.facet)

    @property
    def measure(self) -> Array:
        """Volume of each cell, or area of the facet that holds each simplex."""
        if self.is_all_cells:
            return self.cells.volume
        return (self.cells.volume if self.facet is None else self.cells.area)[self.index]

    @property
    def normals(self) -> Array:
        """The inward unit normals of facets, in the axes of the mesh's frame."""
        inward = self.cells.gradients[self.index]
        return inward / np.linalg.norm(inward, axis=1, keepdims=True)

    def vertices(self, axis: int) -> Array:
        """Return one coordinate of the vertices, (n, dim + 1)."""
        if self.corners is None:
            return self.cells.x[self.cell, :, axis]
        return self.cells.x[self.cell[:, None], self.corners, axis]

    def onto_cells(self, values: Array) -> Array:
        """Return the sum of the simplices' values for each owned cell."""
        if self.is_all_cells:
            return values
        return parallel.add_rows(self.cell, values, self.cells.count)

    def onto_vertices(self, values: Array | float) -> Array:
        """Return the sums of values at the corners, at each cell's vertices. Collective."""
        assert self.corners is not None
        terms = np.zeros(self.cells.facets.shape)
        np.add.at(terms, (self.cell[:, None], self.corners), values)
        return self.cells.at_vertices(terms)

    def norm_by_cell(self, values: Array) -> Array:
        """Return the Euclidean norm of the simplices' values for each owned cell."""
        return np.sqrt(self.onto_cells(values**2))

    def restrict(self, modes: Array) -> Array:
        """Return a scalar polynomial of all cells on these facets, or itself on all cells."""
        return modes if self.facet is None else self.traces(modes[self.cell])

    def traces(self, modes: Array) -> Array:
        """Return a scalar polynomial of each facet's cell, in the modes of the facet."""
        degree = reference.degree_of(self.cells.dim, modes.shape[1])
        return reference.on_facets(modes, self.cells.dim, degree)[np.arange(len(self)), self.facet]


@dataclass(frozen=True)
class Points:
    """Barycentric points on simplices: shared, (q, dim + 1), or separate, (n, q, dim + 1)."""

    on: Simplices
    local: Array
    # If the points refer to a piece of each simplex, its vertices in the simplex's coordinates.
    piece: Array | None = None

    def __getitem__(self, rows: Array) -> "Points":
        local = self.local if self.local.ndim == 2 else self.local[rows]
        return Points(self.on[rows], local, None if self.piece is None else self.piece[rows])

    @property
    def shape(self) -> tuple[int, int]:
        """Number of simplices, and of points on each."""
        return len(self.on), self.local.shape[-2]

    @cached_property
    def in_simplex(self) -> Array:
        """The points in the barycentric coordinates of their whole simplices."""
        return self.local if self.piece is None else self.local @ self.piece

    @cached_property
    def in_cell(self) -> Array:
        """The points in the barycentric coordinates of their cells."""
        if self.on.corners is None:
            return self.in_simplex
        return self.in_simplex @ np.eye(self.on.cells.dim + 1)[self.on.corners]

    def evaluate(self, modes: Array) -> Array:
        """Return the values, (n, q), of a polynomial on each simplex's cell."""
        on, varying = self.on, modes.copy()
        varying[:, 0], degree = 0, reference.degree_of(on.cells.dim, modes.shape[1])
        is_facet = on.facet is not None and on.dim == on.cells.dim - 1
        varying = on.traces(varying) if is_facet else varying
        is_shared = self.piece is None and (is_facet or on.corners is None)
        if is_shared or self.local.ndim == 3 or len(self.local) < 2 * varying.shape[1]:
            values = reference.evaluate(varying, self.in_simplex if is_facet else self.in_cell)
        else:
            # All pieces have the same points, so it is cheaper to go by way of their own nodes.
            nodes = replace(self, local=reference.nodes(on.dim, degree))
            values = reference.evaluate(varying, nodes.in_simplex if is_facet else nodes.in_cell)
            values = reference.evaluate(values @ reference.interpolator(on.dim, degree), self.local)
        values += modes[:, :1]
        return values

    def coordinate(self, axis: int, shift: float = 0.0) -> Array:
        """Return x[axis] − shift on the straight cells, (n, q)."""
        whole = values = self.on.vertices(axis) - shift
        if self.piece is not None:
            values = np.einsum("nij,nj->ni", self.piece, whole)
        if self.local.ndim == 2:
            x = values @ self.local.T
        else:
            x = np.einsum("nqi,ni->nq", self.local, values)
        if self.on.corners is not None:
            # Points on a facet along the axes stay exactly on it.
            np.clip(x, whole.min(1, keepdims=True), whole.max(1, keepdims=True), out=x)
        return x

    @cached_property
    def x(self) -> Array:
        """True coordinates, (3, n, q)."""
        x, cells = np.array([self.coordinate(axis) for axis in range(3)]), self.on.cells
        if cells.curving is not None:
            bent = self[rows := np.flatnonzero(cells.curving.kinds[self.on.cell])]
            moves = cells.curving.on(bent.on.cell).at(bent.in_cell)
            x[:, rows] += np.einsum("ai,niq->anq", cells.frame, moves)
        return x

    def locate(self, flags: Array) -> str:
        """Return the position of the first point flagged in an (n, q) array, for a message."""
        row, column = np.argwhere(flags)[0]
        return describe(self.x[: self.on.cells.mesh.geometry.dim, row, column])
