"""The problem: mesh, tags and data, its outputs, and their refinement."""

from ._discrete import Approximation, Degrees, DiscreteData
from ._goals import BoundaryFlux, Goal, Integral, adjoint_fields, functional_of
from ._problem import Problem, statement_of, transferred
from ._refinement import Refinement, is_ghosted
from ._statement import Statement
from ._tags import UNTAGGED, Tags
from ._transfer import Transfer

__all__ = ["BoundaryFlux", "Integral", "Problem"]
