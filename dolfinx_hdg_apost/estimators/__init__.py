"""Guaranteed bounds on the error, and on outputs."""

from ._bound import Bound
from ._certifier import Certifier
from ._certify import certify
from ._encloser import Interval
from ._enclosure import Enclosure, enclose, enclosure_of
from ._estimate import Estimate, check_sharp, estimate, reconstructed_fields
from ._status import Rated, Status, status_of

__all__ = ["Enclosure", "Estimate", "certify", "enclose", "estimate"]
