"""Whether a datum is nowhere negative."""

import numpy as np

from .._backend import Array, collective, parallel
from .._simplex import Points, Simplices, reference
from ._datum import Datum
from ._field import Field
from ._quadrature import Pieces
from .projection import Sampler, integrand_of

# Negative values below this share of a datum's size are round-off.
_NOISE = 1e-12
# The search ends after so many splits, or if so many pieces are in doubt besides the simplices.
_MOST_ROUNDS, _MOST_PIECES = 44, 4096


def nonnegative_at(field: Field, points: Points) -> Array:
    """Return the values of a field, (n, q), and refuse negative ones."""

    def convert(part: Datum, some: Points, values: Array) -> Array:
        # A Function that vanishes on a facet, but not in its cell, is read with either sign there.
        if not (holds := values >= 0).all():
            holds |= values >= -part.drift(some)
        part.require(holds, some, values, "zero or positive, never negative")
        return values.clip(0)

    return field.evaluate(points, convert=convert)


def may_be_negative(on: Simplices, field: Field, refuse: Sampler, size: float) -> Array:
    """Return the simplices on which a field with a graph has no known sign. Collective.

    `refuse` is given points with a negative value, and must raise. The field's mean reaches `size`.
    """
    comm, integrand = on.cells.comm, integrand_of(on, (field, field.evaluate))
    pieces = Pieces.whole(on)[(field.degrees(on) > 0) & ~integrand.is_opaque]
    most, inside = _MOST_PIECES + comm.allreduce(len(on)), reference.rule(on.dim, 2)[0]
    for _ in range(_MOST_ROUNDS):
        if not parallel.anywhere(comm, len(pieces) > 0):
            break
        with collective(comm):
            (u,) = integrand.ranges(pieces).outputs
            pieces = pieces[u.low < -_NOISE * size]
            is_negative = (integrand.sample(pieces, inside) < -_NOISE * size).any(axis=(1, 2))
            refuse(pieces[is_negative].points(inside))
        if comm.allreduce(len(pieces)) > most:
            break
        pieces = pieces.split()
    return np.bincount(pieces.owner, minlength=len(on)) > 0
