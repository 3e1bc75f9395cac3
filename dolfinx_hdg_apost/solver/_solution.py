"""The discrete solution as DOLFINx Functions."""

import zlib
from contextlib import AbstractContextManager, closing, nullcontext
from typing import Any, NamedTuple

import ufl
from dolfinx import fem, mesh
from ufl.classes import Expr

from .._backend import collective, parallel, stage
from .._simplex import create_skeleton, functions, on_skeleton
from ..coefficient import scalar_expression, true_position
from ..equation import present_loads
from ..problem import Problem, statement_of
from ..schemes import Scheme, State, discretize
from ._foreign import misfit, read_state
from ._system import CondensedSystem
from ._uncondensed import check_one_trace


class Solved(NamedTuple):
    """The content of a `Solution`."""

    state: State  # The unknowns.
    system: CondensedSystem | None  # The system that gave the unknowns, if any.
    # For Functions of other code, the energy by which they miss their scheme.
    misfit: float | None = None

    def opened(self) -> AbstractContextManager[CondensedSystem]:
        """Return the matrix for a `with` block, rebuilt if the solver was closed. Collective."""
        if self.system and self.system.is_open:
            return nullcontext(self.system)
        return closing(
            CondensedSystem(self.state.operator, self.system.options if self.system else {})
        )


class Solution:
    """An HDG solution, as `solve` or `from_functions` returns it.

    Attributes:
        problem: The problem that was solved.
        scheme: The scheme that was used.
        u: u_h, a DG Function.
        flux: a∇u_h (a UFL expression) or σ_h (a DG Function), less any impressed flux.
        iterations: The iterations of the linear solver.
    """

    @stage("functions")
    def __init__(
        self, problem: Problem, solved: Solved, iterations: int = 0, given: tuple = (None,) * 4
    ) -> None:
        """`given` has the Functions and the map of `from_functions`."""
        u, trace, entity_map, flux = given
        self._solved, self._traces = solved, None if trace is None else (trace, entity_map)
        self._checksums: dict[str, tuple[fem.Function, int]] = {}
        state, operator = solved.state, solved.state.operator
        self.problem: Problem = problem
        self.scheme: Scheme = operator.scheme
        self.iterations: int = iterations
        self.u: fem.Function = (
            functions.from_modes(operator.cells, state.u, "u") if u is None else u
        )
        self.flux: Expr = operator.scheme.flux_expression(operator, self.u, state.sigma, flux)
        if components := state.loads.forcing.impressed:
            cells, x = operator.cells, true_position(operator.cells)
            q = [scalar_expression(cells, part, x, self.scheme.degree + 2) for part in components]
            self.flux -= ufl.as_vector(q + [0] * (self.flux.ufl_shape[0] - len(q)))
        self._watch(u=self.u, flux=self.flux, trace=trace)

    @classmethod
    def from_functions(
        cls,
        problem: Problem,
        scheme: Scheme,
        *,
        u: fem.Function,
        trace: fem.Function,
        entity_map: mesh.EntityMap,
        flux: fem.Function | None = None,
    ) -> "Solution":
        """Wrap an HDG solution that other code computed, so that it can be certified. Collective.

        The bound holds for any Functions. If they do not solve `scheme` it is larger, and the
        estimate's `notes` say so. The Functions are neither copied nor changed.

        Args:
            problem: The problem that they approximate.
            scheme: The degree and the stabilization that they were computed with.
            u: u_h, in any polynomial space of at most the scheme's degree.
            trace: û_h, on a submesh of all facets.
            entity_map: The map that `create_submesh` returned with that submesh.
            flux: σ_h ≈ a∇u, for `Mixed`. The flux of `Primal` is a∇u_h, so there it is not read.
        """
        operator, given = discretize(problem, scheme), (u, trace, entity_map, flux)
        check_one_trace("from_functions", operator)
        state = read_state(operator, present_loads(statement_of(problem), operator), *given)
        return cls(problem, Solved(state, None, misfit(state)), given=given)

    def interpolate(self, space: fem.FunctionSpace) -> fem.Function:
        """Return u_h at the nodes of a scalar space on the mesh that was given. Collective.

        That mesh may have any cells, and may since have been refined. Nodes outside the problem's
        `domain` get 0. The values are for pictures and further work, and have no bound.
        """
        if not isinstance(space, fem.FunctionSpace) or space.value_shape:
            raise TypeError(f"space is {space!r}. Give a scalar dolfinx.fem.FunctionSpace.")
        cells = self._checked().state.operator.cells
        return functions.sampled(
            self.u, space, 0.25 * parallel.largest(cells.comm, cells.diameter * (cells.kinds > 0))
        )

    def _on_skeleton(self) -> tuple[fem.Function, mesh.EntityMap]:
        if self._traces is None:
            state, skeleton = self._solved.state, create_skeleton(self._solved.state.operator.cells)
            self._traces = (
                on_skeleton(state.operator.cells, skeleton, state.trace, "trace"),
                skeleton[1],
            )
            self._watch(trace=self._traces[0])
        return self._traces

    @property
    def trace(self) -> fem.Function:
        """û_h, a DG Function on the submesh of all facets. Collective when first asked for."""
        return self._on_skeleton()[0]

    @property
    def entity_map(self) -> mesh.EntityMap:
        """From that submesh to the mesh, for `fem.form`. Collective when first asked for."""
        return self._on_skeleton()[1]

    def _watch(self, **named: Any) -> None:
        for name, function in named.items():
            if isinstance(function, fem.Function):
                self._checksums[name] = function, zlib.crc32(function.x.array)

    def _checked(self) -> Solved:
        """Refuse to vouch for Functions that no longer hold what was computed. Collective."""
        self._solved.state.operator.cells.check_unmoved()
        with collective(self.problem.mesh.comm):
            for name, (function, checksum) in self._checksums.items():
                if getattr(self, name) is not function or zlib.crc32(function.x.array) != checksum:
                    raise ValueError(
                        f"solution.{name} was changed after the solve, so a bound would not "
                        "hold for it. Change a copy, or certify it by Solution.from_functions."
                    )
        return self._solved


def solved_of(solution: Any) -> Solved:
    """Return the content of a solution whose Functions are unchanged. Collective."""
    if not isinstance(solution, Solution):
        raise TypeError(f"solution is a {type(solution).__name__}. Give the result of solve.")
    return solution._checked()  # noqa: SLF001
