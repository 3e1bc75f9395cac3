"""The adaptive loop."""

import os
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._numerics import parallel
from .._numerics.parallel import Array
from ..estimators import Enclosure, Estimate, estimate
from ..estimators._enclosure import enclose_from, narrow
from ..estimators._estimate import check_sharp, sharpen
from ..problem import Problem
from ..problem._goals import Goal, goal_facets
from ..problem._refinement import Refinement
from ..schemes._schemes import Scheme, check_arguments, count_unknowns
from ..solver import Solution, Solver
from ._checkpoint import Checkpoint
from ._history import History, Step
from ._mark import check_theta, mark
from ._stopping import Limits, measure, too_small
from ._task import Task

# Until it is measured: the factor by which sharpening may lower a bound, and a half-width.
_BOUND_GAIN, _WIDTH_GAIN = 3.0, 300.0


@dataclass(frozen=True, kw_only=True)
class Result:
    """What `adapt` returns.

    Attributes:
        solution: The last solution. Its `problem` holds the last mesh.
        estimate: Its bound.
        enclosure: The goal's interval, or None.
        converged: Whether that bound, or that half-width, is guaranteed and at most `tol`.
        reason: Why the loop stopped, as a sentence.
        history: One record for each step.
    """

    solution: Solution
    estimate: Estimate
    enclosure: Enclosure | None
    converged: bool
    reason: str
    history: History


class _Outcome:
    """The solution on one mesh, and what is known of its error. All methods are collective."""

    def __init__(self, task: Task, solver: Solver, guesses: list[Array], start: float) -> None:
        self._task, self._start, self.is_sharp = task, start, False
        first, second = (*guesses, None, None)[:2]
        self.solution = solver._solve_own(first)
        self.estimate = estimate(self.solution)
        inexact = self.estimate.contributions["algebraic"] > 0.01 * self.estimate.bound
        if inexact and first is not None and solver._system.takes_guess:
            # The new mesh is far better than the guess was, so the solver stopped too soon.
            self.solution = solver._solve_own()
            self.estimate = estimate(self.solution)
        self.enclosure = enclose_from(self.solution, task.goal, second) if task.goal else None
        self.guesses = [self.estimate._potential]
        if self.enclosure:
            self.guesses.append(self.enclosure._guess)
        # The default indicators mark, so the meshes are the same with and without `sharp`.
        self.indicators = (self.enclosure or self.estimate).indicators

    def sharpen(self) -> None:
        if not self.is_sharp:
            self.estimate, self.is_sharp = sharpen(self.solution, self.estimate), True
            if self._task.goal and self.enclosure:
                self.enclosure = narrow(self.solution, self._task.goal, self.enclosure)

    def record(self, number: int) -> Step:
        problem, last, enclosure = self._task.problem, self.estimate, self.enclosure
        dofs, trace_dofs = count_unknowns(problem, self._task.scheme)
        return Step(
            number=number,
            cells=problem._cells.index_map.size_global,
            dofs=dofs,
            trace_dofs=trace_dofs,
            bound=last.bound,
            hdg_bound=last.hdg_bound,
            guaranteed=last.guaranteed and (enclosure or last).guaranteed,
            iterations=self.solution.iterations,
            seconds=parallel.largest(problem.mesh.comm, time.perf_counter() - self._start),
            lower_bound=last.lower_bound,
            value=enclosure.value if enclosure else None,
            half_width=enclosure.half_width if enclosure else None,
        )


@dataclass
class _Run:
    """The arguments of `adapt`, and its state. All methods are collective."""

    task: Task
    limits: Limits
    theta: float
    gain: float | None
    callback: Callable[[Solution, Estimate], Any] | None
    petsc_options: Mapping[str, Any] | None
    progress: bool | Callable[[str], Any] | None
    checkpoint: Checkpoint | None
    history: list[Step]
    guesses: list[Array]

    def resume(self, checkpoint: Checkpoint) -> None:
        """Go to the mesh after the stored one, or to that one if the run ends on it."""
        self.task, self.history, marked = checkpoint.resume(self.task)
        if self.history and (
            marked is None
            or self.limits.is_met(self.history[-1])
            or len(self.history) >= self.limits.max_steps
            or not self._refine(marked, [])
        ):
            self.history.pop()

    def _refine(self, marked: Array, guesses: list[Array]) -> bool:
        """Go to the next mesh, unless it has too many unknowns."""
        refinement = Refinement(self.task.problem._cells, marked)
        task, most = self.task.on(refinement), self.limits.max_dofs
        if most is not None and count_unknowns(task.problem, task.scheme)[0] > most:
            return False
        self.task = task
        self.guesses = [refinement.modes(guess, task.problem._cells) for guess in guesses]
        return True

    def _sharpen(self, outcome: _Outcome) -> None:
        if self.gain is not None and not outcome.is_sharp:
            before = measure(self.history[-1])
            outcome.sharpen()
            self.history[-1] = step = outcome.record(len(self.history) - 1)
            if 0 < measure(step) < np.inf:
                self.gain = (1.1 if step.half_width is None else 3) * before / measure(step)

    def _decide(self, outcome: _Outcome) -> str | Array:
        """Return why the run ends, or the cells to refine."""
        limits, history = self.limits, self.history
        if self.gain and limits.is_below(measure(history[-1]) / self.gain):
            self._sharpen(outcome)
        if reason := limits.reason(history, outcome.estimate, outcome.enclosure):
            self._sharpen(outcome)
            return limits.reason(history, outcome.estimate, outcome.enclosure) or reason
        marked = mark(outcome.indicators, self.theta)
        if limits.is_below(measure(history[-1])):
            doubts = (
                outcome.estimate._unresolved | (outcome.enclosure or outcome.estimate)._unresolved
            )
            marked = np.flatnonzero(doubts).astype(np.int32)
        if too_small(self.task.problem._cells, marked):
            self._sharpen(outcome)
            return "The cells to refine are as small as round-off in coordinates allows."
        return marked

    def _report(self, comm: Any, line: str) -> None:
        with parallel.collective(comm):
            on_terminal = hasattr(sys.stdout, "isatty") and sys.stdout.isatty()
            if comm.rank == 0 and callable(self.progress):
                self.progress(line)
            elif comm.rank == 0 and (on_terminal if self.progress is None else self.progress):
                print(line, flush=True)

    def step(self) -> Result | None:
        """Solve on the present mesh. Return the result, or go to the next mesh."""
        task, start, comm = self.task, time.perf_counter(), self.task.problem.mesh.comm
        with Solver(task.problem, task.scheme, petsc_options=self.petsc_options) as solver:
            outcome = _Outcome(task, solver, self.guesses, start)
            self.history.append(outcome.record(len(self.history)))
            verdict = self._decide(outcome)
            if self.callback is not None:
                with parallel.collective(comm):
                    self.callback(outcome.solution, outcome.estimate)
        if self.checkpoint is not None:
            self.checkpoint.save(task, self.history, None if isinstance(verdict, str) else verdict)
        if not isinstance(verdict, str):
            if self._refine(verdict, outcome.guesses):
                self._report(comm, str(self.history[-1]))
                return None
            self._sharpen(outcome)
            verdict = f"The next mesh would exceed max_dofs={self.limits.max_dofs}."
        converged = self.limits.is_met(self.history[-1])
        reason = " ".join([verdict, *(outcome.enclosure or outcome.estimate).notes])
        self._report(comm, str(self.history[-1]) + ("" if converged else f"  {reason}"))
        return Result(
            solution=outcome.solution,
            estimate=outcome.estimate,
            enclosure=outcome.enclosure,
            converged=converged,
            reason=reason,
            history=History(self.history),
        )


def adapt(
    problem: Problem,
    scheme: Scheme,
    *,
    tol: float | None = None,
    theta: float = 0.5,
    max_steps: int = 50,
    max_dofs: int | None = None,
    goal: Goal | None = None,
    sharp: bool = False,
    callback: Callable[[Solution, Estimate], Any] | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    progress: bool | Callable[[str], Any] | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Result:
    """Solve, estimate, mark and refine until the guaranteed bound is at most `tol`. Collective.

    Args:
        problem: The problem on the first mesh.
        scheme: The scheme. A UFL stabilization is carried to each new mesh.
        tol: The energy error to reach, or None to run until another limit.
        theta: As for `mark`.
        max_steps: The most solves.
        max_dofs: No refined mesh with more unknowns than this is solved.
        goal: An output to refine for. `tol` is then the half-width of its interval.
        sharp: Use the sharp estimate on steps where it may meet `tol`, and on the last.
        callback: Called on every rank after each estimate, with the solution and the estimate.
            It may communicate. What it raises on any rank, after that, is raised on all.
        petsc_options: As for `solve`.
        progress: True prints one line a step on rank 0, False nothing, and None prints only if
            standard output is a terminal. A function is called with the line instead.
        checkpoint: A folder that keeps the last finished step. If it holds one already, the run
            goes on from there, on any number of ranks.

    Raises:
        CheckpointError: If the checkpoint is damaged, too new, or that of another run.
    """
    check_arguments(problem, scheme)
    check_theta(theta)
    check_sharp(sharp)
    if goal is not None:
        goal_facets(problem, goal)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback is {callback!r}. Give a function of (solution, estimate).")
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise TypeError(f"progress is {progress!r}. Give True, False or a function of one line.")
    task, limits = Task(problem, scheme, goal), Limits(tol, max_steps, max_dofs)
    gain = (_WIDTH_GAIN if goal else _BOUND_GAIN) if sharp else None
    folder = None if checkpoint is None else Checkpoint(checkpoint, task)
    run = _Run(task, limits, theta, gain, callback, petsc_options, progress, folder, [], [])
    if folder is not None:
        run.resume(folder)
    while (result := run.step()) is None:
        pass
    return result
