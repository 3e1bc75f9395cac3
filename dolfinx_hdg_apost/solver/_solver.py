"""The HDG solve: condense, solve for the traces, recover."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any, Self

from petsc4py import PETSc

import numpy as np

from .._numerics import compat, parallel
from .._numerics.parallel import Array
from ..problem import Problem
from ..schemes._schemes import Scheme, check_arguments
from . import _iteration as iteration
from ._condensation import Condensed
from ._discretization import Discretization
from ._solution import Solution
from ._state import State
from ._trace_system import TraceSystem, checked_options


def _operator(data: Discretization) -> dict[str, Array]:
    """Return all that the matrix depends on, by the name under which users know it."""
    return {
        "coefficient": data.coefficient.modes,
        "Dirichlet boundary": data.fixed,
        "Robin coefficient": data.transfer.modes,
        "stabilization": data.alpha,
    }


class Solver:
    """The condensed matrix of a problem and its preconditioner, for any number of loads.

    Use it in a `with` block, or call `close`. Making one and all its methods are collective.
    While it is open, `enclose` uses it for the adjoint problems of its solutions.

    Args:
        problem: The problem.
        scheme: `Primal(degree)` or `Mixed(degree)`.
        petsc_options: As for `solve`.

    Example:
        >>> from mpi4py import MPI
        >>> from dolfinx import mesh
        >>> import dolfinx_hdg_apost as hdg
        >>> problem = hdg.Problem(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), source=1.0)
        >>> with hdg.Solver(problem, hdg.Primal(1)) as solver:
        ...     once, twice = solver.solve(), solver.solve(problem.replace(source=2.0))
        >>> round(hdg.estimate(twice).bound / hdg.estimate(once).bound, 6)
        2.0
    """

    def __init__(
        self, problem: Problem, scheme: Scheme, *, petsc_options: Mapping[str, Any] | None = None
    ) -> None:
        compat.require_real_build()
        check_arguments(problem, scheme)
        self._problem, self._options = problem, checked_options(petsc_options)
        self._build(Discretization(problem, scheme))

    def _build(self, data: Discretization) -> None:
        self._data, self._stack, condensed = data, ExitStack(), Condensed(data)
        with ExitStack() as on_failure:
            on_failure.push(self._stack)
            self._held: TraceSystem | None = TraceSystem(
                self._stack, data, condensed, self._options
            )
            on_failure.pop_all()

    def close(self) -> None:
        """Destroy the PETSc objects and release the matrices. The solutions stay valid."""
        self._held = None
        self._stack.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def _system(self) -> TraceSystem:
        if self._held is None:
            raise ValueError("The Solver is closed. Use it inside its with block.")
        return self._held

    def _discretize(self, problem: Problem | None) -> tuple[Problem, Discretization]:
        own = self._system.scaled.data
        problem = self._problem if problem is None else problem
        check_arguments(problem, own.scheme)
        if problem.mesh is not own.cells.mesh:
            raise ValueError("problem has another mesh than the Solver. Make a Solver for it.")
        data = Discretization(problem, own.scheme)
        for (name, old), new in zip(_operator(own).items(), _operator(data).values(), strict=True):
            if parallel.anywhere(own.cells.comm, not np.array_equal(old, new)):
                raise ValueError(
                    f"problem has another {name} than the Solver's matrix. Only the source and "
                    "the boundary values may change: make a new Solver."
                )
        return problem, data

    def _solve_state(self, data: Discretization, guess: Array | None = None) -> State:
        system = self._system
        system.iterations = 0
        return iteration.solve_traces(system, system.scaled.condensed, data, guess)

    def _solve(
        self, problem: Problem, data: Discretization, guess: Array | None = None
    ) -> Solution:
        state = self._solve_state(data, guess)
        return Solution(problem, state, self._system.iterations, self)

    def _solve_own(self, guess: Array | None = None) -> Solution:
        """Solve with the data as they were when the solver was made."""
        return self._solve(self._problem, self._data, guess)

    def solve(self, problem: Problem | None = None) -> Solution:
        """Return a solution, for the present values of all Constants and Functions.

        Args:
            problem: One on the same mesh that differs only in its source and boundary values,
                as from `Problem.replace`. The default is the solver's own.
        """
        return self._solve(*self._discretize(problem))

    def create_matrix(self) -> PETSc.Mat:
        """Return the symmetric positive definite trace matrix. The caller destroys it.

        It has a block of unknowns for each facet, scaled so that the diagonal blocks are the
        identity. `recover` turns them into a solution.
        """
        with ExitStack() as stack:
            return self._system.scaled.assemble(stack).copy()

    def _start(self, problem: Problem | None) -> tuple[Problem, State]:
        problem, data = self._discretize(problem)
        condensed = self._system.scaled.condensed
        return problem, iteration.recovered(data, condensed, iteration.initial_trace(data))

    def create_vector(self, problem: Problem | None = None) -> PETSc.Vec:
        """Return the right-hand side for `problem`, as in `solve`. The caller destroys it."""
        scaled, (_, state) = self._system.scaled, self._start(problem)
        vector = PETSc.Vec().createMPI(
            (scaled.rows, PETSc.DETERMINE), scaled.lower.shape[1], state.data.cells.comm
        )
        scaled.to_vector(iteration.residual(state, scaled.condensed), vector)
        return vector

    def recover(self, x: PETSc.Vec, problem: Problem | None = None) -> Solution:
        """Return the solution for unknowns x, which need not solve the trace system exactly.

        Args:
            x: A vector like that of `create_vector`.
            problem: The one that was given to `create_vector`.
        """
        scaled, (problem, state) = self._system.scaled, self._start(problem)
        with parallel.collective(state.data.cells.comm):
            if not isinstance(x, PETSc.Vec) or x.getLocalSize() != scaled.rows:
                raise ValueError("x does not fit the matrix. Give a Vec like create_vector's.")
            if not np.isfinite(x.array_r).all():
                raise ValueError("x is not finite. Check that your solver converged.")
        trace = state.trace + scaled.from_vector(x)
        state = iteration.recovered(state.data, scaled.condensed, trace)
        return Solution(problem, iteration.finished(state, scaled.condensed), 0, self)


def solve_alike(solution: Solution, data: Discretization, guess: Array | None) -> State:
    """Solve for other loads with a solution's matrix, rebuilt if it is gone. Collective."""
    solver = solution._solver
    if solver is not None and solver._held is not None:
        return solver._solve_state(data, guess)
    fresh = Solver.__new__(Solver)
    fresh._options = {} if solver is None else solver._options
    fresh._build(data)
    with fresh:
        return fresh._solve_state(data, guess)


def solve(
    problem: Problem, scheme: Scheme, *, petsc_options: Mapping[str, Any] | None = None
) -> Solution:
    """Solve a problem with an HDG scheme. Collective.

    On a body with neither a Dirichlet nor a Robin boundary, the solution has mean zero.

    Args:
        problem: The problem.
        scheme: `Primal(degree)` or `Mixed(degree)`.
        petsc_options: Options for the trace system's KSP, as for DOLFINx's `LinearProblem`.
            Those not given are CG's with a two-level preconditioner.

    Raises:
        ConvergenceError: If the linear solver does not converge.
    """
    with Solver(problem, scheme, petsc_options=petsc_options) as solver:
        return solver._solve_own()
