"""Data of every kind: their values, ranges and integrals. Nothing here is public."""

from . import boundary, projection
from ._field import Field
from ._graph import COMPARISONS, Formula, Node, number, to_ufl
from ._part import Datum, Part, scalar_part
from ._quadrature import (
    Leaves,
    Need,
    Pieces,
    Rule,
    Signal,
    Sizes,
    Survey,
    resolve,
    too_small,
    weighted,
)
from ._ranges import Ranges
from ._sign import may_be_negative
from ._terminals import terminals
from .projection import Projection, Sampler
