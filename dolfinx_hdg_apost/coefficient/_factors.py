"""The factors of b at points, by which energies become sums of squares."""

from typing import NamedTuple

import numpy as np

from .._backend import Array, kernel
from .._simplex import dense


@kernel
def _transform(matrix: Array, vector: Array, result: Array) -> None:
    for c in range(len(vector)):
        for i in range(vector.shape[1]):
            for j in range(vector.shape[1]):
                entry, component, row = matrix[c, i, j], vector[c, j], result[c, i]
                for q in range(len(row)):
                    row[q] += entry[q] * component[q]


class Factors(NamedTuple):
    """L with LᵀL = b⁻¹, and L⁻ᵀ, each (m, dim, dim, q), or (m, q) for a scalar."""

    of_flux: Array
    of_gradient: Array

    @classmethod
    def of(cls, b: Array) -> "Factors":
        """Return the factors of some values, (m, q, ...)."""
        if b.ndim == 2:
            return cls(1 / (root := np.sqrt(b)), root)
        lower, inverse = dense.cholesky(b)
        return cls(inverse.transpose(0, 2, 3, 1).copy(), lower.transpose(0, 3, 2, 1).copy())

    def times(self, which: int, field: Array) -> Array:
        """Return the first or the second times a field, (m, dim, q)."""
        if self[which].ndim == 2:
            return self[which][:, None] * field
        _transform(self[which], field, result := np.zeros(field.shape))
        return result
