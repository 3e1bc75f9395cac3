"""The adaptive loop."""

import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._backend import Array, communicating, parallel
from ..equation import present_loads
from ..intervals import Interval
from ..output import History, Result, Step
from ..problem import refined, statement_of
from ..schemes import count_unknowns, discretize, fastest_scheme
from ..solver import CondensedSystem, is_worth_a_guess
from ._budget import Budget
from ._checkpoint import Checkpoint
from ._many import FEW, carried, sample
from ._marking import Leap, Plan, too_small
from ._outcome import Outcome, OutcomeInTime
from ._planner import Planner
from ._progress import Progress
from ._stopping import Limits
from ._task import Task


@dataclass
class Run:
    """The arguments of `adapt`, and its state. All methods are collective."""

    task: Task
    limits: Limits
    budget: Budget
    planner: Planner
    is_sharp: bool  # Whether the user asked for sharp results, and not just for speed.
    callback: Callable[..., Any] | None
    options: Mapping[str, Any]
    progress: Progress
    checkpoint: Checkpoint | None
    picks_degree: bool  # Whether the next solve serves to choose the degree.
    history: list[Step] = field(default_factory=list)
    guesses: list[Array | None] = field(default_factory=list)
    trial: Step | None = None  # The solve of degree 2 on the first mesh.
    leap: Leap | None = None  # The leap that led to the present mesh.
    # The intervals of goals that an earlier mesh has brought to their tolerance.
    known: dict[str | None, Interval] = field(default_factory=dict)
    start: float = 0.0

    @property
    def _is_quick(self) -> bool:
        """Whether nothing counts but to meet the tolerance soon."""
        return self.planner.hurries and not self.is_sharp

    def resume(self, checkpoint: Checkpoint) -> None:
        """Go to the mesh after the stored one, or to that one if the run ends on it."""
        self.task, self.history, plan = checkpoint.resume(self.task)
        if self.planner.hurries and plan:
            self.planner.gain = plan.gain
        if self.planner.hurries and len(self.history) == 1 and self.limits.is_met(self.history[0]):
            self.planner.gain = np.inf  # The trial that told so is not stored.
        if self.history and (
            plan is None
            or self.limits.may_be_met(self.history[-1])
            or len(self.history) >= self.limits.max_steps
            or self._refine(plan)
        ):
            self.history.pop()

    def _obstacle(self, task: Task, more_cells: float = 0) -> str:
        """Return why a task is too large to solve, if it is, or would be with more cells."""
        most = self.limits.max_dofs
        if most is not None and count_unknowns(task.problem, task.scheme)[0] > most:
            return f"The next mesh would exceed max_dofs={most}."
        if task.cells.index_map.size_global + more_cells > self.budget.most_cells(task):
            free = self.budget.room / 1e9
            return f"The next mesh would outgrow the memory, of which {free:.3g} GB are available."
        return ""

    def _settled(self, outcome: Outcome) -> dict[str | None, Interval]:
        """Return the intervals that no later step need find again. A callback may change data."""
        is_steady = self.task.times is None
        if len(self.task.goals) <= FEW or self.callback or not (self._is_quick and is_steady):
            return {}
        met = set(self.limits.names) - set(self.limits.unmet(self.history[-1]))
        return {
            name: found
            for name, found in outcome.intervals.items()
            if name in met and not (found.notes or found.assumptions)
        }

    def _refine(self, plan: Plan, outcome: Outcome | None = None) -> str:
        """Go to the next mesh, or return why that is too large."""
        cells, scheme, leap = statement_of(self.task.problem).glued, self.task.scheme, None
        # Merely making a mesh can take more memory than is left.
        children = (2**cells.dim - 1) * parallel.total(cells.comm, len(plan.marked))
        if obstacle := self._obstacle(self.task, children):
            return obstacle
        if self.planner.hurries and plan.forecast is not None:
            room = (self.limits.max_dofs or np.inf) / count_unknowns(self.task.problem, scheme)[0]
            most = min(room * cells.index_map.size_global, self.budget.most_cells(self.task))
            leap = Leap(cells, scheme.degree, plan.forecast)
            refinement = leap.take(self.planner.theta, most)
        else:
            refinement = refined(cells, plan.marked)
        if obstacle := self._obstacle(task := self.task.on(refinement)):
            return self._refine(Plan(plan.marked), outcome) if leap else obstacle
        # After a leap, the last solution is too far off to start from.
        is_wanted = not leap and is_worth_a_guess(count_unknowns(task.problem, scheme)[2])
        self.known = carried(self._settled(outcome), refinement, task.cells) if outcome else {}
        self.task, self.leap, guesses = task, leap, outcome.guesses if outcome else []
        self.guesses = [
            guess if guess is None else refinement.modes(guess, task.cells)
            for guess in guesses * is_wanted
        ]
        return ""

    def _raise_degree(self, outcome: Outcome) -> bool:
        """Take the degree that suits the way to the tolerance. Return whether it is another."""
        cells, self.picks_degree = self.task.cells, False
        wanted, self.trial = self.planner.degree(outcome, self.history[-1]), self.history[-1]
        for degree in range(wanted, self.task.scheme.degree, -1):
            task = replace(self.task, scheme=fastest_scheme(cells, degree))
            if not self._obstacle(task):
                self.task, self.history = task, []
                if self.checkpoint is not None:
                    self.checkpoint.belong_to(task)
                return True
        return False

    def _sharpen(self, outcome: Outcome, default: Step, more: int = 0) -> None:
        if not self.planner.sharpens or outcome.is_sharp:
            return
        unmet = self.limits.unmet(self.history[-1])
        if self.is_sharp:
            outcome.sharpen(list(outcome.intervals), with_bound=True)
        elif unmet:
            names = unmet if outcome.intervals else []
            outcome.sharpen(names, with_bound=not names, more=more)
        self.history[-1] = outcome.record(len(self.history) - 1, self.start)
        self.planner.learn(default, self.history[-1], unmet)

    def _decide(self, outcome: Outcome) -> str | Plan:
        """Return why the run ends, or what to refine."""
        limits, history, default = self.limits, self.history, self.history[-1]
        promise = self.planner.promise(outcome, default, self.trial)
        if self._is_quick and outcome.intervals and limits.is_in_reach(default, 2 * promise**0.5):
            self._sharpen(outcome, default, more=1)
        if self.planner.is_worth_sharpening(outcome, default, promise):
            self._sharpen(outcome, default)
        limits.find_zeros(history)
        if reason := limits.reason(history, outcome.bound, outcome.intervals):
            self._sharpen(outcome, history[-1])
            return limits.reason(history, outcome.bound, outcome.intervals) or reason
        plan = self.planner.plan(outcome, default, history[-1], self.leap)
        if too_small(self.task.cells, plan.marked):
            self._sharpen(outcome, history[-1])
            return "The cells to refine are as small as round-off in coordinates allows."
        return plan

    def _solver(self, stack: ExitStack, like: Any) -> tuple[Callable[[Task], Outcome], Any]:
        """Return the way to solve the task for any of its goals, and an operator for `like`."""
        task, options = self.task, self.options
        if task.times is not None:
            haste: Any = "sharp" if self.is_sharp else "quick" if self._is_quick else "plain"
            return lambda own: OutcomeInTime(own, self.limits, options, haste), None
        operator = discretize(task.problem, task.scheme, like)
        loads = present_loads(statement_of(task.problem), operator)
        solves = 1 + len(task.goals) if self.planner.hurries else np.inf
        system = stack.enter_context(closing(CondensedSystem(operator, options, solves)))
        more = self.guesses, self._is_quick, self.known
        return lambda own: Outcome(own, system, loads, *more), operator

    def _solved(self, solve: Callable[[Task], Outcome]) -> tuple[Outcome, str | Plan] | None:
        """Return the work on the present mesh with its verdict, or None to take another degree."""
        task = self.task
        if self.picks_degree and len(task.goals) > FEW:
            task = replace(task, goals={n: task.goals[n] for n in sample(self.limits.names)})
        outcome = solve(task)
        self.history.append(outcome.record(len(self.history), self.start))
        self.limits.learn(self.history[-1], outcome.bound)
        if self.picks_degree and self._raise_degree(outcome):
            return None
        if len(task.goals) < len(self.task.goals):
            self.history = []
            return self._solved(solve)
        return outcome, self._decide(outcome)

    def step(self) -> Result | None:
        """Solve on the present mesh. Return the result, or go to the next mesh."""
        task, comm = self.task, self.task.cells.comm
        title = f"step {len(self.history):2}  cells {task.cells.index_map.size_global:8}"
        with ExitStack() as stack:
            with self.progress.showing(title):
                found, operator = None, None
                while not found:
                    stack.close()
                    task, self.start = self.task, time.perf_counter()
                    solve, operator = self._solver(stack, operator)
                    found = self._solved(solve)
            outcome, verdict = found
            if self.callback is not None:
                arguments = outcome.solution, outcome.estimate
                with communicating(comm):
                    self.callback(*arguments)
            self.budget.learn(task, outcome.is_sharp)
        if self.checkpoint is not None:
            self.checkpoint.save(task, self.history, None if isinstance(verdict, str) else verdict)
        if not isinstance(verdict, str):
            with self.progress.showing(title):
                if obstacle := self._refine(verdict, outcome):
                    self._sharpen(outcome, self.history[-1])
            if not (verdict := obstacle):
                self.progress.report(str(self.history[-1]))
                return None
        if is_met := self.limits.is_met(self.history[-1]):
            # A last sharpening may have met the tolerance after all.
            verdict = self.limits.reason(self.history, outcome.bound, outcome.intervals) or verdict
        outputs, doubts = outcome.outputs()
        converged = self.history[-1].proven and is_met and not doubts
        verdict = verdict.replace(" is below", " that is finite is below") if doubts else verdict
        reason = " ".join([verdict, *self.limits.advice(self.history[-1]), *outcome.notes, *doubts])
        self.progress.report(str(self.history[-1]) + ("" if converged else f"  {reason}"))
        return Result(
            solution=outcome.solution,
            estimate=outcome.estimate,
            converged=converged,
            reason=reason,
            history=History(self.history),
            **outputs,
        )
