"""The adaptive loop."""

import numbers
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._numerics import parallel
from .._numerics.cells import Cells
from .._numerics.reference import EPS
from ..estimators import Estimate, estimate
from ..problem import Problem
from ..problem._refinement import Refinement
from ..schemes._schemes import Scheme, check_arguments, count_unknowns
from ..solver import Solution, solve
from ._mark import check_theta, mark

# Steps for which the loop waits for unresolved data or an inexact solver to improve.
_PATIENCE = 4


@dataclass(frozen=True, kw_only=True)
class Step:
    """The record of one solve and estimate. `str` gives the progress line.

    Attributes:
        number: Counted from 0.
        cells: Cells on all ranks.
        dofs: Unknowns in the cells, and on the facets off the Dirichlet boundary.
        trace_dofs: The latter alone, which make up the global system.
        bound: η.
        hdg_bound: η_HDG.
        guaranteed: Whether the bounds hold.
        iterations: Of the linear solver.
        seconds: Wall time of the solve and the estimate, on the slowest rank.
    """

    number: int
    cells: int
    dofs: int
    trace_dofs: int
    bound: float
    hdg_bound: float
    guaranteed: bool
    iterations: int
    seconds: float

    def __str__(self) -> str:
        return (
            f"step {self.number:2d}  cells {self.cells:8d}  dofs {self.dofs:9d}  "
            f"bound {self.bound:.3e}  iterations {self.iterations:3d}  {self.seconds:6.2f} s"
            + ("" if self.guaranteed else "  not guaranteed")
        )


@dataclass(frozen=True, kw_only=True)
class Result:
    """What `adapt` returns.

    Attributes:
        solution: The last solution. Its `problem` holds the last mesh.
        estimate: Its bound.
        converged: Whether that bound is guaranteed and at most `tol`.
        reason: Why the loop stopped, as a sentence.
        history: One record for each step.
    """

    solution: Solution
    estimate: Estimate
    converged: bool
    reason: str
    history: tuple[Step, ...]


def _check_limits(tol: Any, max_steps: Any, max_dofs: Any, callback: Any, progress: Any) -> None:
    if tol is not None and not (isinstance(tol, numbers.Real) and float(tol) > 0):
        raise ValueError(f"tol is {tol!r}. Give a positive number, or None.")
    if not (isinstance(max_steps, numbers.Integral) and int(max_steps) >= 1):
        raise ValueError(f"max_steps is {max_steps!r}. Give an integer of 1 or more.")
    if max_dofs is not None and not (isinstance(max_dofs, numbers.Real) and float(max_dofs) >= 1):
        raise ValueError(f"max_dofs is {max_dofs!r}. Give a number of 1 or more, or None.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback is {callback!r}. Give a function of (solution, estimate).")
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise TypeError(f"progress is {progress!r}. Give True, False or a function of one line.")


def _report(progress: bool | Callable[[str], Any] | None, line: str) -> None:
    if progress is None:
        progress = hasattr(sys.stdout, "isatty") and sys.stdout.isatty()
    if callable(progress):
        progress(line)
    elif progress:
        print(line, flush=True)


def _obstacle(history: Sequence[Step], last: Estimate, tol: float | None) -> str | None:
    """Return why further refinement would not lead to a smaller guaranteed bound, if so."""
    recent = history[-_PATIENCE:]
    if not np.isfinite(last.bound) or (
        tol is not None
        and len(recent) == _PATIENCE
        and all(step.bound <= tol and not step.guaranteed for step in recent)
    ):
        return "The bound is not guaranteed, and refinement does not change that."
    if last.contributions["rounding"] >= 0.3 * last.bound:
        return "The bound is dominated by round-off, which refinement cannot lower."
    best = min((step.bound for step in history[:-_PATIENCE]), default=np.inf)
    if last.contributions["algebraic"] >= 0.5 * last.bound and all(s.bound > best for s in recent):
        return "The bound is dominated by the linear solver's error: tighten petsc_options."
    return None


def _too_small(cells: Cells, marked: parallel.Array) -> bool:
    """Return whether coordinates could no longer tell the marked cells' children apart."""
    height = cells.dim * cells.volume[marked] / cells.area[marked].max(axis=1)
    resolution = np.maximum(1024 * EPS * cells.reach[marked], 1e-40 * cells.extent)
    return parallel.anywhere(cells.comm, height < resolution)


def adapt(
    problem: Problem,
    scheme: Scheme,
    *,
    tol: float | None = None,
    theta: float = 0.5,
    max_steps: int = 50,
    max_dofs: int | None = None,
    callback: Callable[[Solution, Estimate], Any] | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    progress: bool | Callable[[str], Any] | None = None,
) -> Result:
    """Solve, estimate, mark and refine until the guaranteed bound is at most `tol`. Collective.

    Args:
        problem: The problem on the first mesh.
        scheme: The scheme. A UFL stabilization is carried to each new mesh.
        tol: The energy error to reach, or None to run until another limit.
        theta: As for `mark`.
        max_steps: The most solves.
        max_dofs: No refined mesh with more unknowns than this is solved.
        callback: Called on every rank after each estimate, with the solution and the estimate.
            It may communicate. What it raises on any rank, after that, is raised on all.
        petsc_options: As for `solve`.
        progress: True prints one line a step on rank 0, False nothing, and None prints only if
            standard output is a terminal. A function is called with the line instead.
    """
    check_arguments(problem, scheme)
    check_theta(theta)
    _check_limits(tol, max_steps, max_dofs, callback, progress)
    comm = problem.mesh.comm
    history: list[Step] = []
    while True:
        cells, start = problem._cells, time.perf_counter()
        solution = solve(problem, scheme, petsc_options=petsc_options)
        last = estimate(solution)
        dofs, trace_dofs = count_unknowns(problem, scheme)
        history.append(
            Step(
                number=len(history),
                cells=cells.index_map.size_global,
                dofs=dofs,
                trace_dofs=trace_dofs,
                bound=last.bound,
                hdg_bound=last.hdg_bound,
                guaranteed=last.guaranteed,
                iterations=solution.iterations,
                seconds=parallel.largest(comm, time.perf_counter() - start),
            )
        )
        converged = tol is not None and last.guaranteed and last.bound <= tol
        reason = "The bound is below tol." if converged else _obstacle(history, last, tol)
        if reason is None and len(history) == max_steps:
            reason = f"The loop reached max_steps={max_steps}."
        if reason is None:
            marked = mark(last.indicators, theta)
            if tol is not None and last.bound <= tol:
                marked = np.flatnonzero(last._unresolved).astype(np.int32)
            if _too_small(cells, marked):
                reason = "The cells to refine are as small as round-off in coordinates allows."
        if callback is not None:
            with parallel.collective(comm):
                callback(solution, last)
        if reason is None:
            refinement = Refinement(cells, marked)
            problem = problem._on(refinement)
            scheme = replace(scheme, stabilization=refinement.datum(scheme.stabilization))
            if max_dofs is not None and count_unknowns(problem, scheme)[0] > max_dofs:
                reason = f"The next mesh would exceed max_dofs={max_dofs}."
        if reason is not None:
            reason = " ".join([reason, *last.notes])
        with parallel.collective(comm):
            if comm.rank == 0:
                line = str(history[-1]) + (f"  {reason}" if reason and not converged else "")
                _report(progress, line)
        if reason is not None:
            return Result(
                solution=solution,
                estimate=last,
                converged=converged,
                reason=reason,
                history=tuple(history),
            )
