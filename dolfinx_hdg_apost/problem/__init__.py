"""The problem: mesh, tags and data, its outputs, and their refinement."""

from ._goals import BoundaryFlux, Integral
from ._problem import Problem

__all__ = ["BoundaryFlux", "Integral", "Problem"]
