"""The discrete solution as DOLFINx Functions."""

import zlib
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.classes import Expr

from .._numerics import functions, parallel
from .._numerics.stages import stage
from ..problem import Problem
from ..schemes._schemes import Mixed, Scheme, check_arguments
from ._coefficient_expression import coefficient_expression
from ._discretization import Discretization
from ._foreign import misfit, read_state
from ._skeleton import Skeleton
from ._state import State


def _checksum(function: fem.Function) -> int:
    return zlib.crc32(function.x.array)


class Solution:
    """An HDG solution, as `solve` or `from_functions` returns it.

    Attributes:
        problem: The problem that was solved.
        scheme: The scheme that was used.
        u: u_h, a DG Function.
        flux: a∇u_h (a UFL expression) or σ_h (a DG Function).
        iterations: The iterations of the linear solver.
    """

    @stage("functions")
    def __init__(
        self, problem: Problem, state: State, iterations: int, solver: Any = None, **given: Any
    ) -> None:
        cells = state.data.cells
        self._state, self._solver = state, solver
        self._misfit: float | None = None
        self.problem: Problem = problem
        self.scheme: Scheme = state.data.scheme
        self.iterations: int = iterations
        self.u: fem.Function = given["u"] if given else functions.from_modes(cells, state.u, "u")
        self._watched: dict[str, tuple[fem.Function, int]] = {}
        self._watch("u", self.u)
        self.flux: Expr
        if isinstance(self.scheme, Mixed):
            flux = given["flux"] if given else functions.from_vectors(cells, state.sigma, "flux")
            self.flux = self._watch("flux", flux)
        else:
            self.flux = coefficient_expression(state.data) * ufl.grad(self.u)
        if given:
            self.__dict__["_traces"] = self._watch("trace", given["trace"]), given["entity_map"]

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
        check_arguments(problem, scheme)
        state = read_state(Discretization(problem, scheme), u, trace, entity_map, flux)
        solution = cls(problem, state, 0, u=u, trace=trace, entity_map=entity_map, flux=flux)
        solution._misfit = misfit(state)
        return solution

    @cached_property
    def _traces(self) -> tuple[fem.Function, mesh.EntityMap]:
        cells = self._state.data.cells
        skeleton, share = Skeleton(cells), np.where(cells.boundary, 1.0, 0.5)[..., None]
        trace = skeleton.function(share * self._state.trace, "trace")
        return self._watch("trace", trace), skeleton.entity_map

    @property
    def trace(self) -> fem.Function:
        """û_h, a DG Function on the submesh of all facets. Collective when first asked for."""
        return self._traces[0]

    @property
    def entity_map(self) -> mesh.EntityMap:
        """From that submesh to the mesh, for `fem.form`. Collective when first asked for."""
        return self._traces[1]

    def _watch(self, name: str, function: fem.Function) -> fem.Function:
        self._watched[name] = function, _checksum(function)
        return function

    def _check_unchanged(self) -> None:
        """Refuse to vouch for Functions that no longer hold what was computed. Collective."""
        self._state.data.cells.check_unmoved()
        with parallel.collective(self.problem.mesh.comm):
            for name, (function, checksum) in self._watched.items():
                if getattr(self, name) is not function or _checksum(function) != checksum:
                    raise ValueError(
                        f"solution.{name} was changed after the solve, so a bound would not "
                        "hold for it. Change a copy, or certify it by Solution.from_functions."
                    )


def check_solution(solution: Any) -> None:
    """Refuse anything but a solution that is as it was made. Collective."""
    if not isinstance(solution, Solution):
        raise TypeError(f"solution is a {type(solution).__name__}. Give the result of solve.")
    solution._check_unchanged()
