"""Data of every kind: their values, ranges and integrals."""

from . import boundary, projection
from ._composite import Case, Piecewise, Timed, Weights, signals_in, with_weights
from ._datum import Datum, DatumLike, PulledBack, Sample, scalar_datum, with_samples
from ._field import Field, combined, ones, traced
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
from ._signals import Schedule, Signal, Sine, Varying, finite_numbers
from ._terminals import Polynomial, Table, terminals
from .projection import Projection, Sampler, means
