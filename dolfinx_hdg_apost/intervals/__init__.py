"""Guaranteed intervals for outputs, from the reconstructions of a problem and of its adjoint."""

from ._duality import Width, both_loads, loads_at
from ._enclose import enclose, enclosure_of
from ._encloser import Encloser, Interval, Pairing
from ._enclosure import Enclosure
