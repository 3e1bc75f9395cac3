"""The Robin coefficient c on the natural boundary, where it is zero on all but Robin facets."""

from functools import partial

import numpy as np

from .._backend import Array
from .._simplex import Points, Simplices, dense, reference
from ..data import Field, Piece, projection


def robin_coefficient_at(field: Field, points: Points) -> Array:
    """Return checked values of c, (n, q)."""

    def convert(piece: Piece, part: Points, values: Array) -> Array:
        piece.require(values >= 0, part, values, "zero or positive, never negative")
        return values

    return field.evaluate(points, convert=convert)


class RobinCoefficient:
    """The projection of c. Arrays have a row for each natural facet.

    Attributes:
        at: Returns the values of c at points.
        modes: The projection.
        mean: c̄.
        deviation: ‖c − c̄‖.
        inverse_mean: 1/c̄ for the least c̄ that its quadrature error allows, or 0 where c = 0.
        unresolved: Where c could not be integrated.
        uncertain: Where that is so, or c̄ is not known to within a half as `inverse_mean` needs.
    """

    def __init__(self, on: Simplices, field: Field, degree: int) -> None:
        """Project c for norms of polynomials of a degree. Collective."""
        self._on, self._degree, self.at = on, degree, partial(robin_coefficient_at, field)
        c, area = projection.project(on, self.at, 2 * degree, field.degrees(on)), on.measure
        self.modes, self.mean, self.unresolved = c.modes, c.modes[:, 0], c.unresolved
        self._inexact = np.isinf(field.degrees(on)) * c.oscillation
        self.deviation = np.hypot(np.sqrt(area * dense.squares(c.modes[:, 1:])), c.oscillation)
        least = np.maximum(self.mean - c.integral_error / area, self.mean / 2)
        self.inverse_mean = 1 / np.where(self.mean > 0, least, np.inf)
        self.uncertain = c.unresolved | (
            (self.mean > 0) & (c.integral_error > area * self.mean / 2)
        )

    def norm(self, z: Array) -> Array:
        """Return ‖c^(1/2) z‖ for a polynomial z.

        c may be replaced by its projection of twice z's degree. Where that comes from an adaptive
        rule, Cauchy-Schwarz covers whatever the rule got wrong.
        """
        (points, weights), area = reference.rule(self._on.dim, 4 * self._degree), self._on.measure
        square = np.square(reference.evaluate(z, points))
        mass = area * ((reference.evaluate(self.modes, points) * square) @ weights)
        mass += self._inexact * np.sqrt(area) * np.hypot.reduce(square * np.sqrt(weights), axis=1)
        return np.sqrt(mass.clip(0))

    def outflow(self, flows: Array) -> tuple[Array, Array]:
        """Return what flows out of the cells, (n, dim + 1), cost: a dual norm and an oscillation.

        A flow leaves with the profile of c. Its difference from the constant σ*·n has mean zero.
        """
        out, area, inverse = np.abs(flows[self._on.index]), self._on.measure, self.inverse_mean
        return out * np.sqrt(inverse / area), out / area * inverse * self.deviation
