"""The products (a∇y, ∇z) of many polynomials with each other."""

import numpy as np

from .._backend import Array, parallel
from .._simplex import Cells, Simplices, dense, reference
from ..data import Field, Moments, projection, resolve
from ._coefficient import Coefficient, coefficient_integrand
from ._contrast import whitened


class Stiffness:
    """a, projected to the degree that products of two gradients see. Making one is collective.

    Attributes:
        is_sampled: Whether its error is a mere estimate somewhere.
    """

    def __init__(self, cells: Cells, field: Field, coefficient: Coefficient, p: int) -> None:
        """Take the frozen a, for potentials of degree p."""
        self._cells, self._p, self.is_sampled = cells, p, False
        self._rows = rows = np.flatnonzero(~coefficient.is_constant)
        self._degree = 2 * p - 2 + (cells.weights is not None)
        self._errors = np.zeros(cells.count)
        if not parallel.anywhere(cells.comm, len(rows) > 0):
            return
        on, side = Simplices(cells, rows), cells.dim if field.has_matrices else 1
        wanted = Moments(self._degree, p, bounded=True)
        found = projection.on_leaves(
            resolve(coefficient_integrand(field, on, side), wanted), wanted.degree
        )
        self.is_sampled = parallel.anywhere(cells.comm, found[0].sampled)
        whiten = coefficient.metric.whiten[rows, :side, :side]
        self._modes = whitened(whiten, np.stack([one.modes for one in found], axis=2))
        errors = whitened(np.abs(whiten), np.stack([one.error for one in found], axis=1)[:, None])
        self._errors[rows] = dense.norms(errors) / np.sqrt(on.measure)

    def times(self, gradient: Array) -> tuple[Array, Array]:
        """Return the projection of a whitened a∇y, and the root mean square of its error."""
        d, weights, field = self._cells.dim, self._cells.weights, gradient
        field = field if weights is None else reference.weighed(field, weights)
        result, exactness = field[..., : gradient.shape[2]].copy(), 2 * self._degree
        for part in dense.batches(len(self._rows), d * d * (self._degree + 1) ** d):
            points, rows = reference.rule(d, exactness)[0], self._rows[part]
            b = reference.evaluate(np.moveaxis(self._modes[part], 1, -1), points)
            values = reference.evaluate(field[rows], points)
            values = b[:, 0] * values if b.shape[1] == 1 else np.einsum("nijq,njq->niq", b, values)
            result[rows] = reference.apply(values, reference.projector(d, self._p - 1, exactness))
        return result, self._errors * reference.largest(field, d)
