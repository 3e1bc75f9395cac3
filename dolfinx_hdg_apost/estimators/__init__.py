"""Guaranteed bounds on the error, and on outputs."""

from ._enclosure import Enclosure, enclose
from ._estimate import Estimate, estimate

__all__ = ["Enclosure", "Estimate", "enclose", "estimate"]
