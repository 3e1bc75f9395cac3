"""Norms and constants for a body of revolution. docs/geometry.md derives them.

There a is ω times a coefficient that is bounded away from 0, where ω is the radius over its mean in
the cell. ω is affine, and vanishes on the axis.
"""

from functools import cache

import numpy as np

from .._backend import Array
from .._simplex import Cells, Metric, Simplices, dense, reference

# The square of each constant over H², for the weight's largest value 1.
_HARDY = 3 / np.pi**2 + 2 / np.pi
_TRACE = 3 / (2 * np.pi**2) + 1 / np.pi
_TRACE_TO_AXIS = (1 + 1 / np.pi) * (6 + 4 / np.pi)


@cache
def _collapsed_rule(degree: int) -> tuple[Array, Array]:
    """Return a rule for the mean of q/(1 − λ₀) on a triangle, exact for a degree of q."""
    line, weights = reference.rule(1, degree)
    t, mu = (grid.ravel() for grid in np.meshgrid(line[:, 1], line[:, 1], indexing="ij"))
    return np.column_stack([1 - t, t * (1 - mu), t * mu]), 2 * np.outer(weights, weights).ravel()


def mean_square_over(field: Array, weights: Array) -> Array:
    """Return a bound on the mean of |field|²/ω. The field must vanish on a facet where ω does."""
    degree, square = reference.degree_of(2, field.shape[-1]), dense.squares(field)
    (low, middle, high), lowest = np.sort(weights, axis=1).T, weights.argmin(axis=1)
    (points, rule), near = _collapsed_rule(2 * degree), 2 * low < high
    with np.errstate(divide="ignore", invalid="ignore"):
        layers = 2 * (degree + 1) * (degree + 2) * np.log(high / low) / (high - low) + 2 / high
        result = np.where(low > 0, square * np.fmin(1 / low, layers), np.inf)
    for vertex in range(3):
        local, rows = np.roll(points, vertex, axis=1), near & (lowest == vertex)
        squares = np.square(reference.evaluate(field[rows], local)).sum(axis=1)
        # Off the axis ω ≥ middle (1 − λ). Along it, the integrand is a polynomial.
        divisor = np.where(middle[rows, None] > 0, middle[rows, None], weights[rows] @ local.T)
        factor = np.where(middle[rows, None] > 0, 1, 1 - local[:, vertex])
        result[rows] = np.minimum(result[rows], (squares * factor / divisor) @ rule)
    return result


class RevolvedMetric(Metric):
    """The metric of ā, with the constants for the energy in ω ā."""

    def __init__(self, cells: Cells, mean: Array, weights: Array) -> None:
        super().__init__(cells, mean)
        self._weights, self._ends = weights, weights[:, reference.entities(2, 1)]

    @property
    def poincare_constant(self) -> Array:
        inverse = np.maximum(
            np.pi**2 * self._weights.min(axis=1), self._weights.max(axis=1) / _HARDY
        )
        return self.diameter / np.sqrt(inverse)

    def trace_constant(self, on: Simplices) -> Array:
        """The constant is 0 on the axis, where nothing is tested."""
        ends, volume = self._ends[on.index], on.cells.volume[on.cell]
        inverse = np.maximum(ends.min(axis=1) / _TRACE, ends.max(axis=1) / _TRACE_TO_AXIS)
        inverse[inverse == 0] = np.inf
        return self.diameter[on.cell] * np.sqrt(on.measure / volume / inverse)

    def fine_trace_constant(self, on: Simplices, degree: int) -> Array:
        """No better constant is known under the weight."""
        return self.trace_constant(on)

    def flow_constant(self, energies: Array) -> Array:
        """As in the other constants, v̄_K is the weighted mean."""
        cells = self._cells
        facets = Simplices.of_facets(cells, cells.facets >= 0)
        return self.trace_constant(facets).reshape(cells.area.shape) / np.sqrt(cells.area)

    def weighed(self, field: Array) -> Array:
        """On the cells along the axis, the result is a multiple of ω."""
        size, field = field.shape[-1], field.copy()
        field[self._cells.axis.any(axis=1), :, size - reference.degree_of(2, size) - 1 :] = 0
        return np.ascontiguousarray(reference.weighed(field, self._weights)[..., :size])

    def unweighed(self, field: Array) -> Array:
        return reference.divided(field, self._weights)[0]
