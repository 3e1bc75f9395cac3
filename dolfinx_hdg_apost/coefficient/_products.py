"""Energy products on pieces of cells by a rule, with its error. docs/proof.md derives that."""

from typing import NamedTuple

import numpy as np

from .._backend import Array
from .._simplex import dense, reference
from ..data import Pieces
from ._contrast import Contrast
from ._factors import Factors

Pair = tuple[Array | None, Array | None]
"""A flux σ and a gradient v, which stand for σ − a v. None is zero."""


class _Gap(NamedTuple):
    """A field r = σ − b v on some pieces, with bounds on the roots of some mean squares."""

    values: Array  # b^(−1/2) r at the points.
    gradient: Array  # b^(1/2) v there.
    flux_size: Array  # For b^(−1/2) σ.
    gradient_size: Array  # For b^(1/2) v.
    height: int  # The most by which σ and v exceed their root mean squares, as a factor.


class Products:
    """b at the points of a rule on some pieces. Products come as means, each with its error."""

    def __init__(self, pieces: Pieces, degree: int, b: Factors, bounds: Contrast) -> None:
        self.pieces, self.bounds, rough = pieces, bounds, bounds.is_rough
        self._degree, (points, self._weights) = degree, reference.rule(pieces.of.dim, degree)
        self._density, self._densest = np.ones((1, 1)), np.ones(1)
        if (weights := pieces.of.cells.weights) is not None:
            at_corners = np.einsum(
                "nij,nj->ni", pieces.corners, weights[pieces.of.cell[pieces.owner]]
            )
            self._density, self._densest = at_corners @ points.T, at_corners.max(axis=1)
        self._b, unit = b, np.eye(pieces.of.dim)[..., None] if b.of_flux.ndim > 2 else [1]
        for factor, power in zip(b, (-0.25, 0.25), strict=True):
            between = (bounds.lowest * bounds.highest)[rough] ** power
            factor[rough] = np.multiply.outer(between, unit)
        # The most by which b or b⁻¹ differs from these values, relative to its largest.
        self._crude = 1 - bounds.ratio ** np.where(rough, -0.5, -1)

    def residual(self, pair: Pair) -> _Gap:
        """Return the field for a pair that is given on all cells of the group."""
        values, sizes, height = [np.zeros(())] * 2, np.zeros((2, len(self.pieces))), 1
        for i, field in enumerate(pair):
            if field is not None:
                modes = self.pieces.restrict(field[self.pieces.owner])
                dim, degree = modes.shape[1], reference.degree_of(*modes.shape[1:])
                table = reference.at_rule(dim, degree, self._degree)
                values[i] = self._b.times(i, reference.apply(modes, table))
                sizes[i] = dense.squares(modes)
                height = reference.height(dim, degree)
        r = values[0] if pair[1] is None else values[0] - values[1]
        flux_size, gradient_size = np.sqrt(
            self._densest * sizes * [1 / self.bounds.lowest, self.bounds.highest]
        )
        return _Gap(r, values[1], flux_size, gradient_size, height)

    def _mean(self, one: Array, two: Array) -> Array:
        return (np.einsum("niq,niq->nq", one, two) * self._density) @ self._weights

    def product(self, one: _Gap, two: _Gap) -> tuple[Array, Array]:
        """Return the integral of r·b⁻¹r'."""
        bounds, value = self.bounds, self._mean(one.values, two.values)
        crude = one.flux_size * two.flux_size + one.gradient_size * two.gradient_size
        squares = (value if one is two else self._mean(r.values, r.values) for r in (one, two))
        x, y = (np.minimum(bounds.near, 1) * r.gradient_size for r in (one, two))
        first, second = np.sqrt(np.abs(list(squares))) + np.array([x, y])
        refined = bounds.loss * first * second + 2 * x * y
        refined += (1 + np.sqrt(1 + bounds.loss)) * (x * second + y * first)
        error = np.minimum(self._crude * crude, np.where(bounds.is_rough, np.inf, refined))
        return value, error + bounds.sliver * one.height * two.height * crude

    def energy(self, one: _Gap, two: _Gap) -> tuple[Array, Array]:
        """Return the integral of v·b v'."""
        error = np.where(
            self.bounds.is_rough, self._crude, np.minimum(self._crude, 2 * self.bounds.far)
        )
        error += self.bounds.sliver * one.height * two.height
        value = self._mean(one.gradient, two.gradient)
        return value, error * one.gradient_size * two.gradient_size
