"""The work of one adaptive step on its mesh."""

import math
import time
from collections.abc import Collection, Mapping
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._backend import Array, parallel
from ..equation import Loads
from ..estimators import Estimate, Estimator, status_of
from ..intervals import Encloser, Interval, enclosure_of
from ..output import Curve, Step, doubts_of
from ..problem import statement_of
from ..reconstruction import Effort, Factors
from ..schemes import count_unknowns
from ..solver import CondensedSystem, Solution, Solved
from ..transient import Evolution, Follower, Haste
from ._stopping import Limits
from ._task import Task


class Outcome:
    """The solution on one mesh, and what is known of its error. All methods are collective.

    Attributes:
        bound: The bound.
        intervals: The goals' intervals, by name.
        indicators: Those of each goal. Unless it is `quick`, sharpening does not change them.
        parts: The `dual` and the `balance` of each goal's `Width`, likewise.
        orders: The power of the energy errors in each goal's half-width, or in the bound.
        guesses: u* and each z*, or None, to start the next solves from.
        is_sharp: Whether the bounds have been sharpened by the usual degrees.
    """

    def __init__(
        self,
        task: Task,
        system: CondensedSystem,
        loads: Loads,
        guesses: list[Array | None],
        quick: bool,
        known: Mapping[str | None, Interval],
    ) -> None:
        """If `quick`, sharpening serves only to end the run sooner. `known` intervals are kept."""
        self._task, self._quick, self.is_sharp = task, quick, False
        first, *others = guesses or [None] * (1 + len(task.goals))
        self._solve(system, loads, first)
        inexact = self.bound.contributions["algebraic"] > 0.01 * self.bound.bound
        if inexact and first is not None and system.traces.takes_guess:
            # The new mesh is far better than the guess was, so the solver stopped too soon.
            self._solve(system, loads, None)
        self.intervals: dict[str | None, Interval] = {}
        self.guesses: list[Array | None] = [self.bound.potential]
        for (name, goal), guess in zip(task.goals.items(), others, strict=True):
            self.intervals[name] = known.get(name) or self._encloser.enclose(goal, guess)
        self.guesses += [found.potential for found in self.intervals.values()]
        self._share()

    def _share(self) -> None:
        self.indicators = {
            name: np.sqrt(found.width.shares) for name, found in self.intervals.items()
        }
        self.indicators = self.indicators or {None: self.bound.cellwise["indicators"]}
        self.parts = {name: found.width[2:4] for name, found in self.intervals.items()}
        self.parts = self.parts or {None: (0.0, 1.0)}
        self.orders = {n: found.width.order for n, found in self.intervals.items()} or {None: 1}

    def _solve(self, system: CondensedSystem, loads: Loads, guess: Array | None) -> None:
        self._solved = Solved(system.solve(system.operator, loads, guess), system)
        self._iterations, statement = system.traces.iterations, statement_of(self._task.problem)
        self._estimator = Estimator(statement, self._solved)
        self._encloser = Encloser(self._estimator)
        self.bound = self._estimator.bound()

    @cached_property
    def solution(self) -> Solution | Evolution:
        """The solution for users."""
        return Solution(self._task.problem, self._solved, self._iterations)

    @cached_property
    def estimate(self) -> Estimate | None:
        """`bound` for users."""
        return Estimate(self.bound)

    def outputs(self) -> tuple[dict[str, Any], list[str]]:
        """Return the goals' fields of a `Result`, and why any further tolerance is not met."""
        found = {name: enclosure_of(found) for name, found in self.intervals.items()}
        return {"enclosure": found.pop(None, None), "enclosures": found}, []

    def sharpen(self, names: Collection[str | None], *, with_bound: bool, more: int = 0) -> None:
        """Improve some goals' intervals, and the bound too or not. `more` is as in `Effort`."""
        self.is_sharp = not more
        with closing(Factors(self._task.cells.comm)) as factors:
            effort = Effort(self._quick, more, factors if names else None)
            if with_bound:
                self.bound = self._estimator.sharpen(self.bound, effort)
                vars(self).pop("estimate", None)
            for name in names:
                self._narrow(name, effort)

    def _narrow(self, name: str | None, effort: Effort) -> None:
        default = self.intervals[name]
        self.intervals[name] = found = self._encloser.narrow(
            self._task.goals[name], default, effort
        )
        if self._quick and not effort.more and 0 < found.half_width < default.half_width < math.inf:
            # The forecasts compare the errors of successive steps, so those keep their scale.
            scale = parallel.total(found.cells.comm, self.indicators[name] ** 2) / found.half_width
            self.indicators[name] = np.sqrt(scale * found.width.shares)
            self.parts[name] = scale * found.width.dual, self.parts[name][1]

    @property
    def unresolved(self) -> Array:
        """Flags the cells of unresolved data. It does not communicate."""
        flags = [found.unresolved for found in self.intervals.values()]
        return np.any([self.bound.unresolved, *flags], axis=0)

    @property
    def notes(self) -> tuple[str, ...]:
        """The notes of the goals, or without a goal the bound's."""
        results = self.intervals.values() or [self.bound]
        return tuple(dict.fromkeys(note for result in results for note in result.notes))

    def record(self, number: int, start: float) -> Step:
        """Return the entry in the history, for work that began at the time `start`."""
        cells, last, single = self._task.cells, self.bound, self.intervals.get(None)
        dofs, trace_dofs, _ = count_unknowns(self._task.problem, self._task.scheme)
        named = (
            (name, e.value, e.half_width) for name, e in self.intervals.items() if name is not None
        )
        is_covered = not self.notes if self.intervals else last.is_covered
        assumptions = [text for e in self.intervals.values() or [last] for text in e.assumptions]
        # Outputs can be surer than the bound, as where Dirichlet data jump.
        is_infinite = is_covered and (not last.is_covered or (last.assumptions and not assumptions))
        return Step(
            number=number,
            cells=cells.index_map.size_global,
            dofs=dofs,
            trace_dofs=trace_dofs,
            bound=math.inf if is_infinite else last.bound,
            hdg_bound=math.inf if is_infinite else last.hdg_bound,
            status=status_of(is_covered, assumptions),
            iterations=self._iterations,
            seconds=parallel.largest(cells.comm, time.perf_counter() - start),
            lower_bound=last.lower_bound,
            value=single.value if single else None,
            half_width=single.half_width if single else None,
            outputs=tuple(named),
        )


class OutcomeInTime(Outcome):
    """The like for a problem in time. A goal's interval is that at the time which needs most.

    `bound` is that of one of the steady problems, and only tells the loop about the mesh.
    """

    def __init__(self, task: Task, limits: Limits, options: Mapping, haste: Haste) -> None:
        assert task.times is not None
        self._task, self.is_sharp, self.guesses = task, haste != "plain", []
        posed = task.problem, task.scheme, task.times
        found = Follower(posed, task.goals, limits.allowance, options, haste)
        self.bound, self._iterations = found.roots.estimator.bound(), found.iterations
        self._results, self._evolution = found.results, found.evolution
        self.intervals = {name: own.interval for name, own in found.results.items()}
        self._share()

    @cached_property
    def solution(self) -> Evolution:
        return self._evolution

    @cached_property
    def estimate(self) -> None:
        return None

    def outputs(self) -> tuple[dict[str, Any], list[str]]:
        found = {
            name: Curve(band, self._evolution.times, own.notes, own.assumptions)
            for name, (band, own, _) in self._results.items()
        }
        doubts = list(dict.fromkeys(text for own in found.values() for text in doubts_of(own)))
        return {"enclosure": None, "curve": found.pop(None, None), "curves": found}, doubts

    def record(self, number: int, start: float) -> Step:
        return replace(super().record(number, start), bound=math.inf, hdg_bound=math.inf)
