"""The scaled trace matrix as I + U + Uᵀ + R, for the default solver.

U holds one block for each pair of facets that this rank owns together with their cell. That is
3/7 of the blocks in 3D, and each pass reads them once. R, a PETSc matrix, holds the pairs that
involve another rank. PETSc's own symmetric format has no block Gauss-Seidel sweep.
"""

from petsc4py import PETSc

import numpy as np

from ..._backend import Array, Scope, jit, parallel, petsc
from . import _block_kernels as kernels
from ._scaling import Scaled


class BlockMatrix:
    """Products and Gauss-Seidel sweeps. An instance is the context of a PETSc shell matrix.

    Attributes:
        matrix: The shell.
    """

    def __init__(self, scope: Scope, scaled: Scaled) -> None:
        """Assemble the matrix. Collective."""
        cells, m = scaled.data.cells, scaled.lower.shape[1]
        owned, self._size = cells.facet_map.size_local, jit.constant(m)
        starts, columns, places = kernels.pattern(scaled.free, owned)
        blocks = np.empty((len(columns), m, m))
        kernels.fill(self._size, scaled.schur, scaled.inverse, cells.facets, places, blocks)
        self._upper = starts, columns, blocks
        self._damping, self._rest = np.ones(owned), None
        if cells.comm.size > 1:
            self._rest = self._assemble_rest(scope, scaled)
        sizes = ((scaled.rows, PETSc.DETERMINE),) * 2
        self.matrix = scope.own(PETSc.Mat().createPython(sizes, self, cells.comm))
        self.matrix.setUp()
        self._lower = np.empty(scaled.rows)
        self._load = scope.own(self.matrix.createVecLeft())

    def _assemble_rest(self, scope: Scope, scaled: Scaled) -> PETSc.Mat:
        cells, m = scaled.data.cells, len(self._size)
        facet_map, owned = cells.facet_map, cells.facet_map.size_local
        rim = np.unique(np.flatnonzero(scaled.free >= owned) // (cells.dim + 1))
        rows, columns = scaled.free[rim, :, None], scaled.free[rim, None]
        pairs = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) >= owned)
        pairs &= rows != columns
        places = np.where(pairs, np.cumsum(pairs).reshape(pairs.shape) - 1, -1).astype(np.int32)
        blocks, facets = np.empty((pairs.sum(), m, m)), cells.facets[rim]
        kernels.fill(self._size, scaled.schur[rim], scaled.inverse, facets, places, blocks)

        counts = scaled.count_blocks(pairs, facets).T.astype(PETSc.IntType, order="C")
        shape = scaled.rows, scaled.rows
        rest = petsc.create_matrix(scope, cells.comm, shape, tuple(counts), m, blocked=True)
        cell, f, g = np.nonzero(pairs)
        numbers = parallel.global_indices(facet_map)[facets]
        petsc.add_blocks(rest, numbers[cell, f, None], numbers[cell, g, None], blocks)
        rest.assemble()
        # A sweep treats R as Jacobi does. It converges if 2/damping − 1 exceeds the row sums.
        norms = np.linalg.norm(blocks, 2, axis=(1, 2))
        sums = parallel.assemble(facet_map, facets[cell, f], norms)[:owned]
        self._damping = np.minimum(2 / (1.1 + sums), 1)
        return rest

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = A x. Collective."""
        kernels.multiply(self._size, self._upper, x.array_r, y.array_w)
        if self._rest is not None:
            self._rest.multAdd(x, y, y)

    def _sweep(self, b: PETSc.Vec, x: PETSc.Vec, residual: Array, backward: bool) -> None:
        arrays = b.array_r, x.array_w, self._lower, residual
        kernels.sweep(self._size, self._upper, self._damping, arrays, backward)

    def _less_rest(self, b: PETSc.Vec, x: PETSc.Vec) -> PETSc.Vec:
        if self._rest is None:
            return b
        self._rest.mult(x, self._load)
        self._load.aypx(-1, b)
        return self._load

    def presmooth(self, b: PETSc.Vec, x: PETSc.Vec, residual: PETSc.Vec, sweeps: int) -> None:
        """Sweep backwards from x = 0, and leave b − A x in `residual`. Collective."""
        x.zeroEntries()
        self._lower[:] = 0
        for sweep in range(sweeps):
            self._sweep(self._less_rest(b, x) if sweep else b, x, residual.array_w, True)
        # The last sweep left (I + U) x in `residual`, and Uᵀx in `_lower`.
        residual.array_w[:] += self._lower
        residual.aypx(-1, self._less_rest(b, x))

    def postsmooth(self, b: PETSc.Vec, x: PETSc.Vec, work: PETSc.Vec, sweeps: int) -> None:
        """Sweep forwards, which is the adjoint of `presmooth`. Collective."""
        self._lower[:] = 0
        for _ in range(sweeps):
            self._sweep(self._less_rest(b, x), x, work.array_w, False)
