"""The adaptive loop."""

import sys
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._backend import Array, collective, communicating
from ..estimators import Estimate
from ..problem import Refinement
from ..schemes import count_unknowns, discretize
from ..solver import CondensedSystem, Solution, is_worth_a_guess
from ._checkpoint import Checkpoint
from ._history import History, Step
from ._mark import mark
from ._outcome import Outcome
from ._result import Result
from ._stopping import Limits, sizes, too_small
from ._task import Task


@dataclass
class Run:
    """The arguments of `adapt`, and its state. All methods are collective."""

    task: Task
    limits: Limits
    theta: float
    gain: float | None  # The factor that sharpening may gain, or None if it is not to be used.
    is_sharp: bool  # Whether the user asked for sharp results, and not just for speed.
    callback: Callable[[Solution, Estimate], Any] | None
    options: Mapping[str, Any]
    progress: bool | Callable[[str], Any] | None
    checkpoint: Checkpoint | None
    history: list[Step] = field(default_factory=list)
    guesses: list[Array | None] = field(default_factory=list)
    start: float = 0.0

    def resume(self, checkpoint: Checkpoint) -> None:
        """Go to the mesh after the stored one, or to that one if the run ends on it."""
        self.task, self.history, marked = checkpoint.resume(self.task)
        if self.history and (
            marked is None
            or self.limits.may_be_met(self.history[-1])
            or len(self.history) >= self.limits.max_steps
            or not self._refine(marked, [])
        ):
            self.history.pop()

    def _refine(self, marked: Array, guesses: list[Array | None]) -> bool:
        """Go to the next mesh, unless it has too many unknowns."""
        refinement = Refinement(self.task.cells, marked)
        task, most = self.task.on(refinement), self.limits.max_dofs
        dofs, _, size = count_unknowns(task.problem, task.scheme)
        if most is not None and dofs > most:
            return False
        self.task, wanted = task, guesses if is_worth_a_guess(size) else []
        self.guesses = [
            guess if guess is None else refinement.modes(guess, task.cells) for guess in wanted
        ]
        return True

    def _sharpen(self, outcome: Outcome) -> None:
        if self.gain is None or outcome.is_sharp:
            return
        before, unmet = sizes(self.history[-1]), self.limits.unmet(self.history[-1])
        if self.is_sharp:
            outcome.sharpen(list(outcome.intervals), with_bound=True)
        elif unmet:
            outcome.sharpen(unmet if outcome.intervals else [], with_bound=not outcome.intervals)
        self.history[-1] = step = outcome.record(len(self.history) - 1, self.start)
        if gains := [before[n] / size for n in unmet if 0 < (size := sizes(step)[n]) < np.inf]:
            self.gain = (3 if outcome.intervals else 1.1) * min(gains)

    def _decide(self, outcome: Outcome) -> str | Array:
        """Return why the run ends, or the cells to refine."""
        limits, history = self.limits, self.history
        limits.energy = max(limits.energy, outcome.bound.guaranteed * outcome.bound.energy)
        if self.gain and not limits.unmet(history[-1], self.gain):
            self._sharpen(outcome)
        if reason := limits.reason(history, outcome.bound, outcome.intervals):
            self._sharpen(outcome)
            return limits.reason(history, outcome.bound, outcome.intervals) or reason
        names = limits.hopeful(history[-1], outcome.bound, outcome.intervals)
        chosen: list[Array] = [mark(outcome.indicators[name], self.theta) for name in names]
        chosen = chosen or [np.flatnonzero(outcome.unresolved)]
        if too_small(self.task.cells, marked := np.unique(np.concatenate(chosen)).astype(np.int32)):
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
        reason = " ".join([verdict, *outcome.notes])
        self._report(comm, str(self.history[-1]) + ("" if converged else f"  {reason}"))
        return Result(
            solution=outcome.solution,
            estimate=outcome.estimate,
            enclosure=outcome.enclosures.get(None),
            converged=converged,
            reason=reason,
            history=History(self.history),
            enclosures={n: e for n, e in outcome.enclosures.items() if n is not None},
        )
