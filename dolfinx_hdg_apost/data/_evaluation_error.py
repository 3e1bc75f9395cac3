"""The round-off in polynomial data that `project` takes at points, without ranges."""

import numpy as np

from .._backend import Array
from .._simplex import EPS, Simplices, dense
from ._cancellation import CANCELLING, sizes
from ._field import Field


def evaluation_error(field: Field, on: Simplices) -> Array:
    """Return a bound on the error in a field's values on each simplex, where no range holds it."""
    errors, choice = np.zeros(len(on)), field.choice[on.index]
    for index, (part, highest) in enumerate(zip(field.parts, field.highest, strict=True)):
        if part.formula is not None and part.degree and np.isfinite(highest):
            value, terms = sizes(part.formula, on[rows := dense.select(choice == index)])
            errors[rows] = np.where(terms > CANCELLING * value, 0, 2 * EPS * terms)
    return errors
