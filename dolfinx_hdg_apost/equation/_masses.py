"""The terms of the operator that have no derivative: the reaction and the Robin condition.

Each is a *mass* (w y, z), with a weight w ≥ 0 on a set of cells or facets.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np
from ufl import Form, Measure
from ufl.classes import Expr

from .._backend import Array, collective, parallel
from .._simplex import Metric, Points, Simplices, dense, reference
from ..data import Field, Moments, Projection, may_be_negative, nonnegative_at, projection, resolve


def _twice(weight: Any) -> Any:
    return 2 * weight


class Mass(ABC):
    """A weight w on some simplices. Arrays have a row for each. Making a mass is collective.

    Attributes:
        name: The argument of `Problem` that gives w.
        title: The name of w in messages and in checkpoints.
        subject: The words for w in a sentence that begins with `name`.
        unknown: The unknown of a scheme on which the mass acts, "u" or "trace".
        on: The simplices.
        weight: w, frozen.
        at: Returns checked values of w at points.
        is_zero: Whether w is known to vanish on all ranks.
        projection: The first mode of the projection w_h, with the errors of w_h.
        varying: The rows on which w may vary.
        modes: All modes of w_h on the `varying` rows.
        unsigned: Flags the simplices on which only samples show that w ≥ 0.
        mean: w̄.
        least: A lower bound on w.
        most: An upper bound on w, which may be infinite.
        deviation: A bound on ‖w − w̄‖.
        is_contact: Flags the sides of contacts. w is twice their conductance.
        inverse_mean: 1/w̄ for the least w̄ that its error allows, or 0 if that is not positive.
    """

    name: str
    title: str
    subject: str
    unknown: str

    def __init__(self, on: Simplices, fields: Mapping[str, Field], wanted: Moments) -> None:
        cells, self.is_contact = on.cells, np.zeros(len(on), bool)
        self.on, self.weight = on, fields[self.name].frozen(cells)
        self._has_contacts = on.facet is not None and cells.whole is not cells
        if self._has_contacts:
            flags = cells.cut
            self.is_contact, self.weight = flags[on.index], self.weight.changed(_twice, flags)
        self.at = partial(nonnegative_at, self.weight)
        is_zero = all(part.is_zero for part in self.weight.plain)
        self.is_zero = not parallel.anywhere(on.cells.comm, not is_zero)
        self._project(wanted)
        self.unsigned = self._unsigned() if self.weight.degree > 0 else np.zeros(len(on), bool)
        least = self.mean - self.projection.integral_error / on.measure
        least = np.minimum(least, self.opposite(least))
        self.inverse_mean = 1 / np.where(least > 1e-300, least, np.inf)
        if self._has_contacts:
            self._check_sides()

    def opposite(self, values: Array) -> Array:
        """Return the simplices' values, with the other side's on a contact. Collective."""
        if not self._has_contacts:
            return values
        cells, result = self.on.cells, values.copy()
        spread = np.zeros((*cells.facets.shape, *values.shape[1:]))
        spread[self.on.index] = values
        result[self.is_contact] = cells.whole.across(spread)[self.on[self.is_contact].index]
        return result

    def seen(self, values: Array) -> Array:
        """Return what the mass sees of some values: half the jump on a contact. Collective."""
        if not self._has_contacts:
            return values
        return np.where(self.is_contact[:, None], (values - self.opposite(values)) / 2, values)

    def _check_sides(self) -> None:
        on, local = self.on, reference.rule(self.on.dim, 5)[0]
        values, plain = np.zeros((len(on), len(local))), self.weight.pulled_back(on.cells, "value")
        with collective(on.cells.comm):
            values[self.is_contact] = plain.evaluate(Points(on[self.is_contact], local))
        differs = np.abs(values - self.opposite(values)) > 1e-9 * values.max(axis=1, keepdims=True)
        if place := on.cells.locate(on.onto_cells(1.0 * differs.any(axis=1)) > 0):
            raise ValueError(
                f"contact has two values on a facet near {place}, one from each side. Give a "
                "datum that is continuous across it."
            )

    def _unsigned(self) -> Array:
        """Judge the sign without the map's factors, whose ranges reach below 0 at an axis."""
        cells, size = self.on.cells, parallel.largest(self.on.cells.comm, self.mean)
        if cells.radii is not None:
            size /= 2 * np.pi * parallel.largest(cells.comm, cells.radii)
        w = self.weight if cells.is_plain else self.weight.pulled_back(cells, "value")
        return may_be_negative(self.on, w, partial(nonnegative_at, w), size)

    def _project(self, wanted: Moments) -> None:
        on, is_constant = self.on, self.weight.degrees(self.on) == 0
        self.projection = Projection.exact(np.zeros((len(on), 1)))
        self.mean, self.deviation = self.projection.modes[:, 0], np.zeros(len(on))
        if not self.is_zero:
            with collective(on.cells.comm):
                self.mean[is_constant] = projection.by_rule(on[is_constant], self.at, 0, 0)[0][:, 0]
        self.least, self.most = self.mean.copy(), self.mean.copy()
        self.varying, self.modes = on.cell[:0], np.zeros((0, reference.size(on.dim, wanted.degree)))
        if self.weight.degree > 0:
            rows = np.flatnonzero(~is_constant)
            found, self.least[rows], self.most[rows] = self._resolve(on[rows], wanted)
            self.projection.put(rows, found._replace(modes=found.modes[:, :1]))
            deviation = found.distance(on[rows], found.modes[:, :1])
            varies = (self.least[rows] < self.most[rows]) & (deviation > 0)
            self.varying, self.modes = rows[varies], found.modes[varies]
            self.deviation[self.varying], flat = deviation[varies], rows[deviation == 0]
            self.least[flat] = self.most[flat] = self.mean[flat]

    @abstractmethod
    def _resolve(self, on: Simplices, wanted: Moments) -> tuple[Projection, Array, Array]:
        """Return w_h, `least` and `most` on simplices where w is no constant. Collective."""

    @abstractmethod
    def contributions(
        self,
        oscillation: Array,
        residual: Array | float,
        conforming: Array,
        distances: tuple[Array, Array],
    ) -> dict[str, Array]:
        """Return the mass's terms in the bound, by their names in `Estimate.contributions`.

        Args:
            oscillation: The term of the residual's part with mean zero.
            residual: The norm of the rest of the residual, with the weight 1/w.
            conforming: The mass's whole part of η_CF.
            distances: From the judged values to the balanced ones, and to u*.
        """

    @staticmethod
    def form(weight: Expr, trial: Expr, test: Expr, measure: Measure) -> Form:
        """Return the term that every scheme gains, from which its kernel is compiled."""
        return weight * trial * test * measure

    @property
    def middle(self) -> Array:
        """The middle of the range of w."""
        return (self.least + self.most) / 2

    @property
    def size(self) -> Array:
        """The root mean square of w_h."""
        result = np.abs(self.mean)
        result[self.varying] = dense.norms(self.modes)
        return result

    @property
    def evaluation_error(self) -> Array | float:
        """The round-off in the values of w that the errors of `projection` leave out."""
        return 0.0

    def strength(self, metric: Metric) -> Array:
        """Return the `least` w, in units of the diffusion. Above 1 a simplex is *stiff*."""
        return self.least * metric.oscillation_constant(self.on) ** 2

    def in_modes(self, count: int) -> Array:
        """Return the first modes of w_h."""
        result = reference.resized(self.projection.modes, count)
        result[self.varying] = reference.resized(self.modes, count)
        return result

    def product(self, *pairs: tuple[Array, Array]) -> tuple[Array, Array]:
        """Return ∫ w Σ y z and its error, for pairs of polynomials (y, z) of one degree."""
        on, error = self.on, np.zeros(len(self.on))
        value = self.mean * on.measure * sum(np.einsum("nm,nm->n", *pair) for pair in pairs)
        own, degree = (reference.degree_of(on.dim, a.shape[1]) for a in (self.modes, pairs[0][0]))
        exactness = 2 * degree + max(own, 2 * degree)
        for part in dense.batches(len(self.varying), (exactness // 2 + 1) ** on.dim):
            (points, weights), rows = reference.rule(on.dim, exactness), self.varying[part]
            values = sum(
                reference.evaluate(y[rows], points) * reference.evaluate(z[rows], points)
                for y, z in pairs
            )
            seen = values @ reference.projector(on.dim, own, exactness)
            found = self.projection.take(rows)._replace(modes=self.modes[part])
            value[rows], error[rows] = found.integral(on[rows], seen)
            if own < 2 * degree:
                unseen = np.square(values - reference.evaluate(seen, points)) @ weights
                error[rows] += found.oscillation * np.sqrt(on[rows].measure * unseen)
        return value, error

    def times(self, y: Array, degree: int) -> Projection:
        """Return the projection of w y to some degree, for a polynomial y."""
        on, size, root = self.on, reference.size(self.on.dim, degree), np.sqrt(self.on.measure)
        own, given = (reference.degree_of(on.dim, a.shape[1]) for a in (self.modes, y))
        modes = self.mean[:, None] * reference.resized(y, size)
        rest = np.abs(self.mean) * dense.norms(y[:, size:])
        height = reference.largest(y, on.dim)
        exactness = max(own + given + degree, 2 * (min(own, degree) + given), 2 * degree)
        for part in dense.batches(len(self.varying), (exactness // 2 + 1) ** on.dim):
            (points, weights), rows = reference.rule(on.dim, exactness), self.varying[part]
            w, values = self.modes[part], reference.evaluate(y[rows], points)
            modes[rows] = (reference.evaluate(w, points) * values) @ reference.projector(
                on.dim, degree, exactness
            )
            # The rule is exact for the square of what the low modes of w leave.
            values *= reference.evaluate(w[:, :size], points)
            values -= reference.evaluate(modes[rows], points)
            rest[rows] = np.sqrt(np.square(values) @ weights)
            rest[rows] += dense.norms(w[:, size:]) * height[rows]
        found = self.projection
        error = (found.error if own >= given + degree else found.oscillation) + root * (
            self.evaluation_error
        )
        oscillation = root * rest + (found.oscillation + error) * height
        bounds = oscillation, error * height, error * root * dense.norms(y)
        return Projection(modes, *bounds, found.sampled, found.unresolved)

    def distance(self, one: Array, other: Array | float = 0.0) -> Array:
        """Return a bound on ‖w^(1/2) (one − other)‖ for each cell, from polynomials on `on`."""
        if self.is_zero:
            return np.zeros(self.on.cells.count)
        square = self.on.measure * dense.squares(z := one - other)
        square[square > 0] *= self.most[square > 0]
        if len(self.varying):
            square = np.minimum(square, np.add(*self.product((z, z))).clip(0))
        return np.sqrt(self.on.onto_cells(square))

    @property
    def outlets(self) -> tuple[Array, Array | int]:
        """The place of each simplex in an array of flows, as `Network` has them."""
        return self.on.cell, self.on.dim + 1 if self.on.facet is None else self.on.facet

    def uptake(self, flows: Array) -> tuple[Array, Array]:
        """Return the cost of the flows through the `outlets`: a dual norm and an oscillation.

        A flow q leaves with the profile q w/(w̄ |K|), which is constant but for an oscillation.
        """
        sizes, measure, inverse = np.abs(flows[self.outlets]), self.on.measure, self.inverse_mean
        return sizes * np.sqrt(inverse / measure), sizes / measure * inverse * self.deviation


class CellMass(Mass):
    """(r u, v) in the cells."""

    name, title, subject, unknown = "reaction", "reaction", "it", "u"

    def _resolve(self, on: Simplices, wanted: Moments) -> tuple[Projection, Array, Array]:
        leaves = resolve(projection.integrand_of(on, (self.weight, self.at)), wanted)
        least, most = np.clip(leaves.extremes(), 0, None)
        return projection.on_leaves(leaves, wanted.degree)[0], least, most

    def contributions(
        self,
        oscillation: Array,
        residual: Array | float,
        conforming: Array,
        distances: tuple[Array, Array],
    ) -> dict[str, Array]:
        own = {} if self.is_zero else {"reaction": np.hypot(conforming, distances[1])}
        return {"source": oscillation} | own


class Capacity(CellMass):
    """(m u, v), which multiplies the derivative in time."""

    name = title = "capacity"


class BoundaryMass(Mass):
    """<c û, v̂> on the natural boundary. c may be unbounded, so its range is a separate step."""

    name, title, subject, unknown = "robin", "Robin coefficient", "its coefficient c", "trace"

    def _resolve(self, on: Simplices, wanted: Moments) -> tuple[Projection, Array, Array]:
        found = projection.project(on, self.weight, self.at, wanted)
        return found, np.zeros(len(on)), np.full(len(on), np.inf)

    def with_range(self, wanted: Moments) -> Self:
        """Return a copy that is projected anew, with the range of c where it is proven. Collective.

        `inverse_mean` stays, so the operator's network still holds.
        """
        other = copy.copy(self)
        if self.weight.degree > 0:
            other._project(wanted)  # noqa: SLF001
            rows = other.varying
            leaves = resolve(projection.integrand_of(self.on[rows], (self.weight, self.at)), wanted)
            other.least[rows], other.most[rows] = np.clip(leaves.extremes(), 0, None)
            for found, _ in leaves.groups:
                unproven = rows[found.pieces.owner[found.sampled | (found.snapped > 0)]]
                other.least[unproven], other.most[unproven] = 0, np.inf
        return other

    @property
    def evaluation_error(self) -> Array:
        return self.weight.evaluation_error(self.on)

    def contributions(
        self,
        oscillation: Array,
        residual: Array | float,
        conforming: Array,
        distances: tuple[Array, Array],
    ) -> dict[str, Array]:
        return {"neumann": dense.hypot(oscillation, residual), "robin": np.add(*distances)}
