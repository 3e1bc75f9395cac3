"""The reaction coefficient r in the cells."""

from functools import partial

import numpy as np

from .._backend import Array, collective, parallel
from .._simplex import Cells, Metric, Simplices, dense, reference
from ..data import Field, Need, Projection, may_be_negative, projection, resolve
from ._robin import nonnegative_at


class Reaction:
    """The projection of r, and its range. Arrays have a row for each owned cell.

    Attributes:
        at: Returns the values of r at points.
        projection: That of r. Only the first mode is held for all cells.
        varying: The cells in which r may vary.
        modes: The whole projection r_h on those.
        unsigned: Flags the cells on which only samples show that r ≥ 0.
        mean: r̄.
        least: A number that r is at least.
        most: One that it is at most.
        deviation: A bound on ‖r − r̄‖.
        inverse_mean: 1/r̄ for the least r̄ that its error allows, or 0 if that is not positive.
    """

    def __init__(self, cells: Cells, field: Field, need: Need) -> None:
        """Project a frozen field. Collective."""
        self._cells, self.at, on = cells, partial(nonnegative_at, field), Simplices.of_cells(cells)
        is_constant, self.unsigned = field.degrees(on) == 0, np.zeros(cells.count, bool)
        self.projection = r = Projection.exact(np.zeros((cells.count, 1)))
        with collective(cells.comm):
            r.modes[is_constant] = projection.by_rule(on[is_constant], self.at, 0, 0)[0]
        self.mean, self.deviation = r.modes[:, 0], np.zeros(cells.count)
        self.least, self.most = self.mean.copy(), self.mean.copy()
        self.varying, self.modes = on[:0], np.zeros((0, reference.size(cells.dim, need.degree)))
        if field.degree > 0:
            self._resolve(on[~is_constant], field, need)
        least = self.mean - r.integral_error / cells.volume
        self.inverse_mean = 1 / np.where(least > 1e-300, least, np.inf)

    def _resolve(self, on: Simplices, field: Field, need: Need) -> None:
        leaves = resolve(projection.signal_of(on, (field, self.at)), need)
        (found,) = projection.on_leaves(leaves, need.degree)
        for target, source in zip(self.projection, (found.modes[:, :1], *found[1:]), strict=True):
            target[on.cell] = source
        self.least[on.cell], self.most[on.cell] = np.clip(leaves.extremes(), 0, None)
        varies = self.least[on.cell] < self.most[on.cell]
        self.varying, self.modes = on[varies], found.modes[varies]
        self.deviation[self.varying.cell] = found.distance(on, found.modes[:, :1])[varies]
        size = parallel.largest(on.cells.comm, self.mean)
        self.unsigned[on.cell] = may_be_negative(on, field, self.at, size)

    @property
    def middle(self) -> Array:
        """The middle of its range."""
        return (self.least + self.most) / 2

    def strength(self, metric: Metric) -> Array:
        """Return the `least` r times the square of Poincaré's constant. Above 1 a cell is stiff."""
        return self.least * metric.poincare_constant**2

    def in_modes(self, count: int) -> Array:
        """Return the first modes of r_h."""
        result = reference.resized(self.projection.modes, count)
        result[self.varying.cell] = reference.resized(self.modes, count)
        return result

    def mass(self, rows: Array | slice, count: int) -> Array:
        """Return the integrals of r_h φ_i φ_j over some cells, for the first modes."""
        cell, d = np.arange(self._cells.count)[rows], self._cells.dim
        result = np.multiply.outer(self.mean[cell], np.eye(count))
        if (varies := self.deviation[cell] > 0).any():
            degree = reference.degree_of(d, count)
            points, weights = reference.rule(d, 4 * degree)
            modes = self.modes[np.searchsorted(self.varying.cell, cell[varies])]
            values = reference.evaluate(modes[:, : reference.size(d, 2 * degree)], points) * weights
            basis = reference.basis(degree, points)
            result[varies] = (basis.T * values[:, None]) @ basis
        return self._cells.volume[cell, None, None] * result

    def product(self, one: Array, other: Array) -> tuple[Array, Array]:
        """Return ∫ r y z and its error, for two polynomials of one degree."""
        cells, r, on = self._cells, self.projection, self.varying
        value = self.mean * cells.volume * np.einsum("nm,nm->n", one, other)
        error = np.zeros(cells.count)
        own, degree = (reference.degree_of(cells.dim, a.shape[1]) for a in (self.modes, one))
        exactness = 2 * degree + max(own, 2 * degree)
        for part in dense.batches(len(on), (exactness // 2 + 1) ** cells.dim):
            (points, weights), cell = reference.rule(cells.dim, exactness), on.cell[part]
            values = reference.evaluate(one[cell], points) * reference.evaluate(other[cell], points)
            seen = values @ reference.projector(cells.dim, own, exactness)
            unseen = np.square(values - reference.evaluate(seen, points)) @ weights
            found = Projection(self.modes[part], *(array[cell] for array in r[1:]))
            value[cell], error[cell] = found.integral(on[part], seen)
            error[cell] += found.oscillation * np.sqrt(cells.volume[cell] * unseen)
        return value, error

    def norm(self, z: Array) -> Array:
        """Return a bound on ‖r^(1/2) z‖ for a polynomial z."""
        square = self.most * self._cells.volume * dense.squares(z)
        if len(self.varying):
            square = np.minimum(square, np.add(*self.product(z, z)).clip(0))
        return np.sqrt(square)

    def uptake(self, loads: Array) -> tuple[Array, Array]:
        """Return what it costs to absorb some loads in the cells: a dual norm and an oscillation.

        A load is absorbed with the profile of r. Its difference from a constant has mean zero.
        """
        sizes, volume, inverse = np.abs(loads), self._cells.volume, self.inverse_mean
        return sizes * np.sqrt(inverse / volume), sizes / volume * inverse * self.deviation


def reaction_of(cells: Cells, field: Field, need: Need) -> Reaction | None:
    """Return that of a frozen field, or None if it is known to be zero. Collective."""
    is_zero = all(part.formula and part.formula.outputs[0].equals(0) for part in field.plain)
    return Reaction(cells, field, need) if parallel.anywhere(cells.comm, not is_zero) else None
