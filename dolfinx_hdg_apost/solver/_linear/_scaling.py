"""The trace system in the basis that makes its diagonal blocks the identity.

With D = L Lᵀ the block of a facet, the unknowns are Lᵀû. PETSc's absolute thresholds then mean
the same in any units, and block Gauss-Seidel needs no inverses.
"""

from petsc4py import PETSc

import numpy as np

from ..._backend import Array, Scope, constant, full, kernel, load, parallel, petsc, store
from ..._simplex import dense, lanes
from ...schemes import Discretization
from ._contacts import Contacts

_LANES = lanes.LANES


@kernel
def _sum_diagonal(size: tuple, schur: tuple, facets: Array, blocks: Array) -> None:
    m, (packed, positions, slots) = len(size), schur
    for c in range(len(facets)):
        group, lane = divmod(np.uint64(slots[c]), np.uint64(_LANES))
        for f in range(facets.shape[1]):
            facet = np.uint64(facets[c, f])
            for i in range(m):
                for j in range(i + 1):
                    entry = np.uint64(positions[f * m + i, f * m + j])
                    blocks[facet, i, j] += packed[group, entry, lane]


@kernel
def _scale(
    size: tuple, schur: tuple, inverse: Array, facets: Array, places: Array, blocks: Array
) -> None:
    m, sides, (packed, positions, slots) = len(size), facets.shape[1], schur
    plain, half = np.empty((m, m)), np.empty((m, m))
    for c in range(len(facets)):
        group, lane = divmod(np.uint64(slots[c]), np.uint64(_LANES))
        for f in range(sides):
            for g in range(sides):
                place, left, right = places[c, f, g], facets[c, f], facets[c, g]
                if place < 0:
                    continue
                for j in range(m):
                    for i in range(m):
                        entry = np.uint64(positions[g * m + j, f * m + i])
                        plain[j, i] = packed[group, entry, lane]
                for j in range(m):
                    row = full(0.0, size)
                    for k in range(j + 1):
                        row = row + full(inverse[right, j, k], size) * load(plain, k * m, size)
                    store(half, j * m, row)
                for i in range(m):
                    for j in range(m):
                        plain[i, j] = half[j, i]
                for i in range(m):
                    row = full(0.0, size)
                    for k in range(i + 1):
                        row = row + full(inverse[left, i, k], size) * load(plain, k * m, size)
                    store(blocks, (place * m + i) * m, row)


@kernel
def _multiply(
    size: tuple, matrices: Array, vectors: Array, result: Array, transposed: bool
) -> None:
    """Multiply each of the `vectors`, (n, m), by its matrix or by the transpose."""
    m = len(size)
    for b in range(len(result)):
        for i in range(m):
            value = 0.0
            for j in range(m):
                value += (matrices[b, j, i] if transposed else matrices[b, i, j]) * vectors[b, j]
            result[b, i] = value


class Scaled:
    """The scaled trace matrix, as blocks. Dirichlet facets have rows of the identity.

    Attributes:
        operator: The operator.
        cells: Its cells, with one facet at each contact.
        contacts: The traces that are no unknowns.
        schur: The trace matrix of each cell.
        apart: That without the contacts.
        extra: The cell, the facet and the block of each term that lies on one facet.
        springs: The cell, the facet and the stiffness of those that hold floating bodies.
        width: The number m of unknowns on a facet.
        inverse: L⁻¹ on each owned and ghost facet, (·, m, m).
    """

    def __init__(self, operator: Discretization, schur: lanes.Stack, on_boundary: Array) -> None:
        """Sum and factor the diagonal blocks. `Condensed` describes the arrays. Collective."""
        self.operator, self.width, self.cells = operator, on_boundary.shape[1], operator.cells.whole
        self.contacts, self.apart = Contacts(operator, schur, on_boundary), schur
        self.schur = schur = self.contacts.schur
        cells, m, is_outer = self.cells, self.width, ~operator.boundary_mass.is_contact
        # A spring on one trace holds each floating body. Balanced data leave it slack.
        roots = np.flatnonzero(operator.bodies.root)
        springs = np.zeros((len(roots), m, m))
        springs[:, 0, 0] = schur.take(roots, schur.positions[0, 0])
        sides = (operator.fixed | operator.cells.cut)[roots].argmin(axis=1)
        self.springs = roots, sides, springs[:, 0, 0] * ~operator.fixed[roots, sides]
        outer = *operator.natural[is_outer].index, on_boundary[is_outer]
        terms = zip(outer, (roots, sides, springs), strict=True)
        self.extra: tuple[Array, ...] = tuple(map(np.concatenate, terms))
        cell, facet, extra = self.extra

        blocks = np.zeros((parallel.local_size(cells.facet_map), m, m))
        _sum_diagonal(constant(m), tuple(schur), cells.facets, blocks)
        np.add.at(blocks, cells.facets[cell, facet], extra)
        parallel.synchronize(cells.facet_map, blocks)
        for part in dense.batches(len(blocks), m * m, 1 << 14):
            blocks[part] = dense.cholesky(blocks[part], lenient=True)[1]
        self.inverse = blocks

    @property
    def free(self) -> Array:
        """The facets of each cell, with −1 on the Dirichlet boundary, (n, dim + 1)."""
        return np.where(self.operator.fixed, -1, self.cells.facets)

    @property
    def rows(self) -> int:
        """The number of owned unknowns."""
        return self.cells.facet_map.size_local * self.width

    def to_vector(self, residual: Array, vector: PETSc.Vec) -> None:
        """Sum and scale the cells' parts of a residual, (n, dim + 1, m). Collective."""
        cells = self.cells
        values = parallel.assemble(cells.facet_map, cells.facets, residual)
        m = values.shape[1]
        _multiply(constant(m), self.inverse, values, vector.array_w.reshape(-1, m), False)

    def from_vector(self, vector: PETSc.Vec) -> Array:
        """Return the traces on each cell, with 0 on the Dirichlet boundary. Collective."""
        cells, values = self.cells, np.zeros(self.inverse.shape[:2])
        owned = values[: cells.facet_map.size_local]
        owned[:] = vector.array_r.reshape(owned.shape)
        _multiply(constant(owned.shape[1]), self.inverse, owned.copy(), owned, True)
        trace = parallel.synchronize(cells.facet_map, values, add=False).take(cells.facets, 0)
        trace[self.operator.dirichlet.index] = 0
        return trace

    def blocks(self, rows: Array | slice, places: Array, count: int) -> Array:
        """Return L_f⁻¹ S_fg L_g⁻ᵀ for pairs of facets of some cells, (count, m, m).

        `places` has the row of the result for each pair, or −1, (·, dim + 1, dim + 1).
        """
        m, (packed, positions, slots) = self.width, self.schur
        result, schur = np.empty((count, m, m)), (packed, positions, slots[rows])
        _scale(constant(m), schur, self.inverse, self.cells.facets[rows], places, result)
        return result

    def pairs(self, rows: Array, flags: Array) -> tuple[Array, Array, Array]:
        """Return the two facets and the block of each flagged pair in some cells."""
        places, (cell, f, g) = np.full(flags.shape, -1, np.int32), np.nonzero(flags)
        places[flags], facets = np.arange(len(cell)), self.cells.facets[rows]
        return facets[cell, f], facets[cell, g], self.blocks(rows, places, len(cell))

    def submatrix(self, scope: Scope, chosen: Array) -> PETSc.Mat:
        """Return the matrix of some flagged owned facets, as PETSc's AIJ. Collective."""
        operator, cells, m = self.operator, self.cells, self.width
        numbers = parallel.numbered(cells.facet_map, chosen)
        matrix = petsc.create_square(scope, cells.comm, np.full(chosen.sum(), 2 * cells.dim + 1), m)

        def add(one: Array, other: Array, blocks: Array) -> None:
            petsc.add_blocks(matrix, numbers[one, None], numbers[other, None], blocks)

        used = (numbers >= 0)[cells.facets] & ~operator.fixed
        rows = np.flatnonzero(used.any(axis=1))
        for part in dense.batches(len(rows), self.schur.positions.size):
            add(*self.pairs(rows[part], used[rows[part], None] & used[rows[part], :, None]))
        cell, facet, extra = self.extra
        facets, fixed = cells.facets[cell, facet], operator.fixed & (cells.boundary | cells.leads)
        add(facets, facets, self.inverse[facets] @ extra @ self.inverse[facets].swapaxes(1, 2))
        add(cells.facets[fixed], cells.facets[fixed], np.tile(np.eye(m), (fixed.sum(), 1, 1)))
        matrix.assemble()
        return matrix

    def assemble(self, scope: Scope) -> PETSc.Mat:
        """Return the whole matrix in the format that all of PETSc's solvers take. Collective."""
        owned, m = self.cells.facet_map.size_local, self.width
        matrix, one = self.submatrix(scope, np.ones(owned, bool)), np.zeros((owned, m))
        one[:, 0] = 1 / self.inverse[:owned, 0, 0]
        petsc.declare_elliptic(scope, matrix, one.ravel())
        return matrix
