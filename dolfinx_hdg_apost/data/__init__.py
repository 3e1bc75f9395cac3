"""Data of every kind: their values, ranges and integrals. Nothing here is public."""

from . import boundary, projection
from ._datum import Datum, DatumLike, PulledBack, Sample, scalar_datum, with_samples
from ._field import Field, traced
from ._graph import (
    COMPARISONS,
    Formula,
    Node,
    Spline,
    absolute,
    angle,
    apply,
    maximum,
    minimum,
    number,
    radial,
    terminal,
    to_ufl,
    values_at,
)
from ._map import Map, Scaling, dot
from ._piecewise import Case, Piecewise
from ._quadrature import (
    Integrand,
    Leaves,
    Moments,
    PieceBounds,
    Pieces,
    Rule,
    Sizes,
    resolve,
    too_small,
    weighted,
)
from ._ranges import RADII, Range, Ranges
from ._round_off import hand_down, round_off
from ._sign import may_be_negative, nonnegative_at
from ._terminals import Polynomial, Table, terminals
from .projection import Projection, Sampler, means
