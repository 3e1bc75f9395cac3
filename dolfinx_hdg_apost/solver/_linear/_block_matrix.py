"""The scaled trace matrix as I + U + Uᵀ + R, for the default solver.

U holds one block for each pair of facets that this rank owns together with their cell. That is
3/7 of the blocks in 3D, and each pass reads them once. R, a PETSc matrix, holds the pairs that
involve another rank. PETSc's own symmetric format has no block Gauss-Seidel sweep.
"""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from ..._backend import Array, Scope, jit, parallel, petsc
from . import _block_kernels as kernels
from ._scaling import Scaled


def _across_ranks(
    scope: Scope, scaled: Scaled
) -> tuple[Callable[[Array, PETSc.Vec, float], None], Array]:
    """Assemble R on the rows that have any of it. Collective.

    Returns:
        A collective function that adds a multiple of R x to an array, and for each owned facet the
        most relaxation with which the sweeps converge.
    """
    cells, m = scaled.cells, scaled.width
    facet_map, owned = cells.facet_map, cells.facet_map.size_local
    rim = np.unique(np.flatnonzero((free := scaled.free) >= owned) // (cells.dim + 1))
    rows, columns = free[rim, :, None], free[rim, None]
    pairs = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) >= owned)
    one, other, blocks = scaled.pairs(rim, pairs & (rows != columns))
    # A sweep treats R as Jacobi does. It converges if 2/relaxation − 1 exceeds the row sums.
    sizes = np.column_stack([np.ones(len(one)), np.linalg.norm(blocks, 2, axis=(1, 2))])
    counts, sums = parallel.assemble(facet_map, one, sizes)[:owned].T
    used = (m * np.flatnonzero(counts)[:, None] + np.arange(m)).ravel()

    numbers = parallel.numbered(facet_map, counts > 0)
    matrix = petsc.create_square(scope, cells.comm, counts[counts > 0], m)
    petsc.add_blocks(matrix, numbers[one, None], numbers[other, None], blocks)
    matrix.assemble()
    source, result = [scope.own(vector) for vector in matrix.createVecs()]

    def add_to(target: Array, x: PETSc.Vec, factor: float) -> None:
        source.array_w[:] = x.array_r[used]
        matrix.mult(source, result)
        target[used] += factor * result.array_r

    return add_to, 2 / (1.1 + sums)


class BlockMatrix:
    """Products and Gauss-Seidel sweeps. An instance is the context of a PETSc shell matrix.

    Attributes:
        matrix: The shell.
    """

    def __init__(self, scope: Scope, scaled: Scaled) -> None:
        """Assemble the matrix. Collective."""
        cells, m = scaled.cells, scaled.width
        owned, self._size = cells.facet_map.size_local, jit.constant(m)
        starts, columns, places = kernels.pattern(scaled.free, owned)
        self._upper = starts, columns, scaled.blocks(slice(None), places, len(columns))
        self._add_rest: Callable | None = None
        self._limits: Array | float = np.inf
        if cells.comm.size > 1:
            self._add_rest, self._limits = _across_ranks(scope, scaled)
        sizes = ((scaled.rows, PETSc.DETERMINE),) * 2
        self.matrix = scope.own(PETSc.Mat().createPython(sizes, self, cells.comm))
        self.matrix.setUp()
        self._lower = np.zeros(scaled.rows)
        self._work = scope.own(self.matrix.createVecLeft())

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = A x. Collective."""
        kernels.multiply(self._size, self._upper, x.array_r, y.array_w)
        if self._add_rest:
            self._add_rest(y.array_w, x, 1)

    def sweeps(self, count: int, relaxation: float) -> list[Array]:
        """Return the relaxation of each owned facet in each of some sweeps."""
        factors = np.full(len(self._upper[0]) - 1, relaxation)
        return [np.minimum(factors, self._limits)] * count

    def presmooth(
        self, b: PETSc.Vec, x: PETSc.Vec, residual: PETSc.Vec, sweeps: list[Array]
    ) -> None:
        """Sweep backwards from x = 0, and leave b − A x in `residual`. Collective."""
        for sweep, factors in enumerate(sweeps):
            step, load = (self._work, residual.array_w) if sweep else (x, b.array_r)
            arrays = factors, load, step.array_w, residual.array_w
            kernels.backward(self._size, self._upper, *arrays)
            if self._add_rest:
                self._add_rest(residual.array_w, step, -1)
            if sweep:
                x.axpy(1, step)

    def postsmooth(self, b: PETSc.Vec, x: PETSc.Vec, sweeps: list[Array]) -> None:
        """Sweep forwards, which is the adjoint of `presmooth`. Collective."""
        for factors in reversed(sweeps):
            if self._add_rest:
                self._add_rest(self._lower, x, 1)
            kernels.forward(self._size, self._upper, factors, b.array_r, x.array_w, self._lower)
