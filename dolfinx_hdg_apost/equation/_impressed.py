"""The load (q, ∇v) of an impressed flux. docs/bound.md derives its terms."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._backend import Array
from .._simplex import EPS, Simplices, dense, reference
from ..data import Field, Moments, Projection, projection
from ._operator import Operator


class Part(NamedTuple):
    """A scalar term of q/ω on the straight cells."""

    field: Field
    projection: Projection
    size: Array  # The length of the whitened vector that it multiplies, on each cell.


class Impressed(NamedTuple):
    """q on the straight cells."""

    modes: Array  # Its polynomial q_h, in the axes of the frame, (n, dim, modes).
    parts: list[Part]
    remainder: Array  # ‖(q − q_h)/ω‖ in the metric of ā.
    error: Array  # The norm of its projection to the degree of q_h/ω.


def project_flux(operator: Operator, components: Sequence[Field]) -> Impressed:
    """Return the frozen components of q, pulled back by Piola's map. Collective."""
    cells, d, p = operator.cells, operator.cells.dim, operator.degree
    on, degree = Simplices.of_cells(cells), p - (cells.weights is not None)
    modes, parts = np.zeros((cells.count, d, reference.size(d, degree))), []
    remainder, error = np.zeros((2, cells.count))
    for component, axes in zip(components, cells.frame, strict=False):
        for row, column in np.ndindex(d, d):
            if not axes[column] or (row != column and cells.curving is None):
                continue
            field = component.pulled_back(cells, (row, column))
            if row != column:
                field = replace(field, choice=np.where(cells.kinds > 0, field.choice, -1))
            wanted = Moments(degree, p, impact=operator.softness)
            found = projection.project(on, field, partial(field.evaluate, singular=True), wanted)
            size = abs(axes[column]) * np.linalg.norm(operator.metric.whiten[:, :, row], axis=1)
            noise = field.evaluation_error(on) + 4 * EPS * dense.norms(found.modes)
            modes[:, row] += axes[column] * found.modes
            remainder += size * (found.oscillation + np.sqrt(cells.volume) * noise)
            error += size * (found.error + np.sqrt(cells.volume) * noise)
            parts.append(Part(field, found, size))
    modes = modes if cells.weights is None else reference.weighed(modes, cells.weights)
    return Impressed(modes, parts, remainder, error)
