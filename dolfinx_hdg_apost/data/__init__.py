"""Data of every kind: their values, projections and integrals. Nothing here is public."""

from . import projection, quadrature
from ._coefficient import Coefficient, coefficient_at
from ._coefficient_expression import coefficient_expression, coefficient_function
from ._field import Datum, Field, Piece, scalar_piece
from ._formula import terminals
from ._groups import CellGroup, Distances
from .projection import Sampler
from .quadrature import Pieces, Sample
