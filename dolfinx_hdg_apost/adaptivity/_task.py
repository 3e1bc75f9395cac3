"""Everything that an adaptive run carries from one mesh to the next."""

from dataclasses import dataclass, replace

from dolfinx import fem

from ..problem import Integral, Problem
from ..problem._goals import Goal
from ..problem._transfer import Transfer, find_functions
from ..schemes._schemes import Scheme


@dataclass(frozen=True)
class Task:
    """What is to be solved, on one mesh.

    Attributes:
        problem: The problem.
        scheme: The scheme.
        goal: The output, or None.
        functions: The Functions among the data of all three, in the same order on every mesh.
    """

    problem: Problem
    scheme: Scheme
    goal: Goal | None
    functions: list[fem.Function]

    @classmethod
    def of(cls, problem: Problem, scheme: Scheme, goal: Goal | None) -> "Task":
        """Return the task on the first mesh."""
        weight = goal.weight if isinstance(goal, Integral) else None
        return cls(
            problem, scheme, goal, find_functions([problem._data, scheme.stabilization, weight])
        )

    def on(self, transfer: Transfer) -> "Task":
        """Return the same task on another mesh. Collective."""
        goal = self.goal
        return Task(
            self.problem._on(transfer),
            replace(self.scheme, stabilization=transfer.datum(self.scheme.stabilization)),
            Integral(transfer.datum(goal.weight)) if isinstance(goal, Integral) else goal,
            transfer.datum(self.functions),
        )
