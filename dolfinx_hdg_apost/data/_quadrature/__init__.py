"""Pieces of simplices on which a function is close to a polynomial, so that rules integrate it."""

from ._integrand import Integrand
from ._leaves import Leaves, Moments, resolve
from ._piece_bounds import PieceBounds, Rule
from ._pieces import Pieces
from ._slices import table_moments
from ._steering import Sizes, weighted
from ._verdict import too_small
