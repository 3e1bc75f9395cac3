"""Data of every kind: their values, ranges and integrals. Nothing here is public."""

from . import boundary, projection
from ._field import Field
from ._graph import COMPARISONS, Formula, Node, number, to_ufl
from ._map import Map
from ._part import Datum, Part, PulledPart, scalar_part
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
from ._ranges import RADII, Range, Ranges
from ._sign import may_be_negative
from ._terminals import terminals, values_at
from .projection import Projection, Sampler
