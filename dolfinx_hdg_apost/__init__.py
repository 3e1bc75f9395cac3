"""HDG methods for −div(a∇u) + r u = f on DOLFINx, with error bounds that are guaranteed.

The public interface is the names in `__all__`. Everything else is private.
"""

from . import _requirements  # Loads MPI before DOLFINx, or says how to get them.

# isort: split
from . import gallery
from .adaptivity import CheckpointError, adapt, conductances, mark
from .data import Schedule, Sine
from .drawings import Model, read_model
from .estimators import Estimate, certify, estimate
from .goals import BoundaryFlux, Energy, Integral, Maximum, Mean, Minimum, PointValue
from .intervals import Enclosure, enclose
from .output import Curve, History, Result, Step, plot, write
from .problem import REST, Floating, Problem
from .schemes import Mixed, Primal
from .shapes import Circle, Cone, Cylinder, Ellipse, Sphere, Torus
from .solver import ConvergenceError, Forms, Solution, Solver, create_forms, solve
from .transient import Evolution

__all__ = [
    "REST",
    "BoundaryFlux",
    "CheckpointError",
    "Circle",
    "Cone",
    "ConvergenceError",
    "Curve",
    "Cylinder",
    "Ellipse",
    "Enclosure",
    "Energy",
    "Estimate",
    "Evolution",
    "Floating",
    "Forms",
    "History",
    "Integral",
    "Maximum",
    "Mean",
    "Minimum",
    "Mixed",
    "Model",
    "PointValue",
    "Primal",
    "Problem",
    "Result",
    "Schedule",
    "Sine",
    "Solution",
    "Solver",
    "Sphere",
    "Step",
    "Torus",
    "adapt",
    "certify",
    "conductances",
    "create_forms",
    "enclose",
    "estimate",
    "gallery",
    "mark",
    "plot",
    "read_model",
    "solve",
    "write",
]
