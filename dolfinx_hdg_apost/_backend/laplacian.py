"""Scalar Laplacians in PETSc: their assembly from cells, and algebraic multigrid for them."""

from typing import Any

from petsc4py import PETSc

import numpy as np

from . import parallel, petsc
from .jit import kernel
from .parallel import Array
from .petsc import Scope

# Multigrid insists on coarsening, and breaks down on a matrix of a few rows.
_SMALL = 1000
_HAS_HYPRE = PETSc.Sys.hasExternalPackage("hypre")
_BOOMER = {
    "coarsen_type": "HMIS",
    "interp_type": "ext+i",
    "P_max": 4,
    "strong_threshold": 0.25,
    "no_CF": True,
    "relax_type_down": "l1-Gauss-Seidel",
    "relax_type_up": "backward-l1-Gauss-Seidel",
    "max_coarse_size": 50,
}
_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.08,
    "pc_gamg_threshold_scale": 0.5,
    "pc_gamg_aggressive_coarsening": 10,
    "pc_gamg_coarse_eq_limit": 400,
    "pc_gamg_esteig_ksp_max_it": 5,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


@kernel
def _compress(entities: Array, blocks: Array, size: int) -> tuple[Array, Array, Array]:
    """Return the sum of the blocks by rows. Entries that are mere round-off are left out."""
    count, width = entities.shape
    ends, seats = np.zeros(size + 2, np.int64), np.empty(entities.size, np.int64)
    for c in range(count):
        for i in range(width):
            ends[entities[c, i] + 2] += 1
    for row in range(size):
        ends[row + 2] += ends[row + 1]
    for c in range(count):
        for i in range(width):
            seats[ends[entities[c, i] + 1]] = 4 * c + i
            ends[entities[c, i] + 1] += 1
    starts, places, used = np.zeros(size + 1, np.int64), np.full(size, -1), 0
    columns, values = np.empty(blocks.size, np.int64), np.empty(blocks.size)
    for row in range(size):
        for seat in range(ends[row], ends[row + 1]):
            c, i = seats[seat] >> 2, seats[seat] & 3
            for j in range(width):
                column, value = entities[c, j], blocks[c, i, j]
                if abs(value) < 1e-14 * min(blocks[c, i, i], blocks[c, j, j]):
                    continue
                if places[column] < starts[row]:
                    places[column], columns[used], values[used] = used, column, 0.0
                    used += 1
                values[places[column]] += value
        starts[row + 1] = used
    return starts, columns[:used], values[:used]


def assemble(
    scope: Scope, index_map: Any, vertices: Array, numbers: Array, blocks: Array
) -> PETSc.Mat:
    """Return the sum of the cells' dense `blocks`. Collective.

    Args:
        scope: Owns the result.
        index_map: The index map of the vertices.
        vertices: The vertices of each cell, (n, dim + 1).
        numbers: The row of each owned and ghost vertex, or −1 to leave it out. Others may follow.
        blocks: (n, dim + 1, dim + 1).
    """
    starts, columns, values = _compress(vertices, blocks, len(numbers))
    lengths = parallel.synchronize(
        index_map, np.diff(starts)[: parallel.local_size(index_map)] * 1.0
    )
    lengths = lengths[: index_map.size_local][numbers[: index_map.size_local] >= 0]
    matrix, add = petsc.create_square(scope, index_map.comm, lengths), PETSc.InsertMode.ADD_VALUES
    matrix.setValuesIJV(starts.astype(PETSc.IntType), numbers[columns], values, add, numbers)
    matrix.assemble()
    return matrix


def prepare(scope: Scope, matrix: PETSc.Mat) -> tuple[Array, dict[str, Any]]:
    """Scale a matrix from both sides. Return the scaling, and a preconditioner's options.

    Collective. PETSc's absolute thresholds then mean the same in any units. hypre takes constants
    to be smooth, so it gets one factor for all rows.
    """
    scaling, is_small = scope.own(matrix.getDiagonal()), matrix.getSize()[0] <= _SMALL
    root = np.sqrt(np.abs(scaling.array_r))
    if is_classical := _HAS_HYPRE and not is_small:
        root[:] = parallel.largest(matrix.comm.tompi4py(), root)
    root[root == 0] = 1
    scaling.array[:] = 1 / root
    matrix.diagonalScale(scaling, scaling)
    if is_classical:
        options = {f"pc_hypre_boomeramg_{name}": value for name, value in _BOOMER.items()}
        return 1 / root, {"pc_type": "hypre"} | options
    if is_small:
        # A stiff body that a weak mass holds would leave a pivot that PETSc takes for zero.
        matrix.shift(3e-14)
        return 1 / root, {"pc_type": "redundant", "redundant_pc_type": "lu"}
    petsc.declare_elliptic(scope, matrix, root)
    return 1 / root, _GAMG
