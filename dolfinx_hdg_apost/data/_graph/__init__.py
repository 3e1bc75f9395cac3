"""One expression graph for all kinds of data, made from UFL or traced from a callable."""

from ._derivative import differentiate
from ._formula import Formula
from ._from_ufl import from_ufl
from ._gaps import gap
from ._nodes import Coordinate, Edge, Node, apply, coordinate, number, terminal
from ._operations import (
    COMPARISONS,
    SLOPES,
    Verbatim,
    absolute,
    angle,
    chain,
    direction,
    maximum,
    minimum,
    quotient,
    radial,
    sech,
)
from ._spline import Spline
from ._to_ufl import to_ufl
from ._trace import POINTS, Trace, trace
from ._values import stacked, values_at, values_of
