"""Static condensation, the trace system and the local recovery."""

from ._solution import Solution
from ._solver import Solver, solve
from ._trace_system import ConvergenceError
from ._uncondensed import Forms, create_forms

__all__ = ["ConvergenceError", "Forms", "Solution", "Solver", "create_forms", "solve"]
