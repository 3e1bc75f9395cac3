"""Static condensation, the trace system and the local recovery."""

from ._foreign import read_function
from ._linear import ConvergenceError, checked_options, is_worth_a_guess
from ._solution import Solution, Solved, solved_of
from ._solver import Solver, solve
from ._system import CondensedSystem, smoothed
from ._uncondensed import Forms, create_forms
