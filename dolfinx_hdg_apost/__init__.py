"""HDG methods for −div(a∇u) = f on DOLFINx, with error bounds that are guaranteed.

The public interface is the names below and the module `gallery`. Everything else is private.
"""

from mpi4py import MPI as _MPI  # noqa: F401  (must be loaded before DOLFINx)

from . import gallery
from .adaptivity import Result, Step, adapt, mark
from .estimators import Estimate, estimate
from .problem import Problem
from .schemes import Mixed, Primal
from .solver import ConvergenceError, Solution, solve

__all__ = [
    "ConvergenceError",
    "Estimate",
    "Mixed",
    "Primal",
    "Problem",
    "Result",
    "Solution",
    "Step",
    "adapt",
    "estimate",
    "gallery",
    "mark",
    "solve",
]
