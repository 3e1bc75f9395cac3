"""The problem: mesh, tags and data, its outputs, and their refinement."""

from ._discrete import Approximation, Degrees, DiscreteData
from ._goals import BoundaryFlux, Goal, Integral, adjoint_fields, functional_of
from ._mesh import UNTAGGED, Refinement, Tags, Transfer, is_ghosted
from ._problem import Problem, statement_of, transferred
from ._statement import Statement

__all__ = ["BoundaryFlux", "Integral", "Problem"]
