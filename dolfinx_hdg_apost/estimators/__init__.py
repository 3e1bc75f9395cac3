"""Guaranteed bounds on the error, and on outputs."""

from ._certifier import Bound, Certifier
from ._encloser import Interval
from ._enclosure import Enclosure, enclose, enclosure_of, format_interval
from ._estimate import Estimate, check_sharp, estimate, reconstructed_fields

__all__ = ["Enclosure", "Estimate", "enclose", "estimate"]
