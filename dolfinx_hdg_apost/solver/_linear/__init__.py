"""The trace system in PETSc, and its preconditioner."""

from ._trace_system import ConvergenceError, TraceSystem, checked_options, is_worth_a_guess
