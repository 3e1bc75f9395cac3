"""The global system for the traces, in PETSc."""

import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

import numpy as np

from ..._backend import Array, Scope, parallel, petsc, stage, warn
from ..._simplex import lanes
from ...schemes import Discretization
from ._block_matrix import BlockMatrix
from ._multigrid import Multigrid
from ._scaling import Scaled

# Up to this many unknowns, by dimension, a factorization is as fast as multigrid for twenty loads.
_DIRECT_LIMIT = {2: 20_000, 3: 5_000}
# From this many on, a solve that has a guess stops early. Smaller ones are cheap to solve in full,
# which gives adaptive runs the same meshes on any number of ranks.
_GUESS_LIMIT = 100_000
# The default solver turns to a factorization after this many iterations.
_PATIENCE = 300
_CG = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_atol": 0, "ksp_rtol": 1e-10}
# With any of these the user has chosen the accuracy, and the solver runs once.
_ACCURACY_OPTIONS = {"ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_norm_type", "ksp_convergence_test"}
_STRICT = "ksp_error_if_not_converged"
_REASONS = {code: n for n, code in vars(PETSc.KSP.ConvergedReason).items() if "DIVERGED" in n}


class ConvergenceError(RuntimeError):
    """The linear solver did not converge."""


def is_worth_a_guess(size: int) -> bool:
    """Return whether a system with this many unknowns may make use of a guess."""
    return size >= _GUESS_LIMIT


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
        takes_guess: Whether the solver also iterates, on a system large enough for a guess to pay.
        iterations: Krylov iterations so far. A factorization counts one for each solve.
    """

    _solver: Any

    def __init__(
        self,
        operator: Discretization,
        schur: lanes.Stack,
        on_boundary: Array,
        options: Mapping[str, Any],
        loads: float = np.inf,
        has_coarse_level: bool = True,
    ) -> None:
        """Assemble the matrix from the arrays of `Condensed`, and choose a solver for the loads."""
        self._options, self._comm, self._unchecked = options, operator.cells.comm, list(options)
        self._has_coarse_level = has_coarse_level
        with stage("assemble"):
            self.scaled = Scaled(operator, schur, on_boundary)
        self.controlled, self.iterations = not _ACCURACY_OPTIONS & set(options), 0
        self._fallback = None if options else petsc.direct_options(self._comm.size)
        self._size, self._chosen = self._comm.allreduce(self.scaled.rows), options
        if self._fallback and self._size <= _DIRECT_LIMIT[operator.cells.dim] * min(loads / 20, 1):
            self._chosen, self._fallback = self._fallback, None
        elif self._fallback:
            self._chosen = {"ksp_max_it": _PATIENCE}
        self._build()

    def close(self) -> None:
        """Destroy the PETSc objects."""
        self._scope.close()

    @contextmanager
    def _calling_petsc(self) -> Iterator[None]:
        """Give an error its true cause. It leaves PETSc's objects unusable, so they are dropped."""
        try:
            yield
        except BaseException as error:
            self.close()
            self._solver, cause = None, error
            while isinstance(cause, PETSc.Error) and cause.__cause__:
                cause = cause.__cause__
                # The error's frames hold vectors, which each rank would let go at another time.
                traceback.clear_frames(cause.__traceback__)
            if isinstance(cause, PETSc.Error) and self._options:
                raise ValueError(f"PETSc refused petsc_options={self._options}: {error}") from error
            raise cause from None

    def _build(self) -> None:
        chosen, self._scope = _CG | dict(self._chosen), Scope(self._comm)
        if chosen["ksp_type"] != "cg" and "ksp_norm_type" not in self._chosen:
            del chosen["ksp_norm_type"]
        scope, iterates = self._scope, chosen["ksp_type"] != "preonly"
        self.takes_guess = self.controlled and iterates and is_worth_a_guess(self._size)
        with self._calling_petsc():
            with stage("assemble"):
                blocks = None if "pc_type" in chosen else BlockMatrix(scope, self.scaled)
                matrix = blocks.matrix if blocks else self.scaled.assemble(scope)
            with stage("precondition"):
                self._solver = solver = petsc.create_solver(scope, matrix, chosen)
                # `solve` raises the error itself, unless the options say that there is none.
                self._strict = _STRICT not in chosen or solver.getErrorIfNotConverged()
                solver.setErrorIfNotConverged(False)
                if blocks:
                    solver.getPC().setType(PETSc.PC.Type.PYTHON)
                    cycle = Multigrid(scope, self.scaled, blocks, self._has_coarse_level)
                    solver.getPC().setPythonContext(cycle)
                solver.setUp()
        self._tolerances = solver.getTolerances()
        self._vectors = [scope.own(vector) for vector in matrix.createVecs()]
        if solver.getInitialGuessNonzero():
            self._vectors.append(scope.own(matrix.createVecRight()))

    def _report_unused(self, prefix: str) -> None:
        """Warn once of options that no rank has read. Some are not read before the first solve."""
        names, self._unchecked, used = sorted(self._unchecked), [], PETSc.Options().used
        if unused := [n for n in names if not parallel.anywhere(self._comm, used(prefix + n))]:
            warn(
                f"petsc_options has {', '.join(unused)}, which PETSc did not use. Check the "
                "spelling, and that the chosen solver has such an option."
            )

    def solve(
        self, residual: Array, tolerances: tuple[float, float] | None = None, *, again: bool = False
    ) -> tuple[Array, float]:
        """Return the correction on each facet of each cell, and its energy norm.

        Args:
            residual: Each cell's part of the residual, (n, dim + 1, m).
            tolerances: The relative and the absolute energy norm of the error at which to stop,
                or None for the solver's own.
            again: Start from the last result with this flag, if the options ask for a guess.
        """
        if self._solver is None:
            self._build()
        solver, load, result = self._solver, self._vectors[0], self._vectors[-1 if again else 1]
        self._vectors[1].zeroEntries()
        reduced, local = self.scaled.contacts.reduced(residual)
        self.scaled.to_vector(reduced, load)
        solver.setTolerances(*(tolerances or self._tolerances))
        with stage("iterate"), self._calling_petsc():
            solver.solve(load, result)
        self._report_unused(solver.getOptionsPrefix())
        self.iterations += solver.getIterationNumber()
        reason, energy = solver.getConvergedReason(), abs(load.dot(result))
        if np.isfinite(energy) and not (reason < 0 and self._strict):
            traces = self.scaled.contacts.expanded(self.scaled.from_vector(result), residual)
            return traces, abs(energy + self._comm.allreduce(local)) ** 0.5
        result.zeroEntries()
        if not self._fallback:
            raise ConvergenceError(
                f"The linear solver did not converge: {_REASONS.get(reason, 'values not finite')} "
                f"after {solver.getIterationNumber()} iterations. "
                "Check petsc_options and the stabilization."
            )
        self.close()
        self._chosen, self._fallback, self._solver = self._fallback, None, None
        return self.solve(residual, tolerances)
