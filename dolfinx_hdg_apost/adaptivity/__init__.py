"""Marking, and the loop that refines until the bound is small enough."""

from ._adapt import Result, adapt, check_callback
from ._history import History, Step, format_table, table_row
from ._mark import mark
from ._store import CheckpointError

__all__ = ["CheckpointError", "History", "Result", "Step", "adapt", "mark"]
