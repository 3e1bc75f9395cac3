"""Guaranteed intervals for outputs, from the reconstructions of a problem and of its adjoint."""

from ._enclose import enclose, enclosure_of
from ._encloser import Encloser, Interval
from ._enclosure import Enclosure
