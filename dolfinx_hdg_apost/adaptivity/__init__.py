"""Marking, and the loop that refines until the bound is small enough."""

from ._adapt import Result, Step, adapt
from ._mark import mark

__all__ = ["Result", "Step", "adapt", "mark"]
