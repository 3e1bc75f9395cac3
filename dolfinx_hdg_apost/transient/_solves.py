"""Steady solves at any shift, with one matrix at a time."""

from collections.abc import Mapping
from typing import Literal

import numpy as np

from .._backend import parallel
from ..equation import Forcing, present_loads, project_loads
from ..estimators import Estimator
from ..problem import Statement, shifted
from ..reconstruction import Effort, Factors
from ..schemes import Discretization, Scheme
from ..solver import CondensedSystem, Solved

# A matrix is chosen as for so many solves, since each is polished and may be sharpened.
_SOLVES = 20

Haste = Literal["plain", "sharp", "quick"]
"""Whether to sharpen each reconstruction. If "quick", that is done where it saves time."""


class Solves:
    """The matrix of a problem in time, for one shift after another. All methods are collective.

    Attributes:
        statement: The problem.
        effort: How to sharpen the reconstructions for the open matrix, if at all.
        shift: That of the open matrix.
        iterations: Those of all solves so far.
    """

    def __init__(
        self, statement: Statement, scheme: Scheme, options: Mapping, haste: Haste
    ) -> None:
        self.statement, self._scheme, self._options, self._haste = statement, scheme, options, haste
        self.effort: Effort | None = None
        self._system: CondensedSystem | None = None
        self.shift, self.iterations = np.nan, 0

    def close(self) -> None:
        """Release the matrix."""
        if self._system:
            self._system.close()
        if self.effort and self.effort.factors:
            self.effort.factors.close()

    def system(self, shift: float) -> CondensedSystem:
        """Return the matrix for some shift, and close any other."""
        if self._system and shift == self.shift:
            return self._system
        self.close()
        statement = shifted(self.statement, shift) if shift else self.statement
        like = self._system.operator if self._system else None
        operator, cells = Discretization(statement, self._scheme, like), statement.cells
        self._system, self.shift = CondensedSystem(operator, self._options, _SOLVES), shift
        is_stretched = parallel.anywhere(cells.comm, operator.metric.stretched & ~cells.beyond)
        if self._haste == "sharp" or (self._haste == "quick" and (cells.dim == 3 or is_stretched)):
            self.effort = Effort(self._haste == "quick", factors=Factors(cells.comm))
        return self._system

    def solve(self, shift: float, given: Statement | Forcing) -> Estimator:
        """Return the solution for a problem's loads, or for others."""
        system = self.system(shift)
        if isinstance(given, Statement):
            statement, loads = given, present_loads(given, system.operator)
        else:
            statement, loads = self.statement, project_loads(system.operator, given)
        state = system.solve(system.operator, loads)
        self.iterations += system.traces.iterations
        return Estimator(statement, Solved(state, system))
