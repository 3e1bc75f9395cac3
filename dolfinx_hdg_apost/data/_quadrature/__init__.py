"""Pieces of simplices on which a function is close to a polynomial, so that rules integrate it."""

from ._leaves import Leaves, Need, resolve
from ._pieces import Pieces
from ._signal import Signal
from ._slices import table_moments
from ._steering import Sizes, weighted
from ._survey import Rule, Survey
from ._verdict import too_small
