"""The problem: mesh, tags and data, its outputs, and their refinement."""

from ._discrete import Approximation, Degrees, DiscreteData
from ._fields import Entries
from ._goals import BoundaryFlux, Energy, Goal, Integral, Mean, PointValue, keys_of, named_goals
from ._loads import Loads, Sheet
from ._mesh import REST, UNTAGGED, Layout, Refinement, Tags, Transfer, is_ghosted, members
from ._problem import Problem, knowing, statement_of, transferred
from ._reaction import Reaction
from ._statement import Statement

__all__ = ["REST", "BoundaryFlux", "Energy", "Integral", "Mean", "PointValue", "Problem"]
