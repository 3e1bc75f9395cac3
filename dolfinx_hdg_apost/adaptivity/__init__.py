"""Marking, and the loop that refines until the bound is small enough."""

from ._adapt import adapt, check_callback
from ._history import History, Step, table_row
from ._marking import mark
from ._result import Result
from ._store import CheckpointError
from ._tables import format_table, printable
