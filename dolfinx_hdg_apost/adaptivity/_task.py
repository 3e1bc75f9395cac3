"""Everything that an adaptive run carries from one mesh to the next."""

from dataclasses import dataclass, replace

from .._numerics.parallel import Array
from ..problem import Integral, Problem
from ..problem._goals import Goal
from ..problem._transfer import Transfer
from ..schemes._schemes import Scheme


@dataclass(frozen=True)
class Task:
    """What is to be solved, on one mesh.

    Attributes:
        problem: The problem.
        scheme: The scheme.
        goal: The output, or None.
        origin: For a checkpoint, the key of the first mesh's cell that holds each owned cell, and
            the latter's sorted vertices in the barycentric coordinates of the former.
    """

    problem: Problem
    scheme: Scheme
    goal: Goal | None
    origin: tuple[Array, Array] | None = None

    def on(self, transfer: Transfer) -> "Task":
        """Return the same task on another mesh. Collective."""
        problem, goal, origin = self.problem._on(transfer), self.goal, self.origin
        if origin is not None:
            keys, corners = (transfer.inherit(part)[: problem._cells.count] for part in origin)
            origin = keys, transfer.corners(problem._cells) @ corners
        return Task(
            problem,
            replace(self.scheme, stabilization=transfer.datum(self.scheme.stabilization)),
            Integral(transfer.datum(goal.weight)) if isinstance(goal, Integral) else goal,
            origin,
        )
