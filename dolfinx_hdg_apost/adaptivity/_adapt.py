"""The adaptive loop."""

import os
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backend import Array, collective, communicating
from ..estimators import Enclosure, Estimate, check_sharp
from ..problem import Goal, Problem, Refinement, functional_of, statement_of
from ..schemes import Scheme, count_unknowns, discretize, method_of
from ..solver import CondensedSystem, Solution, checked_options, is_worth_a_guess
from ._checkpoint import Checkpoint
from ._history import History, Step
from ._mark import check_theta, mark
from ._outcome import Outcome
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


@dataclass
class _Run:
    """The arguments of `adapt`, and its state. All methods are collective."""

    task: Task
    limits: Limits
    theta: float
    gain: float | None
    callback: Callable[[Solution, Estimate], Any] | None
    options: Mapping[str, Any]
    progress: bool | Callable[[str], Any] | None
    checkpoint: Checkpoint | None
    history: list[Step]
    guesses: list[Array]
    start: float = 0.0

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
        refinement = Refinement(self.task.cells, marked)
        task, most = self.task.on(refinement), self.limits.max_dofs
        dofs, _, size = count_unknowns(task.problem, task.scheme)
        if most is not None and dofs > most:
            return False
        self.task, wanted = task, guesses if is_worth_a_guess(size) else []
        self.guesses = [refinement.modes(guess, task.cells) for guess in wanted]
        return True

    def _sharpen(self, outcome: Outcome) -> None:
        if self.gain is not None and not outcome.is_sharp:
            before = measure(self.history[-1])
            outcome.sharpen()
            self.history[-1] = step = outcome.record(len(self.history) - 1, self.start)
            if 0 < measure(step) < np.inf:
                self.gain = (1.1 if step.half_width is None else 3) * before / measure(step)

    def _decide(self, outcome: Outcome) -> str | Array:
        """Return why the run ends, or the cells to refine."""
        limits, history = self.limits, self.history
        if self.gain and limits.is_below(measure(history[-1]) / self.gain):
            self._sharpen(outcome)
        if reason := limits.reason(history, outcome.bound, outcome.interval):
            self._sharpen(outcome)
            return limits.reason(history, outcome.bound, outcome.interval) or reason
        marked = mark(outcome.indicators, self.theta)
        if limits.is_below(measure(history[-1])):
            unresolved = outcome.bound.unresolved | (outcome.interval or outcome.bound).unresolved
            marked = np.flatnonzero(unresolved).astype(np.int32)
        if too_small(self.task.cells, marked):
            self._sharpen(outcome)
            return "The cells to refine are as small as round-off in coordinates allows."
        return marked

    def _report(self, comm: Any, line: str) -> None:
        with collective(comm):
            on_terminal = hasattr(sys.stdout, "isatty") and sys.stdout.isatty()
            if comm.rank == 0 and callable(self.progress):
                self.progress(line)
            elif comm.rank == 0 and (on_terminal if self.progress is None else self.progress):
                print(line, flush=True)

    def step(self) -> Result | None:
        """Solve on the present mesh. Return the result, or go to the next mesh."""
        task, self.start, comm = self.task, time.perf_counter(), self.task.cells.comm
        data = discretize(task.problem, task.scheme).with_present_loads()
        with closing(CondensedSystem(data, self.options)) as system:
            outcome = Outcome(task, system, self.guesses)
            self.history.append(outcome.record(len(self.history), self.start))
            verdict = self._decide(outcome)
            if self.callback is not None:
                with communicating(comm):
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


def check_callback(callback: Any) -> None:
    """Refuse anything but a function or None."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback is {callback!r}. Give a function of (solution, estimate).")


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
    statement, options = statement_of(problem), checked_options(petsc_options)
    method_of(scheme, statement.cells.dim)
    check_theta(theta)
    check_sharp(sharp)
    if goal is not None:
        functional_of(statement, goal)
    check_callback(callback)
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise TypeError(f"progress is {progress!r}. Give True, False or a function of one line.")
    task, limits = Task(problem, scheme, goal), Limits(tol, max_steps, max_dofs)
    gain = (_WIDTH_GAIN if goal else _BOUND_GAIN) if sharp else None
    folder = None if checkpoint is None else Checkpoint(checkpoint, task)
    run = _Run(task, limits, theta, gain, callback, options, progress, folder, [], [])
    if folder is not None:
        run.resume(folder)
    while (result := run.step()) is None:
        pass
    return result
