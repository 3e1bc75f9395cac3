"""The HDG solve: condense, solve for the traces, recover."""

from collections.abc import Mapping
from contextlib import closing
from typing import Any, Self

from petsc4py import PETSc

import numpy as np

from .._backend import Scope, collective, parallel
from ..equation import Loads, present_loads
from ..problem import Problem, statement_of
from ..schemes import Discretization, Scheme, discretize
from ._linear import checked_options
from ._solution import Solution, Solved
from ._system import CondensedSystem, initial_trace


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
        self._problem, options = problem, checked_options(petsc_options)
        self._held = CondensedSystem(discretize(problem, scheme), options)

    def close(self) -> None:
        """Destroy the PETSc objects and release the matrices. The solutions stay valid."""
        self._held.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def _system(self) -> CondensedSystem:
        if not self._held.is_open:
            raise ValueError("The Solver is closed. Use it inside its with block.")
        return self._held

    def _discretize(self, problem: Problem | None) -> tuple[Problem, Discretization, Loads]:
        operator = own = self._system.operator
        problem = self._problem if problem is None else problem
        if statement_of(problem).cells.mesh is not own.cells.mesh:
            raise ValueError("problem has another mesh than the Solver. Make a Solver for it.")
        if problem is not self._problem or own.may_be_outdated():
            operator = discretize(problem, own.scheme)
            for (name, new), old in zip(
                operator.arrays().items(), own.arrays().values(), strict=True
            ):
                if parallel.anywhere(own.cells.comm, not np.array_equal(old, new)):
                    raise ValueError(
                        f"problem has another {name} than the Solver's matrix. Only the source and "
                        "the boundary values may change: make a new Solver."
                    )
        return problem, operator, present_loads(statement_of(problem), operator)

    def solve(self, problem: Problem | None = None) -> Solution:
        """Return a solution, for the present values of all Constants and Functions.

        Args:
            problem: One on the same mesh that differs only in its source and boundary values,
                as from `Problem.replace`. The default is the solver's own.
        """
        system, (problem, operator, loads) = self._system, self._discretize(problem)
        state = system.solve(operator, loads, again=True)
        return Solution(problem, Solved(state, system), system.traces.iterations)

    def _traces_alone(self) -> CondensedSystem:
        if self._system.operator.conductors.count:
            raise ValueError("The trace system lacks the levels of Floating. Use solve.")
        return self._system

    def create_matrix(self) -> PETSc.Mat:
        """Return the symmetric positive definite trace matrix. The caller destroys it.

        It has a block of unknowns for each facet, scaled so that the diagonal blocks are the
        identity. `recover` turns them into a solution.
        """
        with closing(Scope(self._problem.mesh.comm)) as scope:
            return self._traces_alone().traces.scaled.assemble(scope).copy()

    def create_vector(self, problem: Problem | None = None) -> PETSc.Vec:
        """Return the right-hand side for `problem`, as in `solve`. The caller destroys it."""
        system, (_, operator, loads) = self._traces_alone(), self._discretize(problem)
        scaled = system.traces.scaled
        state = system.condensed.recover(operator, loads, initial_trace(operator, loads))
        sizes = (scaled.rows, PETSc.DETERMINE), scaled.width
        vector = PETSc.Vec().createMPI(*sizes, operator.cells.comm)
        scaled.to_vector(system.condensed.residual(state), vector)
        return vector

    def recover(self, x: PETSc.Vec, problem: Problem | None = None) -> Solution:
        """Return the solution for unknowns x, which need not solve the trace system exactly.

        Args:
            x: A vector like that of `create_vector`.
            problem: The problem that was given to `create_vector`.
        """
        scaled, (problem, operator, loads) = self._system.traces.scaled, self._discretize(problem)
        with collective(operator.cells.comm):
            if not isinstance(x, PETSc.Vec) or x.getLocalSize() != scaled.rows:
                raise ValueError("x does not fit the matrix. Give a Vec like create_vector's.")
            if not np.isfinite(x.array_r).all():
                raise ValueError("x is not finite. Check that your solver converged.")
        condensed = self._system.condensed
        state = condensed.recover(
            operator, loads, initial_trace(operator, loads) + scaled.from_vector(x)
        )
        return Solution(problem, Solved(condensed.finish(state), self._system))


def solve(
    problem: Problem, scheme: Scheme, *, petsc_options: Mapping[str, Any] | None = None
) -> Solution:
    """Solve a problem with an HDG scheme. Collective.

    On a floating body, where u is known up to a constant only, the solution has mean zero.

    Args:
        problem: The problem.
        scheme: `Primal(degree)` or `Mixed(degree)`.
        petsc_options: Options for the trace system's KSP, as for DOLFINx's `LinearProblem`.
            Those not given are CG's with a two-level preconditioner.

    Raises:
        ConvergenceError: If the linear solver does not converge.
    """
    options, operator = checked_options(petsc_options), discretize(problem, scheme)
    loads = present_loads(statement_of(problem), operator)
    with closing(CondensedSystem(operator, options)) as system:
        state = system.solve(operator, loads)
        return Solution(problem, Solved(state, system), system.traces.iterations)
