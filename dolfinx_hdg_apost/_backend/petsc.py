"""PETSc objects that are destroyed explicitly, when their `Scope` closes."""

import itertools
import sys
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from . import parallel
from .failures import Vote
from .parallel import Array, over_ranks

_numbers = itertools.count()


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


def create_square(scope: Scope, comm: MPI.Comm, lengths: Array, block: int = 1) -> PETSc.Mat:
    """Return a square matrix whose rows of blocks have at most these lengths. Collective."""
    owned = len(lengths) * block
    total = over_ranks(comm, owned)
    limits, lengths = (owned, total - owned), (block * lengths).repeat(block)
    nonzeros = tuple(lengths.clip(max=limit).astype(PETSc.IntType) for limit in limits)
    sizes = ((owned, PETSc.DETERMINE),) * 2
    matrix = scope.own(PETSc.Mat().createAIJ(size=sizes, bsize=block, nnz=nonzeros, comm=comm))
    # PETSc sets this only on ranks that have rows, and assembly hangs unless all agree on it.
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    return matrix


def add_blocks(matrix: PETSc.Mat, rows: Array, columns: Array, blocks: Array) -> None:
    """Add one dense matrix for each row of block indices. Negative indices are skipped."""
    if len(rows):
        rows, columns = (np.ascontiguousarray(i, dtype=PETSc.IntType) for i in (rows, columns))
        values = np.ascontiguousarray(blocks).reshape(len(rows), -1)
        matrix.setValuesBlockedRCV(rows, columns, values, addv=PETSc.InsertMode.ADD_VALUES)


def declare_elliptic(scope: Scope, matrix: PETSc.Mat, constant: Array) -> None:
    """Tell algebraic multigrid that a matrix is symmetric, and its entries for the function 1."""
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    smooth = scope.own(matrix.createVecLeft())
    smooth.array[:] = constant / parallel.norm(matrix.comm.tompi4py(), constant)
    matrix.setNearNullSpace(scope.own(PETSc.NullSpace().create(False, [smooth], matrix.comm)))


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


def factored(scope: Scope, matrix: PETSc.Mat) -> Callable[[Array], Array]:
    """Return a function that solves for a load, if there are `direct_options`. Both are collective.

    Its result lasts until the next call.
    """
    solver = create_solver(scope, matrix, direct_options(matrix.comm.size) or {})
    solver.setUp()
    load, solution = (scope.own(vector) for vector in matrix.createVecs())

    def solve(values: Array) -> Array:
        load.array_w[:] = values
        solver.solve(load, solution)
        return solution.array_r

    return solve
