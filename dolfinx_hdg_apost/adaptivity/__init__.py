"""Marking, and the loop that refines until the bound is small enough."""

from ._adapt import adapt, check_callback
from ._conductances import conductances
from ._marking import mark
from ._store import CheckpointError
