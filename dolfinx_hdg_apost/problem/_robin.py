"""The Robin coefficient c on the natural boundary, where it is zero on all but Robin facets."""

from functools import partial

import numpy as np

from .._backend import Array, parallel
from .._simplex import Points, Simplices, reference
from ..data import Field, Need, Part, may_be_negative, projection, resolve


def nonnegative_at(field: Field, points: Points) -> Array:
    """Return checked values of c or r, (n, q)."""

    def convert(part: Part, some: Points, values: Array) -> Array:
        # A Function that vanishes on a facet, but not in its cell, is read with either sign there.
        if not (holds := values >= 0).all():
            holds |= values >= -part.drift(some)
        part.require(holds, some, values, "zero or positive, never negative")
        return values.clip(0)

    return field.evaluate(points, convert=convert)


class RobinCoefficient:
    """The projection of c. Arrays have a row for each natural facet.

    Attributes:
        at: Returns the values of c at points.
        projection: That of twice the degree of the reconstructions.
        unsigned: Flags the facets on which only samples show that c ≥ 0.
        modes: Its modes.
        mean: c̄.
        deviation: A bound on ‖c − c̄‖.
        inverse_mean: 1/c̄ for the least c̄ that its error allows, or 0 if that is not positive.
    """

    def __init__(self, on: Simplices, field: Field, degree: int) -> None:
        """Project c for norms of polynomials of a degree. Collective."""
        self._on, self._degree, self.at = on, degree, partial(nonnegative_at, field)
        self._field, self._need = field, Need(2 * degree, degree)
        self.projection = c = projection.project(on, field, self.at, self._need)
        self.unsigned = np.zeros(len(on), bool)
        if field.degree > 0:
            size = parallel.largest(on.cells.comm, c.modes[:, 0])
            self.unsigned = may_be_negative(on, field, self.at, size)
        self.modes, self.mean = c.modes, c.modes[:, 0]
        self.deviation = c.distance(on, c.modes[:, :1])
        least = self.mean - c.integral_error / on.measure
        self.inverse_mean = 1 / np.where(least > 1e-300, least, np.inf)

    def extremes(self) -> tuple[Array, Array]:
        """Return the range of c, which starts at 0 where it is not proven. Collective."""
        least, most = self.mean.copy(), self.mean.copy()
        if self._field.degree > 0:
            rows = np.flatnonzero(self._field.degrees(self._on) > 0)
            signal = projection.signal_of(self._on[rows], (self._field, self.at))
            leaves = resolve(signal, self._need)
            least[rows], most[rows] = leaves.extremes()
            for found, _ in leaves.groups:
                least[rows[found.pieces.owner[found.sampled | (found.snapped > 0)]]] = 0
        return least.clip(0), most.clip(0)

    def product(self, one: Array, other: Array) -> tuple[Array, Array]:
        """Return ∫ c y z and its error, for two polynomials."""
        dim, p = self._on.dim, self._degree
        y, z = (reference.evaluate(x, reference.rule(dim, 4 * p)[0]) for x in (one, other))
        return self.projection.integral(self._on, (y * z) @ reference.projector(dim, 2 * p, 4 * p))

    def norm(self, z: Array) -> Array:
        """Return a bound on ‖c^(1/2) z‖ for a polynomial z, which sees c's projection alone."""
        if not len(z):
            return np.zeros(0)
        (points, weights), area = reference.rule(self._on.dim, 4 * self._degree), self._on.measure
        square = np.square(reference.evaluate(z, points))
        mass = area * ((reference.evaluate(self.modes, points) * square) @ weights)
        weighed = square * np.sqrt(area[:, None] * weights)
        mass += self.projection.error * np.hypot.reduce(weighed, 1)
        return np.sqrt(mass.clip(0))

    def outflow(self, flows: Array) -> tuple[Array, Array]:
        """Return what flows out of the cells, (n, dim + 1), cost: a dual norm and an oscillation.

        A flow leaves with the profile of c. Its difference from the constant σ*·n has mean zero.
        """
        out, area, inverse = np.abs(flows[self._on.index]), self._on.measure, self.inverse_mean
        return out * np.sqrt(inverse / area), out / area * inverse * self.deviation
