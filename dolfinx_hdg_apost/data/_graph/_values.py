"""The values of a formula at points of a mesh."""

from functools import partial
from typing import Any

import numpy as np

from ..._backend import Array
from ..._simplex import Points
from ._formula import Formula
from ._nodes import Coordinate


def values_of(item: Any, points: Points) -> Array:
    """Return a terminal's values, in an array that broadcasts to `points.shape`."""
    if isinstance(item, Coordinate):
        return points.coordinate(*item)
    found = item.on(points.on)
    return points.evaluate(found) if found.shape[1:] > (1,) else found.reshape(-1, 1)


def stacked(outputs: list, points: Points) -> Array:
    """Return the values of a formula's outputs as one array, (n, q, outputs)."""
    result = np.empty((*points.shape, len(outputs)))
    for i, values in enumerate(outputs):
        result[..., i] = values
    return result


def values_at(formula: Formula, points: Points) -> Array:
    """Return a formula's values, (n, q, outputs)."""
    return stacked(formula.evaluate(partial(values_of, points=points)), points)
