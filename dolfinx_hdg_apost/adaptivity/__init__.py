"""Marking, and the loop that refines until the bound is small enough."""

from ._adapt import Result, adapt
from ._history import History, Step
from ._mark import mark
from ._store import CheckpointError

__all__ = ["CheckpointError", "History", "Result", "Step", "adapt", "mark"]
