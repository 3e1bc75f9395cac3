"""The global system for the traces, in PETSc."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from petsc4py import PETSc

import numpy as np

from .._numerics import petsc
from .._numerics.parallel import Array
from .._numerics.stages import stage
from ._block_matrix import BlockMatrix
from ._condensation import Condensed
from ._discretization import Discretization
from ._multigrid import Multigrid
from ._scaling import Scaled

# Up to this many unknowns, by dimension, a factorization is about as fast as multigrid.
_DIRECT_LIMIT = {2: 20_000, 3: 5_000}
# From this many on, a solve that has a guess stops early. Smaller ones are cheap to solve in full,
# which gives adaptive runs the same meshes on any number of ranks.
_GUESS_LIMIT = 100_000
# The default solver turns to a factorization after this many iterations.
_PATIENCE = 300
_CG = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_atol": 0, "ksp_rtol": 1e-10}
# With any of these the user has chosen the accuracy, and the solver runs once.
_ACCURACY_OPTIONS = {"ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_norm_type", "ksp_convergence_test"}
_REASONS = {
    value: name
    for name, value in vars(PETSc.KSP.ConvergedReason).items()
    if name.startswith("DIVERGED")
}


class ConvergenceError(RuntimeError):
    """The linear solver did not converge."""


def _direct_options(ranks: int) -> dict[str, object] | None:
    """Return the options for the best factorization at hand, if there is one."""
    for package, kind in (("mumps", "cholesky"), ("superlu_dist", "lu"), ("petsc", "lu")):
        if ranks == 1 if package == "petsc" else PETSc.Sys.hasExternalPackage(package):
            # In parallel, MUMPS can outgrow the workspace that it has forecast.
            room = {"mat_mumps_icntl_14": 200} if package == "mumps" else {}
            solver = {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_solver_type": package}
            return {**solver, **room}
    return None


def checked_options(options: Any) -> dict[str, Any]:
    """Return the argument `petsc_options` as a dict without leading dashes."""
    if options is None:
        return {}
    if not isinstance(options, Mapping) or not all(isinstance(name, str) for name in options):
        raise TypeError(f'petsc_options is {options!r}. Give a dict such as {{"ksp_rtol": 1e-8}}.')
    return {name.lstrip("-"): value for name, value in options.items()}


class TraceSystem:
    """Solves for corrections to the traces. All methods are collective.

    Attributes:
        scaled: The matrix, and the basis in which PETSc sees it.
        controlled: Whether the accuracy is ours to choose, because the options leave it open.
        takes_guess: Whether it also iterates, on a system large enough for a guess to pay.
        iterations: Krylov iterations so far. A factorization counts one for each solve.
    """

    def __init__(
        self,
        stack: ExitStack,
        data: Discretization,
        condensed: Condensed,
        options: Mapping[str, Any],
    ) -> None:
        """Assemble the matrix and choose the solver. The stack owns the PETSc objects."""
        self._stack, self._options, cells = stack, options, data.cells
        with stage("assemble"):
            self.scaled = Scaled(data, condensed)
        self.controlled, self.iterations = not _ACCURACY_OPTIONS & set(options), 0
        self._fallback = None if options else _direct_options(cells.comm.size)
        self._size = cells.comm.allreduce(self.scaled.rows)
        if self._fallback and self._size <= _DIRECT_LIMIT[cells.dim]:
            self._use_fallback()
        else:
            self._use({"ksp_max_it": _PATIENCE} if self._fallback else options)

    @contextmanager
    def _blaming_options(self) -> Iterator[None]:
        try:
            yield
        except PETSc.Error as error:
            if not self._options:
                raise
            raise ValueError(f"PETSc refused petsc_options={self._options}: {error}") from error

    def _use(self, options: Mapping[str, Any]) -> None:
        stack, chosen = self._stack, _CG | dict(options)
        if chosen["ksp_type"] != "cg" and "ksp_norm_type" not in options:
            del chosen["ksp_norm_type"]
        iterates = chosen["ksp_type"] != "preonly"
        self.takes_guess = self.controlled and iterates and self._size >= _GUESS_LIMIT
        with stage("assemble"):
            blocks = None if "pc_type" in options else BlockMatrix(stack, self.scaled)
            matrix = blocks.matrix if blocks else self.scaled.assemble(stack)
        with stage("precondition"), self._blaming_options():
            self._solver = petsc.create_solver(stack, matrix, chosen)
            if blocks:
                self._solver.getPC().setType(PETSc.PC.Type.PYTHON)
                self._solver.getPC().setPythonContext(Multigrid(stack, self.scaled, blocks))
            self._solver.setUp()
        self._tolerances = self._solver.getTolerances()
        self._load, self._result = (petsc.own(stack, vector) for vector in matrix.createVecs())

    def _use_fallback(self) -> None:
        assert self._fallback is not None
        self._use(self._fallback)
        self._fallback = None

    def solve(
        self, residual: Array, tolerances: tuple[float, float] | None = None
    ) -> tuple[Array, float]:
        """Return the correction on each facet of each cell, and its energy norm.

        Args:
            residual: Each cell's part of the residual, (n, dim + 1, m).
            tolerances: The relative and the absolute energy norm of the error at which to stop,
                or None for the solver's own.
        """
        self.scaled.to_vector(residual, self._load)
        self._solver.setTolerances(*(tolerances or self._tolerances))
        with stage("iterate"), self._blaming_options():
            self._solver.solve(self._load, self._result)
        self.iterations += self._solver.getIterationNumber()
        reason, energy = self._solver.getConvergedReason(), abs(self._load.dot(self._result))
        if reason < 0 or not np.isfinite(energy):
            if self._fallback:
                self._use_fallback()
                return self.solve(residual, tolerances)
            raise ConvergenceError(
                f"The linear solver did not converge: {_REASONS.get(reason, 'values not finite')} "
                f"after {self._solver.getIterationNumber()} iterations. "
                "Check petsc_options and the stabilization."
            )
        return self.scaled.from_vector(self._result), energy**0.5
