"""The trace system in the basis that makes its diagonal blocks the identity.

With D = L Lᵀ the block of a facet, the unknowns are Lᵀû. PETSc's absolute thresholds then mean
the same in any units, and block Gauss-Seidel needs no inverses.
"""

from petsc4py import PETSc

import numpy as np

from ..._backend import Array, Scope, kernel, parallel, petsc
from ..._simplex import dense
from ...schemes import Discretization


@kernel
def _sum_diagonal(schur: Array, facets: Array, blocks: Array) -> None:
    m = blocks.shape[1]
    for c in range(len(facets)):
        for f in range(facets.shape[1]):
            for i in range(m):
                for j in range(m):
                    blocks[facets[c, f], i, j] += schur[c, f * m + i, f * m + j]


@kernel
def _multiply(matrices: Array, vectors: Array, result: Array, transposed: bool) -> None:
    """Multiply each of the `vectors`, (n, m), by its matrix or by the transpose."""
    count, m = result.shape
    for b in range(count):
        for i in range(m):
            value = 0.0
            for j in range(m):
                value += (matrices[b, j, i] if transposed else matrices[b, i, j]) * vectors[b, j]
            result[b, i] = value


class Scaled:
    """The scaled trace matrix, as blocks. Dirichlet facets have rows of the identity.

    Attributes:
        data: The discretized problem.
        schur: The trace matrix of each cell.
        extra: The cell, the facet and the block of each term that lies on one facet.
        lower: L on each owned and ghost facet, (·, m, m).
        inverse: L⁻¹ there.
        free: The facets of each cell, with −1 on the Dirichlet boundary, (n, dim + 1).
    """

    def __init__(self, data: Discretization, schur: Array, robin: Array) -> None:
        """Sum and factor the diagonal blocks. The arrays are those of `Condensed`. Collective."""
        self.data, self.schur = data, schur
        cells, m = data.cells, robin.shape[1]
        # A spring on one trace holds each floating body. Balanced data leave it slack.
        roots = np.flatnonzero(data.bodies.root)
        springs = np.zeros((len(roots), m, m))
        springs[:, 0, 0] = schur[roots, 0, 0]
        terms = zip((*data.natural.index, robin), (roots, 0 * roots, springs), strict=True)
        self.extra: tuple[Array, ...] = tuple(map(np.concatenate, terms))
        cell, facet, extra = self.extra

        blocks = np.zeros((parallel.local_size(cells.facet_map), m, m))
        _sum_diagonal(schur, cells.facets, blocks)
        np.add.at(blocks, cells.facets[cell, facet], extra)
        parallel.synchronize(cells.facet_map, blocks)
        self.lower, self.inverse = dense.cholesky(blocks, lenient=True)
        self.free = np.where(data.fixed, -1, cells.facets)

    @property
    def rows(self) -> int:
        """The number of owned unknowns."""
        return self.data.cells.facet_map.size_local * self.lower.shape[1]

    def to_vector(self, residual: Array, vector: PETSc.Vec) -> None:
        """Sum and scale the cells' parts of a residual, (n, dim + 1, m). Collective."""
        cells = self.data.cells
        values = parallel.assemble(cells.facet_map, cells.facets, residual)
        _multiply(self.inverse, values, vector.array_w.reshape(-1, values.shape[1]), False)

    def from_vector(self, vector: PETSc.Vec) -> Array:
        """Return the traces on each cell, with 0 on the Dirichlet boundary. Collective."""
        cells, values = self.data.cells, np.zeros(self.lower.shape[:2])
        owned = values[: cells.facet_map.size_local]
        owned[:] = vector.array_r.reshape(owned.shape)
        _multiply(self.inverse, owned.copy(), owned, True)
        trace = parallel.synchronize(cells.facet_map, values, add=False).take(cells.facets, 0)
        trace[self.data.dirichlet.index] = 0
        return trace

    def count_blocks(self, pairs: Array, facets: Array) -> Array:
        """Return how many owned and other blocks each owned row has. Collective.

        Args:
            pairs: The blocks that some cells contribute, (n, dim + 1, dim + 1).
            facets: The facets of those cells.
        """
        cells, facet_map = self.data.cells, self.data.cells.facet_map
        owner = np.append(np.full(facet_map.size_local, cells.comm.rank), facet_map.owners)[facets]
        near = owner[:, :, None] == owner[:, None]
        counts = np.stack([(pairs & near).sum(axis=2), (pairs & ~near).sum(axis=2)], axis=2)
        return parallel.assemble(facet_map, facets, counts)[: facet_map.size_local]

    def assemble(self, scope: Scope) -> PETSc.Mat:
        """Return the whole matrix in the format that all of PETSc's solvers take. Collective."""
        data, cells, m = self.data, self.data.cells, self.lower.shape[1]
        sides = cells.dim + 1
        pairs = ~data.fixed[:, None] & ~data.fixed[:, :, None] & ~np.eye(sides, dtype=bool)
        counts = self.count_blocks(pairs, cells.facets) + np.array([1, 0])
        nonzeros = tuple(np.repeat(m * counts, m, axis=0).T.astype(PETSc.IntType, order="C"))
        matrix = petsc.create_matrix(scope, cells.comm, (self.rows, self.rows), nonzeros, m)
        numbers = parallel.global_indices(cells.facet_map)[cells.facets]
        free = np.where(data.fixed, -1, numbers)
        for part in dense.batches(cells.count, (sides * m) ** 2):
            inverse = self.inverse[cells.facets[part]]
            half = inverse @ self.schur[part].reshape(-1, sides, m, sides * m)
            half = half.reshape(-1, sides * m, sides, m).transpose(0, 2, 3, 1)
            petsc.add_blocks(matrix, free[part], free[part], inverse @ half)
        cell, facet, extra = self.extra
        inverse = self.inverse[cells.facets[cell, facet]]
        fixed = numbers[data.fixed & (cells.boundary | cells.leads)]
        for rows, blocks in (
            (fixed, np.tile(np.eye(m), (len(fixed), 1, 1))),
            (numbers[cell, facet], inverse @ extra @ inverse.transpose(0, 2, 1)),
        ):
            petsc.add_blocks(matrix, rows[:, None], rows[:, None], blocks)
        matrix.assemble()
        constant = self.lower[: cells.facet_map.size_local, 0].reshape(-1).copy()
        constant[np.arange(self.rows) % m > 0] = 0
        petsc.declare_elliptic(scope, matrix, constant)
        return matrix
