"""The cells in the metric of the coefficient's mean.

The estimators store a flux σ as W σ, with WᵀW = ā⁻¹, and a gradient as W ā∇u. In these
*whitened* axes ā is the identity, and an energy is a sum of squares.
"""

import numpy as np

from .._numerics import dense, reference
from .._numerics.parallel import Array, collective
from .._numerics.points import Points, Simplices
from ..solver._discretization import Discretization
from ..solver._state import gradient
from ._norms import relative, times


class Metric:
    """The whitened Jacobian R = W J of each cell.

    Attributes:
        primal: R, which takes a reference field s to the flux W J s, (n, dim, dim).
        dual: R⁻ᵀ, which takes a reference gradient to W ā∇u.
        flux_gram: RᵀR, (n, dim²).
        slope_gram: R⁻¹R⁻ᵀ, (n, dim²).
        diameter: The longest edge, (n,).
    """

    def __init__(self, data: Discretization) -> None:
        self._data, d = data, data.cells.dim
        self.primal = dense.product(data.coefficient.whiten, data.cells.jacobian)
        self.dual = data.coefficient.dual
        self.flux_gram, self.slope_gram = dense.gram(self.primal), dense.gram(self.dual)
        ends = np.eye(d + 1)[reference.entities(d, 1)][..., 1:]
        edges = dense.quadratic(self.flux_gram, ends[:, 1] - ends[:, 0])
        self.diameter = np.sqrt(dense.row_max(edges))

    def norm(self, field: Array) -> Array:
        """Return the energy norm of a whitened field on each cell."""
        return np.sqrt(self._data.cells.volume * dense.squares(field))

    def inner(self, a: Array, b: Array) -> Array:
        """Return the energy product of two whitened fields on each cell."""
        return self._data.cells.volume * np.einsum("nim,nim->n", a, b)

    def gradient(self, modes: Array) -> Array:
        """Return the whitened gradient of a scalar, in modes of the same degree."""
        return gradient(modes, self.dual)

    def times_coefficient(self, field: Array, *, inverse: bool = False) -> Array:
        """Return a whitened a v or a⁻¹ v, nearly projected to the degree of v. Collective."""
        data, cells = self._data, self._data.cells
        if not data.coefficient.degree:
            return field
        degree = reference.degree_of(cells.dim, field.shape[2])
        points = reference.rule(cells.dim, 2 * degree + 2)[0]
        projector = reference.projector(cells.dim, degree, 2 * degree + 2)
        on, result = Simplices.of_cells(cells), np.empty(field.shape)
        with collective(cells.comm):
            for part in dense.batches(len(field), len(points) * cells.dim**2):
                a = data.fields.coefficient_at(Points(on[part], points))
                matrix = relative(a, data.coefficient.whiten[part])[inverse]
                values = times(matrix, reference.evaluate(field[part], points))
                result[part] = reference.apply(values, projector)
        return result

    def rounding_gain(self, degree: int) -> Array:
        """Return the largest energy, on each cell, of a polynomial with nodal values in [−1, 1]."""
        cells = self._data.cells
        slopes = reference.interpolator(cells.dim, degree) @ reference.derivative(cells.dim, degree)
        trace = self.slope_gram @ np.einsum("iam,jam->ij", slopes, slopes).ravel()
        return np.sqrt(slopes.shape[1] * cells.volume * trace)
