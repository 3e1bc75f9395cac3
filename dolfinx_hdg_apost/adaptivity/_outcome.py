"""The work of one adaptive step on its mesh."""

import time

from .._backend import Array, parallel
from ..estimators import Certifier, Enclosure, Estimate
from ..schemes import count_unknowns
from ..solver import CondensedSystem, solve_with
from ._history import Step
from ._task import Task


class Outcome:
    """The solution on one mesh, and what is known of its error. All methods are collective.

    Attributes:
        solution: The solution.
        bound: Its bound.
        interval: That of the goal, or None.
        estimate: `bound` for users.
        enclosure: `interval` for users.
        indicators: Those of the default bounds, so that `sharp` does not change the meshes.
        guesses: u* and z*, to start the next solves from.
        is_sharp: Whether the bounds have been sharpened.
    """

    def __init__(self, task: Task, system: CondensedSystem, guesses: list[Array]) -> None:
        self._task, self.is_sharp, (first, second, *_) = task, False, (*guesses, None, None)
        self._solve(system, first)
        inexact = self.bound.contributions["algebraic"] > 0.01 * self.bound.bound
        if inexact and first is not None and system.traces.takes_guess:
            # The new mesh is far better than the guess was, so the solver stopped too soon.
            self._solve(system, None)
        self.interval = self._certifier.enclose(task.goal, second) if task.goal else None
        self.guesses = [found.potential for found in (self.bound, self.interval) if found]
        self._publish()
        self.indicators = (self.enclosure or self.estimate).indicators

    def _solve(self, system: CondensedSystem, guess: Array | None) -> None:
        self.solution = solve_with(system, self._task.problem, system.data, guess=guess)
        self._certifier = Certifier(self.solution)
        self.bound = self._certifier.bound()

    def _publish(self) -> None:
        self.estimate = Estimate(self.bound)
        self.enclosure = Enclosure(self.interval) if self.interval else None

    def sharpen(self) -> None:
        """Improve the bounds."""
        self.bound, self.is_sharp = self._certifier.sharpen(self.bound), True
        if self._task.goal and self.interval:
            self.interval = self._certifier.narrow(self._task.goal, self.interval)
        self._publish()

    def record(self, number: int, start: float) -> Step:
        """Return the entry in the history, for work that began at the time `start`."""
        cells, last, enclosure = self.bound.data.cells, self.estimate, self.enclosure
        dofs, trace_dofs, _ = count_unknowns(self._task.problem, self._task.scheme)
        return Step(
            number=number,
            cells=cells.index_map.size_global,
            dofs=dofs,
            trace_dofs=trace_dofs,
            bound=last.bound,
            hdg_bound=last.hdg_bound,
            guaranteed=last.guaranteed and (enclosure or last).guaranteed,
            proven=last.proven and (enclosure or last).proven,
            iterations=self.solution.iterations,
            seconds=parallel.largest(cells.comm, time.perf_counter() - start),
            lower_bound=last.lower_bound,
            value=enclosure.value if enclosure else None,
            half_width=enclosure.half_width if enclosure else None,
        )
