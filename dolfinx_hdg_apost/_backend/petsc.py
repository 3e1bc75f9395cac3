"""PETSc objects that are destroyed explicitly, when their `Scope` closes."""

import itertools
import sys
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse

from . import parallel
from .failures import Vote
from .parallel import Array

_numbers = itertools.count()
_AMG_OPTIONS = {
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


class Scope:
    """Owns PETSc objects, and the names of their `options`. Making and closing it are collective.

    Destroying is collective too, but an exception may be under way on one rank alone. Then the
    objects stay until all ranks are known to be together again.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._vote: Vote | None = Vote(comm)
        self._objects = ExitStack()
        self.options: list[str] = []

    def own(self, thing: Any) -> Any:
        """Return a PETSc object, which the scope will destroy."""
        self._objects.callback(thing.destroy)
        return thing

    def close(self) -> None:
        """Remove the options and destroy the objects."""
        vote, self._vote = self._vote, None
        while self.options:
            PETSc.Options().delValue(self.options.pop())
        if vote and vote.comm.size > 1 and vote.cast(sys.exception() is not None) != vote.comm.size:
            vote.postpone(self._objects.pop_all().close)
        self._objects.close()


def create_matrix(
    scope: Scope, comm: MPI.Comm, shape: tuple, nonzeros: Any, block: int = 1, blocked: bool = False
) -> PETSc.Mat:
    """Return a sparse matrix with `shape` local rows and columns. Collective."""
    sizes = tuple((count, PETSc.DETERMINE) for count in shape)
    create = PETSc.Mat().createBAIJ if blocked else PETSc.Mat().createAIJ
    matrix = scope.own(create(size=sizes, bsize=block, nnz=nonzeros, comm=comm))
    # PETSc sets this only on ranks that have rows, and assembly hangs unless all agree on it.
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    return matrix


def add_blocks(matrix: PETSc.Mat, rows: Array, columns: Array, blocks: Array) -> None:
    """Add one dense matrix for each row of block indices. Negative indices are skipped."""
    if len(rows):
        rows, columns = (np.ascontiguousarray(i, dtype=PETSc.IntType) for i in (rows, columns))
        values = np.ascontiguousarray(blocks).reshape(len(rows), -1)
        matrix.setValuesBlockedRCV(rows, columns, values, addv=PETSc.InsertMode.ADD_VALUES)


def assemble_cells(
    scope: Scope, index_map: Any, entities: Array, numbers: Array, blocks: Array
) -> PETSc.Mat:
    """Return the sum of the cells' dense `blocks`. Collective.

    Args:
        scope: Owns the result.
        index_map: Of the entities that carry the unknowns.
        entities: Those of each cell, (n, k).
        numbers: The row of each owned and ghost entity, or −1 to leave it out.
        blocks: (n, k, k).
    """
    width, comm = entities.shape[1], index_map.comm
    entities = entities.astype(np.int32)
    where = entities.repeat(width), entities.take(np.tile(np.arange(width), width), 1).ravel()
    local = scipy.sparse.csr_array((blocks.ravel(), where), shape=(len(numbers),) * 2)
    lengths = parallel.synchronize(index_map, np.diff(local.indptr).astype(float))
    lengths = lengths[: index_map.size_local][numbers[: index_map.size_local] >= 0]
    owned = len(lengths)
    limits = owned, comm.allreduce(owned) - owned
    nonzeros = tuple(lengths.clip(max=limit).astype(PETSc.IntType) for limit in limits)
    matrix = create_matrix(scope, comm, (owned, owned), nonzeros)
    starts, columns = local.indptr.astype(PETSc.IntType), numbers[local.indices]
    matrix.setValuesIJV(starts, columns, local.data, PETSc.InsertMode.ADD_VALUES, numbers)
    matrix.assemble()
    return matrix


def declare_elliptic(scope: Scope, matrix: PETSc.Mat, constant: Array) -> None:
    """Tell algebraic multigrid that a matrix is symmetric, and its entries for the function 1."""
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    smooth = scope.own(matrix.createVecLeft())
    smooth.array[:] = constant / parallel.norm(matrix.comm.tompi4py(), constant)
    matrix.setNearNullSpace(scope.own(PETSc.NullSpace().create(False, [smooth], matrix.comm)))


def equilibrate(scope: Scope, matrix: PETSc.Mat) -> PETSc.Vec:
    """Scale a scalar Laplacian to a unit diagonal, and return the scaling. Collective.

    PETSc's absolute thresholds then mean the same in any units.
    """
    scaling = scope.own(matrix.getDiagonal())
    root = np.sqrt(np.abs(scaling.array_r))
    root[root == 0] = 1
    scaling.array[:] = 1 / root
    matrix.diagonalScale(scaling, scaling)
    declare_elliptic(scope, matrix, root)
    return scaling


def laplacian_options(matrix: PETSc.Mat) -> dict[str, Any]:
    """Return the options of a preconditioner for a matrix from `equilibrate`."""
    # GAMG insists on coarsening, and breaks down on a matrix of a few rows.
    small = matrix.getSize()[0] <= 1000
    return {"pc_type": "redundant", "redundant_pc_type": "lu"} if small else _AMG_OPTIONS


def direct_options(ranks: int) -> dict[str, object] | None:
    """Return the options for the best factorization at hand, if there is one."""
    for package, kind in (("mumps", "cholesky"), ("superlu_dist", "lu"), ("petsc", "lu")):
        if ranks == 1 if package == "petsc" else PETSc.Sys.hasExternalPackage(package):
            # In parallel, MUMPS can outgrow the workspace that it has forecast.
            room = {"mat_mumps_icntl_14": 200} if package == "mumps" else {}
            solver = {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_solver_type": package}
            return {**solver, **room}
    return None


def create_solver(scope: Scope, matrix: PETSc.Mat, options: Mapping[str, Any]) -> PETSc.KSP:
    """Return a solver whose options stay in PETSc's database until the scope closes."""
    solver = scope.own(PETSc.KSP().create(matrix.comm))
    solver.setOperators(matrix)
    solver.setOptionsPrefix(f"hdg{next(_numbers)}_")
    database = PETSc.Options(solver.getOptionsPrefix())
    for name, value in options.items():
        database[name] = value
        scope.options.append(f"{solver.getOptionsPrefix()}{name}")
    solver.setFromOptions()
    return solver
