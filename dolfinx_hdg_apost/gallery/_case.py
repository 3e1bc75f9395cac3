"""A ready-made problem, and the record of an adaptive run on it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np

from .._backend import Array
from ..adaptivity import adapt, check_callback
from ..estimators import Estimate
from ..goals import Goal
from ..output import Result, format_table, table_row
from ..problem import Problem, statement_of
from ..schemes import Mixed, Primal, Scheme
from ..solver import Solution, solved_of
from ._error import Exact, energy_error

SCHEMES: Mapping[str, Callable[[int], Scheme]] = MappingProxyType(
    {
        "primal": Primal,
        "primal_reduced": partial(Primal, reduced=True),
        "mixed_uniform": Mixed,
        "mixed_single": partial(Mixed, stabilization="single_facet"),
    }
)
"""The paper's four schemes by name, each a function of the degree."""


@dataclass(frozen=True)
class Study:
    """An adaptive run, as `Case.study` returns it. The arrays have an entry for each step.

    Attributes:
        result: The result of `adapt`.
        errors: The true errors, or NaN where the solution is not known.
    """

    result: Result
    errors: Array

    @property
    def dofs(self) -> Array:
        """The numbers of unknowns."""
        return np.array([step.dofs for step in self.result.history])

    @property
    def trace_dofs(self) -> Array:
        """The numbers of unknowns in the global system."""
        return np.array([step.trace_dofs for step in self.result.history])

    @property
    def bounds(self) -> Array:
        """The error bounds."""
        return np.array([step.bound for step in self.result.history])

    @property
    def effectivities(self) -> Array:
        """The bounds over the true errors."""
        return self.bounds / self.errors

    @property
    def rate(self) -> float:
        """The r of error ~ dofs^(−r), fitted over the last fourfold growth in unknowns.

        The bound stands in for an error that is not known. After a single step r is NaN.
        """
        dofs = self.dofs
        if len(dofs) < 2:
            return np.nan
        values = self.bounds if np.isnan(self.errors).any() else self.errors
        first = np.flatnonzero(4 * dofs <= dofs[-1]).max(initial=0)
        return -float(np.polyfit(np.log(dofs[first:]), np.log(values[first:]), 1)[0])

    def __str__(self) -> str:
        rows = [table_row(step) for step in self.result.history]
        for row, error, ratio in zip(rows, self.errors, self.effectivities, strict=True):
            known = not np.isnan(error)
            del row["iterations"], row["seconds"]
            row |= {"error": f"{error:.3e}" * known, "effectivity": f"{ratio:.2f}" * known}
        return format_table(rows)


@dataclass(frozen=True)
class Case:
    """A problem of the gallery.

    Attributes:
        name: The title.
        problem: The problem on its first mesh.
        goals: The outputs that a standard asks for, by name, as `adapt` takes them.
        published: The goals' values in a standard, or from a series.
    """

    name: str
    problem: Problem
    _exact: Exact | None = field(default=None, repr=False)
    goals: Mapping[str, Goal] = field(default_factory=dict, kw_only=True)
    published: Mapping[str, float] = field(default_factory=dict, kw_only=True)

    @property
    def has_solution(self) -> bool:
        """Whether the exact solution is known, so that `error` works."""
        return self._exact is not None

    def error(self, solution: Solution) -> float:
        """Return the true error ‖a^(−1/2) (a∇u − `solution.flux`)‖. Collective.

        This is the norm that `Estimate.bound` bounds.

        Args:
            solution: A solution of `problem`, or of a refinement of it.
        """
        if self._exact is None:
            raise ValueError(
                f"{self.name} has no known solution, so no true error. Use estimate(solution)."
            )
        state, solved = solved_of(solution).state, solution.problem
        first_mesh = self.problem.mesh.ufl_domain().ufl_id()
        if solved is not self.problem and first_mesh not in statement_of(solved).ancestors:
            raise ValueError(
                f"solution belongs to another problem than this {self.name}. "
                "Solve this case's problem, or a refinement of it."
            )
        return energy_error(state, self._exact)

    def study(
        self,
        scheme: Scheme,
        *,
        callback: Callable[[Solution, Estimate], Any] | None = None,
        **options: Any,
    ) -> Study:
        """Run `adapt` on the problem, and measure the true error at each step. Collective.

        Args:
            scheme: The scheme.
            callback: As for `adapt`.
            **options: Further arguments of `adapt`.
        """
        check_callback(callback)
        errors = []

        def measure(solution: Solution, estimate: Estimate) -> None:
            errors.append(self.error(solution) if self.has_solution else np.nan)
            if callback is not None:
                callback(solution, estimate)

        result = adapt(self.problem, scheme, callback=measure, **options)
        return Study(result, np.array(errors))
