"""A vector datum as one scalar datum for each of its components."""

from typing import Any

import numpy as np
import ufl

from .._backend import Array, collective
from .._simplex import Cells, Points, Simplices, reference
from ..data import DatumLike


def _length(function: Any, cells: Cells, where: Array) -> int:
    """Return how many rows a callable returns, on one flagged cell. Collective."""
    count = 0
    with collective(cells.comm), np.errstate(all="ignore"):
        if where.any():
            # There are more points than any vector has components.
            on = Simplices(cells, np.array([np.argmax(where)]))
            x = Points(on, reference.rule(cells.dim, 5)[0]).x.reshape(3, -1)
            values = function(x[[0, 2, 2]] if cells.depth else x)
            count = len(list(values)) if np.iterable(values) else 0
            count *= count < x.shape[1]
    return max(cells.comm.allgather(count))


def components(title: str, value: DatumLike, cells: Cells, where: Array) -> list[DatumLike]:
    """Return one for each coordinate of the mesh. `where` flags the datum's cells. Collective."""
    count = 1 if cells.depth else cells.mesh.geometry.dim
    if isinstance(value, ufl.classes.Expr):
        parts = list(value) if len(value.ufl_shape) == 1 else [value] * (count == 1)
    elif isinstance(value, list | tuple):
        parts = list(value)
    elif callable(value) and (length := _length(value, cells, where)):
        parts = [lambda x, i=i: value(x)[i] for i in range(length)]
    else:
        parts = [value] * (count == 1)
    if not count <= len(parts) <= 3:
        raise ValueError(f"{title} is no vector of the mesh's space. Give {count} components.")
    return parts[:count]
