"""Data of every kind: their values, ranges and integrals. Nothing here is public."""

from . import boundary, projection
from ._coefficient import Coefficient, coefficient_at
from ._coefficient_expression import coefficient_expression, coefficient_function
from ._field import Field
from ._groups import CellGroup, Distances
from ._part import Datum, Part, scalar_part
from ._quadrature import Leaves, Need, Pieces, Sizes, Survey, resolve, too_small, weighted
from ._sign import may_be_negative
from ._terminals import terminals
from .projection import Projection, Sampler
