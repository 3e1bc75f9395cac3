"""Static condensation, the trace system and the local recovery."""

from ._solution import Solution
from ._solve import solve
from ._trace_system import ConvergenceError

__all__ = ["ConvergenceError", "Solution", "solve"]
