"""Everything that an adaptive run carries from one mesh to the next."""

from dataclasses import dataclass

from .._backend import Array
from .._simplex import Cells
from ..goals import Goal
from ..problem import Problem, Transfer, statement_of, transferred
from ..schemes import Scheme


@dataclass(frozen=True)
class Task:
    """The problem, the scheme and the goals, on one mesh."""

    problem: Problem
    scheme: Scheme
    goals: dict[str | None, Goal]  # The outputs by name. A single one has the name None.
    times: Array | None = None  # Those that a problem with a capacity is asked for.
    # For a checkpoint, the key of the first mesh's cell that holds each owned cell, and the
    # latter's sorted vertices in the barycentric coordinates of the former.
    origin: tuple[Array, Array] | None = None

    @property
    def cells(self) -> Cells:
        """The problem's mesh."""
        return statement_of(self.problem).cells

    def on(self, transfer: Transfer) -> "Task":
        """Return the same task on another mesh. Collective."""
        problem, origin = transferred(self.problem, transfer), self.origin
        if origin is not None:
            cells = statement_of(problem).cells
            keys, corners = (transfer.inherit(part)[: cells.count] for part in origin)
            origin = keys, transfer.corners(cells) @ corners
        scheme = self.scheme.with_stabilization(transfer.datum(self.scheme.stabilization))
        goals = {name: goal.on(transfer) for name, goal in self.goals.items()}
        return Task(problem, scheme, goals, self.times, origin)
